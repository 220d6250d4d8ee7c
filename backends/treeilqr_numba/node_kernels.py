"""Run a `Kernel` over the nodes, in chunks that threads share out.

The chunks depend on the problem alone and their totals are combined in order, so that the number of threads
changes no bit of a result.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from treeilqr.codegen import DOUBLE, INDEX, NUMBER, Kernel, Links, Module, Task
from treeilqr_numba import compiler, threads
from treeilqr_numba.schedule import node_chunks
from treeilqr_numba.target import host
from treeilqr_numba.words import Argument, Words, native

_TOTALS, _PARTIALS, _SCRATCH, _FIELDS = range(4)
"""The places of the arguments."""

_tasks: dict[Any, int] = {}
"""Their addresses, so that a new tree finds its kernels at once."""


class _Plan(NamedTuple):
    run: Any
    task: Any
    pool: Any
    n_chunks: Any
    chunks: Any
    n_sums: Any
    n_totals: Any
    parents: Any
    starts: Any
    children: Any


def launcher(runner: Any, kernel: Kernel, links: Links, n: int) -> Callable[..., Sequence[Any]]:
    """`Runner.bind`, for a `Host` or an `LlvmStage`."""
    dtype, double = runner.dtype, np.dtype("float64")
    key = dtype, kernel.name, str(kernel.key), *kernel.fields, *kernel.sums, None, *kernel.maxima
    if (task := _tasks.get(key)) is None:
        task = _tasks[key] = compiler.load(partial(_write_task, kernel), dtype.name, key).address("task")
    pool, chunks = node_chunks(n, kernel.operations, runner.n_threads)
    n_chunks, n_totals, lanes = len(chunks) - 1, kernel.n_totals, host().machine.lanes(dtype.name)
    own = [
        Argument(double, (n_totals,)),
        Argument(double, (n_chunks, n_totals)),
        Argument(dtype, (runner.n_threads if n_chunks > 1 else 1, kernel.n_vectors(lanes) * lanes)),
    ]
    fields = [Argument(dtype, field.full_shape(n)) for field in kernel.fields]
    plan = _Plan(_run_address(), task, pool, n_chunks, chunks, len(kernel.sums), n_totals, *links)
    call = runner.caller(native(plan, own + fields))
    workspace = runner.workspace(lambda zeros: [zeros(one.shape, one.dtype) for one in own])

    def launch(*arguments: Any) -> Sequence[Any]:
        arrays = workspace()
        call(*arrays, *arguments)
        return runner.read(arrays[_TOTALS])

    return launch


def _write_task(kernel: Kernel, module: Module) -> None:
    code = module.function("task", INDEX.address, INDEX, INDEX, is_exported=True)
    words, chunk, thread = Words(code.arguments[0]), *code.arguments[1:]
    plan = words.plan(_Plan)
    chunks, *links = (table.pointer(INDEX) for table in (plan.chunks, plan.parents, plan.starts, plan.children))
    totals = words.array(_PARTIALS, DOUBLE) + chunk * kernel.n_totals
    scratch = words.array(_SCRATCH, code.real) + thread * (kernel.n_vectors(code.lanes) * code.lanes)
    arguments = [
        words.number(index) if field == NUMBER else words.array(index, code.real)
        for index, field in enumerate(kernel.fields, start=_FIELDS)
    ]
    kernel.write(code, Task(chunks[chunk], chunks[chunk + 1], totals, 1, scratch), Links(*links), arguments)


@cache
def _run_address() -> int:
    return compiler.load(_write_run, "float64", "run nodes").address("run")


def _write_run(module: Module) -> None:
    code = module.function("run", INDEX.address, is_exported=True)
    words = Words(code.arguments[0])
    plan, totals, partials = words.plan(_Plan), words.array(_TOTALS, DOUBLE), words.array(_PARTIALS, DOUBLE)
    threads.run_tasks(code, plan.pool, plan.task, plan.n_chunks)
    for index in code.range(0, plan.n_totals):
        total = code.variable(DOUBLE)
        for chunk in code.range(0, plan.n_chunks):
            part = partials[chunk * plan.n_totals + index]
            total.value = code.select(index < plan.n_sums, total.value + part, code.larger(part, total.value))
        totals[index] = total.value
