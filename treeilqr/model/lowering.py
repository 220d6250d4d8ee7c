"""Rewrite CasADi's expression graphs as tapes, with common terms shared and constants folded, and back."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from treeilqr.backend.operations import ARITHMETIC, COMPARISONS, ELEMENTARY
from treeilqr.backend.tape import Tape, array_operations
from treeilqr.model.elementwise import ELEMENTWISE
from treeilqr.model.symbols import TraceError

_RENAMED = {
    **{"ADD": "add", "SUB": "subtract", "MUL": "multiply", "DIV": "divide", "NEG": "negative"},
    **{"LT": "less", "LE": "less_equal", "EQ": "equal", "NE": "not_equal", "IF_ELSE_ZERO": "when"},
    **{"POW": "pow", "CONSTPOW": "pow"},
}
_IN_CASADI = {name: function.casadi for name, function in ELEMENTARY.items() if function.casadi}
_CODES = _RENAMED | {theirs.upper(): name for name, theirs in _IN_CASADI.items() if name != "pow"}
_DIRECT = {getattr(ca, f"OP_{code}"): name for code, name in _CODES.items()}
_ON_NUMBERS = array_operations(np, np.asarray, [np.zeros(0)])
_ON_SYMBOLS: dict[str, Any] = {
    **ARITHMETIC,
    **COMPARISONS,
    **{name: getattr(ca, theirs) for name, theirs in _IN_CASADI.items()},
    "constant": ca.SX,
    **{"trunc": ELEMENTWISE["trunc"], "round": ELEMENTWISE["rint"], "when": lambda c, a: ca.if_else(c, a, 0)},
}


Special = Mapping[int, Callable[[list[Any]], Any]]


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
    ca.OP_PRINTME: lambda do, a, label: a,
    ca.OP_SQ: lambda do, a: do("multiply", a, a),
    ca.OP_TWICE: lambda do, a: do("add", a, a),
    ca.OP_INV: lambda do, a: do("divide", do.constant(1), a),
    ca.OP_NOT: lambda do, a: do("equal", a, 0),
    ca.OP_AND: lambda do, a, b: do("when", a, do("not_equal", b, 0)),
    ca.OP_OR: lambda do, a, b: do("maximum", do("not_equal", a, 0), do("not_equal", b, 0)),
}
_WRITTEN_OUT = {ca.OP_FMOD: "fmod", ca.OP_REMAINDER: "nearest_remainder", ca.OP_ERFINV: "erfinv"}
"""What a tape has no operation for."""


def _unless_nan(do: _Recorder, a: int, otherwise: int) -> int:
    if do.instructions[a][0] == "constant":
        return otherwise if math.isnan(do.instructions[a][1]) else a
    is_number = do("less_equal", a, do.constant(math.inf))
    return do("add", do("when", is_number, a), do("when", do("equal", is_number, 0), otherwise))


def to_tape(inputs: Sequence[Any], outputs: Sequence[Any], vectors: int = 0, is_users: bool = False) -> Tape:
    """The tape from columns of symbols to matrices. The first `vectors` outputs lose their second axis.

    A tape's `minimum` and `maximum` pass a NaN on. In the user's code, `fmin` and `fmax` ignore it.
    """
    do, outputs = _Recorder(), list(map(ca.SX, outputs))
    function = ca.Function("node", list(inputs), outputs)
    tables: list[Any] = []
    for output, slots in zip(outputs, _record(do, function, lambda *at: do.slot("input", *at), is_users), strict=True):
        table = np.zeros(output.shape, dtype=np.int64)
        rows, columns = output.sparsity().get_triplet()
        table[rows, columns] = slots
        tables.append(table.reshape(-1) if len(tables) < vectors else table)
    return Tape(tuple(do.instructions), tuple(tables))


def _record(do: _Recorder, function: Any, read: Callable[[int, int], int], is_users: bool) -> list[list[int]]:
    """The slots of each output's nonzeros. `read` gives the slot of an input's."""
    work: dict[int, int] = {}
    nonzeros = [[0] * function.nnz_out(output) for output in range(function.n_out())]
    for index in range(function.n_instructions()):
        code = function.instruction_id(index)
        sources, targets = function.instruction_input(index), function.instruction_output(index)
        if code == ca.OP_INPUT:
            work[targets[0]] = read(*sources)
            continue
        operands = [work[source] for source in sources]
        if code == ca.OP_OUTPUT:
            nonzeros[targets[0]][targets[1]] = operands[0]
        elif code == ca.OP_CONST:
            work[targets[0]] = do.constant(function.instruction_constant(index))
        elif is_users and code in (ca.OP_FMIN, ca.OP_FMAX):
            work[targets[0]] = do(_DIRECT[code], _unless_nan(do, *operands), _unless_nan(do, *operands[::-1]))
        elif code in _DIRECT:
            work[targets[0]] = do(_DIRECT[code], *operands)
        elif code in _COMPOUND:
            work[targets[0]] = _COMPOUND[code](do, *operands)
        else:
            callee = _callee(function, index)
            starts = np.cumsum([0, *map(callee.nnz_in, range(callee.n_in()))])
            results = _record(do, callee, lambda i, k, a=operands, s=starts: a[s[i] + k], is_users)  # type: ignore[misc]
            work |= zip(targets, (slot for result in results for slot in result), strict=True)
    return nonzeros


def _callee(function: Any, index: int) -> Any:
    """The instruction as a function of plain operations."""
    code = function.instruction_id(index)
    if code in _WRITTEN_OUT:
        operands = ca.SX.sym("a", len(function.instruction_input(index)))
        return ca.Function("written_out", [operands], [ELEMENTWISE[_WRITTEN_OUT[code]](*operands.elements())])
    if code == ca.OP_CALL:
        callee = function.instructions_sx()[index].which_function()
        if callee.is_a("SXFunction"):
            return callee
        if callee.is_a("MXFunction"):
            return callee.expand()
        raise TraceError(
            f"it calls CasADi's {callee.class_name()} {callee.name()!r}, which has no plain scalar form. Write a "
            "table with np.interp, and an integrator with treeilqr.rk4."
        )
    name = next(name for name in dir(ca) if name.startswith("OP_") and getattr(ca, name) == code)
    raise TraceError(f"it uses CasADi's operation {name[3:].lower()}, which has no plain scalar form.")


def from_tape(tape: Tape, *inputs: Any, special: Special | None = None) -> Any:
    """A tape's only output as a column of expressions. `special` makes some slots from those before them."""
    slots: list[Any] = []
    columns = [column.elements() for column in inputs]
    for name, *operands in tape.instructions:
        if special and len(slots) in special:
            slots.append(special[len(slots)](slots))
        elif name == "input":
            slots.append(columns[operands[0]][operands[1]])
        else:
            slots.append(_ON_SYMBOLS[name](*(operands if name == "constant" else (slots[i] for i in operands))))
    return column(slots[slot] for slot in tape.outputs[0])


def column(parts: Any) -> Any:
    return ca.densify(ca.vertcat(ca.SX(0, 1), *parts))


def part(vector: Any, place: slice) -> Any:
    """A slice of a column. CasADi's own turns an empty one into a row."""
    return column(vector.elements()[place])
