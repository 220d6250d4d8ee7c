"""The controller's usual step as one compiled call, on a backend that can keep its arrays in place.

It shifts the plan, scales, solves and scales back. Whatever is unusual, it leaves to the controller.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from treeilqr.backend import Backend, map_nested
from treeilqr.backend.kernels import Array, Scalar
from treeilqr.border.answer import Answer, with_plain_scalars
from treeilqr.border.entry import warm_numbers
from treeilqr.border.prepared import Prepared
from treeilqr.border.records import SMOOTHING_KEPT, Entry, Outcome, Result, WarmStart
from treeilqr.border.review import is_far
from treeilqr.mpc.habits import Habit, Habits
from treeilqr.mpc.shifting import Plan, Shifting
from treeilqr.planner import Asked, Planner
from treeilqr.status import Status

_NUMBERS, _FLOAT64 = (float, int, np.float64), np.dtype("float64")


class _Carry(NamedTuple):
    plan: Plan
    penalty: Scalar
    smoothing: Scalar
    habit: Any
    """A `Habit`, or `()` if none is learned."""


class _Given(NamedTuple):
    """As in an `Entry`. The last two are parts of `shared`."""

    params: Array
    weight: Array
    share: Array
    bounds: Array
    prices: Array
    shared: Array
    x0: Array
    x_scale: Array


class _Report(NamedTuple):
    is_usual: Scalar
    is_solved: Scalar
    result: Result


def _learns_habits(prepared: Prepared) -> bool:
    """A real-time step's plan is no solution to learn from."""
    return prepared.statement.learns_habits and not prepared.options.real_time


def _step(planner: Planner, stage: Backend, solve: Callable[[Entry], Result]) -> Callable[[_Carry, _Given], Any]:
    prepared, s = planner.engine.prepared, stage.scalars
    options, shifting = prepared.options, Shifting(stage, planner, prepared.backend)
    habits = Habits(stage, prepared) if _learns_habits(prepared) else None

    def step(carry: _Carry, given: _Given) -> tuple[_Carry, _Report]:
        shifted = shifting(carry.plan, given.x0, given.x_scale)
        guess = shifting.moved(shifted) if options.real_time else shifted.plan
        guess = habits.corrected(guess, carry.habit) if habits else guess
        # After a jump the controller starts afresh, so this solve is given no iterations.
        is_solved = s.logical_not(shifted.has_jumped) | options.real_time
        numbers = warm_numbers(s, prepared, carry.penalty, carry.smoothing)
        entry = Entry(*given[:5], *guess[:4], given.shared, *numbers)._replace(
            spent=s.where(is_solved, 0, options.max_iterations),
            seconds=math.inf if options.max_seconds is None else options.max_seconds,
        )
        result = solve(entry)
        is_usual = (
            is_solved & (result.code <= int(Status.TIME_LIMIT)) & s.logical_not(is_far(result.code, result.reach))
        )
        plan = Plan(result.x, result.u, result.costates, result.multipliers, given.share, guess.usual)
        habit = habits.learned(shifted.plan, result, carry.habit, given.share, given.x_scale) if habits else ()
        following = _Carry(plan, result.penalty, SMOOTHING_KEPT * result.smoothing, habit)
        return following, _Report(is_usual, is_solved, result)

    return step


class CompiledStep:
    def __init__(self, planner: Planner, function: Any, asked: Asked, warm: WarmStart, usual: np.ndarray) -> None:
        self._planner, (statement, _, _, _, options, backend) = planner, planner.engine.prepared
        entry, scales = planner.engine.enter(asked.plain._replace(warm=warm))
        *arrays, shared = (np.array(array, backend.dtype, order="C") for array in (*entry[:5], entry.shared))
        nx, nu, n = statement.nx, statement.nu, statement.tree.n_nodes
        self._given = given = _Given._make([*arrays, shared, shared[:, -nx - nu : -nu], shared[:, :nx]])
        self._x0, self._u_prev, self._scales = given.x0[0], shared[0, -nu:], scales
        self._ones = np.ones(n, backend.dtype)
        self._recurrence = function.recurrence(self._carry(warm, usual), given)

        self._params, first = {}, 0
        for name, default in statement.params.items():
            view = given.params[:, first : (first := first + default.size)].reshape(n, *default.shape)
            self._params[name] = view, (default.shape, view.shape)
        self._written: Any = None
        """The names of the parameters that differ from their defaults; or `None` if other arguments may, too."""
        self._asked, self._nu = asked, planner.statement.nu
        # Otherwise the plan's input is within its bounds already.
        self._needs_clipping = (
            planner.statement.rate_bounds is not None or not options.adaptive or backend.dtype != _FLOAT64
        )

    @classmethod
    def of(cls, planner: Planner, asked: Asked, warm: WarmStart, usual: np.ndarray) -> "CompiledStep | None":
        function = planner.engine.fused_step(lambda stage, solve: _step(planner, stage, solve))
        return cls(planner, function, asked, warm, usual) if hasattr(function, "recurrence") else None

    def load(self, warm: WarmStart, usual: np.ndarray, u_prev: np.ndarray) -> None:
        """Go on from a plan that the controller has made."""
        self._recurrence.load(self._carry(warm, usual))
        self._scales = self._scales if warm.scales is None else warm.scales
        self._given.shared[0, : 2 * len(self._scales)] = np.append(self._scales, 1 / self._scales)
        self.u_prev = u_prev

    def write(self, x: Any, arguments: Mapping[str, Any]) -> bool:
        """Take the arguments that need no reading: plain arrays for `x`, and for the same parameters as last time."""
        params = arguments.get("params", {})
        if (
            type(x) is not np.ndarray
            or (x.shape, x.dtype) != (self._x0.shape, _FLOAT64)
            or len(arguments) > ("params" in arguments)
            or type(params) is not dict
            or params.keys() != self._written
        ):
            return False
        for name, value in params.items():
            view, shapes = self._params[name]
            kind = type(value)
            if not (kind in _NUMBERS or (kind is np.ndarray and value.shape in shapes and value.dtype.kind in "fi")):
                return False
            view[...] = value
        self._x0[...], self._u_prev[...] = x, self.u_prev
        return True

    def write_request(self, asked: Asked, arguments: Mapping[str, Any]) -> None:
        """Take any arguments, once they are read."""
        request = asked.plain
        values = request.params, request.weight, request.share, request.limits.bounds, request.limits.prices
        for array, value in zip(self._given, values, strict=False):
            array[...] = value
        self._x0[...], self._u_prev[...], self._asked = request.x0, request.u_prev, asked
        params = arguments.get("params", {})
        is_plain = arguments.keys() <= {"params"} and type(params) is dict and request is asked.users
        self._written = set(params) if is_plain else None

    def run(self) -> np.ndarray | None:
        """The input, if the step went as usual. Otherwise the plan is left as it was."""
        _, report = self._tried = self._recurrence()
        if not report.is_usual:
            return None
        self._recurrence.accept()
        self._accepted, u = self._tried, report.result.u[0, : self._nu]
        if self._needs_clipping:
            u = self._planner.reader.admissible(
                u.astype(float), self._asked.users._replace(u_prev=self._u_prev[: self._nu])
            )
        self.u_prev = u
        return u.copy()

    def result(self) -> Result:
        """Of the last usual step, in arrays that the step after next overwrites."""
        return self._accepted[1].result

    def last(self) -> tuple[Answer, np.ndarray]:
        """Of the last usual step, in arrays of their own: its answer, and `Plan.usual`."""
        carry, report = self._accepted
        request = self._asked.plain._replace(params=self._given.params.copy(), u_prev=self._u_prev.copy())
        answer = self._planner.finish(self._asked._replace(plain=request), self._answer(report, carry))
        return answer, carry.plan.usual.copy()

    def unusual(self) -> Answer | None:
        """The answer of the step that `run` refused, if that needs no diagnosis."""
        carry, report = self._tried
        return self._answer(report, carry) if report.is_solved and report.result.code != Status.NOT_FINITE else None

    def _answer(self, report: _Report, carry: _Carry) -> Answer:
        backend = self._planner.backend
        outcome = map_nested(np.array, Outcome(report.result, carry.plan.share, backend.asarray(self._scales)))
        return Answer(with_plain_scalars(outcome, backend), self._planner.engine.origin)

    def _carry(self, warm: WarmStart, usual: np.ndarray) -> _Carry:
        plan = Plan(warm.x, warm.u, warm.costates, warm.multipliers, self._ones, usual)
        habit = Habit.none(plan) if _learns_habits(self._planner.engine.prepared) else ()
        return _Carry(plan, float(warm.penalty), float(warm.smoothing), habit)
