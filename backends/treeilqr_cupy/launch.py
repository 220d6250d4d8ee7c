"""Compile a module and launch its kernels. A raw kernel checks nothing, so all its arguments pass through here."""

from typing import Any

import numpy as np

from treeilqr.backend import Structure
from treeilqr_cupy import source

_DEFAULT_SHARED_BYTES = 48 * 1024
_NODE_THREADS, _REDUCE_THREADS = 64, 256


class Kernels:
    def __init__(self, backend: Any, structure: Structure, files: tuple[str, ...], model: str = "") -> None:
        self._backend, self._cupy, self._n_nodes = backend, backend.cupy, structure.n_nodes
        nx, nu, dtype = structure.nx, structure.nu, backend.dtype
        self._words = source.scratch_words(nx, nu)
        self._is_shared = max(self._words.values()) * dtype.itemsize <= backend.shared_bytes
        # Small nodes get one warp, and larger ones a thread for every few entries.
        self._block_threads = int(np.clip((nx + nu) ** 2 // 128, 1, 8)) * 32
        code = source.assemble(files, nx, nu, dtype, self._is_shared, model)
        self._module = self._cupy.RawModule(code=code, options=source.OPTIONS)
        self._functions: dict[str, Any] = {}

    def empty(self, *shape: int, double: bool = False) -> Any:
        xp = self._backend.xp
        return xp.empty(shape, dtype=xp.float64 if double else getattr(xp, self._backend.dtype.name))

    def indices(self, *arrays: np.ndarray) -> tuple[Any, ...]:
        return tuple(self._backend.asarray(array.astype(np.int64)) for array in arrays)

    def per_node(self, name: str, *arguments: Any, repeats: int = 1) -> None:
        """A thread per node."""
        self._launch(name, (-(-self._n_nodes // _NODE_THREADS), repeats), _NODE_THREADS, arguments, 0)

    def per_block(self, name: str, grid: tuple[int, int], *arguments: Any) -> None:
        """A block per item, with its scratch memory."""
        words = self._words[name]
        overflow = self.empty(1 if self._is_shared else grid[0] * grid[1] * words)
        shared_bytes = words * self._backend.dtype.itemsize if self._is_shared else 0
        self._launch(name, grid, self._block_threads, (*arguments, overflow, words), shared_bytes)

    def reduce(self, parts: Any, n_sums: int, period: int) -> Any:
        """The totals of the rows of `parts`, still on the device."""
        count, length = parts.shape
        totals, threads = self.empty(count, double=True), _REDUCE_THREADS if length > 8 * 32 else 32
        self._launch("reduce", (count, 1), threads, (parts, length, n_sums, period, totals), 8 * threads)
        return totals

    def _launch(self, name: str, grid: tuple[int, int], threads: int, arguments: tuple[Any, ...], shared: int) -> None:
        """Python's floats arrive as `double` and its integers as `long long`, which is what the kernels take."""
        if 0 in grid:  # CuPy would launch one block
            return
        if name not in self._functions:
            function = self._module.get_function(name)
            if shared > _DEFAULT_SHARED_BYTES:
                function.max_dynamic_shared_size_bytes = shared
            self._functions[name] = function
        packed = [a if isinstance(a, int | float) else self._cupy.ascontiguousarray(a) for a in arguments]
        self._functions[name](grid, (threads,), tuple(packed), shared_mem=shared)
