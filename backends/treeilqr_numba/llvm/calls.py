"""Pass a tuple of arrays and floats to machine code, which reads the Python objects itself.

Unpacking a dozen arrays through ctypes or a dispatcher would take longer than a small kernel runs.
"""

import ctypes
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from treeilqr_numba.llvm.code import Code
from treeilqr_numba.llvm.values import ADDRESS, DOUBLE, INDEX, Pointer, Type, Value

# Byte offsets into CPython's and NumPy's structs. Both are part of their binary interfaces.
HEAD, TUPLE_ITEMS = object.__basicsize__, tuple.__basicsize__
DATA, _NDIM, _SHAPE, _STRIDES, _DTYPE = (HEAD + offset for offset in (0, 8, 16, 24, 40))
_TYPE_CHARACTER = HEAD + 9
_BYTE = Type("i8")

OBJECT_LAYOUT = HEAD, TUPLE_ITEMS
"""All that the code takes from the interpreter that wrote it. A tuple's head grew in Python 3.14."""

MISMATCH = -(2**40)
"""What a function returns if an array is not laid out as it was declared."""


class PerNode(NamedTuple):
    """An array of reals with one packed row of this shape per node. A batch axis may come before the nodes."""

    shape: tuple[int, ...]


NUMBER, OWN = "a Python float", "a contiguous array that the plugin made"
Signature = Mapping[str, PerNode | str]


class Rows:
    """`rows[node]` points at a node's entries."""

    def __init__(self, start: Pointer, stride: Value, kind: Type) -> None:
        self._start, self._stride, self._kind = start, stride, kind

    def __getitem__(self, node: Any) -> Pointer:
        return (self._start + self._stride * node).of(self._kind)


class Arguments:
    """The tuple, as the function that `code` writes sees it. It is the first parameter."""

    def __init__(self, code: Code, signature: Signature) -> None:
        self._code, self._signature = code, signature
        self.tuple = code.parameters[0]

    def number(self, name: str) -> Value:
        return field(self._item(name), HEAD, DOUBLE).cast(self._code.real.element)

    def own(self, name: str, kind: Type = INDEX) -> Pointer:
        return Pointer(field(self._item(name), DATA, ADDRESS), kind)

    def length(self, name: str) -> Value:
        return Pointer(field(self._item(name), _SHAPE, ADDRESS), INDEX)[0]

    def rows(self, name: str, member: Value | None = None) -> Rows:
        item = self._item(name)
        strides, axis = Pointer(field(item, _STRIDES, ADDRESS), INDEX), self._node_axis(name)
        start = Pointer(field(item, DATA, ADDRESS), _BYTE)
        if member is not None:
            start += axis * member * strides[0]
        return Rows(start, strides[axis], self._code.real)

    def check(self, n_nodes: Value) -> None:
        """Return `MISMATCH` rather than read out of bounds."""
        code = self._code
        size, character = (8, "d") if code.real == DOUBLE else (4, "f")
        for name, declared in self._signature.items():
            if not isinstance(declared, PerNode):
                continue
            item, axis = self._item(name), self._node_axis(name)
            with code.when(
                (axis < 0)
                | (axis > 1)
                | field(field(item, _DTYPE, ADDRESS), _TYPE_CHARACTER, _BYTE).differs(ord(character))
            ):
                code.leave(MISMATCH)
            shape, strides = (Pointer(field(item, offset, ADDRESS), INDEX) + axis for offset in (_SHAPE, _STRIDES))
            is_wrong, packed = shape[0].differs(n_nodes), size
            for index, extent in reversed(list(enumerate(declared.shape, start=1))):
                is_wrong |= shape[index].differs(extent)
                if extent > 1 and 0 not in declared.shape:
                    is_wrong |= strides[index].differs(packed)
                packed *= extent
            with code.when(is_wrong):
                code.leave(MISMATCH)

    def _item(self, name: str) -> Value:
        return field(self.tuple, TUPLE_ITEMS + 8 * list(self._signature).index(name), ADDRESS)

    def _node_axis(self, name: str) -> Value:
        declared = self._signature[name]
        assert isinstance(declared, PerNode)
        return field(self._item(name), _NDIM, Type("i32")).cast("i64", "sext") - (1 + len(declared.shape))


def field(structure: Value, offset: int, kind: Type) -> Value:
    return (Pointer(structure, _BYTE) + offset).of(kind).value


def check_object_layout() -> None:
    """Refuse an interpreter whose objects are not laid out as `Arguments` reads them."""
    array, number = np.zeros((3, 5)), 0.25
    probe = (array, number)

    def word(address: int) -> int:
        return ctypes.c_int64.from_address(address).value

    is_known = (
        ctypes.sizeof(ctypes.c_void_p) == 8
        and word(id(probe) + TUPLE_ITEMS) == id(array)
        and ctypes.c_double.from_address(id(number) + HEAD).value == number
        and word(id(array) + DATA) == array.ctypes.data
        and word(id(array) + _DTYPE) == id(array.dtype)
        and ctypes.c_char.from_address(id(array.dtype) + _TYPE_CHARACTER).value == b"d"
        and (word(word(id(array) + _SHAPE)), word(word(id(array) + _STRIDES))) == (3, 40)
    )
    if not is_known:
        raise RuntimeError("it needs 64-bit CPython and NumPy 2. Use backend='numpy'.")
