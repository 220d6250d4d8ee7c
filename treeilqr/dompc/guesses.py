"""Guesses that make up for how IPOPT starts, which do-mpc's models have come to rely on."""

from dataclasses import replace
from typing import Any

import numpy as np

from treeilqr.backend import NumpyBackend
from treeilqr.backend.segments import tape_kernel
from treeilqr.mpc.controller import Controller
from treeilqr.problem import statement_of
from treeilqr.solution import Solution, answer_of
from treeilqr.solver import Solver

_MOST_FIRST_ITERATIONS = 100
_WIDE_SMOOTHING = 0.3


def first_guess(solver: Solver, x: np.ndarray, held: tuple[np.ndarray, np.ndarray], arguments: dict[str, Any]) -> Any:
    """The plan from the `held` state and input. If that is slow to come, what the plant does under that input.

    A held state is far from any that a stiff plant can keep.
    """
    if not (np.isfinite(x).all() and np.isfinite(np.hstack(held)).all()):
        return None
    options = replace(solver.options, max_iterations=_MOST_FIRST_ITERATIONS, verbose=False, max_seconds=None)
    tried = Solver(solver.problem, solver.backend, solver.method, options).solve(x, guess=held, **arguments)
    if tried.converged:
        return tried
    statement: Any = statement_of(solver.problem)
    tree, params, advance = (
        statement.tree,
        arguments["params"]["values"][:, 0],
        tape_kernel(NumpyBackend(), statement.source.dynamics),
    )
    u = np.clip(held[1], statement.u_bounds.lower[0], statement.u_bounds.upper[0])
    z = np.tile(np.concatenate([x, np.resize(u, statement.source.nx - len(x)), u]), (tree.n_nodes, 1))
    for stage in range(1, tree.stage.max() + 1):
        nodes = tree.stage == stage
        with np.errstate(all="ignore"):
            z[nodes, : -len(u)] = advance(z[tree.parents[nodes]], params[nodes])[0]
    return (z[:, : len(x)], u) if np.isfinite(z).all() else held


def look_around(controller: Controller, x: np.ndarray, arguments: dict[str, Any]) -> Solution | None:
    """A cheaper plan than the controller's, if a solve that starts far from every bound finds one.

    IPOPT starts so at every step, which frees it from a local minimum that has grown stale.
    """
    plan, options = controller.solution, controller.solver.options
    if plan is None or not plan.converged or options.real_time or options.max_seconds is not None:
        return None
    warm = answer_of(plan).warm_start()
    guess = warm._replace(costates=0 * warm.costates, multipliers=0 * warm.multipliers, smoothing=_WIDE_SMOOTHING)
    arguments = arguments | {"guess": guess}
    other = controller.solver.solve(x, **arguments)
    return other if other.converged and other.cost < plan.cost - 100 * options.tol * abs(plan.cost) else None
