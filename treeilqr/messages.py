"""A sentence or two on how a solve ended: what happened, where, and what to do."""

import numpy as np

from treeilqr.ilqr.rows import Rows
from treeilqr.options import Options
from treeilqr.outcome import Outcome
from treeilqr.status import Status


def explain(outcome: Outcome, rows: Rows, options: Options, dtype: np.dtype, culprit: str) -> str:
    """`outcome` holds NumPy arrays. `culprit` says what is not finite, if that is known."""
    status, iterations = Status(int(outcome.code)), int(outcome.iterations)
    after = f"{iterations} iteration{'s' * (iterations != 1)}"
    if status == Status.CONVERGED:
        return f"Converged in {after}."
    if status == Status.NOT_FINITE:
        return culprit or "A model function or its derivative is not finite. Solve outside jit to learn which."

    node, row = np.unravel_index(np.argmax(outcome.excess), outcome.excess.shape)
    worst = f"{rows.describe(int(row))} at node {node} is violated by {outcome.excess[node, row]:.3g}"
    if status == Status.INFEASIBLE:
        return (
            f"No feasible plan was found: {worst}. Relax it or make it soft with treeilqr.soft. "
            "If the problem is not convex, another guess may find one."
        )
    standing = f"The KKT residual is {outcome.kkt_residual:.3g}"
    standing += f", and {worst}." if outcome.excess[node, row] > options.tol else "."
    if status == Status.MAX_ITERATIONS:
        return f"Stopped at max_iterations = {iterations}. {standing} Raise the limit, or go on from this guess."
    if status == Status.TIME_LIMIT:
        return f"Stopped at max_seconds = {options.max_seconds} after {after}. {standing} This is the plan so far."
    if status == Status.NOT_CONVEX:
        return (
            f"The Newton step is not convex even after repair. {standing} The Hessian spans more orders of "
            f"magnitude than {dtype} holds: set x_scale and u_scale, or check that the cost is bounded below."
        )
    remedy = "use float64" if dtype == np.float32 else "check that the model is smooth near the plan"
    return (
        f"No step makes progress after {after}. {standing} tol = {options.tol:g} may be beyond what {dtype} can "
        f"reach on this problem: raise tol, set x_scale and u_scale, or {remedy}."
    )
