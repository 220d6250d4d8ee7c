"""Guesses that make up for how IPOPT starts, which do-mpc's models have come to rely on."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from treeilqr.backend import NumpyBackend
from treeilqr.backend.segments import tape_kernel
from treeilqr.mpc.controller import Controller
from treeilqr.problem import statement_of
from treeilqr.solution import answer_of
from treeilqr.solver import Solver

_MOST_FIRST_ITERATIONS = 100
_WIDE_SMOOTHING = 0.3
_STEPS_PER_LOOK = 5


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


class Lookout:
    """IPOPT starts each step far from every bound, which frees it from a local minimum that has grown stale."""

    def __init__(self, controller: Controller) -> None:
        self._controller, options = controller, controller.solver.options
        self._wait = math.inf if options.real_time or options.max_seconds is not None else _STEPS_PER_LOOK

    def is_due(self) -> bool:
        self._wait -= 1
        return self._wait <= 0

    def best_input(self, u: np.ndarray, x: np.ndarray, arguments: dict[str, Any]) -> np.ndarray:
        """`u`, unless a solve that starts as IPOPT does finds a cheaper plan."""
        solver, plan, self._wait = self._controller.solver, self._controller.solution, _STEPS_PER_LOOK
        if plan is None or not plan.converged:
            return u
        warm = answer_of(plan).warm_start()
        guess = warm._replace(costates=0 * warm.costates, multipliers=0 * warm.multipliers, smoothing=_WIDE_SMOOTHING)
        other = solver.solve(x, **arguments | {"guess": guess})
        if other.converged and other.cost < plan.cost - 100 * solver.options.tol * abs(plan.cost):
            return self._controller.step(x, **arguments | {"guess": other})
        return u
