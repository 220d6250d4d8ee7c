"""The Riccati pass as an `LQRKernel`, with threads over the subtrees or over the members of a batch.

`order` lists the nodes in segments, each in ascending order. The last segment is the trunk, which holds the
root. The others are independent of each other, and each is one task.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from treeilqr.backend import LQRData, LQRResult, Structure, map_nested
from treeilqr.codegen import (
    INDEX,
    MOST_UNROLLED,
    NOT_FINITE,
    SOLVED,
    Code,
    Links,
    Module,
    Plan,
    Records,
    Riccati,
    Rows,
    Stretch,
    Value,
    leaves,
    lqr_result,
    scratch_size,
)
from treeilqr_numba import compiler, threads
from treeilqr_numba.schedule import segments
from treeilqr_numba.words import Argument, Words, native

_TASK_NANOSECONDS = 8_000
_MOST_TASKS_PER_THREAD = 8

_X0, _OUTCOMES, _SCRATCH, _FIELDS = range(4)
"""The places of the arguments. There is an outcome per segment, or in a batch per member."""
_P = _FIELDS + len(LQRData._fields) + Plan._fields.index("P")


class _Plan(NamedTuple):
    function: Any
    pool: Any
    n_members: Any
    n_slots: Any
    """The members that are solved at a time, each with its own `P`."""
    n_nodes: Any
    trunk: Any
    order: Any
    bounds: Any
    parents: Any
    starts: Any
    children: Any


class CompiledRiccati:
    def __init__(self, runner: Any, structure: Structure) -> None:
        self.structure, self._runner, n_threads = structure, runner, runner.n_threads
        nx, nu, n = structure.nx, structure.nu, structure.n_nodes
        self._records = records = Records(nx, nu)
        self._library = compiler.load(partial(_write, records), runner.dtype.name, "riccati", nx, nu)
        *self._shapes, self._P_shape = [(n, *field.shape) for field in records.plan]
        self._nanoseconds = n * (30 + 4 * (nx + nu) + (nx + nu) ** 2 * nx / 16)  # roughly, to cut the work by

        # A group is also a block for the cache, so one thread gets groups too. No result depends on them.
        n_groups = int(min(self._nanoseconds / _TASK_NANOSECONDS, _MOST_TASKS_PER_THREAD * n_threads))
        order, bounds = segments(structure, n_groups - n_groups % n_threads if n_groups > n_threads else n_groups)
        self._tree = n, len(bounds) - 2, order, bounds, *Links.of(structure)
        self._scratch_shape = n_threads, _scratch_size(records)
        self._scratch = runner.workspace(lambda zeros: zeros(self._scratch_shape))
        self._solve = self._caller("solve", n_threads if len(bounds) > 3 else 1, (), (), len(bounds))
        self._batch_solver = lru_cache(4)(
            lambda size, slots: self._caller("solve_batch", slots, (size,), (slots,), size)
        )
        self._workspace = runner.workspace(
            lambda zeros: (zeros((len(bounds),), np.dtype("int64")), zeros(self._P_shape))
        )
        self._slots: Callable[[], Any] | None = None

    def solve(self, data: LQRData, x0: Any) -> LQRResult:
        outcomes, P = self._workspace()
        plan = Plan(*map(self._runner.new, self._shapes), P)  # type: ignore[call-arg]
        return lqr_result(plan, self._solve(x0, outcomes, self._scratch(), *data, *plan))

    def solve_batch(self, data: LQRData, x0: np.ndarray) -> LQRResult:
        size, runner = len(x0), self._runner
        if size == 1:  # its threads are better spent on its scenarios
            parts: Any = self.solve(LQRData(*(array[0] for array in data)), x0[0])
            return LQRResult(*(np.asarray(part)[None] for part in parts))
        n_slots = min(size, runner.n_threads) if size * self._nanoseconds > 2 * _TASK_NANOSECONDS else 1
        self._slots = self._slots or runner.workspace(lambda zeros: zeros((runner.n_threads, *self._P_shape)))
        outputs, outcomes = [runner.new((size, *shape)) for shape in self._shapes], np.empty(size, np.int64)
        self._batch_solver(size, n_slots)(x0, outcomes, self._scratch(), *data, *outputs, self._slots()[:n_slots])
        return LQRResult._make([*outputs, np.maximum(outcomes, -1), outcomes == SOLVED])

    def _caller(
        self, name: str, n_threads: int, batch: tuple[int, ...], slots: tuple[int, ...], n_outcomes: int
    ) -> Callable[..., Any]:
        """The data may be broadcast over the nodes and the members."""
        dtype, n, (*fields, P) = self._runner.dtype, self._tree[0], leaves((self._records.lqr, self._records.plan))
        shapes = [*((*batch, n, *field.shape) for field in fields), (*slots, n, *P.shape)]
        arguments = [Argument(dtype, (*batch, self.structure.nx)), Argument(np.dtype("int64"), (n_outcomes,))]
        arguments += [Argument(dtype, self._scratch_shape)]
        arguments += [Argument(dtype, shape, n_strided=1 + len(batch)) for shape in shapes]
        pool = threads.control_block(self._runner.n_threads if n_threads > 1 else 1)
        plan = _Plan(self._library.address(name), pool, math.prod(batch), math.prod(slots), *self._tree)
        return self._runner.caller(native(plan, arguments))


def _scratch_size(records: Records) -> int:
    """For each thread, with the widest vectors that there are."""
    nx, nu = records.plan.x.size, records.plan.u.size
    return scratch_size(nx, nu, lanes=16) * (nx + nu > MOST_UNROLLED)


def _write(records: Records, module: Module) -> None:
    for name in ("backward", "forward"):
        # The block, the segment, the member, its slot, the thread, and the node to stop at.
        _write_pass(records, module.function(name, INDEX.address, *[INDEX] * 5))
        code = module.function(f"{name}_task", INDEX.address, INDEX, INDEX)
        block, segment, thread = code.arguments
        Words(block).array(_OUTCOMES, INDEX)[segment] = code.call(name, block, segment, 0, 0, thread, -1)
    _write_tree(records, module.function("solve_tree", INDEX.address, *[INDEX] * 3))

    code = module.function("members_task", INDEX.address, INDEX, INDEX)
    block, slot, _ = code.arguments
    plan = Words(block).plan(_Plan)
    for member in code.range(slot * plan.n_members // plan.n_slots, (slot + 1) * plan.n_members // plan.n_slots):
        Words(block).array(_OUTCOMES, INDEX)[member] = code.call("solve_tree", block, member, slot, 0)

    code = module.function("solve", INDEX.address, is_exported=True)
    code.leave(code.call("solve_tree", code.arguments[0], 0, 0, 1))
    code = module.function("solve_batch", INDEX.address, is_exported=True)
    plan = Words(code.arguments[0]).plan(_Plan)
    threads.run_tasks(code, plan.pool, "members_task", plan.n_slots)


def _fields(records: Records, words: Words, member: Value, slot: Value) -> tuple[LQRData, Plan]:
    fields, rows = (records.lqr, records.plan), []
    for index, field in enumerate(leaves(fields), start=_FIELDS):
        per_node, per_member = words.strides(index)
        start = words.array(index, member.code.real) + per_member * (slot if index == _P else member)
        rows.append(Rows(start, field, per_node))
    remaining = iter(rows)
    return map_nested(lambda _: next(remaining), fields)


def _write_pass(records: Records, code: Code) -> None:
    """Backward, it returns the first node that is not convex, or -1. Forward, it returns 1 for an overflow."""
    block, segment, member, slot, thread, stop = code.arguments
    code.is_compact = _scratch_size(records) > 0
    words = Words(block)
    plan = words.plan(_Plan)
    order, bounds, *links = (table.pointer(INDEX) for table in plan[_Plan._fields.index("order") :])
    riccati = Riccati(code, Links(*links), *_fields(records, words, member, slot))
    stretch = Stretch(bounds[segment], bounds[segment + 1], order.__getitem__)
    if code.name == "backward":
        scratch = words.array(_SCRATCH, code.real) + thread * _scratch_size(records)
        riccati.backward(stretch, stop, scratch if code.is_compact else None)
        code.leave(SOLVED)
    else:
        x0 = words.array(_X0, code.real) + member * records.plan.x.size
        code.leave(riccati.forward(stretch, x0).cast(INDEX.element))


def _write_tree(records: Records, code: Code) -> None:
    block, member, slot, may_share = code.arguments
    words = Words(block)
    plan, outcomes = words.plan(_Plan), words.array(_OUTCOMES, INDEX)

    def branches(name: str) -> Value:
        """The largest result of a pass over every segment but the trunk."""
        largest = code.variable(INDEX, -1)
        for is_shared in code.either(may_share > 0):
            if is_shared:
                threads.run_tasks(code, plan.pool, f"{name}_task", plan.trunk)
            for segment in code.range(0, plan.trunk):
                result = outcomes[segment] if is_shared else code.call(name, block, segment, member, slot, slot, -1)
                largest.value = code.larger(largest.value, result)
        return largest.value

    # Nodes above a failed one cannot be judged, but later ones in the trunk can.
    failed = branches("backward")
    failed = code.larger(failed, code.call("backward", block, plan.trunk, member, slot, slot, failed))
    with code.when(failed >= 0):
        for rows in _fields(records, words, member, slot)[1][:-1]:
            for index in code.range(0, plan.n_nodes * rows.size):
                rows[0][index] = math.nan
        code.leave(failed)
    overflowed = code.call("forward", block, plan.trunk, member, slot, slot, -1)
    code.leave(code.select(code.larger(overflowed, branches("forward")) > 0, code.value(NOT_FINITE, INDEX), SOLVED))
