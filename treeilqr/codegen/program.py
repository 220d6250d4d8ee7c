"""A function of nests of arrays and numbers, written on a stage; and what runs it on a processor."""

import math
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from treeilqr.backend import map_nested
from treeilqr.codegen.records import leaves
from treeilqr.codegen.staging import CONSTANTS, NUMBERS, RECORD, Handle, Recipe, Stage

OVERWRITTEN_MESSAGE = "a compiled loop's state held both buffers of one call, so a third array had no place"


class Program:
    """The program finds every array, number and result through its list of buffers."""

    def __init__(
        self, stage: Stage, function: Callable[..., Any], arguments: Any, shapes: Sequence[tuple[int, ...]]
    ) -> None:
        """`arguments` only gives the nesting. `shapes` has one for each leaf, which is `()` for a number."""
        numbers, places = stage.doubles(NUMBERS), iter(range(len(shapes)))
        inputs = [
            stage.buffer(Recipe(shape, stage.dtype, is_given=True)) if shape else stage.number(numbers[next(places)])
            for shape in shapes
        ]
        self.inputs: list[Any] = [leaf.buffer for leaf in inputs if isinstance(leaf, Handle)]
        """The buffers of the arguments that are arrays."""
        self.outputs: dict[int, tuple[int, ...]] = {}
        """The shapes of the buffers that become results."""

        remaining = iter(inputs)
        result = map_nested(stage.staged, function(*map_nested(lambda _: next(remaining), arguments)))
        record, results = stage.doubles(RECORD), [leaf for leaf in leaves(result) if not isinstance(leaf, Handle)]
        for place, number in enumerate(results):
            record[place] = stage.scalars.double(number)
        self._result = map_nested(lambda leaf: self._output(stage, leaf) if isinstance(leaf, Handle) else None, result)

        double, self.buffers = np.dtype("float64"), stage.buffers
        self.buffers[CONSTANTS] = np.array(stage.scalars.constants, double)
        self.buffers[NUMBERS] = Recipe((shapes.count(()),), double, is_given=True)
        self.buffers[RECORD] = Recipe((len(results),), double)

    def result(self, arrays: Mapping[int, Any] | Sequence[Any], numbers: Iterator[Any]) -> Any:
        """From the buffers, and the numbers of the record."""

        def rebuilt(nest: Any) -> Any:
            if type(nest) is int:
                return arrays[nest]
            parts = [next(numbers) if part is None else rebuilt(part) for part in nest]
            return tuple.__new__(type(nest), parts)

        return rebuilt(self._result)

    def _output(self, stage: Stage, array: Handle) -> int:
        """An array that was made once, after any loop, is written straight to its result. Others are copied."""
        if array.buffer is None or not array.is_new:
            array = stage.copy(array, stage.buffer(Recipe(array.shape, stage.dtype)))
        assert array.buffer is not None
        stage.buffers[array.buffer] = Recipe(array.shape, stage.dtype, is_given=True)
        self.outputs[array.buffer] = array.shape
        return array.buffer


class Loaded(NamedTuple):
    """A compiled program. Both functions take its buffers, as NumPy arrays."""

    run: Callable[..., int]
    pinned: Callable[..., Callable[[], int]]
    """It gives a call on those very arrays, which checks nothing and so costs almost nothing."""


class HostProgram:
    """Staged and compiled at its first call, on a stage that has `load`."""

    def __init__(self, stage: Any, function: Callable[..., Any]) -> None:
        self._stage, self._function = stage, function
        self._lock, self._is_loaded = threading.Lock(), False
        self._idle_frames: list[list[Any]] = []

    def recurrence(self, carry: Any, given: Any) -> "Recurrence":
        self._load((carry, given))
        return Recurrence(self._program, self._loaded, leaves(given))

    def _load(self, arguments: Any) -> None:
        with self._lock:
            if not self._is_loaded:
                shapes = list(map(np.shape, leaves(arguments)))
                self._program = Program(self._stage, self._function, arguments, shapes)
                self._loaded, self._is_loaded = self._stage.load(), True

    def __call__(self, *arguments: Any) -> Any:
        flat, dtype = leaves(arguments), self._stage.dtype
        if not self._is_loaded:
            self._load(arguments)
        program = self._program
        try:
            frame = self._idle_frames.pop()
        except IndexError:
            frame = _frame(program)
        buffers = frame.copy()
        buffers[NUMBERS] = np.array([leaf for leaf in flat if not isinstance(leaf, np.ndarray)], float)
        for buffer, array in zip(program.inputs, [leaf for leaf in flat if isinstance(leaf, np.ndarray)], strict=True):
            buffers[buffer] = array
        for buffer, shape in program.outputs.items():
            buffers[buffer] = np.empty(shape, dtype)
        if self._loaded.run(*buffers):
            raise RuntimeError(OVERWRITTEN_MESSAGE)
        result = program.result(buffers, iter(buffers[RECORD].tolist()))
        self._idle_frames.append(frame)
        return result


class Recurrence:
    """A function from `(carry, given)` to `(carry, report)`, called again and again on arrays that stay in place.

    The caller writes to the arrays of `given` between calls. The results take turns in two sets of arrays.
    """

    def __init__(self, program: Program, loaded: Loaded, given: list[np.ndarray]) -> None:
        frames, self._turn = [_frame(program)], 0
        frames.append(frames[0].copy())
        self._results = []
        for frame in frames:
            for buffer in (RECORD, *program.outputs):
                frame[buffer] = aligned(*program.buffers[buffer][:2])
            self._results.append(program.result(frame, (frame[RECORD][i, ...] for i in range(len(frame[RECORD])))))
        for frame, other, (carry, _) in zip(frames, frames[::-1], self._results[::-1], strict=True):
            frame[NUMBERS] = other[RECORD][: program.buffers[NUMBERS].shape[0]]
            for buffer, array in zip(
                program.inputs, [leaf for leaf in leaves(carry) if leaf.ndim] + given, strict=True
            ):
                if (array.shape, array.dtype) != program.buffers[buffer][:2] or not array.flags.c_contiguous:
                    raise ValueError(f"a recurrence needs a packed array like {program.buffers[buffer][:2]}")
                frame[buffer] = array
        self._calls = [loaded.pinned(*frame) for frame in frames]

    def load(self, carry: Any) -> None:
        for array, value in zip(leaves(self._results[1 - self._turn][0]), leaves(carry), strict=True):
            array[...] = value

    def __call__(self) -> Any:
        """The results, with 0-d arrays for numbers. They last until the next call; or if accepted, the one after."""
        if self._calls[self._turn]():
            raise RuntimeError(OVERWRITTEN_MESSAGE)
        return self._results[self._turn]

    def accept(self) -> None:
        """Go on from the last call's carry."""
        self._turn ^= 1


def _frame(program: Program) -> list[Any]:
    def allocated(recipe: Recipe) -> np.ndarray | None:
        return None if recipe.is_given else aligned(recipe.shape, recipe.dtype)

    return [allocated(entry) if isinstance(entry, Recipe) else entry for entry in program.buffers]


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Zeros that start on a cache line."""
    size = math.prod(shape)
    buffer = np.zeros(size + 16, dtype)
    start = -buffer.ctypes.data % 64 // dtype.itemsize
    return buffer[start : start + size].reshape(shape)
