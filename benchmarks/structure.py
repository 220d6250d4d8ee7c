"""How the first solve, with an empty compile cache, grows with a model's substeps and with a network's width.

python -m benchmarks.structure
"""

import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import casadi as ca
import numpy as np

import treeilqr as ti
from benchmarks.plants import PLANTS
from benchmarks.timing import seconds


def _first_solve(kind, size):
    plant = PLANTS["quadrotor"]()
    rng, nx, nu = np.random.default_rng(0), len(plant.x0), len(plant.goal) - len(plant.x0)
    V, W, out = (rng.normal(size=shape) / shape[1] ** 0.5 for shape in ((size, nx + nu), (size, size), (nx, size)))

    def known(x, u, p):
        return plant.rates(ca.vertcat(x), ca.vertcat(u))

    def learned(x, u, p):
        return 0.1 * out @ np.tanh(W @ np.tanh(V @ np.concatenate([x, u])))

    def solve():
        dynamics = ti.rk4(known, plant.dt, size) if kind == "substeps" else ti.rk4(learned, plant.dt)
        assert ti.Solver(plant.problem(dynamics), "numba").solve(plant.x0).converged

    with tempfile.TemporaryDirectory() as os.environ["TREEILQR_CACHE_DIR"]:
        return seconds(solve)


if __name__ == "__main__":
    for kind, sizes in (("substeps", (2, 40)), ("width", (16, 96))):
        with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as executor:
            small, large = (executor.submit(_first_solve, kind, size).result() for size in sizes)
        print(f"{kind} {sizes[0]}: {small:.1f} s, {sizes[1]}: {large:.1f} s, ratio {large / small:.2f}")
