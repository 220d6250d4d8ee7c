"""Scalars while a program is written. Each is a double: a count, too, and a truth as 0 or 1."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

from treeilqr_cupy.staging.code import Code


def spelled(code: Code, number: Any) -> str:
    return str(number) if isinstance(number, Number) else f"{code.table([number])}[0]"


def computed(code: Code, template: str, *operands: Any) -> "Number":
    return Number(code, code.assign(template.format(*(spelled(code, operand) for operand in operands))))


def _operator(template: str) -> Callable[..., Any]:
    return lambda self, *other: computed(self.code, template, self, *other)


class Number:
    def __init__(self, code: Code, place: str) -> None:
        self.code, self._place = code, place

    __add__ = __radd__ = _operator("{} + {}")
    __mul__ = __rmul__ = _operator("{} * {}")
    __and__ = __rand__ = _operator("{} && {}")
    __or__ = __ror__ = _operator("{} || {}")
    __sub__, __rsub__, __truediv__, __rtruediv__ = map(_operator, ("{} - {}", "{1} - {0}", "{} / {}", "{1} / {0}"))
    __lt__, __le__, __gt__, __ge__ = map(_operator, ("{} < {}", "{} <= {}", "{} > {}", "{} >= {}"))
    __eq__, __ne__, __neg__, __pow__ = map(_operator, ("{} == {}", "{} != {}", "-{}", "pow({}, {})"))

    def __bool__(self) -> bool:
        raise TypeError("this number is known only on the device: branch with `cond` or `scalars.where`")

    def __str__(self) -> str:
        return self._place


@dataclass(frozen=True)
class Row:
    """Numbers side by side. A kernel gets their address."""

    code: Code
    address: str
    size: int

    @classmethod
    def of(cls, number: Number) -> "Row":
        return cls(number.code, f"(&{number})", 1)

    def __iter__(self) -> Iterator[Number]:
        return (self[index] for index in range(self.size))

    def __getitem__(self, index: int | Number) -> Number:
        return Number(self.code, f"{self.address}[(int){index}]")

    def __str__(self) -> str:
        return self.address


class Candidate(Number):
    """One of the steps of `first_accepted`. It knows the others, so that a kernel can try them all at once."""

    def __init__(self, steps: Row, index: Number) -> None:
        super().__init__(steps.code, str(steps[index]))
        self.steps, self.index = steps, index


def scalars(code: Code) -> SimpleNamespace:
    """A `Backend.scalars` that treats NaN as Python's `max` and `min` do."""
    templates = {
        "where": "{} ? {} : {}",
        "maximum": "{1} > {0} ? {1} : {0}",
        "minimum": "{1} < {0} ? {1} : {0}",
        "sqrt": "sqrt({})",
        "isfinite": "{} * 0 == 0",
        "logical_not": "!{}",
    }
    return SimpleNamespace(**{name: partial(computed, code, template) for name, template in templates.items()})
