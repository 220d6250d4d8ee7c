"""Solves that make up for how IPOPT starts, which do-mpc's models have come to rely on.

IPOPT starts each step far from every bound. That leads it past many local minima, and out of one that has grown stale.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from treeilqr.backend import NumpyBackend
from treeilqr.backend.segments import tape_kernel
from treeilqr.problem import statement_of
from treeilqr.solution import Solution, answer_of
from treeilqr.solver import Solver, planner_of

Guess = tuple[np.ndarray, np.ndarray]

_MOST_ITERATIONS = 100
_NOISE_PER_TOL = 100
"""Costs that are this close belong to the same minimum."""
_WIDE_SMOOTHING = 3.0
_HELD_SMOOTHING = 1.0
_FIRST_SMOOTHINGS = 0.3, _HELD_SMOOTHING, 10.0
_LEAST_PATIENCE, _MOST_PATIENCE = 1.5, 100.0
"""The controller's iterations between looks, for each one of a look's. It doubles until a second minimum shows."""
_LEAST_ITERATIONS = 15
"""That a solve counts for, since it also takes time in Python."""


class Scout:
    def __init__(self, solver: Solver) -> None:
        options = replace(solver.options, max_iterations=_MOST_ITERATIONS, verbose=False, max_seconds=None)
        self._solver = Solver(solver.problem, solver.backend, solver.method, options)
        # It compiles at its first use, which for the controller's own would come in mid-run.
        planner_of(self._solver).engine.enter.finder = planner_of(solver).engine.enter.finder
        self._is_hurried = solver.options.real_time or solver.options.max_seconds is not None
        self._has_seen_others, self._patience = False, _LEAST_PATIENCE
        self._wait = 0.0
        """In the controller's iterations, so that a plan which needs much revising is doubted more often."""

    def first_guess(self, x: np.ndarray, held: Guess, arguments: dict[str, Any]) -> Solution | Guess | None:
        """The best of several plans from the `held` state and input."""
        if not (np.isfinite(x).all() and np.isfinite(np.hstack(held)).all()):
            return None
        best = self._solver.solve(x, guess=held, **arguments)
        if not best.converged:
            rolled = self._rolled_out(x, held, arguments["params"]["values"][:, 0])
            if not (best := self._solver.solve(x, guess=rolled, **arguments)).converged:
                return rolled
            held = rolled
        best, spent = self._cheapest(best, x, held, _FIRST_SMOOTHINGS, arguments)
        self._wait = _LEAST_ITERATIONS if self._has_seen_others else self._patience * spent
        return best

    def is_due(self, iterations: int) -> bool:
        """After a step of the controller that took so many."""
        self._wait -= iterations
        return self._wait <= 0 and not self._is_hurried

    def cheaper(self, plan: Solution | None, x: np.ndarray, arguments: dict[str, Any]) -> Solution | None:
        """A cheaper plan than the controller's, if a look around finds one."""
        if plan is None or not plan.converged:
            return None
        best, spent = self._cheapest(plan, x, (x, arguments["u_prev"]), [_HELD_SMOOTHING], arguments)
        self._patience = _LEAST_PATIENCE if self._has_seen_others else min(2 * self._patience, _MOST_PATIENCE)
        self._wait = self._patience * spent
        return None if best is plan else best

    def _cheapest(
        self, best: Solution, x: np.ndarray, held: Guess, smoothings: Sequence[float], arguments: dict[str, Any]
    ) -> tuple[Solution, int]:
        """From `held` with each smoothing, and then from the best so far with a wide one. Gives the iterations too."""
        spent, options = 0, self._solver.options
        states, inputs = (np.broadcast_to(part, own.shape) for part, own in zip(held, (best.x, best.u), strict=True))
        starts: list[dict[str, Any]] = [
            {"x": states, "u": inputs, "penalty": options.penalty, "smoothing": each} for each in smoothings
        ]
        for start in (*starts, {"smoothing": _WIDE_SMOOTHING}):
            warm = answer_of(best).warm_start()
            guess = warm._replace(costates=0 * warm.costates, multipliers=0 * warm.multipliers, **start)
            other = self._solver.solve(x, guess=guess, **arguments)
            spent += max(int(other.iterations), _LEAST_ITERATIONS)
            noise = _NOISE_PER_TOL * options.tol * (abs(best.cost) + best.scales.cost * options.tol)
            if other.converged and abs(other.cost - best.cost) > noise:
                self._has_seen_others, best = True, other if other.cost < best.cost else best
        return best, spent

    def _rolled_out(self, x: np.ndarray, held: Guess, params: np.ndarray) -> Guess:
        """What the plant does under the held input. A held state is far from any that a stiff plant can keep."""
        statement: Any = statement_of(self._solver.problem)
        tree, advance = statement.tree, tape_kernel(NumpyBackend(), statement.source.dynamics)
        u = np.clip(held[1], statement.u_bounds.lower[0], statement.u_bounds.upper[0])
        z = np.tile(np.concatenate([x, np.resize(u, statement.source.nx - len(x)), u]), (tree.n_nodes, 1))
        for stage in range(1, tree.stage.max() + 1):
            nodes = tree.stage == stage
            with np.errstate(all="ignore"):
                z[nodes, : -len(u)] = advance(z[tree.parents[nodes]], params[nodes])[0]
        return (z[:, : len(x)], u) if np.isfinite(z).all() else held
