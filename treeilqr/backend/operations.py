"""The operations of a tape. Tracing, the array API and every code generator read these tables."""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
}
"""Operations that Python's operators spell."""

COMPARISONS = {"less": operator.lt, "less_equal": operator.le, "equal": operator.eq, "not_equal": operator.ne}
"""Operations that give 1.0 or 0.0."""


class Elementary(NamedTuple):
    """A function, by its name in each library. An empty name means that the library has none with this meaning."""

    numpy: str
    """Or `scipy.special`: what a model calls."""
    casadi: str
    """It gives the derivatives."""
    c: str
    on_arrays: Callable[..., Any] | None = None
    """`(xp, *arrays)`, unless the array API has it under the operation's own name."""


def _erf(xp: Any, x: Any) -> Any:
    """This series has no cancellation, and beyond 6 the function rounds to 1."""
    x = xp.clip(x, -6.0, 6.0)
    twice_square = 2 * x * x
    series = xp.ones_like(x)
    for odd in range(201, 1, -2):
        series = 1 + series * twice_square / odd
    return 2 / math.sqrt(math.pi) * x * xp.exp(-x * x) * series


_SAME = "sqrt", "hypot", "exp", "expm1", "log", "log1p", "sin", "cos", "tan", "sinh", "cosh", "tanh"

ELEMENTARY = {
    **{name: Elementary(name, name, name) for name in (*_SAME, "copysign", "floor", "ceil")},
    **{f"a{n}": Elementary(f"arc{n}", f"a{n}", f"a{n}") for n in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    "abs": Elementary("absolute", "fabs", "fabs"),
    "pow": Elementary("", "power", "pow"),
    "erf": Elementary("erf", "erf", "erf", _erf),
    "sign": Elementary("sign", "sign", ""),
    "minimum": Elementary("fmin", "fmin", ""),
    "maximum": Elementary("fmax", "fmax", ""),
    "trunc": Elementary("", "", "trunc"),
    "round": Elementary("", "", "rint"),
}
