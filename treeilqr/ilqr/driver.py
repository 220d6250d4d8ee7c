"""The solver's loop, as pure `init`, `step` and `done` functions over an immutable state.

Decisions go through `backend.cond` and `backend.scalars`, so that a compiler can take the loop whole.
"""

import math

import numpy as np

from treeilqr.backend import (
    Backend,
    Direction,
    Evaluation,
    Instance,
    Linearisation,
    LQRKernel,
    NodeKernels,
    Relaxation,
    Residuals,
)
from treeilqr.backend.kernels import Array, Scalar
from treeilqr.ilqr.bcl import OuterLoop
from treeilqr.ilqr.newton import INPUT_DAMPING, Newton
from treeilqr.ilqr.state import RUNNING, Policy, Progress, Report, Start, State
from treeilqr.options import Options
from treeilqr.status import Status

_MOST_IDLE_STEPS = 6
_MOST_STALLS = 3
_RESTART_PENALTY_FACTOR = 100.0
_LARGE_COSTATE = {"float64": 1e6, "float32": 1.0}
"""Beyond this, rounding alone keeps the gradient from zero, so stationarity is measured relative to it."""

_CONVERGED, _MAX_ITERATIONS, _INFEASIBLE, _NOT_FINITE = map(
    int, (Status.CONVERGED, Status.MAX_ITERATIONS, Status.INFEASIBLE, Status.NOT_FINITE)
)


class Driver:
    def __init__(
        self, backend: Backend, kernels: NodeKernels, lqr: LQRKernel, options: Options, is_equality: Array
    ) -> None:
        self._backend, self._kernels, self._options = backend, kernels, options
        self._outer = OuterLoop(backend, options, is_equality)
        self._newton = Newton(backend, kernels, lqr, options)
        self._large_costate = _LARGE_COSTATE[backend.dtype.name]

    def run(self, instance: Instance, start: Start) -> State:
        return self._backend.while_loop(
            lambda state: state.status == RUNNING,
            lambda state: self.step(instance, start, state),
            self.init(instance, start),
        )

    def init(self, instance: Instance, start: Start) -> State:
        backend, options, point = self._backend, self._options, start.point
        relaxation, targets = self._outer.start(instance, start)
        if not options.adaptive:
            point = point._replace(duals=backend.xp.zeros_like(point.duals))
        progress = Progress(0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, math.inf, 0, int(Status.STALLED))
        # These only hold the places of the first step's results.
        policy = Policy(Direction(*point[:3]), backend.constant(np.zeros(point.u.shape + point.x.shape[-1:])))
        report = Report(
            Evaluation(instance.weight, *[point.duals] * 3), point.x, Residuals(*[math.inf] * 5), math.inf
        )
        return State(
            RUNNING,
            point,
            relaxation,
            targets,
            progress,
            policy,
            report,
            options.adaptive,
            options.max_iterations,
        )

    def done(self, state: State) -> Scalar:
        return state.status != RUNNING

    def step(self, instance: Instance, start: Start, state: State) -> State:
        """Linearise, and then stop, change the relaxation, or take a Newton step."""
        backend, s, options = self._backend, self._backend.scalars, self._options
        _, point, relaxation, targets, progress, policy, _, may_restart, limit = state
        model = self._kernels.linearise(
            instance, point, relaxation, (progress.damping, INPUT_DAMPING * progress.damping)
        )
        stationarity, defect, shift, violation, costate = model.residuals
        residual = s.maximum(stationarity / s.maximum(costate / self._large_costate, 1.0), defect)

        is_stuck = progress.idle_steps >= _MOST_IDLE_STEPS
        is_inner_done = self._outer.is_inner_done(relaxation, targets, progress, residual, shift) | is_stuck
        is_settled = (shift <= options.tol) & (relaxation.smoothing == 0)
        is_exhausted = (
            is_inner_done
            & (targets.penalty >= 0.999 * options.max_penalty)
            & (shift > s.maximum(0.9 * targets.last_shift, options.tol))
        )
        is_infeasible = is_exhausted & (violation > options.tol)

        status = s.where(progress.iterations >= limit, _MAX_ITERATIONS, RUNNING)
        status = s.where(
            is_stuck & ((is_settled & (targets.stalls >= _MOST_STALLS)) | is_exhausted),
            progress.failure,
            status,
        )
        status = s.where(
            is_infeasible, s.where(may_restart & (progress.iterations < limit), RUNNING, _INFEASIBLE), status
        )
        status = s.where(
            is_settled & (residual <= options.tol) & (progress.iterations > 0), _CONVERGED, status
        )
        status = s.where(model.finite, status, _NOT_FINITE)
        report = Report(model.evaluation, model.lqr.c, model.residuals, residual)
        state = State(status, point, relaxation, targets, progress, policy, report, may_restart, limit)

        def outer_step() -> State:
            new_relaxation, new_targets = self._outer.update(
                relaxation, targets, model, is_stuck & is_settled
            )
            damping = s.where(is_stuck, 0.0, progress.damping)
            fresh = progress._replace(best_residual=math.inf, gain=0.0, idle_steps=0, damping=damping)
            return State(
                status, point, new_relaxation, new_targets, fresh, policy, report, may_restart, limit
            )

        def newton_step() -> State:
            new_point, new_progress, new_policy = self._newton.step(instance, state, model, residual)
            smoothing = self._outer.smoothing_after_step(relaxation.smoothing, targets, new_progress)
            return State(
                status,
                new_point,
                Relaxation(*relaxation[:2], smoothing),
                targets,
                new_progress,
                new_policy,
                report,
                may_restart,
                limit,
            )

        branches = [
            (status != RUNNING, lambda: state),
            (targets.cost_scale == 0, lambda: self._rescaled(instance, state, model)),
            (is_infeasible, lambda: self._restarted(instance, start, state)),
            (is_inner_done, outer_step),
        ]
        return backend.first_true(branches, newton_step)

    def _rescaled(self, instance: Instance, state: State, model: Linearisation) -> State:
        scale = self._outer.cost_scale(instance, model)
        estimates, penalties, smoothing = state.relaxation
        relaxation = Relaxation(estimates, scale * penalties, scale * smoothing)
        return state._replace(relaxation=relaxation, targets=state.targets._replace(cost_scale=scale))

    def _restarted(self, instance: Instance, start: Start, state: State) -> State:
        """A weak penalty can let a plan slip to the wrong side of an obstacle. Try once more with a strong one."""
        options, zeros_like = self._options, self._backend.xp.zeros_like
        _, _, costates, duals = start.point
        point = start.point._replace(costates=zeros_like(costates), duals=zeros_like(duals))
        fresh = self.init(
            instance,
            Start(
                point, min(_RESTART_PENALTY_FACTOR * options.penalty, options.max_penalty), options.smoothing
            ),
        )
        progress = fresh.progress._replace(iterations=state.progress.iterations)
        return fresh._replace(progress=progress, policy=state.policy, may_restart=False, limit=state.limit)
