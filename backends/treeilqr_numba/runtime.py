"""How the kernels' Python wrappers get memory and call machine code. `fused` has a stand-in for it."""

import math
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from treeilqr_numba.llvm.calls import MISMATCH
from treeilqr_numba.llvm.compiler import Function

T = TypeVar("T")


class Runtime:
    packed = staticmethod(np.ascontiguousarray)

    def __init__(self, dtype: np.dtype) -> None:
        self.dtype, self._local = dtype, threading.local()

    def workspace(self, make: Callable[[], T]) -> T:
        """What `make` gives, made once for each calling thread."""
        made = self._local.__dict__
        if make.__name__ not in made:
            made[make.__name__] = make()
        return made[make.__name__]

    def zeros(self, shape: tuple[int, ...], dtype: Any = None) -> np.ndarray:
        return aligned(shape, np.dtype(dtype or self.dtype))

    def new(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.empty(shape, self.dtype)

    def with_floats(self, arguments: tuple[Any, ...]) -> list[Any]:
        return [argument if type(argument) is np.ndarray else float(argument) for argument in arguments]

    def read(self, totals: np.ndarray, count: int) -> list[float]:
        return totals.tolist()

    def call(self, function: Function, arguments: tuple[Any, ...]) -> int:
        """Arrays that are Fortran-ordered or sliced within a row cost a copy."""
        result = function.call(arguments)
        if result == MISMATCH:
            result = function.call(tuple(self.packed(a) if isinstance(a, np.ndarray) else a for a in arguments))
        if result == MISMATCH:
            shapes = ", ".join(f"{a.dtype}{list(a.shape)}" for a in arguments if isinstance(a, np.ndarray))
            raise ValueError(f"a kernel got an array of the wrong shape or type, among {shapes}")
        return result


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Zeros that start on a cache line."""
    size = math.prod(shape)
    buffer = np.zeros(size + 16, dtype)
    start = -buffer.ctypes.data % 64 // dtype.itemsize
    return buffer[start : start + size].reshape(shape)


def indices(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(np.ascontiguousarray(array, np.int64) for array in arrays)
