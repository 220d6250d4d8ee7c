"""A pool of native threads that share out the tasks of one kernel call.

A kernel runs for microseconds, so workers spin for a while before they sleep. The caller works too and never
waits for a worker to wake: a busy pool, a forked child or a crowded machine only means fewer helpers. Numba's
own layers will not do, since one aborts on concurrent calls and another kills a forked child.
"""

import ctypes
import os
import threading
from typing import Any

import numpy as np

from treeilqr.codegen import BOOL, INDEX, Code, Module, Pointer, Type, Value
from treeilqr_numba import compiler
from treeilqr_numba.printer import VOID
from treeilqr_numba.target import host

# Words of the control block. Those that different threads write lie a cache line apart.
_RUN, _N_WORKERS, _ACQUIRE, _RELEASE, _YIELD = range(5)
_IS_TAKEN, _TASK, _BLOCK, _TICKETS, _FINISHED, _WORKERS = 8, 9, 10, 16, 24, 32
_CONTROL, _IS_ASLEEP, _LOCK, _NUMBER, _WORKER_WORDS = 0, 1, 2, 3, 8
_SPINS_PER_YIELD, _YIELDS_BEFORE_SLEEP = 32, 500

SERIAL = np.zeros(_WORKERS, dtype=np.int64)
"""The control block of a pool without workers."""


def run_tasks(code: Code, pool: Value, task: Value | str, count: Value) -> None:
    """Write a call of `task(block, index, thread)` for each index below `count`. The caller is thread 0."""
    block, control = code.arguments[0], pool.pointer(INDEX)
    address = code.record("function", INDEX, task) if isinstance(task, str) else task
    for is_shared in code.either((control[_N_WORKERS] > 0) & (count > 1)):
        if is_shared:
            code.call(control[_RUN], control, address, block, count)
        else:
            for index in code.range(0, count):
                code.call(task, block, index, 0)


class Pool:
    def __init__(self, threads: int) -> None:
        self.control = np.zeros(_WORKERS + _WORKER_WORDS * (threads - 1), dtype=np.int64)
        self._library = compiler.load(_write, "float64", "threads")
        self._threads = threads
        self._start()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._start)

    def _start(self) -> None:
        control, python = self.control, ctypes.pythonapi
        # CPython's locks and threads work on every system, and need no interpreter state.
        allocate = ctypes.CFUNCTYPE(ctypes.c_void_p)(_address(python.PyThread_allocate_lock))
        start = ctypes.CFUNCTYPE(ctypes.c_ulong, ctypes.c_void_p, ctypes.c_void_p)(
            _address(python.PyThread_start_new_thread)
        )
        give_way = ctypes.CDLL("kernel32").SwitchToThread if os.name == "nt" else ctypes.CDLL(None).sched_yield
        if not control[_RUN]:
            control[_RUN], self._work = self._library.address("run"), self._library.address("work")
            control[[_ACQUIRE, _RELEASE, _YIELD]] = list(
                map(_address, (python.PyThread_acquire_lock, python.PyThread_release_lock, give_way))
            )
            python.Py_IncRef(ctypes.py_object(control))  # the workers outlive the interpreter's clean-up
        control[_IS_TAKEN:] = 0
        control[_N_WORKERS] = self._threads - 1
        for number, worker in enumerate(control[_WORKERS:].reshape(-1, _WORKER_WORDS), start=1):
            worker[[_CONTROL, _LOCK, _NUMBER]] = control.ctypes.data, allocate(), number
            start(self._work, worker.ctypes.data)


_pools: dict[int, Pool] = {}
_pools_lock = threading.Lock()


def control_block(threads: int) -> np.ndarray:
    """Of the pool that all kernels with this many threads share."""
    if threads == 1:
        return SERIAL
    with _pools_lock:
        if threads not in _pools:
            _pools[threads] = Pool(threads)
        return _pools[threads].control


def _address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _write(module: Module) -> None:
    _write_drain(module.function("drain", INDEX.address, INDEX))
    _write_run(module.function("run", INDEX.address, INDEX, INDEX, INDEX, is_exported=True))
    _write_work(module.function("work", INDEX.address, is_exported=True))


def _write_drain(code: Code) -> None:
    """Run tasks until none is left. The caller takes them from the front and the workers from the back, so
    that a node tends to stay in one core's cache. One word holds both ends."""
    control, thread = code.arguments
    from_back, worked = thread > 0, code.variable(INDEX)
    with code.repeat() as only_while:
        tickets = _atomic("load", control + _TICKETS)
        front, back = tickets >> 32, tickets & 0xFFFFFFFF
        only_while(front < back)
        fewer = code.select(from_back, tickets - 1, tickets + (1 << 32))
        with code.when(_atomic("swap", control + _TICKETS, tickets, fewer)):
            # With a ticket in hand the call cannot end, so its task and block are safe to read.
            code.call(control[_TASK], control[_BLOCK], code.select(from_back, back - 1, front), thread)
            _atomic("add", control + _FINISHED, 1)
            worked.value = 1
    code.leave(worked.value)


def _write_run(code: Code) -> None:
    control, task, block, count = code.arguments
    with code.when(~_atomic("swap", control + _IS_TAKEN, 0, 1)):
        for index in code.range(0, count):
            code.call(task, block, index, 0)
        code.leave()
    control[_TASK], control[_BLOCK] = task, block
    _atomic("store", control + _FINISHED, 0)
    _atomic("store", control + _TICKETS, count)
    for index in code.range(0, code.smaller(control[_N_WORKERS], count - 1)):
        worker = control + (_WORKERS + index * _WORKER_WORDS)
        with code.when(_atomic("load", worker + _IS_ASLEEP) > 0), code.when(_atomic("swap", worker + _IS_ASLEEP, 1, 0)):
            code.call(control[_RELEASE], worker[_LOCK], result=VOID)
    code.call("drain", control, 0)
    spins = code.variable(INDEX)
    with code.repeat() as only_while:
        only_while(_atomic("load", control + _FINISHED) < count)
        _pause(code, control, spins)
    _atomic("store", control + _IS_TAKEN, 0)


def _write_work(code: Code) -> None:
    worker = code.arguments[0]
    control, spins = worker[_CONTROL].pointer(INDEX), code.variable(INDEX)

    def take_lock() -> None:
        code.call(control[_ACQUIRE], worker[_LOCK], code.value(1, Type("int32")), result=Type("int32"))

    take_lock()
    with code.repeat():
        with code.when(spins.value.equals(0)):
            _atomic("store", worker + _IS_ASLEEP, 1)
            take_lock()  # blocks until a caller releases it
            spins.value = 1
        with code.when(code.call("drain", control, worker[_NUMBER]) > 0):
            spins.value = 1
        _pause(code, control, spins)
        spins.value = code.select(spins.value > _SPINS_PER_YIELD * _YIELDS_BEFORE_SLEEP, 0, spins.value)


def _pause(code: Code, control: Pointer, spins: Pointer) -> None:
    spins.value += 1
    if host().triple.startswith("x86"):
        code.call("llvm.x86.sse2.pause", result=VOID)
    with code.when((spins.value & (_SPINS_PER_YIELD - 1)).equals(0)):
        code.call(control[_YIELD], result=Type("int32"))


def _atomic(name: str, word: Pointer, *operands: Any) -> Value:
    """A swap gives whether `word` held the first operand, and so now holds the second."""
    code, values = word.code, [word.code.value(operand, INDEX) for operand in operands]
    return code.record(f"atomic_{name}", BOOL if name == "swap" else INDEX, word.address, *values)
