"""A formula at every node."""

from collections.abc import Sequence

from treeilqr.backend import Formula
from treeilqr.codegen.kernel import Kernel, NodeLoop
from treeilqr.codegen.records import NUMBER, Field, Rows
from treeilqr.codegen.tape import stream
from treeilqr.codegen.values import Value


def formula_kernel(formula: Formula) -> Kernel:
    """It takes the arrays, the numbers and then the new arrays. A tape with no output beyond those has no totals."""
    tape, n_new = formula.tape, len(formula.new_shapes)
    totals = [f"total{index}" for slots in tape.outputs[n_new:] for index in range(slots.size)]

    def body(loop: NodeLoop, arrays: Sequence[Rows], numbers: Sequence[Value], results: Sequence[Rows]) -> None:
        for node in loop.nodes():
            parent = loop.code.larger(loop.links.parents[node], 0)
            sources = [rows[parent if above else node] for rows, above in zip(arrays, formula.of_parent, strict=True)]
            targets = [rows[node] for rows in results]
            for output, index, value in stream(loop.code, tape, *sources, numbers):
                if output < n_new:
                    targets[output][index] = value
                else:
                    loop.gather(**{totals[index]: value})

    signature = tuple(map(Field, formula.shapes)), (NUMBER,) * formula.n_numbers, tuple(map(Field, formula.new_shapes))
    key, n_sums = (tape.digest, formula.of_parent), formula.n_sums
    return Kernel("formula", body, signature, key, totals[:n_sums], totals[n_sums:], len(tape.instructions))
