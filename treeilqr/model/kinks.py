"""Find where a tape has no second derivative, and round it there.

A kink is `abs`, `maximum`, `minimum` or a norm, and the zero of a root counts as one too. Each is rounded over a
width, which the driver takes to nothing. docs/method.md has the formulas.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca

from treeilqr.backend import Tape
from treeilqr.backend.operations import COMPARISONS
from treeilqr.model.elementwise import root
from treeilqr.model.lowering import Special, column, from_tape

_STEPS = {*COMPARISONS, "sign", "floor", "ceil", "trunc", "round"}
_FAR = 1e15
"""This many widths from a kink, an infinite argument is as good as a finite one."""


class Kink(NamedTuple):
    kind: str
    """`"norm"`, of which `abs` is one, `"maximum"`, `"minimum"` or `"root"`."""
    operands: tuple[int, ...]
    numbers: tuple[float, ...] = ()
    """A factor for each operand of a norm, or the exponent of a root."""

    @property
    def n_duals(self) -> int:
        return {"norm": len(self.operands), "root": 0}.get(self.kind, 1)

    def argument(self, slots: Sequence[Any]) -> Any:
        """The column that is zero on the kink."""
        operands = column(slots[operand] for operand in self.operands)
        if self.kind == "norm":
            return operands * ca.DM(self.numbers)
        return operands if self.kind == "root" else operands[0] - operands[1]


def find_kinks(tape: Tape) -> dict[int, Kink]:
    """By slot, those through which a slope passes from the first input to the output."""
    instructions = tape.instructions
    varies: list[bool] = []
    for instruction in instructions:
        varies.append(instruction[:2] == ("input", 0) or any(varies[slot] for slot in _sloped(instruction)))
    # A valve's `sign(t) * sqrt(abs(t))` would jump if its `abs` were rounded.
    signed = {instruction[-1] for instruction in instructions if instruction[0] in ("sign", "copysign")}

    kinks, is_read = {}, set(tape.outputs[0].tolist())
    for slot in reversed(range(len(instructions))):
        if slot in is_read and varies[slot]:
            kink = _as_kink(instructions, slot)
            is_read.update(kink.operands if kink else _sloped(instructions[slot]))
            if kink and not (instructions[slot][0] == "abs" and kink.operands[0] in signed):
                kinks[slot] = kink
    return dict(sorted(kinks.items()))


def _sloped(instruction: tuple[Any, ...]) -> Sequence[int]:
    name, *operands = instruction
    if name in ("input", "constant") or name in _STEPS:
        return ()
    return {"when": operands[1:], "copysign": operands[:1]}.get(name, operands)


def _as_kink(instructions: Sequence[tuple[Any, ...]], slot: int) -> Kink | None:
    name, *operands = instructions[slot]
    if name in ("maximum", "minimum"):
        return Kink(name, tuple(operands))
    if name in ("abs", "hypot"):
        return Kink("norm", tuple(operands), (1.0,) * len(operands))
    exponent = 0.5 if name == "sqrt" else _constant(instructions[operands[1]]) if name == "pow" else math.nan
    if not exponent > 0 or exponent % 1 == 0:
        return None
    squares = _squares(instructions, operands[0])
    if squares and any(_constant(instructions[base]) for base in squares if instructions[base][0] == "constant"):
        return None  # it is never zero
    if squares and exponent == 0.5:
        return Kink("norm", tuple(squares), tuple(map(math.sqrt, squares.values())))
    return Kink("root", (operands[0],), (exponent,))


def _constant(instruction: tuple[Any, ...]) -> float:
    return instruction[1] if instruction[0] == "constant" else math.nan


def _squares(instructions: Sequence[tuple[Any, ...]], slot: int) -> dict[int, float]:
    """If the slot is a sum of squares, each base with its square's factor. A positive constant is its own base."""
    squares: dict[int, float] = {}
    terms = [(slot, 1.0)]
    while terms:
        slot, factor = terms.pop()
        name, *operands = instructions[slot]
        if name == "add":
            terms += [(operand, factor) for operand in operands]
            continue
        bases, factor = _factors(instructions, slot, factor)
        if not factor > 0:
            return {}
        if len(bases) == 1 and instructions[bases[0]][0] == "add":
            terms.append((bases[0], factor))
        elif not bases or bases == [bases[0]] * 2:
            base = bases[0] if bases else slot
            squares[base] = squares.get(base, 0.0) + factor
        else:
            return {}
    return squares


def _factors(instructions: Sequence[tuple[Any, ...]], slot: int, factor: float) -> tuple[list[int], float]:
    """The slot as a product of other slots, and its constant times `factor`. A square's base is left whole."""
    name, *operands = instructions[slot]
    if name == "constant":
        return [], factor * operands[0]
    if name == "divide" and _constant(instructions[operands[1]]) > 0:
        return _factors(instructions, operands[0], factor / instructions[operands[1]][1])
    if name != "multiply":
        return [slot], factor
    if operands[0] == operands[1]:
        return operands, factor
    first, factor = _factors(instructions, operands[0], factor)
    second, factor = _factors(instructions, operands[1], factor)
    return first + second, factor


class Kinked:
    """A function of `(z, params)`, and the ways to read its kinks."""

    def __init__(self, tape: Tape) -> None:
        self.tape, self.kinks = tape, find_kinks(tape)
        self.n_duals = sum(kink.n_duals for kink in self.kinks.values())

    def sharp(self, z: Any, params: Any, slack: Any = None, special: Special | None = None) -> tuple[Any, list[Any]]:
        """The values as written, and each kink's argument. A root's may be below zero by its `slack`."""

        def read(index: int, kink: Kink, operands: list[Any], argument: Any) -> Any:
            if kink.kind == "root":
                is_close = slack is not None and (argument < 0) * (-slack[index] <= argument)
                return ca.if_else(is_close, 0, argument) ** kink.numbers[0]
            if kink.kind == "norm":
                return ca.fabs(argument) if argument.numel() == 1 else root(ca.sumsqr(argument))
            return (ca.fmax if kink.kind == "maximum" else ca.fmin)(*operands)

        return self._read(z, params, read, special or {})

    def rounded(
        self, z: Any, params: Any, width: Any, is_strict: Any, scales: Any, duals: Any, frozen: "Frozen"
    ) -> tuple[Any, list[Any]]:
        """The same, with each kink rounded over `width` times its scale. `duals` shape only the curvature."""
        own_duals = self.split(duals)

        def read(index: int, kink: Kink, operands: list[Any], t: Any) -> Any:
            if kink.kind == "root":
                margin, (exponent,) = width**2 * scales[index], kink.numbers
                size = ca.fabs(t) + margin + ca.sqrt(-is_strict * (t < -margin))
                return t / ca.sqrt(size) if exponent == 0.5 else t * size ** (exponent - 1)
            own_width = width * scales[index]
            t = t if kink.kind == "norm" else _near(t, own_width)
            length, slope, curvature = _rounded_norm(t, own_width, own_duals[index])
            change = t - frozen(t)
            bend = ca.bilin(frozen(curvature), change, change) / 2
            if kink.kind == "norm":
                return frozen(length) + ca.dot(frozen(slope), change) + bend
            # max(a, b) = (a + b + |a - b|) / 2, written so that either may be infinite.
            side, sharp = (1, ca.fmax) if kink.kind == "maximum" else (-1, ca.fmin)
            value = sharp(*operands) + side * own_width**2 / (length + ca.fabs(t)) / 2
            shares = frozen(ca.vertcat(1 + side * slope, 1 - side * slope) / 2)
            return frozen(value) + ca.dot(shares, column(operands) - frozen(column(operands))) + side * bend / 2

        return self._read(z, params, read, {})

    def next_duals(self, before: list[Any], after: list[Any], widths: Any, duals: Any, step: Any) -> Any:
        """The slopes that the last Newton step predicted, from the arguments before and after it."""
        moved = []
        for index, dual in enumerate(self.split(duals)):
            if dual.numel():
                start, end = (_near(arguments[index], widths[index]) for arguments in (before, after))
                _, slope, curvature = _rounded_norm(start, widths[index], dual)
                dual = ca.if_else(ca.sumsqr(dual) == 0, slope, dual)
                predicted = dual + step * (slope - dual) + curvature @ (end - start)
                moved.append(predicted / ca.fmax(1, ca.norm_2(predicted)))
        return column(moved)

    def split(self, duals: Any) -> list[Any]:
        entries = iter(duals.elements())
        return [column(next(entries) for _ in range(kink.n_duals)) for kink in self.kinks.values()]

    def _read(self, z: Any, params: Any, read: Callable[..., Any], others: Special) -> tuple[Any, list[Any]]:
        arguments: list[Any] = []

        def special(kink: Kink) -> Callable[[list[Any]], Any]:
            def make(slots: list[Any]) -> Any:
                arguments.append(kink.argument(slots))
                return read(len(arguments) - 1, kink, [slots[slot] for slot in kink.operands], arguments[-1])

            return make

        specials = {slot: special(kink) for slot, kink in self.kinks.items()}
        return from_tape(self.tape, z, params, special={**others, **specials}), arguments


def _near(t: Any, width: Any) -> Any:
    return ca.fmin(ca.fmax(t, -_FAR * width), _FAR * width)


def _rounded_norm(t: Any, width: Any, dual: Any) -> tuple[Any, Any, Any]:
    """`√(|t|² + width²)`, its slope, and a curvature that stays useful after a step across the kink."""
    length = ca.sqrt(ca.sumsqr(t) + width**2)
    slope = t / length
    dual = ca.if_else(ca.sumsqr(dual) == 0, slope, dual)
    return length, slope, (ca.SX.eye(t.numel()) - (dual @ slope.T + slope @ dual.T) / 2) / length


class Frozen:
    """Symbols that stand for expressions while derivatives are taken, so that those count as constants."""

    def __init__(self, is_needed: bool) -> None:
        self._is_needed = is_needed
        self._symbols: list[Any] = []
        self._expressions: list[Any] = []

    def __call__(self, expression: Any) -> Any:
        if not self._is_needed:
            return expression
        self._symbols.append(ca.SX.sym("frozen", *expression.shape))
        self._expressions.append(ca.densify(expression))
        return self._symbols[-1]

    def thawed(self, *results: Any) -> Sequence[Any]:
        if not self._symbols:
            return results
        return ca.substitute_inplace(self._symbols, self._expressions, list(results), False)[1]
