"""Run treeilqr and its peers in turn, check that they agree, and print the ratios.

python -m benchmarks.compare [hpipm] [nlp] [scan] [jax] [closed_loop] [stiff]
"""

import time
from functools import partial

import numpy as np

import treeilqr as ti
from benchmarks.peers import dompc
from benchmarks.peers.hpipm import Hpipm
from benchmarks.peers.nlp import Nlp
from benchmarks.problems import REFERENCE_NAMES, example, springs_lqr, starts
from benchmarks.timing import geometric_mean, in_turn, run_chosen, seconds


def hpipm():
    print("Tree LQR on springs: times HPIPM's speed")
    print("  nx  scenarios  HPIPM µs/node  ours µs/node  ratio  one thread")
    ratios = []
    for nx in (4, 10, 30):
        for scenarios in (2, 16, 128, 512):
            tree, nu, data, x0 = springs_lqr(nx, scenarios)
            peer = Hpipm(tree, data, x0)
            ours = [
                partial(ti.LQRSolver(tree, nx, nu, backend).solve, data, x0) for backend in ("numba", "numba:threads=1")
            ]
            times = 1e6 * in_turn([peer.solve, *ours], rounds=15) / tree.n_nodes
            np.testing.assert_allclose(ours[0]().u, peer.inputs(), atol=1e-8)
            ratios.append(times[0] / times[1:])
            print(f"{nx:4} {scenarios:10} {times[0]:14.3f} {times[1]:13.3f} {ratios[-1][0]:6.2f} {ratios[-1][1]:11.2f}")
    print("geometric mean: {:.2f}, and {:.2f} on one thread\n".format(*map(geometric_mean, np.transpose(ratios))))


def _whole_solves(name, backend, peer_names, count=20):
    """The ratios of the median times, over the first reference starts."""
    module = example(name)
    problem = module.make_problem()
    solver = ti.Solver(problem, backend)
    arguments = module.solve_arguments(problem.tree, module.X0)
    first_call = seconds(partial(solver.solve, module.X0, **arguments))
    peers = [Nlp(peer, problem, arguments.get("params")) for peer in peer_names]
    times, gaps = [], []
    for x0 in starts(name)[:count]:
        arguments = module.solve_arguments(problem.tree, x0)
        ours = partial(solver.solve, x0, **arguments)
        theirs = [peer.prepare(x0, arguments["guess"]) for peer in peers]
        times.append(in_turn([ours, *theirs], rounds=1))
        solution = ours()
        assert solution.converged, solution.message
        gaps.append(
            [
                solution.cost / solve() - 1 if peer.outcome()[0] else np.nan
                for solve, peer in zip(theirs, peers, strict=True)
            ]
        )
    medians = np.median(times, axis=0)
    print(f"{name:14} ours {1e3 * medians[0]:7.2f} ms (first call {first_call:.2f} s)")
    for peer, median, gap in zip(peer_names, medians[1:], np.transpose(gaps), strict=True):
        # A nonconvex problem may take two solvers to two optima, but not as a rule.
        assert np.nanmedian(np.abs(gap)) < 1e-3, f"{name}: the costs differ from {peer}'s by {gap}"
        agreeing = f"same cost from {np.sum(np.abs(gap) < 1e-3)} of {len(gap)} starts"
        print(f"{peer:>19} {1e3 * median:7.2f} ms  ratio {median / medians[0]:5.1f}  {agreeing}")
    return medians[1:] / medians[0]


def nlp():
    print("Whole solves on Numba: median over the starts")
    ratios = [
        _whole_solves(name, "numba", ("ipopt", "fatrop")[: 1 + (name in REFERENCE_NAMES[:2])])
        for name in REFERENCE_NAMES
    ]
    over_ipopt, over_fatrop = geometric_mean([r[0] for r in ratios]), geometric_mean([r[1] for r in ratios[:2]])
    print(f"geometric mean: {over_ipopt:.1f} times IPOPT, {over_fatrop:.1f} times fatrop\n")


def scan():
    springs = example("springs")
    problem = springs.make_problem()
    arguments = springs.solve_arguments(problem.tree, springs.X0)
    solves = [
        partial(ti.Solver(problem, "numba", method).solve, springs.X0, **arguments) for method in ("scan", "riccati")
    ]
    np.testing.assert_allclose(*(solve().u for solve in solves), atol=1e-8)
    by_scan, by_riccati = in_turn(solves, rounds=15)
    print(f"springs on Numba: the scan takes {by_scan / by_riccati:.1f} times as long as the Riccati pass\n")


def jax():
    print("Whole solves on JAX, on the CPU")
    _whole_solves("quad_pendulum", "jax:device=cpu", ("ipopt",))
    print()


def closed_loop():
    module = example("stirred_tank")
    problem = module.make_problem()
    episode = module.episode(problem.tree, 50, seed=0)
    controller, peer = ti.Controller(ti.Solver(problem, "numba")), dompc.controller()
    arguments = module.solve_arguments(problem.tree, module.X0)
    states, times = np.array([module.X0, module.X0]), np.zeros((episode.steps, 2))
    for step in range(episode.steps):
        for index, control in enumerate((partial(controller.step, **arguments), peer)):
            began = time.perf_counter()
            u = control(states[index])
            times[step, index] = time.perf_counter() - began
            states[index] = episode.plant(states[index], u, step)
        assert (np.abs(states[0] - states[1]) < [0.002, 0.002, 1, 1]).all(), states
    ours, theirs = 1e3 * np.median(times, axis=0)
    print(f"stirred_tank, median step: ours {ours:.2f} ms, do-mpc {theirs:.0f} ms, ratio {theirs / ours:.0f}\n")


def stiff():
    module = example("neutraliser")
    problem = module.make_problem()
    episode, arguments = module.episode(problem.tree, 30, seed=0), module.solve_arguments(problem.tree, module.X0)
    steps = partial(ti.Controller(ti.Solver(problem, "numba")).step, **arguments), dompc.neutraliser_controller()
    x, times = module.X0, np.zeros((episode.steps, 2))
    for step in range(episode.steps):
        inputs = []
        for index, control in enumerate(steps):
            began = time.perf_counter()
            inputs.append(control(x))
            times[step, index] = time.perf_counter() - began
        np.testing.assert_allclose(*inputs, atol=2e-3)
        x = episode.plant(x, inputs[0], step)
    ours, theirs = 1e3 * np.median(times, axis=0)
    print(f"neutraliser, median step: ours {ours:.2f} ms, do-mpc {theirs:.0f} ms, ratio {theirs / ours:.0f}\n")


if __name__ == "__main__":
    run_chosen(hpipm, nlp, scan, jax, closed_loop, stiff)
