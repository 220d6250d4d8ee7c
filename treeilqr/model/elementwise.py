"""NumPy's elementwise functions, by name, on CasADi scalars."""

import math
import operator
from collections.abc import Callable
from typing import Any

import casadi as ca


def root(square: Any) -> Any:
    """The square root of a sum of squares. At zero it has slope 0, where `sqrt` would give NaN."""
    return ca.if_else(square == 0, 0, ca.sqrt(square + (square == 0)))


def _truncate(a: Any) -> Any:
    return ca.if_else(a < 0, ca.ceil(a), ca.floor(a))


def _round_to_even(a: Any) -> Any:
    nearest = ca.floor(a + 0.5)
    is_tie = nearest - a == 0.5
    return ca.if_else(is_tie, 2 * ca.floor(nearest / 2), nearest)


def _log_add_exp(a: Any, b: Any) -> Any:
    # Each branch is smooth at a == b, so that the second derivative is right there too.
    larger, smaller = ca.if_else(a < b, b, a), ca.if_else(a < b, a, b)
    return larger + ca.log1p(ca.exp(smaller - larger))


_SAME_NAME = ("sqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "tan", "sinh", "cosh", "tanh")
_SAME_NAME_TOO = ("sign", "copysign", "floor", "ceil", "fmod", "fmin", "fmax", "fabs", "erf")

ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(ca, name) for name in _SAME_NAME + _SAME_NAME_TOO},
    **{f"arc{name}": getattr(ca, f"a{name}") for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "power": operator.pow,
    "float_power": operator.pow,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "cbrt": lambda a: ca.sign(a) * ca.fabs(a) ** (1 / 3),
    "hypot": lambda a, b: root(a * a + b * b),
    "exp2": lambda a: ca.exp(math.log(2) * a),
    "log2": lambda a: ca.log(a) / math.log(2),
    "log10": lambda a: ca.log(a) / math.log(10),
    "logaddexp": _log_add_exp,
    "expit": lambda a: (1 + ca.tanh(a / 2)) / 2,
    "deg2rad": lambda a: a * (math.pi / 180),
    "radians": lambda a: a * (math.pi / 180),
    "rad2deg": lambda a: a * (180 / math.pi),
    "degrees": lambda a: a * (180 / math.pi),
    "absolute": ca.fabs,
    "minimum": ca.fmin,
    "maximum": ca.fmax,
    "clip": lambda a, lower, upper: ca.fmin(ca.fmax(a, lower), upper),
    "heaviside": lambda a, at_zero: ca.if_else(a == 0, at_zero, a > 0),
    "trunc": _truncate,
    "rint": _round_to_even,
    "floor_divide": lambda a, b: ca.floor(a / b),
    "remainder": lambda a, b: a - b * ca.floor(a / b),
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
    "logical_and": ca.logic_and,
    "bitwise_and": ca.logic_and,
    "logical_or": ca.logic_or,
    "bitwise_or": ca.logic_or,
    "logical_not": ca.logic_not,
    "invert": ca.logic_not,
}
