"""The constants of the method."""

import dataclasses
import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from treeilqr import checks


class _Default(float):
    """A float64 default that the user left alone, so that float32 may put its own in its place."""


_FLOAT32_DEFAULTS = {"tol": 1e-3, "max_penalty": 1e5, "eigenvalue_floor": 1e-4}


@dataclass(frozen=True, kw_only=True)
class Options:
    """How a `Solver` works and when it stops. docs/method.md explains the symbols.

    In float32, `tol`, `max_penalty` and `eigenvalue_floor` default to 1e-3, 1e5 and 1e-4.
    """

    tol: float = _Default(1e-5)
    """The largest KKT residual and violation of a converged plan, in scaled units."""
    max_iterations: int = 1000
    """0 only evaluates the guess."""
    max_seconds: float | None = None
    """The clock is read between iterations."""
    real_time: bool = False
    """After a `Controller`'s first step, each takes one linearisation as a rule. See docs/closed-loop.md."""
    hessian: str = "auto"
    """`"exact"`, repaired where it is not convex, or `"gauss-newton"`. `"auto"` is exact, but a warm start first
    leaves out the second derivatives of the dynamics wherever the costates are small."""
    verbose: bool = False
    """Print a line per iteration."""
    history: bool = False
    """Keep those lines as `Solution.history`."""

    penalty: float = 100.0
    """The first `ρ`."""
    penalty_growth: float = 30.0
    """`τ`."""
    max_penalty: float = _Default(1e10)
    smoothing: float = 0.003
    """The first `κ` of a cold start. 0 leaves the kink sharp."""
    inner_tol: float = 1.0
    """`ω₀`."""
    inner_tol_exponents: tuple[float, float] = (1.0, 1.0)
    """`αω` and `βω`."""
    feasibility_tol: float = 0.1
    """`η₀`."""
    feasibility_tol_exponents: tuple[float, float] = (0.1, 0.9)
    """`αη` and `βη`."""
    adaptive: bool = True
    """Whether to use the additions to the published method that docs/method.md lists."""

    armijo: float = 1e-4
    """The share of the predicted decrease that a step must deliver."""
    line_search_steps: int = 10
    """How many of the step sizes 1, ½, ¼, ... to try."""
    eigenvalue_floor: float = _Default(1e-8)
    """The smallest eigenvalue of a repaired Hessian block."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "hessian", checks.choice("hessian", self.hessian, ("auto", "exact", "gauss-newton")))
        checks.count("max_iterations", self.max_iterations, minimum=0)
        if not isinstance(self.real_time, bool | np.bool_):
            raise TypeError(f"real_time must be True or False, got {self.real_time!r}")
        if self.real_time and not self.adaptive:
            raise ValueError("real_time=True needs adaptive=True. For the published method, use max_iterations=1.")
        checks.count("line_search_steps", self.line_search_steps)
        for name in ("tol", "penalty", "inner_tol", "feasibility_tol", "eigenvalue_floor"):
            _check_between(name, getattr(self, name), 0)
        _check_between("penalty_growth", self.penalty_growth, 1)
        _check_between("max_penalty", self.max_penalty, self.penalty, or_equal=True)
        _check_between("smoothing", self.smoothing, 0, or_equal=True)
        _check_between("armijo", self.armijo, 0, 0.5)
        if self.max_seconds not in (None, math.inf):
            _check_between("max_seconds", self.max_seconds, 0, or_equal=True)
        for name in ("inner_tol_exponents", "feasibility_tol_exponents"):
            for exponent in checks.pair(name, getattr(self, name), "(alpha, beta)"):
                _check_between(name, exponent, 0)

    @classmethod
    def paper(cls, **changes: Any) -> "Options":
        """The published method, with its formulas corrected. It needs more iterations than the defaults."""
        published: dict[str, Any] = {
            "hessian": "gauss-newton",
            "penalty": 10.0,
            "penalty_growth": 100.0,
            "smoothing": 0.0,
            "adaptive": False,
            "line_search_steps": 20,
        }
        return cls(**(published | changes))


def for_precision(options: Options, dtype: np.dtype) -> Options:
    """`options`, with the defaults that suit `dtype`."""
    if dtype == np.float64:
        return options
    changes: dict[str, Any] = {
        name: value for name, value in _FLOAT32_DEFAULTS.items() if isinstance(getattr(options, name), _Default)
    }
    if "max_penalty" in changes:
        changes["max_penalty"] = max(changes["max_penalty"], options.penalty)
    return dataclasses.replace(options, **changes)


def _check_between(name: str, value: Any, lower: float, upper: float = math.inf, or_equal: bool = False) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not (lower < float(value) < upper or (or_equal and value == lower)):
        limit = "finite" if upper == math.inf else f"below {upper:g}"
        raise ValueError(f"{name} must be {'at least' if or_equal else 'above'} {lower:g} and {limit}, got {value}")
