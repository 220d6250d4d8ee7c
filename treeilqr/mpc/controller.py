"""Model predictive control: solve from each measurement, and always have an input to give."""

import logging
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from treeilqr import checks
from treeilqr.backend import NumpyBackend, map_nested
from treeilqr.border.answer import Answer
from treeilqr.border.records import Request, Result, WarmStart
from treeilqr.engine import Engine
from treeilqr.mpc.compiled import CompiledStep
from treeilqr.mpc.shifting import Plan, Shifting
from treeilqr.mpc.succession import across
from treeilqr.planner import Asked, Planner
from treeilqr.solution import Solution, answer_of, as_guess
from treeilqr.solver import Solver, planner_of
from treeilqr.status import Status
from treeilqr.tree import Tree

_log = logging.getLogger("treeilqr")


class _Memory(NamedTuple):
    """The last good solution, shifted to the present."""

    warm: WarmStart
    gains: np.ndarray
    x_scale: np.ndarray
    age: int
    tree: Tree

    @classmethod
    def of(cls, answer: Answer) -> "_Memory":
        return cls(
            answer.warm_start(), answer.result.gains, answer.scales().x, 0, (answer.origin.shown or answer.origin).tree
        )


def has_failed(result: Any, tol: float) -> Any:
    """A solve that stalls at a feasible plan has not."""
    is_unusable = (
        (result.code != int(Status.STALLED)) | (result.violation > tol) | (result.violation != result.violation)
    )
    return (result.code > int(Status.TIME_LIMIT)) & is_unusable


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
        self._has_deadline = solver.options.max_seconds is not None
        self._compiled: CompiledStep | None = None
        self.reset()

    def reset(self) -> None:
        """Forget the plan and the previous input."""
        self.fell_back = False
        self._solution: Solution | None = None
        self._memory: _Memory | None = None
        self._u_prev: np.ndarray | None = None
        self._usual = np.zeros((1, planner_of(self.solver).engine.prepared.statement.nx))
        self._failures = 0
        self._remedy = ""
        self._loaded: CompiledStep | None = None
        """The compiled step, while it holds the plan."""
        self._is_stale = False
        """Whether that has moved on, so that the fields above lag behind."""

    @property
    def solution(self) -> Solution | None:
        self._catch_up()
        return self._solution

    @solution.setter
    def solution(self, solution: Solution | None) -> None:
        self._catch_up()
        self._solution = solution

    @property
    def report(self) -> str:
        return "" if self.solution is None else f"{self.solution.status}: {self.solution.message}{self._remedy}"

    def step(self, x: Any, **arguments: Any) -> np.ndarray:
        """The input to apply at the measured state `x`: a finite NumPy vector within the hard bounds.

        The keywords are those of `Solver.solve`. A `guess` or a `u_prev` replaces the controller's own.
        """
        began, compiled = time.perf_counter(), self._loaded
        if compiled is None or not compiled.write(x, arguments):
            planner = planner_of(self.solver, arguments.pop("tree", None))
            if compiled is None or arguments.get("guess") is not None or planner is not planner_of(self.solver):
                return self._step_on_host(planner, x, arguments, None, began)
            compiled.write_request(self._read(planner, x, arguments), arguments)
        u = compiled.run()
        if u is None:
            return self._step_on_host(planner_of(self.solver), x, arguments, compiled.unusual(), began)
        self._is_stale, self.fell_back = True, False
        if self._has_deadline and compiled.result().code == Status.TIME_LIMIT:
            _log.warning("%s", self.report)
        return u

    def __getstate__(self) -> dict[str, Any]:
        self._catch_up()
        return self.__dict__ | {"_compiled": None, "_loaded": None}

    def _catch_up(self) -> None:
        if self._is_stale and self._loaded:
            answer, self._usual = self._loaded.last()
            self._solution, self._memory, self._u_prev = (
                Solution(answer),
                _Memory.of(answer),
                self._loaded.u_prev.copy(),
            )
            self._is_stale, self._remedy = False, ""

    def _read(self, planner: Planner, x: Any, arguments: Mapping[str, Any]) -> Asked:
        backend = self.solver.backend
        x = checks.real_array("x", backend.to_numpy(x) if backend.owns(x) else x)
        x, u_prev = checks.state_vector("x", x, self.solver.problem.nx), arguments.get("u_prev")
        if u_prev is None:
            u_prev = self._loaded.u_prev.copy() if self._loaded else self._u_prev
        own = {"u_prev": u_prev, "guess": as_guess(arguments.get("guess"))}
        with backend.context():
            return planner.read(x, False, **{**arguments, **own})

    def _step_on_host(
        self, planner: Planner, x: Any, arguments: Mapping[str, Any], tried: Answer | None, began: float
    ) -> np.ndarray:
        """`tried` is the solve from the shifted plan, if the compiled step has made it."""
        asked = self._read(planner, x, arguments)
        self._catch_up()
        self._loaded, request, engine, least = None, asked.plain, planner.engine, None
        with self.solver.backend.context():
            memory, moved = self._advanced(planner, request.x0)
            plan = memory if arguments.get("guess") is None else None
            answer = self._solve(engine, request, plan, moved, tried, began)
            if self._has_failed(answer) and answer.result.code != Status.NOT_FINITE:
                least = engine.violating_least(request, answer, began)
            answer = planner.finish(asked, least or answer)

        self._solution, answer = Solution(answer), answer.to_numpy()
        self.fell_back = self._has_failed(answer)
        if self.fell_back and least is None:
            u, self._remedy = self._fallback(request, memory, answer.result)
            self._memory = memory
            self._failures += bool(np.isfinite(request.x0).all())
        else:
            u, self._memory, self._failures = answer.result.u[0], _Memory.of(answer), 0
            self._remedy = " The input is that of the plan that violates least." * self.fell_back
        if answer.result.code > Status.MAX_ITERATIONS:
            _log.warning("%s", self.report)
        self._u_prev = planner.reader.admissible(u[: planner.statement.nu].astype(np.float64), asked.users)
        if answer.result.code <= Status.TIME_LIMIT and self._memory and planner is planner_of(self.solver):
            self._compiled = self._compiled or CompiledStep.of(planner, asked, self._memory.warm, self._usual)
            if compiled := self._compiled:
                compiled.load(self._memory.warm, self._usual, self._u_prev)
            self._loaded = compiled
        return self._u_prev.copy()

    def _has_failed(self, answer: Answer) -> bool:
        return has_failed(answer.result, self.solver.options.tol)

    def _solve(
        self,
        engine: Engine,
        request: Request,
        memory: _Memory | None,
        moved: WarmStart | None,
        tried: Answer | None,
        began: float,
    ) -> Answer:
        """From the plan. After a jump in the measurement, or if the plan leads to a failure, from nothing."""
        if memory is None:
            return engine.solve(request, began)
        is_real_time = self.solver.options.real_time and memory.warm.penalty > 0
        if moved is None or is_real_time:
            warm = engine.solve(request._replace(warm=moved or memory.warm), began, tried, is_real_time)
            is_in_doubt = self._has_failed(warm) and warm.result.code != Status.INFEASIBLE
            return engine.solve(request, began) if is_in_doubt and np.isfinite(request.x0).all() else warm
        fresh = engine.solve(request, began)
        # There may be no time for a cold start.
        return fresh if fresh.result.code == Status.CONVERGED else engine.solve(request._replace(warm=moved), began)

    def _advanced(self, planner: Planner, x: np.ndarray) -> tuple[_Memory | None, WarmStart | None]:
        """The plan one step on, on the planner's tree; and if `x` has jumped, that plan moved along with it."""
        memory, backend = self._memory, self.solver.backend
        if memory is None or memory.age + 1 >= max(memory.tree.stage.max(), 2):
            return None, None
        last = planner_of(self.solver, memory.tree)
        # Numba would compile the shift anew for each size of tree.
        host = backend if backend.xp is np and last is planner_of(self.solver) else NumpyBackend(backend.dtype.name)
        shifting = last.engine.once(Shifting, lambda: Shifting(host, last, host))
        old = Plan._make([*memory.warm[:4], np.ones(len(memory.gains)), self._usual])
        shifted = shifting(*map_nested(host.asarray, (old, x[None], memory.x_scale[None])))
        plan, sources, self._usual = shifted.plan[:4], shifted.sources.astype(int), shifted.plan.usual
        if planner is not last:
            sources, alike = across(last.layout, planner.layout, sources[0])
            plan = old.x[sources], old.u[alike], old.costates[sources], old.multipliers[alike]
        warm = WarmStart._make([*plan, *memory.warm[4:]])
        memory = _Memory(warm, memory.gains[sources], memory.x_scale, memory.age + 1, planner.statement.tree)
        return memory, warm._replace(x=warm.x + shifted.jump) if shifted.has_jumped else None

    def _fallback(self, request: Request, plan: _Memory | None, failed: Result) -> tuple[np.ndarray, str]:
        nx, nu = self.solver.problem.nx, self.solver.problem.nu
        if plan is not None:
            u, source = plan.warm.u[0], f"the last good plan, made {plan.age} step{'s' * (plan.age > 1)} ago"
            # One odd measurement may be a glitch. A second is a disturbance, which the plan's feedback answers.
            with np.errstate(all="ignore"):
                corrected = u + plan.gains[0, :, :nx] @ (request.x0 - plan.warm.x[0])[:nx]
            if self._failures and np.isfinite(corrected).all():
                return corrected, f" The input is that of {source}, with its feedback."
            return u, f" The input is that of {source}."
        if failed.code != Status.NOT_FINITE and np.isfinite(failed.u[0]).all():
            return failed.u[0], " There is no good plan to fall back on, so the input is that of the failed one."
        held = np.where(
            np.isfinite(request.u_prev[:nu]), request.u_prev[:nu], 0.0 if self._u_prev is None else self._u_prev
        )
        return held, " There is no good plan to fall back on, so the previous input is held."


def last_result(controller: Controller) -> Result:
    """Of the last step, on the host, without the cost of making a `Solution`. Copy what must outlast the next."""
    if controller._is_stale and controller._loaded:
        return controller._loaded.result()
    assert controller._solution is not None
    return answer_of(controller._solution).to_numpy().result
