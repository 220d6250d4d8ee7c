"""NumPy's and SciPy's elementwise functions, by name, on CasADi scalars."""

import math
import operator
from collections.abc import Callable
from typing import Any

import casadi as ca

from treeilqr.backend.operations import ELEMENTARY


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


def _keeping_nan(extreme: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """CasADi's `fmin` and `fmax` ignore a NaN, and NumPy's `minimum` and `maximum` do not."""
    return lambda a, b: extreme(a, b) + ca.sqrt((a <= math.inf) * (b <= math.inf) - 1)


def _less_multiple(a: Any, b: Any, count: Any) -> Any:
    """`a - count * b`, with `b` split in halves so that the product is not rounded."""
    spread = (2**27 + 1) * b
    high = spread - (spread - b)
    return ca.if_else(count == 0, a, a - count * high - count * (b - high))


def _fmod(a: Any, b: Any) -> Any:
    rest = _less_multiple(a, b, _truncate(a / b))
    # The quotient may have been rounded up to a whole number.
    return ca.if_else(rest * a < 0, rest + ca.sign(a * b) * b, rest)


def _remainder(a: Any, b: Any) -> Any:
    rest = _fmod(a, b)
    return ca.if_else(rest * b < 0, rest + b, rest)


def _erfinv(y: Any) -> Any:
    """Halley's method, from a guess that is within 7%."""
    w = -ca.log((1 - y) * (1 + y))
    x = y * ca.exp(ca.log(math.pi / 4 + w * (w + 1) / (w + 5)) / 2)
    for _ in range(3):
        newton = (ca.erf(x) - y) * ca.exp(x * x) * (math.sqrt(math.pi) / 2)
        x = x - newton / (1 + x * newton)
    return x


def _times_log(a: Any, logarithm: Any) -> Any:
    return ca.if_else(a == 0, 0, a * logarithm)


_minimum, _maximum = _keeping_nan(ca.fmin), _keeping_nan(ca.fmax)

_SPECIAL: dict[str, Callable[..., Any]] = {
    "erfc": lambda a: 1 - ca.erf(a),
    "erfinv": _erfinv,
    "erfcinv": lambda a: _erfinv(1 - a),
    "ndtr": lambda a: (1 + ca.erf(a / math.sqrt(2))) / 2,
    "log_ndtr": lambda a: ca.log((1 + ca.erf(a / math.sqrt(2))) / 2),
    "ndtri": lambda a: math.sqrt(2) * _erfinv(2 * a - 1),
    "expit": lambda a: ca.exp(-_log_add_exp(0, -a)),
    "log_expit": lambda a: -_log_add_exp(0, -a),
    "logit": lambda a: ca.log(a / (1 - a)),
    "exp10": lambda a: ca.exp(math.log(10) * a),
    "exprel": lambda a: ca.if_else(a * a < 1e-8, 1 + a / 2 + a * a / 6, ca.expm1(a) / (a + (a * a < 1e-8))),
    "cosm1": lambda a: -2 * ca.sin(a / 2) ** 2,
    "xlogy": lambda a, b: _times_log(a, ca.log(b)),
    "xlog1py": lambda a, b: _times_log(a, ca.log1p(b)),
    "entr": lambda a: -_times_log(a, ca.log(a)),
    "rel_entr": lambda a, b: _times_log(a, ca.log(a / b)),
    "kl_div": lambda a, b: _times_log(a, ca.log(a / b)) - a + b,
    "huber": lambda delta, a: ca.if_else(a * a <= delta * delta, a * a / 2, delta * (ca.sign(a) * a - delta / 2)),
    "pseudo_huber": lambda delta, a: a * a / (ca.sqrt(1 + (a / delta) ** 2) + 1),
}
"""Of `scipy.special`."""

ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **_SPECIAL,
    **{function.numpy: getattr(ca, function.casadi) for function in ELEMENTARY.values() if function.numpy},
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
    "exp2": lambda a: ca.exp(math.log(2) * a),
    "log2": lambda a: ca.log(a) / math.log(2),
    "log10": lambda a: ca.log(a) / math.log(10),
    "logaddexp": _log_add_exp,
    "deg2rad": lambda a: a * (math.pi / 180),
    "radians": lambda a: a * (math.pi / 180),
    "rad2deg": lambda a: a * (180 / math.pi),
    "degrees": lambda a: a * (180 / math.pi),
    "fabs": ca.fabs,
    "minimum": _minimum,
    "maximum": _maximum,
    "clip": lambda a, lower, upper: _minimum(_maximum(a, lower), upper),
    "heaviside": lambda a, at_zero: ca.if_else(a == 0, at_zero, a > 0),
    "trunc": _truncate,
    "rint": _round_to_even,
    "fmod": _fmod,
    "remainder": _remainder,
    "nearest_remainder": lambda a, b: _less_multiple(a, b, _round_to_even(a / b)),
    "floor_divide": lambda a, b: ca.floor((a - _remainder(a, b)) / b + 0.5),
    "isnan": lambda a: ca.logic_not(a <= math.inf),
    "isinf": lambda a: ca.fabs(a) == math.inf,
    "isfinite": lambda a: ca.fabs(a) < math.inf,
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
    "logical_xor": lambda a, b: (a != 0) != (b != 0),
    "logical_not": ca.logic_not,
    "invert": ca.logic_not,
}
