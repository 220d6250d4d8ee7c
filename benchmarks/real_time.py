"""Closed loops beside acados, on one thread.

python -m benchmarks.real_time [converged] [real_time] [overhead] [deadline]
"""

import time
from functools import partial

import numpy as np

import treeilqr as ti
from benchmarks.peers import acados
from benchmarks.plants import PLANTS
from benchmarks.problems import REFERENCE_NAMES, example
from benchmarks.timing import geometric_mean, in_turn, run_chosen

STEPS, BURST = 400, 25
ONE_THREAD = "numba:threads=1"


def closed_loops(plant, controllers):
    """Each one's step times, inputs and cost, under the same disturbances. They take turns in short bursts."""
    advance, disturbances = plant.advance(), plant.disturbances(STEPS, seed=0)
    states, costs = [plant.x0.astype(float)] * len(controllers), np.zeros(len(controllers))
    times, inputs = np.zeros((len(controllers), STEPS)), [[] for _ in controllers]
    for first in range(0, STEPS, BURST):
        for index, controller in enumerate(controllers):
            for step in range(first, first + BURST):
                began = time.perf_counter()
                u = controller(states[index])
                times[index, step] = time.perf_counter() - began
                inputs[index].append(u)
                costs[index] += plant.cost(states[index], u)
                states[index] = advance(states[index], u).full().ravel() + disturbances[step]
    return times[:, 1:], np.array(inputs), costs


def _beside_acados(kind, options):
    print(f"Beside acados {kind}    µs: median  99th   acados  99th   ratio   cost  steps at a bound")
    ratios = []
    for name, make in PLANTS.items():
        plant = make()
        ours = ti.Controller(ti.Solver(plant.problem(), ONE_THREAD, options=options))
        times, inputs, costs = closed_loops(plant, [ours.step, acados.controller(plant, kind)])
        if kind == "SQP":
            # An interior-point method stays off a barely active bound by about the root of its tolerance.
            np.testing.assert_allclose(*inputs, atol=1e-2)
            np.testing.assert_allclose(*costs, rtol=1e-4)
        assert costs[0] < 1.01 * costs[1], costs
        (median, peer), (slow, peers_slow) = 1e6 * np.percentile(times, [50, 99], axis=1)
        ratios.append(peer / median)
        n_bound = np.isclose(inputs[0][:, None], plant.bounds).any(axis=(1, 2)).sum()
        figures = f"{median:8.0f} {slow:5.0f} {peer:8.0f} {peers_slow:5.0f} {ratios[-1]:7.2f}"
        print(f"{name:26} {figures} {costs[0] / costs[1] - 1:+7.2%} {n_bound:5}")
    print(f"geometric mean: {geometric_mean(ratios):.2f}\n")


def converged():
    _beside_acados("SQP", ti.Options())


def real_time():
    _beside_acados("SQP_RTI", ti.Options(real_time=True))


def overhead():
    """A whole step of a problem that is too small to take any time, with a new value for each of its parameters."""
    problem = ti.Problem(
        ti.Tree.chain(1), 1, 1, dynamics=lambda x, u, p: x + u, stage_cost=lambda x, u, p: p.price * u @ u,
        terminal_cost=lambda x, p: (x - p.goal) @ (x - p.goal), params={"price": 1.0, "goal": np.zeros(1)},
    )  # fmt: skip
    controller, x, goal = ti.Controller(ti.Solver(problem, ONE_THREAD)), np.zeros(1), np.zeros((2, 1))
    (seconds,) = in_turn([lambda: controller.step(x, params={"price": 2.0, "goal": goal})])
    print(f"A step with new params, on two nodes: {1e6 * seconds:.1f} µs\n")


def deadline():
    ratios = []
    for module in map(example, REFERENCE_NAMES):
        problem = module.make_problem()
        solvers = [ti.Solver(problem, ONE_THREAD, options=ti.Options(max_seconds=limit)) for limit in (60, None)]
        arguments = module.solve_arguments(problem.tree, module.X0)
        timed, untimed = in_turn([partial(solver.solve, module.X0, **arguments) for solver in solvers], rounds=15)
        ratios.append(timed / untimed)
    print(f"A solve with max_seconds takes {geometric_mean(ratios):.2f} times as long as one without\n")


if __name__ == "__main__":
    run_chosen(converged, real_time, overhead, deadline)
