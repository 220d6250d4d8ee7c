"""The driver's scalars while its loop is written. Each is a double: a count, too, and a truth as 0 or 1."""

import operator
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from treeilqr_numba.llvm.code import Code
from treeilqr_numba.llvm.values import BOOL, DOUBLE, Value


def _binary(operation: Callable[[Value, Value], Value], swap: bool = False) -> Any:
    def method(self: "Number", other: Any) -> "Number":
        pair = self.value, double(self.value.code, other)
        return Number(operation(*(pair[::-1] if swap else pair)))

    return method


class Number:
    def __init__(self, value: Value) -> None:
        self.value = value.cast("double")

    __add__ = __radd__ = _binary(operator.add)
    __mul__ = __rmul__ = _binary(operator.mul)
    __sub__, __rsub__ = _binary(operator.sub), _binary(operator.sub, swap=True)
    __truediv__, __rtruediv__ = _binary(operator.truediv), _binary(operator.truediv, swap=True)
    __pow__ = _binary(lambda a, b: a.code.intrinsic("pow", a, b))
    __and__ = __rand__ = _binary(lambda a, b: a.differs(0) & b.differs(0))
    __or__ = __ror__ = _binary(lambda a, b: a.differs(0) | b.differs(0))
    __lt__, __le__, __gt__, __ge__ = map(_binary, (operator.lt, operator.le, operator.gt, operator.ge))
    __eq__, __ne__ = _binary(Value.equals), _binary(Value.differs)

    def __neg__(self) -> "Number":
        return Number(-self.value)

    def __bool__(self) -> bool:
        raise TypeError("the driver must decide with backend.cond or backend.scalars, not with Python's `if`")


def double(code: Code, number: Any) -> Value:
    return number.value if isinstance(number, Number) else code.value(float(number), DOUBLE)


def truth(code: Code, number: Any) -> Value:
    return number.value.differs(0) if isinstance(number, Number) else code.value(bool(number), BOOL)


def scalars(code: Code) -> SimpleNamespace:
    """A `Backend.scalars` that treats NaN as Python's `max` and `min` do."""

    def lifted(function: Callable[..., Value]) -> Callable[..., Number]:
        return lambda *numbers: Number(function(*(double(code, number) for number in numbers)))

    return SimpleNamespace(
        where=lifted(lambda condition, a, b: code.select(condition.differs(0), a, b)),
        maximum=lifted(lambda a, b: code.larger(b, a)),
        minimum=lifted(lambda a, b: code.smaller(b, a)),
        sqrt=lifted(lambda a: code.intrinsic("sqrt", a)),
        isfinite=lifted(lambda a: abs(a) < float("inf")),
        logical_not=lifted(lambda a: a.equals(0)),
    )
