"""The driver's arrays while its loop is written, and a `Runtime` that writes calls instead of making them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from treeilqr_numba.fused.numbers import Number, double
from treeilqr_numba.llvm.calls import DATA, HEAD, MISMATCH, TUPLE_ITEMS, field
from treeilqr_numba.llvm.code import Code
from treeilqr_numba.llvm.compiler import Function
from treeilqr_numba.llvm.values import ADDRESS, BOOL, DOUBLE, INDEX, Pointer, Value

T = TypeVar("T")


class Handle:
    """The address of a NumPy array object."""

    def __init__(self, address: Value, shape: tuple[int, ...] | None = None) -> None:
        self.address, self.shape = address, shape


class Recipe(NamedTuple):
    """An array of which each concurrent solve needs its own."""

    shape: tuple[int, ...]
    dtype: np.dtype


class StagedRuntime:
    """The code holds no address, so that it can be cached. It reads them from a table, made from `entries`."""

    def __init__(self, code: Code, dtype: np.dtype, table: Pointer) -> None:
        self._code, self.dtype, self._table = code, dtype, table
        self._workspaces: dict[Any, Any] = {}
        self.entries: list[Recipe | np.ndarray | Function] = []
        self.carried: list[Handle] = []
        """The arrays of the loop's state, which a new array must not overwrite."""

    def workspace(self, make: Callable[[], T]) -> T:
        if make not in self._workspaces:
            with self._code.at_entry():
                self._workspaces[make] = make()
        return self._workspaces[make]

    def zeros(self, shape: tuple[int, ...], dtype: Any = None) -> Handle:
        return Handle(self._entry(Recipe(shape, np.dtype(dtype or self.dtype))), shape)

    def new(self, shape: tuple[int, ...]) -> Handle:
        """Whichever of two arrays the state does not hold. It lasts until the same call is reached again."""
        code, pair = self._code, [self.zeros(shape).address for _ in range(2)]
        is_held = [code.value(0, BOOL)] * 2
        for handle in self.carried:
            is_held = [held | handle.address.equals(array) for held, array in zip(is_held, pair, strict=True)]
        with code.when(is_held[0] & is_held[1]):
            code.leave(MISMATCH)
        return Handle(code.select(is_held[0], pair[1], pair[0]), shape)

    def copy(self, source: Handle) -> Handle:
        assert source.shape is not None
        target, size = self.new(source.shape), math.prod(source.shape) * self.dtype.itemsize
        self._code.call(ADDRESS, "memcpy", *(field(array.address, DATA, ADDRESS) for array in (target, source)), size)
        return target

    def packed(self, array: T) -> T:
        return array

    def with_floats(self, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        return arguments

    def read(self, totals: Handle, count: int) -> list[Number]:
        numbers = Pointer(field(totals.address, DATA, ADDRESS), DOUBLE)
        return [Number(numbers[index]) for index in range(count)]

    def call(self, function: Function, arguments: tuple[Any, ...]) -> Number:
        """The kernel reads only the items of the tuple and the values of its floats, so only those are made."""
        code, first = self._code, TUPLE_ITEMS // 8
        items = code.array(ADDRESS, first + len(arguments))
        for index, argument in enumerate(arguments, start=first):
            value = self.value(argument)
            if value.type == DOUBLE:
                box = code.array(DOUBLE, HEAD // 8 + 1)
                box[HEAD // 8], value = value, box.address
            items[index] = value
        result = code.call(INDEX, self._entry(function), items.address)
        with code.when(result.equals(MISMATCH)):
            code.leave(MISMATCH)
        return Number(result)

    def value(self, leaf: Any) -> Value:
        """An array's address, or a number."""
        if isinstance(leaf, np.ndarray):
            return self._entry(leaf)
        return leaf.address if isinstance(leaf, Handle) else double(self._code, leaf)

    def _entry(self, entry: Recipe | np.ndarray | Function) -> Value:
        self.entries.append(entry)
        return self._table[len(self.entries) - 1]
