"""Model predictive control: solve from each measurement, and always have an input to give."""

import logging
from typing import Any, NamedTuple

import numpy as np

from treeilqr import checks
from treeilqr.mpc.shifting import Shifter
from treeilqr.solution import Solution, WarmStart
from treeilqr.solver import Solver
from treeilqr.status import Status

_log = logging.getLogger("treeilqr")


class _Plan(NamedTuple):
    """The last good solution, shifted to the present."""

    warm: WarmStart
    gains: np.ndarray
    age: int


class Controller:
    """Warm-start each solve from the last plan, and fall back on that plan when a solve fails.

    Attributes:
        solution: the last step's solution, good or not.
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
        self._u_prev = np.zeros(self.solver.problem.nu)
        self._failures = 0
        self._remedy = ""

    @property
    def report(self) -> str:
        return "" if self.solution is None else f"{self.solution.status}: {self.solution.message}{self._remedy}"

    def step(self, x: Any, **arguments: Any) -> np.ndarray:
        """The input to apply at the measured state `x`: a finite NumPy vector within the hard bounds.

        The keywords are those of `Solver.solve`. A `guess` or a `u_prev` replaces the controller's own.
        """
        solver, backend = self.solver, self.solver.backend
        x = checks.real_array("x", backend.to_numpy(x) if backend.owns(x) else x)
        x = checks.state_vector("x", x, solver.problem.nx)
        plan = self._advanced(x)
        if arguments.get("u_prev") is None:
            arguments["u_prev"] = self._u_prev
        if arguments.get("guess") is None and plan is not None and self._failures < 2:
            # Multipliers that led to a failure are not tried again, and after two the plan is not either.
            arguments["guess"] = WarmStart(*plan.warm[:2]) if self._failures else plan.warm
        self.solution = solver.solve(x, **arguments)

        solution = self.solution.to_numpy()
        status = solution.status
        self.fell_back = status > Status.TIME_LIMIT and not (
            status == Status.STALLED and solution.violation <= solver.options.tol
        )
        if self.fell_back:
            u, self._remedy = self._fallback(x, plan, solution)
            self._plan = plan
            self._failures += bool(np.isfinite(x).all())
        else:
            u, self._remedy = solution.u[0], ""
            self._plan, self._failures = _Plan(solution._warm_start(), solution.gains, 0), 0
        if status > Status.MAX_ITERATIONS:
            _log.warning("%s", self.report)
        self._u_prev = solver._arguments.admissible(
            u.astype(np.float64), arguments.get("u_bounds"), arguments["u_prev"]
        )
        return self._u_prev.copy()

    def _advanced(self, x: np.ndarray) -> _Plan | None:
        """The plan one step on, along the branch that is closest to `x`, or the likeliest if `x` is NaN."""
        plan = self._plan
        if plan is None or plan.age + 1 >= max(self._horizon, 2):
            return None
        candidates = self._shifter.first_nodes
        distances = np.abs((plan.warm.x[candidates] - x) / self.solver._model.x_scale[: len(x)])
        first = int(candidates[np.argmin(np.hypot.reduce(distances, axis=1))])
        return _Plan(self._shifter.shifted(plan.warm, first), plan.gains[self._shifter.sources(first)], plan.age + 1)

    def _fallback(self, x: np.ndarray, plan: _Plan | None, failed: Solution) -> tuple[np.ndarray, str]:
        if plan is not None:
            u, source = plan.warm.u[0], f"the last good plan, made {plan.age} step{'s' * (plan.age > 1)} ago"
            # One odd measurement may be a glitch. A second is a disturbance, which the plan's feedback answers.
            with np.errstate(all="ignore"):
                corrected = u + plan.gains[0] @ (x - plan.warm.x[0])
            if self._failures and np.isfinite(corrected).all():
                return corrected, f" The input is that of {source}, with its feedback."
            return u, f" The input is that of {source}."
        if failed.status != Status.NOT_FINITE and np.isfinite(failed.u[0]).all():
            return failed.u[0], " There is no good plan to fall back on, so the input is that of the failed one."
        return self._u_prev, " There is no good plan to fall back on, so the previous input is held."
