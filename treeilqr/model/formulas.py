"""Write the solver's own arithmetic as tapes, with CasADi's symbols."""

import math
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import casadi as ca

from treeilqr.backend import Formula, Operand, Tape
from treeilqr.backend.formula import FIRST, OWN
from treeilqr.model.calls import column
from treeilqr.model.lowering import to_tape


class FormulaWriter:
    """Ask for the arguments in order, arrays first, and then give the results to `formula`."""

    def __init__(self) -> None:
        self._arrays: list[Any] = []
        self._operands: list[Operand] = []
        self._numbers: list[Any] = []

    def array(self, shape: int | tuple[int, ...] = (), row: str | int = OWN, n_rows: int | None = None) -> Any:
        """One row of an `Operand`, as a column."""
        self._operands.append(
            Operand((shape,) if isinstance(shape, int) else shape, row, 1 if row == FIRST else n_rows)
        )
        self._arrays.append(ca.SX.sym("a", math.prod(self._operands[-1].shape)))
        return self._arrays[-1]

    def number(self) -> Any:
        self._numbers.append(ca.SX.sym("n"))
        return self._numbers[-1]

    def formula(
        self, *rows: Any, sums: Sequence[Any] = (), maxima: Sequence[Any] = (), shapes: Mapping[int, Any] | None = None
    ) -> Formula:
        """`shapes` has, by their places, those of the rows that are not vectors."""
        outputs = [*rows, column([*sums, *maxima])]
        tape = to_tape([*self._arrays, column(self._numbers)], outputs, vectors=len(outputs))
        new_shapes = tuple((shapes or {}).get(index, (row.numel(),)) for index, row in enumerate(rows))
        return Formula(tape, tuple(self._operands), len(self._numbers), new_shapes, len(sums))


_NAMESPACE = SimpleNamespace(where=ca.if_else, maximum=ca.fmax, minimum=ca.fmin, abs=ca.fabs, sqrt=ca.sqrt, log=ca.log)


def scalar_tape(function: Callable[..., Sequence[Any]], n_arguments: int) -> Tape:
    """The tape of an array API function of scalars, whose first argument is the namespace."""
    arguments = ca.SX.sym("a", n_arguments)
    return to_tape([arguments], [column(function(_NAMESPACE, *arguments.elements()))], vectors=1)
