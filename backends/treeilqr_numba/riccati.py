"""The compiled Riccati pass, as an `LQRKernel`."""

import threading
from typing import Any

import numpy as np

from treeilqr.backend import LQRData, LQRResult, Structure
from treeilqr_numba.emit import riccati
from treeilqr_numba.llvm import calls, compiler, threads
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
        self._dtype, self._n_threads = dtype, n_threads
        self._shapes = (n, nx), (n, nu), (n, nu, nx), (n, nx, nx)
        self._nanoseconds = n * nanoseconds_per_node(nx, nu)

        # A group is also a block for the cache, so one thread gets groups too. No result depends on them.
        n_groups = int(min(self._nanoseconds / _TASK_NANOSECONDS, _MOST_TASKS_PER_THREAD * n_threads))
        order, bounds = segments(
            structure, n_groups - n_groups % n_threads if n_groups > n_threads else n_groups
        )
        self._pool = threads.control_block(n_threads if len(bounds) > 3 else 1)
        self._tree = tuple(
            np.ascontiguousarray(indices, np.int64)
            for indices in (order, bounds, structure.parents, structure.starts, structure.children)
        )
        self._local = threading.local()

    def solve(self, data: LQRData, x0: np.ndarray) -> LQRResult:
        try:
            fixed = self._local.fixed
        except AttributeError:
            results = np.empty(len(self._tree[1]), np.int64)
            fixed = self._local.fixed = (
                aligned(self._shapes[3], self._dtype),
                results,
                self._pool,
                *self._tree,
            )
        states, inputs, gains, _ = self._shapes
        dtype, empty = self._dtype, np.empty
        outputs = empty(states, dtype), empty(inputs, dtype), empty(states, dtype), empty(gains, dtype)
        outputs[0][0] = x0
        result = calls.call(self._solve, data + outputs + fixed)
        return LQRResult(*outputs, result if result >= 0 else -1, result == riccati.SOLVED)

    def solve_batch(self, data: LQRData, x0: np.ndarray) -> LQRResult:
        size = len(x0)
        if size == 1:
            parts: Any = self.solve(LQRData(*(array[0] for array in data)), x0[0])
            return LQRResult(*(np.asarray(part)[None] for part in parts))
        n_slots = min(size, self._n_threads) if size * self._nanoseconds > 2 * _TASK_NANOSECONDS else 1
        states, inputs, gains, values = self._shapes
        if len(getattr(self._local, "slots", ())) != n_slots:
            self._local.slots = aligned((n_slots, *values), self._dtype)
        outputs = tuple(np.empty((size, *shape), self._dtype) for shape in (states, inputs, states, gains))
        outputs[0][:, 0] = x0
        results = np.empty(size, np.int64)
        pool = threads.control_block(self._n_threads if n_slots > 1 else 1)
        calls.call(self._solve_batch, (*data, *outputs, self._local.slots, results, pool, *self._tree))
        return LQRResult(*outputs, np.maximum(results, -1), results == riccati.SOLVED)


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Zeros that start on a cache line."""
    size = int(np.prod(shape))
    buffer = np.zeros(size + 16, dtype)
    start = -buffer.ctypes.data % 64 // dtype.itemsize
    return buffer[start : start + size].reshape(shape)
