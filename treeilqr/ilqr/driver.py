"""The solver's loop, as pure `init`, `step` and `done` functions over an immutable state.

Decisions go through `backend.cond` and `backend.scalars`, so that a compiler can take the loop whole.
"""

import math
from typing import NamedTuple

import numpy as np

from treeilqr.backend import (
    Backend,
    Evaluation,
    Instance,
    Linearisation,
    LQRKernel,
    LQRResult,
    NodeKernels,
    Point,
    Relaxation,
    Residuals,
)
from treeilqr.backend.kernels import Array, Scalar
from treeilqr.ilqr.bcl import OuterLoop, Targets
from treeilqr.ilqr.line_search import LineSearch
from treeilqr.options import Options
from treeilqr.status import Status

RUNNING = -1
_MOST_IDLE_STEPS = 6
_MOST_DAMPING = 1e12


class Start(NamedTuple):
    point: Point
    estimates: Array
    penalty: Scalar
    smoothing: Scalar


class Progress(NamedTuple):
    """What the Newton steps carry from one to the next."""

    iterations: Scalar
    step: Scalar
    blocked: Scalar
    merit_penalty: Scalar
    damping: Scalar
    best_residual: Scalar
    """Since the last outer update. Infinite until the first step after it."""
    idle_steps: Scalar
    """Steps in a row that lowered neither the merit nor the residual."""
    failure: Scalar
    """The status to end with if steps keep failing."""


class Newton(NamedTuple):
    """The last tree LQR that was solved."""

    direction: Point
    gains: Array


class Report(NamedTuple):
    """The last linearisation's findings. They belong to the current point once the loop is done."""

    evaluation: Evaluation
    defects: Array
    residuals: Residuals


class State(NamedTuple):
    status: Scalar
    point: Point
    newton: Newton
    relaxation: Relaxation
    targets: Targets
    progress: Progress
    report: Report
    limit: Scalar
    """On the iterations. A deadline lowers it."""


class Driver:
    def __init__(self, backend: Backend, kernels: NodeKernels, lqr: LQRKernel, options: Options) -> None:
        self._backend, self._kernels, self._lqr, self._options = backend, kernels, lqr, options
        self._outer = OuterLoop(backend, options)
        self._line_search = LineSearch(backend, kernels, options)

    def run(self, instance: Instance, start: Start) -> State:
        state = self.init(instance, start)
        return self._backend.while_loop(lambda state: state.status == RUNNING, lambda state: self.step(instance, state), state)

    def init(self, instance: Instance, start: Start) -> State:
        point, estimates = start.point, start.estimates
        relaxation, targets = self._outer.start(instance, estimates, start.penalty, start.smoothing)
        gains = self._backend.constant(np.zeros(point.u.shape + point.x.shape[-1:]))
        progress = Progress(0, 0.0, 0.0, 0.0, 0.0, math.inf, 0, int(Status.STALLED))
        unset = Report(Evaluation(instance.weight, estimates, estimates), point.x, Residuals(*[math.inf] * 5))
        return State(RUNNING, point, Newton(point, gains), relaxation, targets, progress, unset, self._options.max_iterations)

    def done(self, state: State) -> Scalar:
        return state.status != RUNNING

    def step(self, instance: Instance, state: State) -> State:
        """Linearise, and then stop, update the relaxation, or take a Newton step."""
        backend, s, options = self._backend, self._backend.scalars, self._options
        _, point, newton, relaxation, targets, progress, _, limit = state
        model = self._kernels.linearise(instance, point, relaxation, progress.damping)
        residuals = model.residuals
        residual = s.maximum(residuals.stationarity, residuals.defect)

        has_stepped = progress.best_residual < math.inf
        is_stuck = progress.idle_steps >= _MOST_IDLE_STEPS
        is_inner_done = (has_stepped & (residual <= targets.inner)) | is_stuck
        is_settled = (residuals.shift <= options.tol) & (relaxation.smoothing == 0)
        is_exhausted = is_inner_done & (targets.penalty >= options.max_penalty) & (residuals.shift > targets.feasibility)

        status = s.where(progress.iterations >= limit, int(Status.MAX_ITERATIONS), RUNNING)
        status = s.where(is_stuck & is_settled, progress.failure, status)
        status = s.where(is_exhausted, int(Status.INFEASIBLE), status)
        status = s.where(is_settled & (residual <= options.tol) & (progress.iterations > 0), int(Status.CONVERGED), status)
        status = s.where(model.finite, status, int(Status.NOT_FINITE))
        state = State(status, point, newton, relaxation, targets, progress, Report(model.evaluation, model.lqr.c, residuals), limit)

        def update() -> State:
            new_relaxation, new_targets = self._outer.update(relaxation, targets, model)
            fresh = progress._replace(best_residual=math.inf, idle_steps=0)
            return State(status, point, newton, new_relaxation, new_targets, fresh, state.report, limit)

        def go_on() -> State:
            return backend.cond(is_inner_done, update, lambda: self._newton_step(instance, state, model, residual))

        return backend.cond(status == RUNNING, go_on, lambda: state)

    def _newton_step(self, instance: Instance, state: State, model: Linearisation, residual: Scalar) -> State:
        backend, s, kernels = self._backend, self._backend.scalars, self._kernels
        status, point, newton, relaxation, targets, progress, report, limit = state
        result = self._direction(instance, model)
        direction = Point(result.x, result.u, result.costates)
        search = self._line_search(instance, point, relaxation, model, direction, progress.merit_penalty)
        is_solved = (result.nonconvex_node < 0) & result.finite
        step = s.where(is_solved, search.step, 0.0)
        newton = backend.cond(is_solved, lambda: Newton(direction, result.gains), lambda: state.newton)
        point = backend.cond(step > 0, lambda: kernels.advance(point, direction, step), lambda: point)

        damping = progress.damping
        damping = s.where(step < 0.01, s.minimum(s.maximum(100 * damping, 1e-4), _MOST_DAMPING), s.where(step > 0.4, damping / 10, damping))
        is_idle = (residual > 0.9 * progress.best_residual) & s.logical_not(search.measurable)
        progress = Progress(
            iterations=progress.iterations + 1,
            step=step,
            blocked=s.where(is_solved, search.blocked, 0.0),
            merit_penalty=s.where(is_solved, search.merit_penalty, progress.merit_penalty),
            damping=s.where(damping < 1e-8, 0.0, damping),
            best_residual=s.minimum(residual, progress.best_residual),
            idle_steps=s.where(is_idle, progress.idle_steps + 1, 0),
            failure=s.where(is_solved, s.where(search.blocked > 0, int(Status.NOT_FINITE), int(Status.STALLED)), int(Status.NOT_CONVEX)),
        )
        return State(status, point, newton, relaxation, targets, progress, report, limit)

    def _direction(self, instance: Instance, model: Linearisation) -> LQRResult:
        """The Newton direction, with the Hessian repaired only if the tree LQR is not convex without."""
        unmoved = model.lqr.c[0, :]  # zeros, since the root has no defect
        exact = self._lqr.solve(model.lqr, unmoved)

        def repaired() -> LQRResult:
            return self._lqr.solve(self._kernels.repair(instance, model.lqr, self._options.eigenvalue_floor), unmoved)

        return self._backend.cond((exact.nonconvex_node < 0) & exact.finite, lambda: exact, repaired)
