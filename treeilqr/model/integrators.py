"""Turn rates of change into the dynamics of one step."""

import numbers
from collections.abc import Callable
from typing import Any

import casadi as ca

from treeilqr import checks
from treeilqr.model.loops import repeated, shared
from treeilqr.model.symbols import Symbols, entries, traced

Function = Callable[[Any, Any, Any], Any]
Step = float | Callable[[Any], Any]


def euler(rates: Function, dt: Step, steps: int = 1) -> Function:
    """`dynamics` that follow `rates(x, u, p)` for `dt`, in `steps` forward Euler steps.

    `dt` may be a function of `p`, for a grid that varies from edge to edge.
    """
    return _integrator(rates, dt, steps, lambda slope, x, h: x + h * slope(x), 1)


def rk4(rates: Function, dt: Step, steps: int = 1) -> Function:
    """Like `euler`, with the classic fourth-order Runge-Kutta rule."""

    def advance(slope: Callable[[Any], Any], x: Any, h: Any) -> Any:
        k1 = slope(x)
        k2 = slope(x + h / 2 * k1)
        k3 = slope(x + h / 2 * k2)
        k4 = slope(x + h * k3)
        return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)

    return _integrator(rates, dt, steps, advance, 4)


def check_rates(rates: Any, dt: Any, steps: Any) -> int:
    if not callable(rates):
        raise TypeError(f"rates must be a function of (x, u, p), got {rates!r:.80}")
    if not callable(dt) and not (isinstance(dt, numbers.Real) and 0 < float(dt) < float("inf")):
        raise ValueError(f"dt must be a positive number or a function of p, got {dt!r:.80}")
    return checks.count("steps", steps)


def _integrator(rates: Function, dt: Step, steps: int, advance: Callable[..., Any], n_slopes: int) -> Function:
    steps = check_rates(rates, dt, steps)

    def dynamics(x: Any, u: Any, p: Any) -> Any:
        def slope(at: Any) -> Any:
            return _like(at, rates(at, u, p))

        x, h = checks.real_array("x", x) if isinstance(x, list | tuple) else x, (dt(p) if callable(dt) else dt) / steps
        one_slope = shared(slope, x) if steps * n_slopes > 1 else slope
        return repeated(lambda at: advance(one_slope, at, h), x, steps)

    dynamics.__name__ = getattr(rates, "__name__", "<lambda>")
    return dynamics


def _like(x: Any, rates: Any) -> Any:
    """`rates`, which may be a list or a column, as the same kind of vector as `x`."""
    if isinstance(x, Symbols):
        rates = traced(entries(rates))
    elif hasattr(x, "__array_namespace__"):
        rates = x.__array_namespace__().asarray(rates)
    else:  # CasADi's
        return ca.vertcat(*rates) if isinstance(rates, list | tuple) else rates
    if rates.size != x.size:
        raise ValueError(f"rates must return nx = {x.size} numbers, got shape {rates.shape}")
    return rates.reshape(x.shape)
