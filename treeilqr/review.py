"""Scales are found at the guess, which can mislead. So a doubtful verdict is tried again in scales that suit better."""

from collections.abc import Callable
from typing import Any

import numpy as np

from treeilqr.backend.kernels import Array
from treeilqr.border.records import Entry, Request, WarmStart
from treeilqr.solution import Solution
from treeilqr.status import Status

_MOST_TRIES = 3
_UNSUITED_DECADES = 1
_LEAST_COST_SIZE, _MOST_REACH = 1e-3, 100.0
"""In scaled units."""


def is_doubted(request: Request, solution: Solution) -> Any:
    """Per member, whether the scales may have led to a wrong verdict. A compiled function has no second try."""
    result, backend = solution._outcome.result, solution._origin.backend
    if not solution._origin.options.adaptive or backend.is_traced(result.code):
        return False
    figures = result.code, result.cost_size, result.reach
    code, cost_size, reach = map(backend.to_numpy, figures) if result.x.ndim > 2 else figures
    # A warm start that rests at its goal has no cost to speak of, and its scales have proved themselves.
    is_dwarfed = (cost_size < _LEAST_COST_SIZE) & (request.warm.scales is None)
    return (code > Status.TIME_LIMIT) | ((code == Status.CONVERGED) & (is_dwarfed | (reach > _MOST_REACH)))


def review(
    request: Request,
    first: Solution,
    enter: Callable[[Request], tuple[Entry, Array]],
    solve: Callable[[Entry, Array], Solution],
) -> Solution:
    """The solution to believe. All the tries share `max_iterations`."""
    options, backend, best, last = first._origin.options, first._origin.backend, first, first
    for _ in range(_MOST_TRIES):
        if not is_doubted(request, last) or last.iterations >= options.max_iterations:
            break
        used = backend.to_numpy(last._outcome.scales)
        for guess in _guesses(request, last):
            request = request._replace(warm=WarmStart(*guess))
            entry, scales = enter(request)
            if np.abs(np.log10(scales / used)).max() > _UNSUITED_DECADES:
                break
        else:
            break
        history, last = last.history, solve(entry._replace(spent=float(last.iterations)), scales)
        last.history[:0] = history
        if _overrules(last, best, options.tol):
            best = last
        elif best.converged:
            break
    if best is last:
        return best
    outcome = best._outcome._replace(result=best._outcome.result._replace(iterations=last.iterations))
    return Solution(outcome, best._origin, best._culprits, last.history)


def _guesses(request: Request, last: Solution) -> list[tuple[Array, ...]]:
    """The guess, if its scales were kept from another solve; and then the plan that was reached."""
    if not np.isfinite(request.x0).all():
        return []
    has_plan = last.status != Status.NOT_FINITE
    return [request.warm[:2]] * (request.warm.scales is not None) + [_without_noise(last)] * has_plan


def _overrules(new: Solution, old: Solution, tol: float) -> bool:
    if not old.converged:
        return bool(new.converged or old.status != Status.INFEASIBLE)
    # A try that is cut short can vouch for neither plan.
    is_cut_short = new.status in (Status.MAX_ITERATIONS, Status.TIME_LIMIT)
    is_cheaper = (new.converged or new.violation <= tol) and new.cost < old.cost - tol * abs(old.cost)
    return bool(is_cut_short or is_cheaper)


def _without_noise(solution: Solution) -> tuple[Array, Array]:
    """The plan, with zeros where only rounding errors are left. Those would pass for sizes."""
    (x, u, *_), scales, eps = solution._warm_start(), solution.scales, np.finfo(solution._origin.backend.dtype).eps
    return np.where(np.abs(x) < eps * scales.x, 0, x), np.where(np.abs(u) < eps * scales.u, 0, u)
