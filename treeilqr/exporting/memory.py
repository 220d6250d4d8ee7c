"""Functions whose arrays all lie at fixed places: in the caller's workspace, or in constant tables."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from treeilqr.backend import Structure
from treeilqr.codegen import DOUBLE, INDEX, Handle, Module, Number, Type, Value
from treeilqr.codegen.c_program import CStage
from treeilqr.codegen.numbers import Scalars
from treeilqr.codegen.staging import CONSTANTS, Recipe
from treeilqr.codegen.values import Pointer


class Slot(NamedTuple):
    """An array or a number that outlives a call."""

    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype


class Workspace:
    def __init__(self, dtype: np.dtype, size: int = 0) -> None:
        self.dtype, self.size = dtype, size
        """In bytes."""

    def slot(self, *shape: int, dtype: Any = None) -> Slot:
        """With no shape, a double."""
        slot = Slot(self.size, shape, np.dtype(dtype or (self.dtype if shape else "float64")))
        self.size += -(-math.prod(shape) * slot.dtype.itemsize // 8) * 8
        return slot


class _Literals(Scalars):
    """One solver has the text to itself, so its constants stand in it."""

    def table(self, *numbers: float) -> Pointer:
        return self._code.table([float(number) for number in numbers], DOUBLE)

    def double(self, number: Any) -> Value:
        return super().double(number) if isinstance(number, Number) else self._code.value(float(number), DOUBLE)


class Procedure(CStage):
    """It writes `Index name(Index workspace, ...)`. `self[slot]` reads a slot, and assigning to it copies."""

    def __init__(self, module: Module, name: str, structure: Structure, workspace: Workspace, *others: Type) -> None:
        self._workspace = workspace
        super().__init__(structure, np.dtype(module.dtype), module.function(name, INDEX, *others))
        self.scalars = _Literals(self.code, self.doubles(CONSTANTS))
        self.base, *self.arguments = self.code.arguments

    def count(self, number: int) -> Value:
        return self.code.value(int(number), INDEX)

    def _address(self, buffer: int) -> Value:
        code, entry = self.code, self.buffers[buffer]
        if isinstance(entry, Recipe):
            return code.arguments[0] + self._workspace.slot(math.prod(entry.shape), dtype=entry.dtype).offset
        if entry is None or not entry.size:
            return code.arguments[0]
        return code.record("convert", INDEX, code.table(entry.ravel().tolist(), Type(entry.dtype.name)).address)

    def __getitem__(self, slot: Slot) -> Any:
        array = Handle(self.base + slot.offset, slot.shape, slot.dtype)
        return array if slot.shape else self.number(self.pointer(array).value)

    def __setitem__(self, slot: Slot, value: Any) -> None:
        """A number fills an array."""
        target, source = Handle(self.base + slot.offset, slot.shape, slot.dtype), self.staged(value)
        if isinstance(source, Handle) and source.dtype == slot.dtype:
            assert math.prod(source.shape) == math.prod(slot.shape)
            self.copy(source, target)
        else:
            self.each(slot, lambda entry: entry, source)

    def each(self, slot: Slot, function: Callable[..., Any], *arguments: Any) -> None:
        """Set each entry of the slot from those of the arguments, as doubles."""
        target = self.pointer(Handle(self.base + slot.offset, slot.shape, slot.dtype))
        for index in self.code.range(0, math.prod(slot.shape)):
            entry = function(*(self.entry(argument, index) for argument in arguments))
            target[index] = self.scalars.double(entry).cast(slot.dtype.name)

    def entry(self, array: Any, index: Any) -> Number:
        """Of an array or a slot, counted flat. A number is its own."""
        array = self[array] if isinstance(array, Slot) else self.staged(array)
        return self.number(self.pointer(array)[index]) if isinstance(array, Handle) else array

    def set_entry(self, slot: Slot, index: Any, number: Any) -> None:
        self.pointer(self[slot])[index] = self.scalars.double(number).cast(slot.dtype.name)

    def is_any(self, size: int, test: Callable[[Any], Any]) -> Number:
        """Whether the test holds for any index below `size`."""
        found = self.code.variable(DOUBLE)
        for index in self.code.range(0, size):
            found.value = self.scalars.double(self.number(found.value) | test(index))
        return self.number(found.value)

    def call(self, name: str) -> None:
        self.code.call(name, self.base)

    @contextmanager
    def when(self, condition: Any) -> Iterator[None]:
        with self.code.when(self.scalars.truth(condition)):
            yield

    def either(self, condition: Any) -> Iterator[bool]:
        return self.code.either(self.scalars.truth(condition))

    def leave_if(self, condition: Any) -> None:
        with self.when(condition):
            self.code.leave()

    def clear(self, first: int, end: int) -> None:
        """The bytes of the workspace between those offsets."""
        start = (self.base + first).pointer(DOUBLE)
        self.code.call("memset", start, 0, end - first, result=DOUBLE.address)
