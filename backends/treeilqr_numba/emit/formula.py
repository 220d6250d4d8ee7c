"""A formula at every node, and a tape on its own."""

from collections.abc import Sequence

import numpy as np

from treeilqr.backend import Formula, Tape
from treeilqr_numba.emit.node_loop import NodeLoop
from treeilqr_numba.emit.tape import lower, or_zero
from treeilqr_numba.llvm.calls import NUMBER, OWN, Arguments, PerNode
from treeilqr_numba.llvm.code import Code, Module
from treeilqr_numba.llvm.values import ADDRESS, Pointer


def emit_formula(module: Module, formula: Formula) -> None:
    arrays = {f"array{index}": PerNode(shape) for index, shape in enumerate(formula.shapes)}
    numbers = {f"number{index}": NUMBER for index in range(formula.n_numbers)}
    results = {f"result{index}": PerNode(shape) for index, shape in enumerate(formula.new_shapes)}
    totals = [f"total{index}" for index in range(formula.tape.outputs[-1].size)]
    signature: dict[str, PerNode | str] = {**arrays, **numbers, **results, "parents": OWN}
    loop = NodeLoop(module, "formula", signature, sums=totals[: formula.n_sums], maxima=totals[formula.n_sums :])
    shared, parents = [loop.arguments.number(name) for name in numbers], loop.arguments.own("parents")
    for node in loop.nodes():
        rows = [
            loop.arrays[name][parents[node] if of_parent else node]
            for name, of_parent in zip(arrays, formula.of_parent, strict=True)
        ]
        *outputs, terms = lower(loop.code, formula.tape, *rows, shared)
        _store(loop.code, outputs, [loop.arrays[name][node] for name in results])
        loop.gather(**dict(zip(totals, or_zero(loop.code, terms.tolist()), strict=True)))


def emit_tape(module: Module, tape: Tape, sizes: Sequence[int]) -> None:
    inputs = {f"input{index}": PerNode((size,)) for index, size in enumerate(sizes)}
    outputs = {f"output{index}": PerNode(output.shape) for index, output in enumerate(tape.outputs)}
    code = module.function("tape", ADDRESS)
    arguments = Arguments(code, inputs | outputs)
    arguments.check(arguments.length("input0"))
    sources, targets = ([arguments.rows(name) for name in names] for names in (inputs, outputs))
    for node in code.range(0, arguments.length("input0")):
        _store(code, lower(code, tape, *(rows[node] for rows in sources)), [rows[node] for rows in targets])


def _store(code: Code, outputs: Sequence[np.ndarray], rows: Sequence[Pointer]) -> None:
    for output, row in zip(outputs, rows, strict=True):
        for index, value in enumerate(or_zero(code, output.ravel().tolist())):
            row[index] = value
