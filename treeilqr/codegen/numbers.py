"""The driver's scalars while its loop is written. To the driver each is a double: a truth, too, as 0 or 1."""

import math
import operator
from collections.abc import Callable
from typing import Any

from treeilqr.codegen.ir import Code
from treeilqr.codegen.values import BOOL, DOUBLE, Pointer, Value


def _arithmetic(operation: Callable[[Value, Value], Value], is_swapped: bool = False) -> Any:
    def method(self: "Number", other: Any) -> "Number":
        a, b = map(self.scalars.double, (other, self) if is_swapped else (self, other))
        return Number(self.scalars, operation(a, b))

    return method


def _logic(operation: Callable[[Value, Value], Value]) -> Any:
    return lambda self, other: Number(self.scalars, operation(*map(self.scalars.truth, (self, other))))


class Number:
    def __init__(self, scalars: "Scalars", value: Value) -> None:
        self.scalars, self.value = scalars, value

    __add__ = __radd__ = _arithmetic(operator.add)
    __mul__ = __rmul__ = _arithmetic(operator.mul)
    __sub__, __rsub__ = _arithmetic(operator.sub), _arithmetic(operator.sub, is_swapped=True)
    __truediv__, __rtruediv__ = _arithmetic(operator.truediv), _arithmetic(operator.truediv, is_swapped=True)
    __pow__ = _arithmetic(lambda a, b: a.code.math("pow", a, b))
    __lt__, __le__, __gt__, __ge__ = map(_arithmetic, (operator.lt, operator.le, operator.gt, operator.ge))
    __eq__, __ne__ = _arithmetic(Value.equals), _arithmetic(Value.differs)
    __and__ = __rand__ = _logic(operator.and_)
    __or__ = __ror__ = _logic(operator.or_)

    def __neg__(self) -> "Number":
        return Number(self.scalars, -self.scalars.double(self))

    def __bool__(self) -> bool:
        raise TypeError("the driver must decide with backend.cond or backend.scalars, not with Python's `if`")


class Scalars:
    """A `Backend.scalars` that treats NaN as Python's `max` and `min` do.

    Constants are read from memory. So the text holds no size or option, and one compiled loop serves many solvers.
    """

    def __init__(self, code: Code, memory: Pointer) -> None:
        self._code, self._memory = code, memory
        self.constants: list[float] = []
        """What that memory must hold."""

    def table(self, *numbers: float) -> Pointer:
        self.constants += map(float, numbers)
        return self._memory + (len(self.constants) - len(numbers))

    def double(self, number: Any) -> Value:
        if isinstance(number, Number):
            return number.value.cast("float64")
        return self._code.value(float(number), DOUBLE) if number in (0, 1, math.inf) else self.table(number).value

    def truth(self, number: Any) -> Value:
        if not isinstance(number, Number):
            return self._code.value(bool(number), BOOL)
        return number.value if number.value.type == BOOL else number.value.differs(0)

    def where(self, condition: Any, a: Any, b: Any) -> Number:
        return Number(self, self._code.select(self.truth(condition), self.double(a), self.double(b)))

    def maximum(self, a: Any, b: Any) -> Number:
        return Number(self, self._code.larger(self.double(b), self.double(a)))

    def minimum(self, a: Any, b: Any) -> Number:
        return Number(self, self._code.smaller(self.double(b), self.double(a)))

    def sqrt(self, a: Any) -> Number:
        return Number(self, self._code.math("sqrt", self.double(a)))

    def isfinite(self, a: Any) -> Number:
        return Number(self, abs(self.double(a)) < math.inf)

    def logical_not(self, a: Any) -> Number:
        return Number(self, ~self.truth(a))
