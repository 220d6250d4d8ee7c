"""A staged program on the device: its compiled kernels, and the memory and the CUDA graph of one running call."""

from typing import Any

import numpy as np

from treeilqr.codegen import CONSTANTS, OVERWRITTEN_MESSAGE, RECORD, Recipe
from treeilqr_cupy import source
from treeilqr_cupy.stage import CudaStage

MOST_MEMBERS = 65_535  # of a grid's third axis

_DEFAULT_SHARED_BYTES = 48 * 1024
_DECIDE_THREADS = 32


class Module:
    def __init__(self, backend: Any, stage: CudaStage, sites: list[int]) -> None:
        """A round visits `sites` in order. Each member gets as far as it can, and goes on in the next round."""
        compiled = backend.cupy.RawModule(code=stage.source(), options=source.OPTIONS)
        shared_bytes = {launch.name: launch.shared_bytes for site in stage.sites for launch in site}
        self._kernels = {name: compiled.get_function(name) for name in ("decide", *shared_bytes)}
        for name, size in shared_bytes.items():
            if size > _DEFAULT_SHARED_BYTES:
                self._kernels[name].max_dynamic_shared_size_bytes = size
        self._round = [(0, []), *((site, stage.sites[site - 1]) for site in sites)]
        self.buffers = list(stage.buffers)
        self.buffers[CONSTANTS] = backend.xp.asarray(self.buffers[CONSTANTS])

    def launch_round(self, table: Any, size: int) -> None:
        """Python's integers arrive as `long long`, which is what the kernels take."""
        for site, launches in self._round:
            for name, items, n_blocks, n_threads, shared_bytes, n_steps in launches:
                if n_blocks:  # CuPy would make it one
                    arguments = table, site, items.start, len(items)
                    self._kernels[name]((n_blocks, n_steps, size), (n_threads,), arguments, shared_mem=shared_bytes)
            self._kernels["decide"]((-(-size // _DECIDE_THREADS),), (_DECIDE_THREADS,), (table, site, size))


class Frame:
    """The kernels find every array through one table. So the graph of a round serves every call."""

    def __init__(self, backend: Any, module: Module, size: int) -> None:
        self._backend, self.size, xp = backend, size, backend.xp
        self._own = {
            buffer: (xp.zeros if entry.is_zeroed else xp.empty)(
                (size, *entry.shape), dtype=getattr(xp, entry.dtype.name)
            )
            for buffer, entry in enumerate(module.buffers)
            if isinstance(entry, Recipe) and not entry.is_given
        }
        self.record = self._own[RECORD]
        self._rows = np.array(
            [(entry.data.ptr if backend.owns(entry) else 0, 0) for entry in module.buffers], dtype=np.int64
        )
        self._locate(self._own)
        self._table = xp.zeros(self._rows.shape, dtype=xp.int64)
        # Leaving a `with` block would not bring back a stream that the user chose with `use()`.
        current, stream = backend.cupy.cuda.get_current_stream(), backend.cupy.cuda.Stream(non_blocking=True)
        stream.use()
        try:
            stream.begin_capture()
            try:
                module.launch_round(self._table, size)
            finally:
                self._graph = stream.end_capture()
        finally:
            current.use()

    def run(self, arrays: dict[int, Any]) -> np.ndarray:
        """Run every member to its end, with these arrays as its arguments and results. Gives the records."""
        self._locate(arrays)
        self._table[...] = self._backend.xp.asarray(self._rows)
        self.record[...] = 0.0
        while True:
            self._graph.launch()
            record = self._backend.to_numpy(self.record)
            if (record[:, 0] < -1).any():
                raise RuntimeError(OVERWRITTEN_MESSAGE)
            if (record[:, 0] == -1).all():
                return record

    def _locate(self, arrays: dict[int, Any]) -> None:
        for buffer, array in arrays.items():
            self._rows[buffer] = array.data.ptr, array.nbytes // self.size
