"""A problem's functions and sizes, as the user gave them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from treeilqr import checks


@dataclass(frozen=True)
class Soft:
    """What `soft` returns."""

    content: Any
    penalty: np.ndarray


def soft(constraint: Any, penalty: Any) -> Soft:
    """Let an inequality or a bound be violated, at a cost of `penalty` per unit times the node's weight.

    Args:
        constraint: a function, a dict of them, a pair `(lower, upper)`, or one side of such a pair.
        penalty: a positive number, or one per entry. An infinite entry stays hard.
    """
    prices = checks.real_array("penalty", penalty).copy()
    if not (prices > 0).all():
        raise ValueError(f"penalty must be positive, got {penalty!r:.80}")
    if isinstance(constraint, Soft):
        raise TypeError("soft was given something that is soft already: wrap it once")
    return Soft(constraint, prices)


class Kind(NamedTuple):
    """Where the constraints of one keyword hold."""

    takes_input: bool
    at_inner_nodes: bool
    at_leaves: bool
    is_equality: bool


KINDS = {
    "constraints": Kind(True, True, False, False),
    "equalities": Kind(True, True, False, True),
    "state_constraints": Kind(False, True, True, False),
    "terminal_constraints": Kind(False, False, True, False),
    "terminal_equalities": Kind(False, False, True, True),
}


class Constraint(NamedTuple):
    name: str
    """The key in the user's dict, or else the keyword."""
    keyword: str
    function: Callable[..., Any]
    penalty: np.ndarray

    @property
    def label(self) -> str:
        return self.keyword if self.name == self.keyword else f"{self.keyword}[{self.name!r}]"


def read_constraints(keyword: str, given: Any, name: str = "", penalty: Any = math.inf) -> list[Constraint]:
    """A function or a dict of named functions, any of which may be soft."""
    if given is None and not name:
        return []
    if isinstance(given, Soft):
        if KINDS[keyword].is_equality:
            raise ValueError(f"{keyword} cannot be soft. Give g <= 0 and -g <= 0 as soft inequalities.")
        return read_constraints(keyword, given.content, name, given.penalty)
    if isinstance(given, Mapping) and not name:
        return [one for key in given for one in read_constraints(keyword, given[key], str(key), penalty)]
    if not callable(given):
        raise TypeError(f"{keyword} must be a function or a dict of named functions, got {given!r:.80}")
    return [Constraint(name or keyword, keyword, given, np.asarray(penalty))]


class Bounds(NamedTuple):
    lower: Any
    upper: Any
    lower_penalty: Any = None
    """`None` where the user did not say."""
    upper_penalty: Any = None

    def hard(self) -> tuple[np.ndarray, np.ndarray]:
        """`(lower, upper)` without the soft entries."""
        lower = np.where(np.isinf(self.lower_penalty), self.lower, -math.inf)
        return lower, np.where(np.isinf(self.upper_penalty), self.upper, math.inf)


def split_bounds(name: str, given: Any) -> Bounds:
    """Take apart `(lower, upper)`, where the pair or either side may be soft, and a side may be `None`."""
    penalty = None
    if isinstance(given, Soft):
        given, penalty = given.content, given.penalty
    sides = [
        (side.content, side.penalty) if isinstance(side, Soft) else (side, penalty)
        for side in checks.pair(name, given, "(lower, upper)")
    ]
    (lower, lower_penalty), (upper, upper_penalty) = sides
    lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
    return Bounds(lower, upper, lower_penalty, upper_penalty)


class Params:
    """The `p` of a model: one node's parameters, by name."""

    def __init__(self, shapes: Mapping[str, tuple[int, ...]], flat: Any) -> None:
        self._flat = flat
        self._values = {}
        start = 0
        for name, shape in shapes.items():
            end = start + math.prod(shape)
            self._values[name] = flat[start:end].reshape(shape) if shape else flat[start]
            start = end

    def __getattr__(self, name: str) -> Any:
        values = self.__dict__.get("_values", {})
        if name not in values:
            declared = ", ".join(values) or "nothing"
            raise AttributeError(f"unknown parameter {name!r}: params declares {declared}. Add it there.")
        value = values[name]
        return value.copy() if isinstance(value, np.ndarray) else value  # a model may write to it

    def __getitem__(self, name: str) -> Any:
        return self.__getattr__(name)

    def _mapped(self, convert: Callable[[Any], Any]) -> "Params":
        converted = Params({}, self._flat)
        converted._values = {name: convert(value) for name, value in self._values.items()}
        return converted


@dataclass(frozen=True, eq=False)
class Definition:
    dynamics: Callable[..., Any]
    stage_cost: Callable[..., Any]
    terminal_cost: Callable[..., Any] | None
    rate_cost: Callable[..., Any] | None
    constraints: list[Constraint]
    rate_bounds: Bounds | None
    param_shapes: dict[str, tuple[int, ...]]
    x_scale: np.ndarray
    u_scale: np.ndarray

    @property
    def has_rates(self) -> bool:
        return self.rate_cost is not None or self.rate_bounds is not None
