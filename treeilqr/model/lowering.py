"""Rewrite CasADi's expression graphs as tapes, with common terms shared and constants folded."""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from treeilqr.backend.tape import Tape, array_operations
from treeilqr.model.symbols import TraceError

_RENAMED = {
    **{"ADD": "add", "SUB": "subtract", "MUL": "multiply", "DIV": "divide", "NEG": "negative"},
    **{"LT": "less", "LE": "less_equal", "EQ": "equal", "NE": "not_equal", "IF_ELSE_ZERO": "when"},
    **{"FABS": "abs", "FMIN": "minimum", "FMAX": "maximum", "POW": "pow", "CONSTPOW": "pow"},
}
_SAME_NAME = (
    *("sign", "copysign", "floor", "ceil", "sqrt", "hypot", "exp", "expm1", "log", "log1p", "erf"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
_DIRECT = {getattr(ca, f"OP_{code}"): name for code, name in (_RENAMED | {n.upper(): n for n in _SAME_NAME}).items()}
_ON_NUMBERS = array_operations(np, np.asarray, [np.zeros(0)])


class _Recorder:
    def __init__(self) -> None:
        self.instructions: list[tuple[Any, ...]] = []
        self._slots: dict[tuple[Any, ...], int] = {}
        self.constant(0.0)

    def constant(self, value: float) -> int:
        return self.slot("constant", float(value))

    def slot(self, *instruction: Any) -> int:
        if instruction not in self._slots:
            self._slots[instruction] = len(self.instructions)
            self.instructions.append(instruction)
        return self._slots[instruction]

    def __call__(self, name: str, *slots: int) -> int:
        operands = [self.instructions[slot] for slot in slots]
        if all(operand[0] == "constant" for operand in operands):
            with np.errstate(all="ignore"):
                return self.constant(_ON_NUMBERS[name](*(np.asarray(operand[1]) for operand in operands)))
        return self.slot(name, *(sorted(slots) if name in ("add", "multiply") else slots))


_COMPOUND: dict[int, Callable[..., int]] = {
    ca.OP_ASSIGN: lambda do, a: a,
    ca.OP_SQ: lambda do, a: do("multiply", a, a),
    ca.OP_TWICE: lambda do, a: do("add", a, a),
    ca.OP_INV: lambda do, a: do("divide", do.constant(1), a),
    ca.OP_NOT: lambda do, a: do("equal", a, 0),
    ca.OP_AND: lambda do, a, b: do("when", a, do("not_equal", b, 0)),
    ca.OP_OR: lambda do, a, b: do("maximum", do("not_equal", a, 0), do("not_equal", b, 0)),
    ca.OP_FMOD: lambda do, a, b: do("subtract", a, do("multiply", b, do("trunc", do("divide", a, b)))),
    ca.OP_REMAINDER: lambda do, a, b: do("subtract", a, do("multiply", b, do("round", do("divide", a, b)))),
}


def to_tape(inputs: Sequence[Any], outputs: Sequence[Any], vectors: int = 0) -> Tape:
    """The tape from columns of symbols to matrices. The first `vectors` outputs lose their second axis."""
    function = ca.Function("node", list(inputs), list(outputs))
    do = _Recorder()
    work: dict[int, int] = {}
    nonzeros = [np.zeros(output.nnz(), dtype=np.int64) for output in outputs]
    for index in range(function.n_instructions()):
        code = function.instruction_id(index)
        sources, targets = function.instruction_input(index), function.instruction_output(index)
        if code == ca.OP_OUTPUT:
            nonzeros[targets[0]][targets[1]] = work[sources[0]]
        elif code == ca.OP_INPUT:
            work[targets[0]] = do.slot("input", *sources)
        elif code == ca.OP_CONST:
            work[targets[0]] = do.constant(function.instruction_constant(index))
        elif code in _DIRECT:
            work[targets[0]] = do(_DIRECT[code], *(work[source] for source in sources))
        elif code in _COMPOUND:
            work[targets[0]] = _COMPOUND[code](do, *(work[source] for source in sources))
        else:
            name = next(name for name in dir(ca) if name.startswith("OP_") and getattr(ca, name) == code)
            raise TraceError(
                f"it uses CasADi's operation {name[3:].lower()}, which has no plain scalar form. Write a table "
                "with np.interp, and an integrator with treeilqr.rk4."
            )
    tables = []
    for number, (output, slots) in enumerate(zip(outputs, nonzeros, strict=True)):
        table = np.zeros(output.shape, dtype=np.int64)
        rows, columns = output.sparsity().get_triplet()
        table[rows, columns] = slots
        tables.append(table[:, 0] if number < vectors else table)
    return Tape(tuple(do.instructions), tuple(tables))
