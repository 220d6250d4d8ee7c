"""The compiled loop, as a function of nests of arrays and numbers."""

import itertools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from treeilqr.backend import map_nested
from treeilqr_numba.fused.memory import Recipe, StagedRuntime
from treeilqr_numba.fused.stage import Stage, leaves, wrapped
from treeilqr_numba.llvm import compiler
from treeilqr_numba.llvm.calls import DATA, MISMATCH, TUPLE_ITEMS, field
from treeilqr_numba.llvm.code import Module
from treeilqr_numba.llvm.target import host
from treeilqr_numba.llvm.values import ADDRESS, DOUBLE, Pointer
from treeilqr_numba.runtime import aligned


class _Frame:
    """The memory of one running solve."""

    def __init__(self, entries: list[Any], size: int) -> None:
        made = [aligned(*entry) if isinstance(entry, Recipe) else entry for entry in entries]
        self.arrays = {id(array): array for array in made if isinstance(array, np.ndarray)}
        self.table = np.array([entry.address if isinstance(entry, compiler.Function) else id(entry) for entry in made])
        self.numbers, self.addresses = np.zeros(size), np.zeros(size, np.int64)


class FusedLoop:
    """The machine code gets a frame's table, numbers and addresses, and then the arrays of its arguments."""

    def __init__(self, build: Callable[[Stage], Callable[..., Any]], dtype: np.dtype, n_threads: int) -> None:
        self._build, self._dtype, self._n_threads = build, dtype, n_threads
        self._lock = threading.Lock()
        self._function: compiler.Function | None = None
        self._idle_frames: list[_Frame] = []

    def __call__(self, *arguments: Any) -> Any:
        if self._function is None:
            with self._lock:
                self._function = self._function or self._compile(arguments)
        flat = leaves(arguments)
        arrays = [leaf for leaf in flat if isinstance(leaf, np.ndarray)]
        try:
            frame = self._idle_frames.pop()
        except IndexError:
            frame = _Frame(self._entries, len(flat) + len(self._is_array))
        frame.numbers[: len(flat) - len(arrays)] = [leaf for leaf in flat if not isinstance(leaf, np.ndarray)]
        if self._function.call((frame.table, frame.numbers, frame.addresses, *arrays)) == MISMATCH:
            raise ValueError("the compiled loop got an array of the wrong shape, type or layout")

        given = {id(array): array for array in arrays}
        results = (given[at] if at in given else frame.arrays[at].copy() for at in frame.addresses.tolist())
        numbers = iter(frame.numbers.tolist())
        values = [next(results if is_array else numbers) for is_array in self._is_array]
        self._idle_frames.append(frame)
        return _rebuilt(self._result, iter(values))

    def _compile(self, examples: tuple[Any, ...]) -> compiler.Function:
        module = Module(host())
        code = module.function("loop", ADDRESS)
        items = (field(code.parameters[0], TUPLE_ITEMS + 8 * index, ADDRESS) for index in itertools.count())
        with code.at_entry():
            table, numbers, addresses = (
                Pointer(field(next(items), DATA, ADDRESS), kind) for kind in (ADDRESS, DOUBLE, ADDRESS)
            )
        places = itertools.count()
        arguments = map_nested(
            lambda leaf: wrapped(next(items) if isinstance(leaf, np.ndarray) else numbers[next(places)]), examples
        )

        runtime = StagedRuntime(code, self._dtype, table)
        result = self._build(Stage(code, self._dtype, runtime, self._n_threads))(*arguments)
        results = [runtime.value(leaf) for leaf in leaves(result)]
        self._result, self._is_array = map_nested(lambda _: None, result), [value.type != DOUBLE for value in results]
        for output in (numbers, addresses):
            for index, value in enumerate(value for value in results if value.type == output.type):
                output[index] = value
        self._entries = runtime.entries
        return compiler.load(lambda _: module, "float64", str(module)).function("loop")


def _rebuilt(nest: Any, values: Iterator[Any]) -> Any:
    """Named tuples like those of `nest`, around new leaves."""
    return nest._make([_rebuilt(part, values) if isinstance(part, tuple) else next(values) for part in nest])
