"""Rewrite CasADi's expression graphs as tapes, with common terms shared and constants folded, and back."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from itertools import accumulate
from typing import Any

import casadi as ca
import numpy as np

from treeilqr.backend.operations import ARITHMETIC, COMPARISONS, ELEMENTARY
from treeilqr.backend.tape import Tape, apply, array_operations
from treeilqr.model.calls import TRACING, TraceError, behind, call, column, hashes
from treeilqr.model.elementwise import ELEMENTWISE
from treeilqr.model.interpolators import from_casadi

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
    "call": lambda routine, *arguments: call(routine, *arguments).elements(),
    **{"trunc": ELEMENTWISE["trunc"], "round": ELEMENTWISE["rint"], "when": lambda c, a: ca.if_else(c, a, 0)},
}


Special = Mapping[int, Callable[[list[Any]], Any]]
Read = Callable[[int, int], int]


class _Recorder:
    def __init__(self) -> None:
        self.instructions: list[tuple[Any, ...]] = []
        self._slots: dict[tuple[Any, ...], int] = {}
        self.has_calls = False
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
        if self.has_calls and (same := self._simplified(name, slots[0], slots[-1])) is not None:
            return same
        return self.slot(name, *(sorted(slots) if name in ("add", "multiply") else slots))

    def _simplified(self, name: str, a: int, b: int) -> int | None:
        """As CasADi would have, had it known which symbols stand for the same thing."""
        if (name == "subtract" and a == b) or (name in ("multiply", "when") and 0 in (a, b)):
            return 0
        if name == "divide" and a == 0:
            return 0
        if name in ("add", "subtract") and b == 0:
            return a
        return b if name == "add" and a == 0 else None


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
    nonzeros = _record_expressions(do, inputs, outputs, lambda *at: do.slot("input", *at), is_users)
    instructions = do.instructions
    if do.has_calls:
        instructions, nonzeros = _in_order_of_need(instructions, nonzeros)
    tables: list[Any] = []
    for output, slots in zip(outputs, nonzeros, strict=True):
        table = np.zeros(output.shape, dtype=np.int64)
        rows, columns = output.sparsity().get_triplet()
        table[rows, columns] = slots
        tables.append(table.reshape(-1) if len(tables) < vectors else table)
    return Tape(tuple(instructions), tuple(tables))


def _record_expressions(
    do: _Recorder, inputs: Sequence[Any], outputs: Sequence[Any], read: Read, is_users: bool
) -> list[list[int]]:
    """The calls' arguments come first among the outputs, so that each is recorded before its results are read."""
    calls: list[Any] = []
    if TRACING.calls:
        given = {key for vector in inputs for key in hashes(vector)}
        own = {TRACING.calls[key].number for key in given if key in TRACING.calls}
        calls, _ = behind(ca.veccat(*outputs), lambda found: found.number not in own)
    results, arguments = (column(getattr(found, name) for found in calls) for name in ("results", "arguments"))
    function = ca.Function("node", [*inputs, results], [arguments, *outputs])
    firsts = accumulate((found.arguments.numel() for found in calls), initial=0)
    places = [
        (found, first, k) for found, first in zip(calls, firsts, strict=False) for k in range(found.results.numel())
    ]
    nonzeros = [[0] * function.nnz_out(output) for output in range(function.n_out())]
    made: dict[int, int] = {}

    def read_any(argument: int, index: int) -> int:
        if argument < len(inputs):
            return read(argument, index)
        (found, first, k), do.has_calls = places[index], True
        if isinstance(found.routine, str):
            return nonzeros[0][first + k]
        if first not in made:
            made[first] = do.slot(found.routine, *nonzeros[0][first : first + found.arguments.numel()])
        return do.slot(k, made[first])

    _record(do, function, read_any, nonzeros, is_users)
    return nonzeros[1:]


def _record(do: _Recorder, function: Any, read: Read, nonzeros: list[list[int]], is_users: bool) -> None:
    """It fills in the slots of each output's nonzeros. `read` gives the slot of an input's."""
    work: dict[int, int] = {}
    all_instructions = cache(function.instructions_sx)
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
            callee = all_instructions()[index].which_function() if code == ca.OP_CALL else None
            results = _record_compound(do, code, callee, operands, is_users)
            work |= zip(targets, (slot for result in results for slot in result), strict=True)


def _record_compound(do: _Recorder, code: int, callee: Any, operands: list[int], is_users: bool) -> list[list[int]]:
    """An instruction that a tape has no operation for."""
    if code not in (*_WRITTEN_OUT, ca.OP_CALL):
        name = next(name for name in dir(ca) if name.startswith("OP_") and getattr(ca, name) == code)
        raise TraceError(f"it uses CasADi's operation {name[3:].lower()}, which has no plain scalar form.")
    if callee is None or callee.class_name().endswith("Interpolant"):
        given = (vector := ca.SX.sym("a", len(operands))).elements()
        values = ELEMENTWISE[_WRITTEN_OUT[code]](*given) if callee is None else from_casadi(callee).at(given)
        return _record_expressions(do, [vector], [values], lambda _, k: operands[k], is_users)
    if not (callee.is_a("SXFunction") or callee.is_a("MXFunction")):
        raise TraceError(
            f"it calls CasADi's {callee.class_name()} {callee.name()!r}, which has no plain scalar form. Write an "
            "integrator with treeilqr.rk4 or treeilqr.radau, and a root with treeilqr.root."
        )
    plain = callee.expand() if callee.is_a("MXFunction") else callee
    starts = np.cumsum([0, *map(plain.nnz_in, range(plain.n_in()))])
    results = [[0] * plain.nnz_out(output) for output in range(plain.n_out())]
    _record(do, plain, lambda argument, k: operands[starts[argument] + k], results, is_users)
    return results


def _in_order_of_need(
    instructions: list[tuple[Any, ...]], outputs: list[list[int]]
) -> tuple[list[tuple[Any, ...]], list[list[int]]]:
    """Without what nothing reads, and with each instruction just before its first reader."""
    kept, places = instructions[:1], {0: 0}
    waiting = [slot for slots in outputs for slot in slots][::-1]
    while waiting:
        name, *operands = instructions[slot := waiting.pop()]
        is_source = name in ("input", "constant")
        if slot in places:
            continue
        if missing := [] if is_source else [operand for operand in operands if operand not in places]:
            waiting += [slot, *missing[::-1]]
        else:
            places[slot] = len(kept)
            kept.append(instructions[slot] if is_source else (name, *map(places.get, operands)))
    return kept, [[places[slot] for slot in slots] for slots in outputs]


def slots_of(tape: Tape, *inputs: Any, special: Special | None = None) -> list[Any]:
    """Every slot as an expression. `special` makes some from those before them."""
    slots: list[Any] = []
    columns = [column.elements() for column in inputs]
    for name, *operands in tape.instructions:
        if special and len(slots) in special:
            slots.append(special[len(slots)](slots))
        elif name == "input":
            slots.append(columns[operands[0]][operands[1]])
        else:
            slots.append(apply(_ON_SYMBOLS, name, operands if name == "constant" else [slots[i] for i in operands]))
    return slots


def from_tape(tape: Tape, *inputs: Any, special: Special | None = None) -> Any:
    """A tape's only output as a column of expressions."""
    slots = slots_of(tape, *inputs, special=special)
    return column(slots[slot] for slot in tape.outputs[0])


def lifted(values: Any, own: Any, since: int) -> tuple[Tape, Any]:
    """What a user's function gave for the symbols `own`, as a tape of those and of all that it closes over.

    Gives the latter too. Of the calls, only those from number `since` on are inside.
    """
    inside = set(hashes(own))
    _, ends = behind(values, lambda found: found.number >= since)
    others = column(symbol for symbol in ends.elements() if symbol.element_hash() not in inside)
    tape = to_tape([column([own, others])], [values], vectors=1, is_users=True)

    # Kinks that `own` has no part in, as in a clipped input, are better solved outside.
    is_inside: list[bool] = []
    for name, *operands in tape.instructions:
        reads = () if name in ("input", "constant") else operands
        is_inside.append((name == "input" and operands[1] < own.numel()) or any(is_inside[slot] for slot in reads))
    kinks = [s for s, line in enumerate(tape.instructions) if line[0] in ("minimum", "maximum") and not is_inside[s]]
    if not kinks:
        return tape, others
    lines, outside = list(tape.instructions), slots_of(tape, column([own, others]))
    for place, slot in enumerate(kinks, start=own.numel() + others.numel()):
        lines[slot] = "input", 0, place
    lines, (outputs,) = _in_order_of_need(lines, [tape.outputs[0].tolist()])
    return Tape(tuple(lines), (np.array(outputs),)), column([others, *(outside[slot] for slot in kinks)])
