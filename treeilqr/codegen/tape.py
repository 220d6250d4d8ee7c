"""Lower a tape to operations, on scalars or on vectors."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from treeilqr.backend import Tape
from treeilqr.backend.operations import ARITHMETIC, COMPARISONS, ELEMENTARY
from treeilqr.backend.routines import Routine
from treeilqr.backend.tape import apply
from treeilqr.codegen import routines, vector_math
from treeilqr.codegen.ir import Code
from treeilqr.codegen.values import Pointer, Value
from treeilqr.codegen.wide import WideTape, is_wide

_STRETCH = 400
"""Compilers take far more than twice as long for a block that is twice as long."""
_MOST_ZEROS = 16
"""Among a call's arguments. More are cleared by a loop."""


class Lowering:
    """An input is anything indexable. Scalars and vectors may be mixed."""

    def __init__(self, code: Code, tape: Tape, *inputs: Any) -> None:
        self._code, self._tape, self._inputs = code, tape, inputs
        self._slots: dict[int, Any] = {}
        self._known: dict[tuple[Any, ...], Value] = {}
        self._operations = self._table()
        self._wide = WideTape(code, tape, self._operations, self._function) if is_wide(tape) else None

    def stream(self, *outputs: int) -> Iterator[tuple[int, int, Value]]:
        """`(output, flat index, value)` of every entry, each as soon as it is known. That frees its register early.

        Only what these outputs need is written, and what an earlier call wrote is used again.
        """
        instructions, slots, places = self._tape.instructions, self._slots, defaultdict(list)
        for output in outputs:
            for index, slot in enumerate(self._tape.outputs[output].ravel().tolist()):
                places[slot].append((output, index))
        needed = set(places)
        for slot in reversed(range(len(instructions))):
            if slot in needed and slot not in slots and instructions[slot][0] not in ("input", "constant"):
                needed.update(instructions[slot][1:])
        if self._wide:
            self._wide.compute(sorted(needed))
            yield from ((*place, self._wide[slot]) for slot, own in places.items() for place in own)
            return
        for count, slot in enumerate(sorted(needed), start=1):
            if slot not in slots:
                name, *operands = instructions[slot]
                operands = operands if name in ("input", "constant") else [slots[operand] for operand in operands]
                slots[slot] = apply(self._operations, name, operands)
            for output, index in places.get(slot, ()):
                yield output, index, slots[slot]
            if count % _STRETCH == 0:
                self._code.record("cut", self._code.real)

    def __getitem__(self, output: int) -> np.ndarray:
        """As an array of values."""
        values = np.empty(self._tape.outputs[output].size, dtype=object)
        for _, index, value in self.stream(output):
            values[index] = value
        return values.reshape(self._tape.outputs[output].shape)

    def _table(self) -> dict[str, Callable[..., Any]]:
        code, real = self._code, self._code.real
        tests = COMPARISONS | {"equal": Value.equals, "not_equal": Value.differs}
        return {
            **ARITHMETIC,
            **{name: lambda a, b, test=test: test(a, b).cast(real.element) for name, test in tests.items()},
            **{name: partial(self._math, function.c) for name, function in ELEMENTARY.items()},
            "input": lambda argument, index: code.value(self._inputs[argument][index], real),
            "constant": lambda number: code.value(number, real),
            "call": self._call,
            "when": lambda condition, a: code.select(condition.differs(0), a, 0),
            # What C lacks. As in NumPy, a NaN on either side gives NaN.
            "minimum": lambda a, b: code.select(a.differs(a), a, code.smaller(a, b)),
            "maximum": lambda a, b: code.select(a.differs(a), a, code.larger(a, b)),
            "sign": lambda a: code.select(a > 0, 1, code.select(a < 0, -1, a)),
        }

    def _call(self, routine: Routine, *arguments: Value) -> Pointer:
        code = self._code
        given, results = (code.array(code.vector_type, size) for size in (len(arguments), routine.n_results))
        is_sparse = sum(map(is_zero, arguments)) > _MOST_ZEROS
        for index in code.range(0, len(arguments) * is_sparse):
            given[index] = 0
        for index, value in enumerate(arguments):
            if not (is_sparse and is_zero(value)):
                given[index] = value
        code.call(self._function(routine), given, results)
        return results

    def _function(self, routine: Routine) -> str:
        return routines.function_of(self._code.module, routine, lambda *inputs: Lowering(*inputs).stream(0))

    def _math(self, name: str, *arguments: Value) -> Value:
        if (name, *arguments) not in self._known:
            results = vector_math.apply(self._code, name, *arguments)
            self._known |= {(own, *arguments): value for own, value in results.items()}
        return self._known[name, *arguments]


def is_zero(value: Value) -> bool:
    return value.operation == "constant" and value.operands[0] == 0


def nonzeros(row: np.ndarray) -> dict[int, Value]:
    """The entries of a lowered vector that can be other than zero, by their places."""
    return {i: value for i, value in enumerate(row) if not is_zero(value)}


def reads(argument: int, *tapes: Tape) -> set[int]:
    """The entries of an input that the tapes use."""
    return {line[2] for tape in tapes for line in tape.instructions if line[:2] == ("input", argument)}
