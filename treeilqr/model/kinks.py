"""Find where a tape has no second derivative, and round it there.

A kink is `abs`, `maximum`, `minimum` or a norm, and the zero of a root counts as one too. Each is rounded over a
width, which the driver takes to nothing. docs/method.md has the formulas.
"""

import math
from collections.abc import Callable, Container, Sequence
from functools import partial
from typing import Any, NamedTuple

import casadi as ca

from treeilqr.backend import Tape
from treeilqr.backend.operations import COMPARISONS
from treeilqr.backend.routines import Lookup, Loop, Search
from treeilqr.model.calls import call, column, frozen, part
from treeilqr.model.derivatives import Root
from treeilqr.model.elementwise import root
from treeilqr.model.lowering import Special, from_tape, to_tape
from treeilqr.model.roots import root_finder
from treeilqr.model.tables import KNOT

_STEPS = {*COMPARISONS, "sign", "floor", "ceil", "trunc", "round"}
_FAR = 1e15
"""This many widths from a kink, an infinite argument is as good as a finite one."""
_WIDEST_KNOT = 0.2
"""Of a table's cell. Only the nearest knot is rounded, so its rounding must fade before the next takes over."""


class Kink(NamedTuple):
    kind: str
    """`"norm"`, of which `abs` is one, `"maximum"`, `"minimum"` or `"root"`."""
    operands: tuple[int, ...]
    numbers: tuple[float, ...] = ()
    """A factor for each operand of a norm, or the exponent of a root."""
    widest: float = math.inf
    is_inside: bool = False
    """Whether a routine holds it. It may then be met many times, so it has no dual."""

    @property
    def n_duals(self) -> int:
        return {"norm": len(self.operands), "root": 0}.get(self.kind, 1)

    def narrowed(self, width: Any) -> Any:
        return width if self.widest == math.inf else ca.fmin(width, self.widest)

    def argument(self, slots: Sequence[Any]) -> Any:
        """The column that is zero on the kink."""
        operands = column(slots[operand] for operand in self.operands)
        if self.kind == "norm":
            return operands * ca.DM(self.numbers)
        return operands if self.kind == "root" else operands[0] - operands[1]


def _find(tape: Tape, varying: Container[int] | None) -> dict[int, "Kink | Kinked"]:
    """By slot, the kinks through which a slope passes from the first input to the output, and routines with some."""
    instructions = tape.instructions
    varies: list[bool] = []
    for instruction in instructions:
        is_variable = instruction[:2] == ("input", 0) and (varying is None or instruction[2] in varying)
        varies.append(is_variable or any(varies[slot] for slot in _sloped(instruction)))
    # A valve's `sign(t) * sqrt(abs(t))` would jump if its `abs` were rounded.
    signed = {instruction[-1] for instruction in instructions if instruction[0] in ("sign", "copysign")}

    found: dict[int, Kink | Kinked] = {}
    is_read = set(tape.outputs[0].tolist())
    for slot in reversed(range(len(instructions))):
        if slot in is_read and varies[slot]:
            (name, *operands), kink = instructions[slot], _as_kink(instructions, slot)
            is_read.update(kink.operands if kink else _sloped(instructions[slot]))
            if kink and not (name == "abs" and kink.operands[0] in signed):
                found[slot] = kink
            elif isinstance(name, Loop | Root):
                inside = {*range(name.n_results), *(place for place, operand in enumerate(operands) if varies[operand])}
                if (inner := Kinked(name.residual if isinstance(name, Root) else name.body, inside)).kinks:
                    found[slot] = inner
    return dict(sorted(found.items()))


def _sloped(instruction: tuple[Any, ...]) -> Sequence[int]:
    name, *operands = instruction
    if name in ("input", "constant") or name in _STEPS or isinstance(name, Search | Lookup):
        return ()
    return {"when": operands[1:], "copysign": operands[:1]}.get(name, operands)


def _as_kink(instructions: Sequence[tuple[Any, ...]], slot: int) -> Kink | None:
    name, *operands = instructions[slot]
    if name == 0 and instructions[operands[0]][0] == KNOT:
        return Kink("norm", instructions[operands[0]][1:], (1.0,), _WIDEST_KNOT)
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
    """A function of `(z, params)`, and the ways to read its kinks. Of `z`, only the `varying` entries may count."""

    def __init__(self, tape: Tape, varying: Container[int] | None = None) -> None:
        self.tape, self._found = tape, _find(tape, varying)
        self.kinks: list[Kink] = []
        for each in self._found.values():
            self.kinks += [each] if isinstance(each, Kink) else [kink._replace(is_inside=True) for kink in each.kinks]
        self.n_duals = sum(kink.n_duals for kink in self.kinks if not kink.is_inside)

    def sharp(self, z: Any, params: Any, slack: Any = None, special: Special | None = None) -> tuple[Any, list[Any]]:
        """The values as written, and each kink's argument. A root's may be below zero by its `slack`."""

        def read(kink: Kink, operands: list[Any], t: Any, own_slack: Any) -> Any:
            if kink.kind == "root" and kink.is_inside and slack is not None:  # Newton's method needs a finite slope
                return t * (ca.fabs(t) + 1e-8 * own_slack + ca.sqrt(-(t < -own_slack))) ** (kink.numbers[0] - 1)
            if kink.kind == "root":
                return ca.if_else(slack is not None and (t < 0) * (-own_slack <= t), 0, t) ** kink.numbers[0]
            if kink.kind == "norm":
                return ca.fabs(t) if t.numel() == 1 else root(ca.sumsqr(t))
            return (ca.fmax if kink.kind == "maximum" else ca.fmin)(*operands)

        settings = [column([] if slack is None else [slack[index]]) for index in range(len(self.kinks))]
        return self._read([z, params], read, settings, special or {})

    def rounded(
        self, z: Any, params: Any, width: Any, is_strict: Any, scales: Any, duals: Any
    ) -> tuple[Any, list[Any]]:
        """The same, with each kink rounded over `width` times its scale. `duals` shape only the curvature."""

        def read(kink: Kink, operands: list[Any], t: Any, setting: Any) -> Any:
            if kink.kind == "root":
                (margin, is_strict), (exponent,) = setting.elements(), kink.numbers
                size = ca.fabs(t) + margin + ca.sqrt(-is_strict * (t < -margin))
                return t / ca.sqrt(size) if exponent == 0.5 else t * size ** (exponent - 1)
            own_width, t = setting[0], t if kink.kind == "norm" else _near(t, setting[0])
            dual = ca.SX.zeros(t.numel()) if kink.is_inside else setting[1:]
            length, slope, curvature = _rounded_norm(t, own_width, dual)
            change = t - frozen(t)
            bend = ca.bilin(frozen(curvature), change, change) / 2
            if kink.kind == "norm":  # a routine's tape forgets what is frozen, so there the plain form serves
                return length if kink.is_inside else frozen(length) + ca.dot(frozen(slope), change) + bend
            # max(a, b) = (a + b + |a - b|) / 2, written so that either may be infinite.
            side, sharp = (1, ca.fmax) if kink.kind == "maximum" else (-1, ca.fmin)
            if kink.is_inside:
                size, chosen = ca.if_else(t < 0, -t, t), ca.if_else(t < 0, *operands[::-side])
                return chosen + side * own_width**2 / (length + size) / 2
            value = sharp(*operands) + side * own_width**2 / (length + ca.fabs(t)) / 2
            shares = frozen(ca.vertcat(1 + side * slope, 1 - side * slope) / 2)
            return frozen(value) + ca.dot(shares, column(operands) - frozen(column(operands))) + side * bend / 2

        settings = [
            column([width**2 * scale, is_strict] if kink.kind == "root" else [kink.narrowed(width * scale), dual])
            for kink, scale, dual in zip(self.kinks, scales.elements(), self.split(duals), strict=True)
        ]
        return self._read([z, params], read, settings, {})

    def next_duals(self, before: list[Any], after: list[Any], widths: Any, duals: Any, step: Any) -> Any:
        """The slopes that the last Newton step predicted, from the arguments before and after it."""
        moved = []
        for index, dual in enumerate(self.split(duals)):
            if dual.numel():
                width = self.kinks[index].narrowed(widths[index])
                start, end = (_near(arguments[index], width) for arguments in (before, after))
                _, slope, curvature = _rounded_norm(start, width, dual)
                dual = ca.if_else(ca.sumsqr(dual) == 0, slope, dual)
                predicted = dual + step * (slope - dual) + curvature @ (end - start)
                moved.append(predicted / ca.fmax(1, ca.norm_2(predicted)))
        return column(moved)

    def split(self, duals: Any) -> list[Any]:
        entries = iter(duals.elements())
        return [column(next(entries) for _ in range(kink.n_duals * (not kink.is_inside))) for kink in self.kinks]

    def _read(
        self, inputs: list[Any], read: Callable[..., Any], settings: list[Any], others: Special, is_inside: bool = False
    ) -> tuple[Any, list[Any]]:
        """`read` gets each kink's column of `settings`. A routine is made anew, with those as further arguments."""
        arguments: list[Any] = []

        def own(kink: Kink, slots: list[Any]) -> Any:
            arguments.append(kink.argument(slots))
            operands = [slots[slot] for slot in kink.operands]
            return read(kink._replace(is_inside=is_inside), operands, arguments[-1], settings[len(arguments) - 1])

        def within(inner: Kinked, instruction: tuple[Any, ...], slots: list[Any]) -> list[Any]:
            routine, given = instruction[0], column(slots[slot] for slot in instruction[1:])
            outer = settings[len(arguments) :][: len(inner.kinks)]
            at, fresh = ca.SX.sym("a", given.numel()), [ca.SX.sym("s", setting.numel()) for setting in outer]
            body = to_tape([column([at, *fresh])], [inner._read([at], read, fresh, {}, True)[0]], vectors=1)
            is_root = isinstance(routine, Root)
            results = call(
                root_finder(body, at.numel() + column(fresh).numel(), routine.label)
                if is_root
                else Loop(body, routine.count),
                given,
                *outer,
            )
            # The scales are found at the root, or in the loop's first pass.
            seen = column([results, part(given, slice(results.numel(), None))]) if is_root else given
            arguments.extend(inner._read([seen], read, outer, {}, True)[1])
            return results.elements()

        specials = {
            slot: partial(own, each) if isinstance(each, Kink) else partial(within, each, self.tape.instructions[slot])
            for slot, each in self._found.items()
        }
        return from_tape(self.tape, *inputs, special={**others, **specials}), arguments


def _near(t: Any, width: Any) -> Any:
    return ca.fmin(ca.fmax(t, -_FAR * width), _FAR * width)


def _rounded_norm(t: Any, width: Any, dual: Any) -> tuple[Any, Any, Any]:
    """`√(|t|² + width²)`, its slope, and a curvature that stays useful after a step across the kink."""
    length = ca.sqrt(ca.sumsqr(t) + width**2)
    slope = t / length
    dual = ca.if_else(ca.sumsqr(dual) == 0, slope, dual)
    return length, slope, (ca.SX.eye(t.numel()) - (dual @ slope.T + slope @ dual.T) / 2) / length
