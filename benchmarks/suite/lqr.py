"""The paper's experiments on the tree LQR."""

import numpy as np

import treeilqr as ti
from benchmarks.problems import springs_lqr

from .common import BACKENDS, METHODS, Benchmark, backend_or_skip, grid


class _Lqr(Benchmark):
    def _prepare(self, backend, method, nx, scenarios=1, horizon=40, batch=None, dtype="float64"):
        backend = backend_or_skip(backend, dtype)
        tree, nu, data, x0 = springs_lqr(nx, scenarios, horizon, dtype)
        solver = ti.LQRSolver(tree, nx, nu, backend, method)
        if batch:
            data, x0 = ti.LQRData(*(np.stack([array] * batch) for array in data)), np.tile(x0, (batch, 1))
        solve = solver.solve_batch if batch else solver.solve
        self._solve = lambda: solve(data, x0).converged  # reading it waits for the device
        assert np.all(self._solve())

    def time_solve(self, *_):
        self._solve()


class Horizon(_Lqr):
    params, param_names = (BACKENDS, METHODS, grid([128], [16, 1024])), ("backend", "method", "horizon")

    def setup(self, backend, method, horizon):
        self._prepare(backend, method, 30, horizon=horizon)


class Batch(_Lqr):
    params = BACKENDS, METHODS, grid([(10, "float32"), (10, "float64")], [(30, "float64")]), grid([16], [1, 256])
    param_names = "backend", "method", "size", "batch"

    def setup(self, backend, method, size, batch):
        self._prepare(backend, method, size[0], horizon=80, batch=batch, dtype=size[1])


class Scenarios(_Lqr):
    params = BACKENDS, METHODS, grid([4, 10], [30]), grid([2, 128], [16, 1024])
    param_names = "backend", "method", "nx", "scenarios"

    def setup(self, backend, method, nx, scenarios):
        self._prepare(backend, method, nx, scenarios)
