"""A function of nests of arrays and scalars, staged at its first call and run on the device from then on."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from treeilqr.backend import Structure, map_nested
from treeilqr_cupy.frame import MOST_MEMBERS, Frame, Module
from treeilqr_cupy.staging.code import INPUTS, RECORD, Handle, Recipe
from treeilqr_cupy.staging.control import leaves
from treeilqr_cupy.staging.numbers import Row
from treeilqr_cupy.staging.stage import Stage


class Program:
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
        handles = [leaf for leaf in leaves(self._result) if isinstance(leaf, Handle)]
        results = {int(handle.buffer): xp.empty(batch + handle.shape, dtype=self._real) for handle in handles}

        frame = self._take_frame(module, batch[0] if batch else 1)
        record = frame.run(given | results)
        if batch:
            numbers = iter([xp.astype(frame.record[:, column], self._real) for column in range(1, record.shape[1])])
            self._backend.cupy.cuda.get_current_stream().synchronize()  # the frame's next user may have another stream
        else:
            numbers = iter(record[0, 1:].tolist())
        self._idle_frames.append(frame)
        return map_nested(
            lambda leaf: results[int(leaf.buffer)] if isinstance(leaf, Handle) else next(numbers), self._result
        )

    def _stage(self, arguments: tuple[Any, ...], shapes: list[tuple[int, ...]]) -> Module:
        stage = Stage(self._backend, self._structure)
        code = stage.code
        numbers = iter(Row(code, "m.inputs", shapes.count(())))
        inputs = [Handle(str(code.buffer(None)), shape) if shape else next(numbers) for shape in shapes]
        remaining = iter(inputs)
        result = map_nested(stage.staged, self._build(stage)(*map_nested(lambda _: next(remaining), arguments)))

        outputs = [leaf for leaf in leaves(result) if not isinstance(leaf, Handle)]
        for column, number in enumerate(outputs, start=1):
            code.assign(str(number), f"m.record[{column}]")
        code.buffers[RECORD], n_swept = Recipe((1 + len(outputs),), double=True), len(code.sites)
        self._result = map_nested(
            lambda leaf: (
                stage.copy(leaf, Handle(str(code.buffer(None)), leaf.shape)) if isinstance(leaf, Handle) else 0
            ),
            result,
        )
        self._shapes, self._given_buffers = shapes, [int(leaf.buffer) for leaf in inputs if isinstance(leaf, Handle)]
        # The results are copied out once, after the sweeps.
        sites = list(range(1, len(code.sites) + 1))
        return Module(self._backend, stage.source(), code, sites[:n_swept] * self._n_sweeps + sites[n_swept:])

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
        buffers = zip([INPUTS, *self._given_buffers], [inputs, *arrays], strict=True)
        return {buffer: self._backend.cupy.ascontiguousarray(array) for buffer, array in buffers}

    def _take_frame(self, module: Module, size: int) -> Frame:
        """Frames of another size are dropped, so that memory follows the latest batch."""
        with self._lock:
            self._idle_frames[:] = [frame for frame in self._idle_frames if frame.size == size]
            return self._idle_frames.pop() if self._idle_frames else Frame(self._backend, module, size)
