"""A formula at every node."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from treeilqr.backend import Formula, Operand, Tape
from treeilqr.backend.formula import FIRST, OWN, PARENT
from treeilqr.codegen.group import Group
from treeilqr.codegen.kernel import Kernel, NodeLoop
from treeilqr.codegen.records import NUMBER, Field, Rows
from treeilqr.codegen.tape import Lowering, reads
from treeilqr.codegen.values import Pointer, Value


@lru_cache(256)
def formula_kernel(formula: Formula) -> Kernel:
    """It takes the arrays, the numbers and then the new arrays. A tape with no output beyond those has no totals."""
    tape, n_new = formula.tape, len(formula.new_shapes)
    totals = [f"total{index}" for slots in tape.outputs[n_new:] for index in range(slots.size)]

    def body(loop: NodeLoop, arrays: Sequence[Rows], numbers: Sequence[Value], results: Sequence[Rows]) -> None:
        def source(argument: int, groups: dict[Any, Group]) -> Pointer:
            row: Any = formula.arrays[argument].row
            if row == FIRST:
                return arrays[argument][0]
            if row not in groups:
                other = loop.links.parents.__getitem__ if row == PARENT else lambda node: arrays[row][node].value
                groups[row] = groups[OWN].moved(lambda node: other(node).cast("int64"))
            return groups[row].read(arrays[argument], reads(argument, tape))

        for group in loop.groups():
            groups, views = {OWN: group}, list(map(group.view, results))
            sources = [source(argument, groups) for argument in range(len(arrays))]
            for output, index, value in Lowering(loop.code, tape, *sources, numbers).stream(*range(len(tape.outputs))):
                if output < n_new:
                    views[output][index] = value
                else:
                    loop.gather(group.is_busy, **{totals[index]: value})
            for rows, view in zip(results, views, strict=True):
                group.write(rows, view)

    given = tuple(Field(array.shape, array.n_rows) for array in formula.arrays)
    signature = given, (NUMBER,) * formula.n_numbers, tuple(map(Field, formula.new_shapes))
    key, n_sums = (tape.digest, [array.row for array in formula.arrays]), formula.n_sums
    return Kernel("formula", body, signature, key, totals[:n_sums], totals[n_sums:], len(tape.instructions))


def tape_kernel(tape: Tape, shapes: Sequence[tuple[int, ...]]) -> Kernel:
    """It takes an array of each shape, and then one for each output."""
    return formula_kernel(
        Formula(tape, tuple(map(Operand, shapes)), 0, tuple(slots.shape for slots in tape.outputs), 0)
    )
