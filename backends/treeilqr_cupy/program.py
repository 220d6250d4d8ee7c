"""A function of nests of arrays and scalars, staged at its first call and run on the device from then on."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from treeilqr.backend import Structure, map_nested
from treeilqr.codegen import NUMBERS, Program, leaves
from treeilqr_cupy.frame import MOST_MEMBERS, Frame, Module
from treeilqr_cupy.stage import CudaStage


class DeviceProgram:
    """`build` makes the function from a stage. The host reads the members' records after every `n_sweeps` sweeps."""

    def __init__(
        self, backend: Any, structure: Structure, build: Callable[[Any], Callable[..., Any]], n_sweeps: int = 1
    ) -> None:
        self._backend, self._structure, self._build, self._n_sweeps = backend, structure, build, n_sweeps
        self._real = getattr(backend.xp, backend.dtype.name)
        self._lock = threading.Lock()
        self._module: Module | None = None
        self._idle_frames: list[Frame] = []

    def __call__(self, *arguments: Any) -> Any:
        return self._run(arguments, ())

    def batch(self, *arguments: Any) -> Any:
        """The same, with a leading axis on every argument and result. The members share every launch."""
        size = leaves(arguments)[0].shape[0]
        if size <= MOST_MEMBERS:
            return self._run(arguments, (size,))
        halves = (
            self.batch(*map_nested(lambda array, part=part: array[part, ...], arguments))
            for part in (slice(size // 2), slice(size // 2, size))
        )
        return map_nested(lambda *parts: self._backend.xp.concat(parts), *halves)

    def _run(self, arguments: tuple[Any, ...], batch: tuple[int, ...]) -> Any:
        xp, flat = self._backend.xp, leaves(arguments)
        shapes = [tuple(getattr(leaf, "shape", ())[len(batch) :]) for leaf in flat]
        with self._lock:
            module = self._module = self._module or self._stage(arguments, shapes)
        given = self._given(flat, shapes, batch)
        results = {buffer: xp.empty(batch + shape, dtype=self._real) for buffer, shape in self._program.outputs.items()}

        frame = self._take_frame(module, batch[0] if batch else 1)
        record = frame.run(given | results)
        if batch:
            numbers = iter([xp.astype(frame.record[:, column], self._real) for column in range(1, record.shape[1])])
            self._backend.cupy.cuda.get_current_stream().synchronize()  # the frame's next user may have another stream
        else:
            numbers = iter(record[0, 1:].tolist())
        self._idle_frames.append(frame)
        return self._program.result(results, numbers)

    def _stage(self, arguments: tuple[Any, ...], shapes: list[tuple[int, ...]]) -> Module:
        stage = CudaStage(self._backend, self._structure)
        swept: list[int] = []

        def function(*staged: Any) -> Any:
            result = self._build(stage)(*staged)
            swept.extend(range(1, len(stage.sites) + 1))
            return result

        self._program, self._shapes = Program(stage, function, arguments, shapes), shapes
        # The results are copied out once, after the sweeps.
        return Module(self._backend, stage, [*swept * self._n_sweeps, *range(len(swept) + 1, len(stage.sites) + 1)])

    def _given(self, flat: list[Any], shapes: list[tuple[int, ...]], batch: tuple[int, ...]) -> dict[int, Any]:
        """The arguments by buffer. A raw kernel checks nothing and ignores strides."""
        xp = self._backend.xp
        arrays = [leaf for leaf, shape in zip(flat, shapes, strict=True) if shape]
        numbers = [leaf for leaf, shape in zip(flat, shapes, strict=True) if not shape]
        if shapes != self._shapes or any((a.shape[: len(batch)], a.dtype) != (batch, self._real) for a in arrays):
            got = ", ".join(f"{array.dtype}{list(array.shape)}" for array in arrays)
            raise ValueError(f"a CUDA program got an array of the wrong shape or type, among {got}")
        if batch and numbers:
            inputs = xp.stack([xp.astype(number, xp.float64) for number in numbers], axis=1)
        else:
            inputs = xp.asarray(np.array(numbers, np.float64))
        buffers = zip([NUMBERS, *self._program.inputs], [inputs, *arrays], strict=True)
        return {buffer: self._backend.cupy.ascontiguousarray(array) for buffer, array in buffers}

    def _take_frame(self, module: Module, size: int) -> Frame:
        """Frames of another size are dropped, so that memory follows the latest batch."""
        with self._lock:
            self._idle_frames[:] = [frame for frame in self._idle_frames if frame.size == size]
            return self._idle_frames.pop() if self._idle_frames else Frame(self._backend, module, size)
