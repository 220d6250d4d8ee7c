"""A problem's functions and sizes, as the user gave them."""

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from treeilqr import checks

NO_BOUND = 1e19
"""A limit this large is absent, as in IPOPT, whose users write 1e20 for infinity."""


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


def split_bounds(name: str, given: Any, size: int) -> Bounds:
    """Take apart `(lower, upper)`, where the pair or either side may be soft. `None` is no bound."""
    penalty = None
    if isinstance(given, Soft):
        given, penalty = given.content, given.penalty
    if hasattr(given, "lb"):  # SciPy's Bounds
        given = given.lb, given.ub
    sides = [
        (side.content, side.penalty) if isinstance(side, Soft) else (side, penalty)
        for side in checks.pair(name, _side_by_side(name, given, size), "(lower, upper)")
    ]
    (lower, lower_penalty), (upper, upper_penalty) = sides
    return Bounds(_filled(lower, -math.inf), _filled(upper, math.inf), lower_penalty, upper_penalty)


def _filled(side: Any, infinity: float) -> Any:
    if isinstance(side, list | tuple) or (isinstance(side, np.ndarray) and side.dtype == object and side.ndim):
        return [_filled(entry, infinity) for entry in side]
    return infinity if side is None else side


def _side_by_side(name: str, given: Any, size: int) -> Any:
    """SciPy gives a pair for each variable. With two variables, that looks like `(lower, upper)`."""
    if not (isinstance(given, list | tuple | np.ndarray) and getattr(given, "ndim", 2) == 2 and len(given) == size):
        return given
    if not all(isinstance(pair, list | tuple | np.ndarray) and len(pair) == 2 for pair in given):
        return given
    if not all(entry is None or isinstance(entry, numbers.Real) for pair in given for entry in pair):
        return given
    by_variable = [_filled(pair[0], -math.inf) for pair in given], [_filled(pair[1], math.inf) for pair in given]
    if size != 2:
        return by_variable
    by_side = _filled(list(given[0]), -math.inf), _filled(list(given[1]), math.inf)
    if by_side == by_variable or not np.less(*by_variable).all():
        return given
    is_scipys_spelling = isinstance(given, list) and all(isinstance(pair, tuple) for pair in given)
    if is_scipys_spelling and np.greater(*by_side).any():
        return by_variable
    if is_scipys_spelling or (not isinstance(given, tuple) and np.equal(*by_side).any()) or by_side[0] == by_side[1]:
        checks.warn(
            f"{name} is read as (lower, upper) = {tuple(np.array(by_side).tolist())}. If it is a pair for each "
            f"variable, write {tuple(np.array(by_variable).tolist())}. If not, give scipy.optimize.Bounds, or a "
            "tuple of two lists that differ."
        )
    return given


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


def mapped(params: Params, convert: Callable[[Any], Any]) -> Params:
    """Not a method, whose name a parameter might want."""
    converted = Params({}, params._flat)
    converted._values = {name: convert(value) for name, value in params._values.items()}
    return converted


class Samples(NamedTuple):
    """Plain numbers to try the functions on, with a row per trial."""

    x: np.ndarray
    u: np.ndarray
    du: np.ndarray
    params: np.ndarray


def draw_samples(x_bounds: Bounds, u_bounds: Bounds, params: Mapping[str, np.ndarray]) -> Samples:
    """Of several sizes and within the hard bounds. Every other trial has the default parameters."""
    rng, sizes = np.random.default_rng(0), np.array([1, 1, 3, 0.3, 0.01, 10, 100, 1000])[:, None]

    def within(bounds: Bounds) -> np.ndarray:
        lower, upper = (side[len(side) // 2] for side in bounds.hard())
        free, share = (
            sizes * rng.normal(size=(len(sizes), len(lower))),
            rng.uniform(0.02, 0.98, (len(sizes), len(lower))),
        )
        has_lower, has_upper = lower > -NO_BOUND, upper < NO_BOUND
        lower, upper = np.where(has_lower, lower, 0), np.where(has_upper, upper, 0)
        choices = [lower + share * (upper - lower), lower + np.abs(free), upper - np.abs(free)]
        return np.select([has_lower & has_upper, has_lower, has_upper], choices, free)

    x, u = within(x_bounds), within(u_bounds)
    flat = np.tile(np.concatenate([np.empty(0), *(value.ravel() for value in params.values())]), (len(sizes), 1))
    flat[1::2] = np.where(flat[1::2] == 0, 1, flat[1::2]) * rng.uniform(0.5, 1.5, flat[1::2].shape)
    return Samples(x, u, u - np.roll(u, 1, axis=0), flat)


@dataclass(frozen=True, eq=False)
class Definition:
    nx: int
    nu: int
    dynamics: Callable[..., Any]
    stage_cost: Callable[..., Any] | None
    terminal_cost: Callable[..., Any] | None
    rate_cost: Callable[..., Any] | None
    constraints: list[Constraint]
    has_rate_bounds: bool
    param_shapes: dict[str, tuple[int, ...]]
    samples: Samples
    likelihood: Callable[..., Any] | None = None

    @property
    def has_rates(self) -> bool:
        return self.rate_cost is not None or self.has_rate_bounds
