"""Closed loops beside acados, on one thread.

python -m benchmarks.real_time [converged] [real_time] [overhead] [deadline]
"""

import time

import numpy as np

import treeilqr as ti
from benchmarks.peers import acados
from benchmarks.plants import PLANTS
from benchmarks.timing import geometric_mean, run_chosen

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
            np.testing.assert_allclose(*inputs, atol=1e-3 * np.ptp(plant.bounds))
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


if __name__ == "__main__":
    run_chosen(converged, real_time)
