"""The compiled Riccati pass, as an `LQRKernel`."""

import copy
from typing import Any

import numpy as np

from treeilqr.backend import LQRData, LQRResult, Structure
from treeilqr_numba.emit import riccati
from treeilqr_numba.llvm import compiler, threads
from treeilqr_numba.runtime import Runtime, indices
from treeilqr_numba.schedule import segments

MOST_VARIABLES = 96
"""Beyond this `nx + nu` a node outgrows the stack and the first cache, and BLAS does as well."""

_TASK_NANOSECONDS = 8_000
_MOST_TASKS_PER_THREAD = 8


def nanoseconds_per_node(nx: int, nu: int) -> float:
    """Roughly. It only decides how finely work is cut."""
    return 30 + 4 * (nx + nu) + (nx + nu) ** 2 * nx / 16


class CompiledRiccati:
    def __init__(self, structure: Structure, dtype: np.dtype, n_threads: int) -> None:
        nx, nu, n = structure.nx, structure.nu, structure.n_nodes
        library = compiler.load(lambda module: riccati.emit(module, nx, nu), dtype.name, "riccati", nx, nu)
        self._solve, self._solve_batch = library.function("solve"), library.function("solve_batch")
        self._runtime, self._n_threads = Runtime(dtype), n_threads
        self._shapes = (n, nx), (n, nu), (n, nu, nx), (n, nx, nx)
        self._nanoseconds = n * nanoseconds_per_node(nx, nu)

        # A group is also a block for the cache, so one thread gets groups too. No result depends on them.
        n_groups = int(min(self._nanoseconds / _TASK_NANOSECONDS, _MOST_TASKS_PER_THREAD * n_threads))
        order, bounds = segments(structure, n_groups - n_groups % n_threads if n_groups > n_threads else n_groups)
        self._pool = threads.control_block(n_threads if len(bounds) > 3 else 1)
        self._tree = indices(order, bounds, structure.parents, structure.starts, structure.children)

    def on(self, runtime: Any) -> "CompiledRiccati":
        kernel = copy.copy(self)
        kernel._runtime = runtime
        return kernel

    def solve(self, data: LQRData, x0: np.ndarray) -> LQRResult:
        runtime, (states, inputs, gains, _) = self._runtime, self._shapes
        x, u, costates, K = runtime.new(states), runtime.new(inputs), runtime.new(states), runtime.new(gains)
        result = runtime.call(
            self._solve, (*data, x, u, costates, K, runtime.packed(x0), *runtime.workspace(self._make_workspace))
        )
        return LQRResult(x, u, costates, K, result + (result == riccati.NOT_FINITE), result == riccati.SOLVED)

    def solve_batch(self, data: LQRData, x0: np.ndarray) -> LQRResult:
        size, runtime, (states, inputs, gains, _) = len(x0), self._runtime, self._shapes
        if size == 1:  # its threads are better spent on its scenarios
            parts: Any = self.solve(LQRData(*(array[0] for array in data)), x0[0])
            return LQRResult(*(np.asarray(part)[None] for part in parts))
        n_slots = min(size, self._n_threads) if size * self._nanoseconds > 2 * _TASK_NANOSECONDS else 1
        slots, pool = (
            runtime.workspace(self._make_slots)[:n_slots],
            threads.control_block(self._n_threads if n_slots > 1 else 1),
        )
        outputs = [runtime.new((size, *shape)) for shape in (states, inputs, states, gains)]
        results = np.empty(size, np.int64)
        runtime.call(self._solve_batch, (*data, *outputs, runtime.packed(x0), slots, results, pool, *self._tree))
        return LQRResult._make([*outputs, np.maximum(results, -1), results == riccati.SOLVED])

    def _make_workspace(self) -> tuple[Any, ...]:
        values, results = self._runtime.zeros(self._shapes[3]), self._runtime.zeros((len(self._tree[1]),), np.int64)
        return values, results, self._pool, *self._tree

    def _make_slots(self) -> np.ndarray:
        return self._runtime.zeros((self._n_threads, *self._shapes[3]))
