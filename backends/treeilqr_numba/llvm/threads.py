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

from treeilqr_numba.llvm import compiler
from treeilqr_numba.llvm.code import Code, Module
from treeilqr_numba.llvm.values import ADDRESS, BOOL, INDEX, Pointer, Type, Value

# Words of the control block. Those that different threads write lie a cache line apart.
_RUN, _N_WORKERS, _ACQUIRE, _RELEASE, _YIELD = range(5)
_IS_TAKEN, _TASK, _TUPLE, _TICKETS, _FINISHED, _WORKERS = 8, 9, 10, 16, 24, 32
_CONTROL, _IS_ASLEEP, _LOCK, _WORKER_WORDS = 0, 1, 2, 8
_SPINS_PER_YIELD, _YIELDS_BEFORE_SLEEP = 32, 500

SERIAL = np.zeros(_WORKERS, dtype=np.int64)
"""The control block of a pool without workers."""


def run_tasks(code: Code, control: Pointer, task: Code, count: Any) -> None:
    """Write a call of `task(tuple, index)` for each index below `count`."""
    arguments = code.parameters[0]
    for is_shared in code.either((control[_N_WORKERS] > 0) & (code.value(count, INDEX) > 1)):
        if is_shared:
            code.call(INDEX, control.of(ADDRESS)[_RUN], control.address, code.address_of(task), arguments, count)
        else:
            for index in code.range(0, count):
                code.call(INDEX, task.name, arguments, index)


class Pool:
    def __init__(self, threads: int) -> None:
        self.control = np.zeros(_WORKERS + _WORKER_WORDS * (threads - 1), dtype=np.int64)
        self._library = compiler.load(_emit, "float64", "threads")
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
        for worker in control[_WORKERS:].reshape(-1, _WORKER_WORDS):
            worker[[_CONTROL, _LOCK]] = control.ctypes.data, allocate()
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


def _emit(module: Module) -> None:
    _emit_drain(module.function("drain", ADDRESS, INDEX))
    _emit_run(module.function("run", ADDRESS, ADDRESS, ADDRESS, INDEX))
    _emit_work(module.function("work", ADDRESS))


def _emit_drain(code: Code) -> None:
    """Run tasks until none is left. The caller takes them from the front and the workers from the back, so
    that a node tends to stay in one core's cache. One word holds both ends."""
    control, from_back = Pointer(code.parameters[0], INDEX), code.parameters[1] > 0
    worked = code.variable(INDEX)
    with code.repeat() as only_while:
        tickets = _load(control + _TICKETS)
        front, back = tickets >> 32, tickets & 0xFFFFFFFF
        only_while(front < back)
        with code.when(_swap(control + _TICKETS, tickets, code.select(from_back, tickets - 1, tickets + (1 << 32)))):
            # With a ticket in hand the call cannot end, so its task and tuple are safe to read.
            addresses = control.of(ADDRESS)
            code.call(INDEX, addresses[_TASK], addresses[_TUPLE], code.select(from_back, back - 1, front))
            code.assign(INDEX, f"atomicrmw add {(control + _FINISHED).address}, i64 1 seq_cst")
            worked.value = 1
    code.leave(worked.value)


def _emit_run(code: Code) -> None:
    block, task, arguments, count = code.parameters
    control = Pointer(block, INDEX)
    addresses = control.of(ADDRESS)
    with code.when(~_swap(control + _IS_TAKEN, 0, 1)):
        for index in code.range(0, count):
            code.call(INDEX, task, arguments, index)
        code.leave()
    addresses[_TASK], addresses[_TUPLE] = task, arguments
    _store(control + _FINISHED, 0)
    _store(control + _TICKETS, count)
    for index in code.range(0, code.smaller(control[_N_WORKERS], count - 1)):
        worker = control + (_WORKERS + index * _WORKER_WORDS)
        with code.when(_load(worker + _IS_ASLEEP) > 0), code.when(_swap(worker + _IS_ASLEEP, 1, 0)):
            code.call(None, addresses[_RELEASE], worker.of(ADDRESS)[_LOCK])
    code.call(INDEX, "drain", block, 0)
    spins = code.variable(INDEX)
    with code.repeat() as only_while:
        only_while(_load(control + _FINISHED) < count)
        _pause(code, control, spins)
    _store(control + _IS_TAKEN, 0)


def _emit_work(code: Code) -> None:
    worker = Pointer(code.parameters[0], INDEX)
    control = Pointer(worker.of(ADDRESS)[_CONTROL], INDEX)
    spins = code.variable(INDEX)

    def take_lock() -> None:
        code.call(Type("i32"), control.of(ADDRESS)[_ACQUIRE], worker.of(ADDRESS)[_LOCK], code.value(1, Type("i32")))

    take_lock()
    with code.repeat():
        with code.when(spins.value.equals(0)):
            _store(worker + _IS_ASLEEP, 1)
            take_lock()  # blocks until a caller releases it
            spins.value = 1
        with code.when(code.call(INDEX, "drain", control.address, 1) > 0):
            spins.value = 1
        _pause(code, control, spins)
        spins.value = code.select(spins.value > _SPINS_PER_YIELD * _YIELDS_BEFORE_SLEEP, 0, spins.value)


def _pause(code: Code, control: Pointer, spins: Pointer) -> None:
    spins.value += 1
    if code.target.triple.startswith("x86"):
        code.call(None, "llvm.x86.sse2.pause")
    with code.when((spins.value & (_SPINS_PER_YIELD - 1)).equals(0)):
        code.call(Type("i32"), control.of(ADDRESS)[_YIELD])


def _load(word: Pointer) -> Value:
    return word.code.assign(INDEX, f"load atomic i64, {word.address} seq_cst, align 8")


def _store(word: Pointer, value: Any) -> None:
    word.code.write(f"store atomic {word.code.value(value, INDEX)}, {word.address} seq_cst, align 8")


def _swap(word: Pointer, old: Any, new: Any) -> Value:
    """Whether `word` held `old`, and so now holds `new`."""
    code = word.code
    pair = code.assign(
        Type("{i64, i1}"), f"cmpxchg {word.address}, {code.value(old, INDEX)}, {code.value(new, INDEX)} seq_cst seq_cst"
    )
    return code.assign(BOOL, f"extractvalue {pair}, 1")
