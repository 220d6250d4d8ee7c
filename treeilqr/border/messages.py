"""A sentence or two on how a solve ended: what happened, where, and what to do."""

import numpy as np

from treeilqr.backend import map_nested
from treeilqr.border.answer import Answer
from treeilqr.ilqr.rows import Rows
from treeilqr.status import Status

_LEAST_PULL, _MOST_NAMED = 3e-3, 6


def explained(answer: Answer) -> str:
    outcome, scales, culprit = map_nested(answer.on_host, answer.result), answer.scales().rows, "".join(answer.culprits)
    rows, options, dtype = answer.origin.rows, answer.origin.options, answer.origin.backend.dtype
    status, iterations = Status(int(outcome.code)), int(outcome.iterations)
    after = f"{iterations} iteration{'s' * (iterations != 1)}"
    if status == Status.CONVERGED:
        return f"Converged in {after}."
    if status == Status.NOT_FINITE:
        return culprit or "A model function or its derivative is not finite. Solve outside jit to learn which."

    node, row = np.unravel_index(np.argmax(outcome.excess / scales), outcome.excess.shape)
    numbers = answer.origin.shown.nodes if answer.origin.shown else np.arange(len(outcome.x))
    worst = f"{rows.describe(int(row))} at node {numbers[node]} is violated by {outcome.excess[node, row]:.3g}"
    if status == Status.INFEASIBLE:
        conflict = _conflict(np.abs(outcome.multipliers) * scales, rows, int(row), numbers)
        return (
            f"No feasible plan was found: {worst}. {conflict} "
            "Relax a limit or make it soft with treeilqr.soft. If the problem is not convex, another guess may "
            "find a plan."
        )
    standing = f"The KKT residual is {outcome.kkt_residual:.3g}"
    standing += f", and {worst}." if outcome.excess[node, row] > options.tol * min(scales[row], 1) else "."
    if status == Status.MAX_ITERATIONS and iterations < options.max_iterations:
        return f"Took a real-time step of {after}. {standing}"
    if status == Status.MAX_ITERATIONS:
        return f"Stopped at max_iterations = {iterations}. {standing} Raise the limit, or go on from this guess."
    if status == Status.TIME_LIMIT:
        return f"Stopped at max_seconds = {options.max_seconds} after {after}. {standing} This is the plan so far."
    if status == Status.NOT_CONVEX:
        return (
            f"The Newton step is not convex even after repair. {standing} The Hessian spans more orders of "
            f"magnitude than {dtype} holds: check that the cost is bounded below, or give a better guess."
        )
    if outcome.kkt_residual <= options.tol and outcome.excess[node, row] <= options.tol:
        return f"The residuals are small after {after}, but the cost may still fall. Go on from (x, u) as a new guess."
    remedy = "use float64" if dtype == np.float32 else "check that the model has no jump near the plan"
    return (
        f"No step makes progress after {after}. {standing} tol = {options.tol:g} may be beyond what {dtype} can "
        f"reach on this problem: raise tol, give a better guess, or {remedy}."
    )


def _conflict(pulls: np.ndarray, rows: Rows, violated: int, numbers: np.ndarray) -> str:
    """The multipliers of rows that cannot all hold grow together, and leave all others behind."""
    totals = pulls.sum(axis=0)
    others = [row for row in np.argsort(-totals) if row != violated and totals[row] > _LEAST_PULL * totals.max()]
    if not others:
        return "It conflicts with x0 and the dynamics."
    # Each constraint is named before any is named twice.
    firsts = list({rows.group[row]: row for row in reversed(others)}.values())
    named = sorted(others, key=lambda row: row not in firsts)[:_MOST_NAMED]
    places = (f"{rows.describe(row)} at node {numbers[np.argmax(pulls[:, row])]}" for row in named)
    return f"It conflicts with {'; '.join(places)}."
