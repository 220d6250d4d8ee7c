"""The only machine code that reads Python's objects. It turns a tuple of arrays and floats into a block of words.

Unpacking a dozen arrays through ctypes or a dispatcher would take longer than a small kernel runs. The rules:

1. The offsets below are right. `check_object_layout` tries each on this interpreter, and they key the cache.
2. The tuple has the declared length, and each item the declared type, shape, strides and alignment. The reader
   checks all that before it calls anything.
3. The caller's tuple keeps every object alive until the call returns. Nothing is written to an object's head.
"""

import ctypes
import math
import sys
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np

from treeilqr.codegen import INDEX, Module, Type, Value
from treeilqr_numba import compiler
from treeilqr_numba.words import PER_ARGUMENT, Argument, Native, Words

# Byte offsets into CPython's and NumPy's structs. A tuple's head grew in Python 3.14.
_HEAD, _ITEMS = object.__basicsize__, tuple.__basicsize__
_TYPE, _LENGTH, _FLOAT = _HEAD - 8, _HEAD, _HEAD
_DATA, _NDIM, _SHAPE, _STRIDES, _DTYPE = (_HEAD + offset for offset in (0, 8, 16, 24, 40))
_CHARACTER, _BYTE_ORDER = _HEAD + 9, _HEAD + 10

_MISMATCH, _ANY_STRIDE = -(2**40), -1
_MOST_ARGUMENTS, _MOST_AXES = 1024, 4
_PER_ITEM = 5 + 2 * _MOST_AXES


def check_object_layout() -> None:
    array, number = np.zeros((3, 5)), 0.25
    probe = (array, number)

    def at(address: int, kind: Any = ctypes.c_int64) -> Any:
        return kind.from_address(address).value

    is_known = (
        (ctypes.sizeof(ctypes.c_void_p), sys.byteorder) == (8, "little")
        and (at(id(probe) + _LENGTH), at(id(probe) + _ITEMS)) == (2, id(array))
        and (at(id(number) + _TYPE), at(id(number) + _FLOAT, ctypes.c_double)) == (id(float), number)
        and (at(id(array) + _DATA), at(id(array) + _NDIM, ctypes.c_int32)) == (array.ctypes.data, 2)
        and at(id(array) + _DTYPE) == id(array.dtype)
        and [at(id(array.dtype) + place, ctypes.c_char) for place in (_CHARACTER, _BYTE_ORDER)] == [b"d", b"="]
        and (at(at(id(array) + _SHAPE)), at(at(id(array) + _STRIDES))) == (3, 40)
    )
    if not is_known:
        raise RuntimeError("it needs 64-bit CPython and NumPy 2. Use backend='numpy'.")


def caller(function: Native) -> Callable[..., int]:
    """It runs without the interpreter's lock. Arrays that are Fortran-ordered or sliced within a row cost a copy."""
    declared = [Argument(function.plan.dtype, function.plan.shape), *function.arguments]
    if len(declared) > _MOST_ARGUMENTS:
        raise ValueError(f"a compiled function takes at most {_MOST_ARGUMENTS} arguments, got {len(declared)}")
    rules, read = np.concatenate([[len(declared)], *map(_rules, declared)]), _reader()

    def call(*arguments: Any) -> int:
        result = read((rules, function.plan, *arguments))
        if result == _MISMATCH:
            plain = [np.require(one, requirements=["C", "A", "E"]) if np.ndim(one) else float(one) for one in arguments]
            if (result := read((rules, function.plan, *plain))) == _MISMATCH:
                shapes = ", ".join(f"{one.dtype}{list(one.shape)}" for one in plain if isinstance(one, np.ndarray))
                raise ValueError(f"a kernel got an array of the wrong shape or type, among {shapes}")
        return result

    return call


@lru_cache(256)
def _rules(argument: Argument) -> np.ndarray:
    """Its type, its number of axes, its dtype's character and size, its axis of nodes, and extents and strides."""
    dtype, shape, n_strided = argument
    if shape is None:
        return np.array([id(float), *[0] * (_PER_ITEM - 1)])
    assert 0 < len(shape) <= _MOST_AXES
    rules = [id(np.ndarray), len(shape), ord(dtype.char), dtype.itemsize, max(n_strided - 1, 0)]
    for axis, extent in enumerate(shape):
        is_free = axis < n_strided or extent == 1 or 0 in shape
        rules += [extent, _ANY_STRIDE if is_free else dtype.itemsize * math.prod(shape[axis + 1 :])]
    return np.array(rules + [0] * (_PER_ITEM - len(rules)))


@cache
def _reader() -> Callable[[tuple[Any, ...]], int]:
    address = compiler.load(_write_reader, "float64", "reader", _HEAD, _ITEMS).address("read")
    return ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.py_object)(address)


def _write_reader(module: Module) -> None:
    code = module.function("read", INDEX, is_exported=True)
    given, block = code.arguments[0], code.array(INDEX, PER_ARGUMENT * _MOST_ARGUMENTS)

    def field(structure: Value, offset: Any, element: str = "int64") -> Value:
        return (structure + offset).pointer(Type(element)).value.cast("int64")

    def require(condition: Value) -> None:
        with code.when(~condition):
            code.leave(_MISMATCH)

    header = field(field(given, _ITEMS), _DATA).pointer(INDEX)
    require(field(given, _LENGTH).equals(header[0] + 1))
    for index in code.range(0, header[0]):
        item, rules = field(given, _ITEMS + 8 + 8 * index), header + (1 + index * _PER_ITEM)
        words, (kind, n_axes, character, size, node_axis) = block + index * PER_ARGUMENT, (rules[i] for i in range(5))
        require(field(item, _TYPE).equals(kind))
        for is_number in code.either(n_axes.equals(0)):
            if is_number:
                words[0] = field(item, _FLOAT)
                continue
            dtype, data = field(item, _DTYPE), field(item, _DATA)
            require(field(item, _NDIM, "int32").equals(n_axes) & field(dtype, _CHARACTER, "int8").equals(character))
            require(field(dtype, _BYTE_ORDER, "int8").differs(ord(">")))
            shape, strides = (field(item, offset).pointer(INDEX) for offset in (_SHAPE, _STRIDES))
            for axis in code.range(0, n_axes):
                extent, stride = rules[5 + 2 * axis], rules[6 + 2 * axis]
                require(shape[axis].equals(extent) & (stride.equals(_ANY_STRIDE) | strides[axis].equals(stride)))
            require(((data | strides[node_axis] | strides[0]) & (size - 1)).equals(0))
            shift = (size >> 2) + 1  # a size is 4 or 8, and dividing would be slow
            words[0], words[1], words[2] = data, strides[node_axis] >> shift, strides[0] >> shift
    code.leave(Words(block).call(code))
