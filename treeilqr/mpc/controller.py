"""Model predictive control: solve from each measurement, and always have an input to give."""

import logging
import time
from typing import Any, NamedTuple

import numpy as np

from treeilqr import checks
from treeilqr.border.answer import Answer
from treeilqr.border.records import Request, Result, WarmStart
from treeilqr.mpc.shifting import Shifter
from treeilqr.solution import Solution, as_guess
from treeilqr.solver import Solver, engine_of
from treeilqr.status import Status

_log = logging.getLogger("treeilqr")

_LEAST_JUMP, _JUMP_PER_MOVE = 0.2, 5
"""A state has jumped if it is off the plan by its scale; or by this share of it, and by this many of its steps."""


class _Plan(NamedTuple):
    """The last good solution, shifted to the present."""

    warm: WarmStart
    gains: np.ndarray
    x_scale: np.ndarray
    age: int


class Controller:
    """Warm-start each solve from the last plan, and steer on when a solve fails.

    Attributes:
        solution: the last step's solution, good or not. If it is infeasible, its plan is the one that violates least.
        fell_back: whether the last input came from somewhere other than a good solve.
        report: how the last step went. Failures and missed deadlines also go to the `treeilqr` logger.
    """

    def __init__(self, solver: Solver) -> None:
        if not isinstance(solver, Solver):
            raise TypeError(f"solver must be a Solver, got {solver!r:.80}")
        self.solver = solver
        self._shifter = Shifter(solver.problem.tree)
        self._horizon = int(solver.problem.tree.stage.max())
        self.reset()

    def reset(self) -> None:
        """Forget the plan and the previous input."""
        self.solution: Solution | None = None
        self.fell_back = False
        self._plan: _Plan | None = None
        self._u_prev: np.ndarray | None = None
        self._failures = 0
        self._remedy = ""

    @property
    def report(self) -> str:
        return "" if self.solution is None else f"{self.solution.status}: {self.solution.message}{self._remedy}"

    def step(self, x: Any, **arguments: Any) -> np.ndarray:
        """The input to apply at the measured state `x`: a finite NumPy vector within the hard bounds.

        The keywords are those of `Solver.solve`. A `guess` or a `u_prev` replaces the controller's own.
        """
        solver, engine, backend, began = self.solver, engine_of(self.solver), self.solver.backend, time.perf_counter()
        x = checks.real_array("x", backend.to_numpy(x) if backend.owns(x) else x)
        x = checks.state_vector("x", x, solver.problem.nx)
        if arguments.get("u_prev") is None:
            arguments["u_prev"] = self._u_prev
        plan = self._advanced(x)
        with backend.context():
            request = engine.arguments.read(x, False, **arguments | {"guess": as_guess(arguments.get("guess"))})
            answer, least = self._solve(request, plan if arguments.get("guess") is None else None, began), None
            if self._has_failed(answer) and answer.result.code != Status.NOT_FINITE:
                least = engine.violating_least(request, answer, began)

        self.solution, answer = Solution(least or answer), (least or answer).to_numpy()
        result = answer.result
        self.fell_back = self._has_failed(answer)
        if self.fell_back and least is None:
            u, self._remedy = self._fallback(request, plan, result)
            self._plan = plan
            self._failures += bool(np.isfinite(x).all())
        else:
            u, self._remedy = result.u[0], " The input is that of the plan that violates least." * self.fell_back
            self._plan, self._failures = _Plan(answer.warm_start(), result.gains, answer.scales().x, 0), 0
        if result.code > Status.MAX_ITERATIONS:
            _log.warning("%s", self.report)
        self._u_prev = engine.arguments.admissible(u.astype(np.float64), request)
        return self._u_prev.copy()

    def _has_failed(self, answer: Answer) -> bool:
        status = answer.result.code
        return status > Status.TIME_LIMIT and not (
            status == Status.STALLED and answer.result.violation <= self.solver.options.tol
        )

    def _solve(self, request: Request, plan: _Plan | None, began: float) -> Answer:
        """From the plan. After a jump in the measurement, or if the plan leads to a failure, from nothing."""
        solve = engine_of(self.solver).solve
        if plan is None:
            return solve(request, began)
        jump = self._jump(request.x0, plan)
        if jump is None:
            warm = solve(request._replace(warm=plan.warm), began)
            is_in_doubt = (
                self._has_failed(warm) and warm.result.code != Status.INFEASIBLE and np.isfinite(request.x0).all()
            )
            return solve(request, began) if is_in_doubt else warm
        fresh = solve(request, began)
        if fresh.result.code == Status.CONVERGED:
            return fresh
        # There may be no time for a cold start. If an angle has wrapped, the plan is still right once it is moved.
        return solve(request._replace(warm=plan.warm._replace(x=plan.warm.x + jump)), began)

    def _jump(self, x: np.ndarray, plan: _Plan) -> np.ndarray | None:
        """How far the states that have jumped are off the plan, if there are any."""
        states = plan.warm.x
        offset = x - states[0]
        if not (np.abs(offset) > _LEAST_JUMP * plan.x_scale).any() or not np.isfinite(x).all():
            return None
        moves = np.abs(states[1:] - states[self.solver.problem.tree.parents[1:]]).max(axis=0, initial=0)
        has_jumped = np.abs(offset) > np.clip(_JUMP_PER_MOVE * moves, _LEAST_JUMP * plan.x_scale, plan.x_scale)
        return offset * has_jumped if has_jumped.any() else None

    def _advanced(self, x: np.ndarray) -> _Plan | None:
        """The plan one step on, along the branch that is closest to `x`, or the likeliest if `x` is NaN."""
        plan = self._plan
        if plan is None or plan.age + 1 >= max(self._horizon, 2):
            return None
        candidates = self._shifter.first_nodes
        distances = np.abs((plan.warm.x[candidates] - x) / plan.x_scale)
        first = int(candidates[np.argmin(np.hypot.reduce(distances, axis=1))])
        gains = plan.gains[self._shifter.sources(first)]
        return _Plan(self._shifter.shifted(plan.warm, first), gains, plan.x_scale, plan.age + 1)

    def _fallback(self, request: Request, plan: _Plan | None, failed: Result) -> tuple[np.ndarray, str]:
        if plan is not None:
            u, source = plan.warm.u[0], f"the last good plan, made {plan.age} step{'s' * (plan.age > 1)} ago"
            # One odd measurement may be a glitch. A second is a disturbance, which the plan's feedback answers.
            with np.errstate(all="ignore"):
                corrected = u + plan.gains[0] @ (request.x0 - plan.warm.x[0])
            if self._failures and np.isfinite(corrected).all():
                return corrected, f" The input is that of {source}, with its feedback."
            return u, f" The input is that of {source}."
        if failed.code != Status.NOT_FINITE and np.isfinite(failed.u[0]).all():
            return failed.u[0], " There is no good plan to fall back on, so the input is that of the failed one."
        held = np.where(np.isfinite(request.u_prev), request.u_prev, 0.0 if self._u_prev is None else self._u_prev)
        return held, " There is no good plan to fall back on, so the previous input is held."
