"""Scales are found at the guess, which can mislead. So a doubtful verdict is tried again in scales that suit better."""

from collections.abc import Callable
from typing import Any

import numpy as np

from treeilqr.backend import Backend
from treeilqr.backend.kernels import Array
from treeilqr.border.answer import Answer
from treeilqr.border.records import Entry, Request, WarmStart
from treeilqr.status import Status

MOST_TRIES = 3
UNSUITED_DECADES = 1
_LEAST_COST_SIZE, _MOST_REACH = 1e-3, 100.0
"""In scaled units."""


def is_doubted(request: Request, answer: Answer) -> Any:
    """Per member, whether the scales may have led to a wrong verdict. A compiled function has no second try."""
    result, backend = answer.result, answer.origin.backend
    if not answer.origin.options.adaptive or backend.is_traced(result.code):
        return False
    figures = result.code, result.cost_size, result.reach
    code, cost_size, reach = map(backend.to_numpy, figures) if result.x.ndim > 2 else figures
    return raises_doubt(code, cost_size, reach, request.warm.scales is None)


def raises_doubt(code: Any, cost_size: Any, reach: Any, has_new_scales: Any) -> Any:
    # A warm start that rests at its goal has no cost to speak of, and its scales have proved themselves.
    is_dwarfed = (cost_size < _LEAST_COST_SIZE) & has_new_scales
    return (code > int(Status.TIME_LIMIT)) | ((code == int(Status.CONVERGED)) & is_dwarfed) | is_far(code, reach)


def is_far(code: Any, reach: Any) -> Any:
    """Whether a plan has converged so far from its guess that the scales may not suit it."""
    return (code == int(Status.CONVERGED)) & (reach > _MOST_REACH)


def review(
    request: Request,
    first: Answer,
    enter: Callable[[Request], tuple[Entry, Array]],
    solve: Callable[[Entry, Array], Answer],
) -> Answer:
    """The answer to believe. All the tries share `max_iterations`."""
    options, best, last = first.origin.options, first, first
    for _ in range(MOST_TRIES):
        if not is_doubted(request, last) or last.result.iterations >= options.max_iterations:
            break
        used = last.on_host(last.outcome.scales)
        for guess in _guesses(request, last):
            request = request._replace(warm=WarmStart(*guess))
            entry, scales = enter(request)
            if np.abs(np.log10(scales / used)).max() > UNSUITED_DECADES:
                break
        else:
            break
        new = solve(entry._replace(spent=float(last.result.iterations)), scales)
        last = new._replace(history=[*last.history, *new.history])
        if overrules(Backend.scalars, last.result, best.result, options.tol):
            best = last
        elif best.result.code == Status.CONVERGED:
            break
    return best if best is last else best.with_result(iterations=last.result.iterations)._replace(history=last.history)


def _guesses(request: Request, last: Answer) -> list[tuple[Array, ...]]:
    """The guess, if its scales were kept from another solve; and then the plan that was reached."""
    if not np.isfinite(request.x0).all():
        return []
    has_plan = last.result.code != Status.NOT_FINITE
    return [request.warm[:2]] * (request.warm.scales is not None) + [_without_noise(last)] * has_plan


def _without_noise(answer: Answer) -> tuple[Array, Array]:
    """The plan, with zeros where only rounding errors are left. Those would pass for sizes."""
    (x, u, *_), scales, eps = answer.warm_start(), answer.scales(), np.finfo(answer.origin.backend.dtype).eps
    return np.where(np.abs(x) < eps * scales.x, 0, x), np.where(np.abs(u) < eps * scales.u, 0, u)


def overrules(s: Any, new: Any, old: Any, tol: float) -> Any:
    """Whether a later try's result replaces an earlier one. `s` is a `Backend.scalars`."""
    is_converged = new.code == int(Status.CONVERGED)
    # A try that is cut short can vouch for neither plan.
    is_cut_short = (new.code == int(Status.MAX_ITERATIONS)) | (new.code == int(Status.TIME_LIMIT))
    is_cheaper = (is_converged | (new.violation <= tol)) & (new.cost < old.cost - tol * s.maximum(old.cost, -old.cost))
    after_failure = is_converged | (old.code != int(Status.INFEASIBLE))
    return s.where(old.code == int(Status.CONVERGED), is_cut_short | is_cheaper, after_failure)
