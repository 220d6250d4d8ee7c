"""Risk and reactive odds beside IPOPT on the same problem; and what a gradient and a new tree cost.

python -m benchmarks.uncertainty [ipopt | gradient | tree]
"""

import sys
import time
from pathlib import Path

import casadi as ca
import numpy as np

import treeilqr as ti
from benchmarks.timing import geometric_mean

BACKEND, TOL, X0 = "numba:threads=1", 1e-6, [0, 0, 0.3, 3]
TREES = {8: {2: 2, 6: 2, 10: 2}, 32: {2: 4, 6: 4, 10: 2}, 64: {2: 4, 6: 4, 10: 4}, 256: {2: 8, 6: 8, 10: 4}}


def car(tree, **changes):
    """It keeps to a lane and a speed in a side wind, which is known only at each branching."""

    def rates(x, u, p):
        return [x[3] * ca.cos(x[2]), x[3] * ca.sin(x[2]) + p.wind, x[3] * u[0] / 2.5, u[1]]

    def error(x, p):
        return (x[1] - p.wind) ** 2 + x[2] ** 2 + 0.2 * (x[3] - 5) ** 2

    return {
        "tree": tree,
        "nx": 4,
        "nu": 2,
        "dynamics": lambda x, u, p: [x[i] + 0.15 * rate for i, rate in enumerate(rates(x, u, p))],
        "stage_cost": lambda x, u, p: error(x, p) + 2 * u[0] ** 2 + 0.1 * u[1] ** 2,
        "terminal_cost": lambda x, p: 5 * error(x, p),
        "u_bounds": ([-0.3, -2], [0.3, 2]),
        "params": {"wind": 0.0},
    } | changes


FEATURES = {
    "cvar(0.2)": {"risk": ti.cvar(0.2)},
    "likelihood": {"likelihood": lambda x, u, p: ca.exp(p.wind * (x[1] + u[0]))},
}


def winds(tree, seed=0):
    """Each branching adds a gust that lasts."""
    wind, gusts = np.zeros(tree.n_nodes), np.random.default_rng(seed).normal(0, 0.5, tree.n_nodes)
    for node in range(1, tree.n_nodes):
        wind[node] = wind[tree.parents[node]] + gusts[node] * (tree.probabilities[node] < 1)
    return {"wind": wind}


def least_seconds(call, repeats=7):
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return min(times)


def beside_ipopt():
    import ipopt

    print(f"Beside IPOPT, tol {TOL:g}  scenarios  ms: ours  IPOPT   ratio   iterations   cost")
    for name, changes in FEATURES.items():
        ratios = []
        for count, branching in TREES.items():
            keywords = car(ti.Tree.scenarios(20, branching), **changes)
            solver = ti.Solver(ti.Problem(**keywords), BACKEND, options=ti.Options(tol=TOL))
            for params in (winds(keywords["tree"], seed) for seed in range(3)):
                ours, peer = solver.solve(X0, params=params), ipopt.solve(keywords, X0, params, tol=TOL)
                assert ours.converged, ours.message
                seconds = least_seconds(lambda: solver.solve(X0, params=params))  # noqa: B023
                ratios.append(peer.seconds / seconds)
                figures = f"{1e3 * seconds:8.2f} {1e3 * peer.seconds:7.0f} {ratios[-1]:7.1f}"
                counts = f"{ours.iterations:6} {peer.iterations:4} {ours.cost / peer.cost - 1:+9.1e}"
                print(f"{name:24} {count:6} {figures} {counts}", flush=True)
        print(f"{name}: geometric mean {geometric_mean(ratios):.1f}, least {min(ratios):.1f}\n")


def gradients():
    print("A gradient   nodes      ms   in iterations")
    for branching in TREES.values():
        tree = ti.Tree.scenarios(20, branching)
        solver, params = ti.Solver(ti.Problem(**car(tree)), BACKEND), winds(tree)
        plan = solver.solve(X0, params=params)
        iteration = least_seconds(lambda: solver.solve(X0, params=params), 30) / plan.iterations  # noqa: B023
        seconds = least_seconds(lambda: solver.gradient(plan, x=plan.x, u=plan.u, cost=1), 30)  # noqa: B023
        print(f"{tree.n_nodes:18} {1e3 * seconds:7.3f} {seconds / iteration:8.2f}")


def new_trees():
    """The first solve on a tree, less a later one."""
    solver, extra = ti.Solver(ti.Problem(**car(ti.Tree.chain(20))), BACKEND), []
    solver.solve(X0)
    for horizon in range(38, 50):
        tree = ti.Tree.scenarios(horizon, {2: 5, 6: 5})
        first, later = (least_seconds(lambda: solver.solve(X0, tree=tree), repeats) for repeats in (1, 5))  # noqa: B023
        extra.append(first - later)
    own = ti.Solver(ti.Problem(**car(tree)), BACKEND)
    print(f"\nA new tree of about 1,000 nodes: {1e3 * np.median(extra):.1f} ms more in its first solve.")
    ratio = later / least_seconds(lambda: own.solve(X0))
    print(f"Later solves take {ratio:.2f} times as long as on a problem's own tree.")


if __name__ == "__main__":
    sys.path.append(str(Path(__file__).parent.parent / "tests"))
    parts = {"ipopt": beside_ipopt, "gradient": gradients, "tree": new_trees}
    for name in sys.argv[1:] or parts:
        parts[name]()
