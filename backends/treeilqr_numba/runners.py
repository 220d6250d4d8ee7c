"""The two ways to get memory and call machine code: from Python, and from a loop that is compiled itself."""

import ctypes
import math
import threading
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from treeilqr.backend import Structure
from treeilqr.codegen import DOUBLE, INDEX, Handle, Kernel, Links, Loaded, Module, Number, Stage, Type, Value, aligned
from treeilqr_numba import compiler
from treeilqr_numba.node_kernels import launcher
from treeilqr_numba.objects import caller
from treeilqr_numba.printer import llvm_text
from treeilqr_numba.target import host
from treeilqr_numba.words import PER_ARGUMENT, Argument, Native, Words, native

T = TypeVar("T")


class Host:
    caller, read = staticmethod(caller), staticmethod(np.ndarray.tolist)

    def __init__(self, dtype: np.dtype, n_threads: int) -> None:
        self.dtype, self.n_threads = dtype, n_threads

    def new(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.empty(shape, self.dtype)

    def workspace(self, make: Callable[[Callable[..., np.ndarray]], T]) -> Callable[[], T]:
        """Each calling thread has its own."""
        local = threading.local()

        def get() -> T:
            try:
                return local.made
            except AttributeError:
                local.made = make(lambda shape, dtype=self.dtype: aligned(shape, dtype))
                return local.made

        return get

    def bind(self, kernel: Kernel, structure: Structure) -> Callable[..., Sequence[float]]:
        launch = launcher(self, kernel, Links.of(structure), structure.n_nodes)
        # The reader would convert other numbers too, but only at a second try.
        return lambda *arguments: launch(*[one if type(one) is np.ndarray else float(one) for one in arguments])


class LlvmStage(Stage):
    """On a small problem the kernels take less time than Python needs to decide what to call next.

    The loop finds its kernels through its buffers. So its code is the same for most problems, and is seldom compiled.
    """

    def __init__(self, dtype: np.dtype, n_threads: int) -> None:
        code = Module(host().machine, dtype.name).function("loop", INDEX.address, is_exported=True)
        self.n_threads, self._words = n_threads, Words(code.arguments[0])
        self._callees: list[Native] = []
        """Their tables must live as long as the loop."""
        super().__init__(code, dtype)

    def clock(self) -> Number:
        now = self.code.array(INDEX, 2)
        self.code.call("clock_gettime", self.code.value(time.CLOCK_MONOTONIC, Type("int32")), now, result=Type("int32"))
        return self.number(now[0]) + self.number(now[1]) * 1e-9

    def caller(self, function: Native) -> Callable[..., Number]:
        self._callees.append(function)

        def call(*arguments: Any) -> Number:
            block = self.code.array(INDEX, PER_ARGUMENT * (1 + len(arguments)))
            block[0] = self.staged(function.plan).address
            for index, (given, declared) in enumerate(zip(arguments, function.arguments, strict=True), start=1):
                words = block + PER_ARGUMENT * index
                if declared.shape is None:
                    words[0] = self.scalars.double(given).cast(INDEX.element, "reinterpret")
                    continue
                if given.shape != declared.shape:
                    raise ValueError(f"a kernel needs an array of shape {declared.shape}, got {given.shape}")
                words[0] = self.staged(given).address
                if declared.n_strided:
                    words[1] = self.count(math.prod(declared.shape[1:]))
            return self.number(Words(block).call(self.code))

        return call

    def read(self, totals: Handle) -> list[Number]:
        numbers = totals.address.pointer(DOUBLE)
        return [self.number(numbers[index]) for index in range(totals.shape[0])]

    def _address(self, buffer: int) -> Value:
        return self._words.value(buffer)

    def _launcher(self, kernel: Kernel, structure: Structure, count: int) -> Callable[..., Sequence[Number]]:
        return launcher(self, kernel, Links.of(structure), count)

    def load(self) -> Loaded:
        address = compiler.load_text(llvm_text(self.code.module)).address("loop")

        def pinned(*buffers: np.ndarray) -> Callable[[], int]:
            block = np.repeat([0, *(array.ctypes.data for array in buffers)], PER_ARGUMENT)
            function = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)(address)
            function.keeps_alive = self, block, buffers  # type: ignore[attr-defined]
            return partial(function, block.ctypes.data)

        return Loaded(
            caller(native((address,), [Argument(entry.dtype, entry.shape) for entry in self.buffers])), pinned
        )
