"""Lower a network's tape as loops. Its units all do the same, so like operations run from one table of their slots."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from treeilqr.backend import Tape
from treeilqr.backend.routines import Product, Routine
from treeilqr.codegen.ir import Code
from treeilqr.codegen.values import Value

_LEAST_UNITS = 16


def is_wide(tape: Tape) -> bool:
    layers = (each for each in tape.routines if isinstance(each, Product) and each.left is not None)
    return any(max(layer.shape[:2]) >= _LEAST_UNITS for layer in layers)


class WideTape:
    """Each slot has a place in memory."""

    def __init__(
        self, code: Code, tape: Tape, operations: Mapping[str, Callable[..., Any]], function: Callable[[Routine], str]
    ) -> None:
        self._code, self._instructions, self._operations, self._function = code, tape.instructions, operations, function
        self._memory = code.array(code.vector_type, len(tape.instructions))
        self._depths: dict[int, int] = {}
        self._results: dict[int, Any] = {}

    def __getitem__(self, slot: int) -> Value:
        name, *operands = self._instructions[slot]
        return self._operations[name](*operands) if name == "constant" else self._memory[slot]

    def compute(self, slots: Sequence[int]) -> None:
        """In rising order, with all that they read."""
        groups: dict[tuple[int, Any], list[tuple[Any, ...]]] = defaultdict(list)
        for slot in (slot for slot in slots if slot not in self._depths):
            name, *operands = self._instructions[slot]
            reads = () if name in ("input", "constant") else operands
            self._depths[slot] = depth = 1 + max((self._depths[read] for read in reads), default=0)
            if isinstance(name, int):  # the picks of one call go together
                name, operands = operands[0], [name]
            groups[depth, name].append((slot, *operands))
        for (_, name), rows in sorted(groups.items(), key=lambda group: group[0][0]):
            self._write(name, rows)

    def _write(self, name: Any, rows: list[tuple[Any, ...]]) -> None:
        code, memory = self._code, self._memory
        if name == "input":
            for slot, *place in rows:
                memory[slot] = self._operations[name](*place)
        elif name == "constant":
            numbers = code.table([number for _, number in rows], code.real)
            for slot, index in code.each([(row[0], index) for index, row in enumerate(rows)]):
                memory[slot] = numbers[index]
        elif isinstance(name, int):
            for slot, index in code.each(rows):
                memory[slot] = self._results[name][index]
        elif isinstance(name, str):
            for slot, *operands in code.each(rows):
                memory[slot] = self._operations[name](*(memory[operand] for operand in operands))
        else:
            given = code.array(memory.type, len(rows[0]) - 1)
            for slot, *operands in rows:
                for index, operand in code.each(list(enumerate(operands))):
                    given[index] = memory[operand]
                self._results[slot] = code.array(memory.type, name.n_results)
                code.call(self._function(name), given, self._results[slot])
