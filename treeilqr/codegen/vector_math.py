"""Elementary functions on vectors, where the C library would take the lanes one at a time.

Each is a Taylor series after a reduction of the range, in doubles, and is right to about two units in the last place.
A lane outside its range goes to the C library after all.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from treeilqr.codegen.ir import Code
from treeilqr.codegen.values import Value

_INSTRUCTIONS = {"fabs", "sqrt", "copysign", "floor", "ceil", "trunc", "rint"}
# In parts so short that their multiples are exact.
_HALF_PI = 1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21
_LOG_TWO = 0.6931471803691238, 1.9082149292705877e-10


def _series(x: Value, coefficients: Sequence[float]) -> Value:
    """The odd and the even terms apart, which halves the wait."""
    square = x * x
    halves = []
    for part in (coefficients[::2], coefficients[1::2]):
        halves.append(x.code.value(part[-1], x.type))
        for coefficient in part[-2::-1]:
            halves[-1] = halves[-1] * square + coefficient
    return halves[0] + x * halves[1]


def _reduced(x: Value, period: Sequence[float]) -> tuple[Value, Value]:
    count = x.code.math("rint", x * (1 / sum(period)))
    for part in period:
        x = x - count * part
    return count, x


def _sin_cos(x: Value) -> list[Value]:
    code, (quarters, rest) = x.code, _reduced(x, _HALF_PI)
    square, terms = rest * rest, [(-1) ** (k // 2) / math.factorial(k) for k in range(18)]
    sin, cos = rest + rest * square * _series(square, terms[3::2]), 1 + square * _series(square, terms[2::2])
    quarter = quarters - 4 * code.math("floor", quarters * 0.25)
    is_odd = abs(quarter - 2).equals(1)
    sin, cos = code.select(is_odd, cos, sin), code.select(is_odd, sin, cos)
    return [code.select(quarter > 1, -sin, sin), code.select(abs(quarter - 1.5) < 1, -cos, cos)]


def _exponential(x: Value) -> tuple[Value, Value]:
    """`2^k` and `e`, such that `exp x = 2^k (1 + e)`."""
    count, rest = _reduced(x, _LOG_TWO)
    power = ((count + (2.0**52 + 1023)).cast("int64", "reinterpret") << 52).cast("float64", "reinterpret")
    return power, rest + rest * rest * _series(rest, [1 / math.factorial(k) for k in range(2, 14)])


def _exp(x: Value) -> list[Value]:
    power, excess = _exponential(x)
    return [power + power * excess]


def _tanh(x: Value) -> list[Value]:
    power, excess = _exponential(2 * x.code.smaller(abs(x), 20))
    less_one = power * excess + (power - 1)
    return [x.code.math("copysign", less_one / (less_one + 2), x)]


def _log(x: Value) -> list[Value]:
    """With `x = 2^e m` and `m` within a factor √2 of 1, `log m = 2 atanh((m - 1) / (m + 1))`."""
    bits = x.cast("int64", "reinterpret")
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52
    mantissa = (bits - (exponent << 52)).cast("float64", "reinterpret")
    ratio = (mantissa - 1) / (mantissa + 1)
    series = _series(ratio * ratio, [2 / (2 * k + 1) for k in range(10)])
    return [exponent.cast("int32").cast("float64") * math.log(2) + ratio * series]


class _Routine(NamedTuple):
    names: tuple[str, ...]
    """Of its results, in the C library."""
    compute: Callable[[Value], list[Value]] | None = None
    lowest: float = -math.inf
    highest: float = math.inf


_ROUTINES = (
    _Routine(("sin", "cos"), _sin_cos, -1e5, 1e5),
    _Routine(("exp",), _exp, -700, 700),
    _Routine(("tanh",), _tanh),
    _Routine(("log",), _log, 1e-300),
)


def apply(code: Code, name: str, *arguments: Value) -> dict[str, Value]:
    """The function `name` of C's `math.h`, and by their names any others that come with it."""
    values = code.matched(*arguments)
    kind = values[0].type
    if kind.lanes == 1 or name in _INSTRUCTIONS:
        return {name: code.math(name, *values)}
    routine = next((routine for routine in _ROUTINES if name in routine.names), _Routine((name,)))
    label = f"vector_{routine.names[0]}"
    if label not in code.module.functions:  # a call keeps a long tape short
        _write(code.module.function(label, kind.address), routine, len(values))
    memory = code.once("operands", lambda: code.array(kind, 2))
    for place, value in enumerate(values):
        memory[place] = value
    code.call(label, memory)
    return {own: memory[place] for place, own in enumerate(routine.names)}


def _write(code: Code, routine: _Routine, n_arguments: int) -> None:
    """A function that replaces its arguments in memory by its results."""
    memory, lanes = code.arguments[0], code.lanes
    given = code.array(memory.type, n_arguments)
    vectors = [memory[place] for place in range(n_arguments)]
    if routine.compute:
        for place, result in enumerate(routine.compute(vectors[0].cast("float64"))):
            memory[place] = result.cast(code.real.element)
        with code.when(~_is_outside(routine, vectors[0]).any()):
            code.leave()
    for place, vector in enumerate(vectors):
        given[place] = vector
    for lane in code.range(0, lanes):
        scalars = [given.of(code.real)[lane + place * lanes] for place in range(n_arguments)]
        with code.when(_is_outside(routine, scalars[0]) | (routine.compute is None)):
            for place, name in enumerate(routine.names):
                memory.of(code.real)[lane + place * lanes] = code.math(name, *scalars)


def _is_outside(routine: _Routine, x: Value) -> Value:
    return ~((x > routine.lowest) & (x < routine.highest))
