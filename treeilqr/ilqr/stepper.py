"""One step of the solver: linearise, and then stop, change the relaxation, or take a Newton step."""

import math

from treeilqr.backend import Backend, Instance, Linearisation, LQRKernel, NodeKernels
from treeilqr.backend.kernels import Array, Scalar
from treeilqr.ilqr.bcl import OuterLoop
from treeilqr.ilqr.newton import INPUT_DAMPING, Newton
from treeilqr.ilqr.state import RESTARTING, RUNNING, Report, State
from treeilqr.options import Options
from treeilqr.status import Status

_MOST_IDLE_STEPS = 6
_MOST_STALLS = 3
_LARGE_COSTATE = {"float64": 1e6, "float32": 1.0}
"""Beyond this, rounding alone keeps the gradient from zero, so stationarity is measured relative to it."""


class Stepper:
    def __init__(
        self, backend: Backend, kernels: NodeKernels, lqr: LQRKernel, options: Options, zero_state: Array
    ) -> None:
        self._backend, self._kernels, self._options = backend, kernels, options
        self._outer = OuterLoop(backend, options)
        self._newton = Newton(backend, kernels, lqr, options, zero_state)
        self._large_costate = _LARGE_COSTATE[backend.dtype.name]

    def step(self, instance: Instance, state: State) -> State:
        s, outer = self._backend.scalars, self._outer
        _, point, relaxation, old_targets, progress, policy, _, may_restart, limit = state
        damping = progress.damping, INPUT_DAMPING * progress.damping
        model = self._kernels.linearise(instance, point, relaxation, damping)
        stationarity, defect, shift, _, costate = model.residuals
        residual = s.maximum(stationarity / s.maximum(costate / self._large_costate, 1.0), defect)

        targets = self._backend.cond(
            old_targets.cost_scale == 0, lambda: outer.measure_cost(old_targets, model), lambda: old_targets
        )
        is_stuck = progress.idle_steps >= _MOST_IDLE_STEPS
        is_inner_done = outer.is_inner_done(relaxation, targets, progress, residual, shift) | is_stuck
        is_settled = (shift <= self._options.tol) & (relaxation.smoothing == 0)
        status = self._status(state, model, residual, is_inner_done, is_stuck, is_settled)
        report = Report(model.evaluation, model.lqr.c, model.residuals, residual, *relaxation[1:], progress.damping)
        state = State(status, point, relaxation, targets, progress, policy, report, may_restart, limit)

        def rescale() -> State:
            scale = targets.cost_scale
            return state._replace(
                relaxation=relaxation._replace(
                    penalty=scale * relaxation.penalty, smoothing=scale * relaxation.smoothing
                )
            )

        def outer_step() -> State:
            new_relaxation, new_targets = outer.update(relaxation, targets, model, is_stuck & is_settled)
            fresh = progress._replace(
                best_residual=math.inf, gain=0.0, idle_steps=0, damping=s.where(is_stuck, 0.0, progress.damping)
            )
            return state._replace(relaxation=new_relaxation, targets=new_targets, progress=fresh)

        def newton_step() -> State:
            new_point, new_progress, new_policy = self._newton.step(instance, state, model, residual)
            smoothed = relaxation._replace(
                smoothing=outer.smoothing_after_step(relaxation.smoothing, targets, new_progress)
            )
            return state._replace(point=new_point, relaxation=smoothed, progress=new_progress, policy=new_policy)

        is_rescaled = (old_targets.cost_scale == 0) & (targets.cost_scale > 1)
        branches = [(status != RUNNING, lambda: state), (is_rescaled, rescale), (is_inner_done, outer_step)]
        return self._backend.first_true(branches, newton_step)

    def _status(
        self,
        state: State,
        model: Linearisation,
        residual: Scalar,
        is_inner_done: Scalar,
        is_stuck: Scalar,
        is_settled: Scalar,
    ) -> Scalar:
        """A later verdict overrides an earlier one."""
        s, tol, targets, progress = self._backend.scalars, self._options.tol, state.targets, state.progress
        has_time = progress.iterations < state.limit
        is_stagnant = model.residuals.shift > s.maximum(0.9 * targets.last_shift, tol)
        is_exhausted = is_inner_done & is_stagnant & (targets.penalty >= 0.999 * self._options.max_penalty)
        is_hopeless = is_stuck & (is_exhausted | (is_settled & (targets.stalls >= _MOST_STALLS)))
        infeasible = s.where(state.may_restart & has_time, RESTARTING, int(Status.INFEASIBLE))

        status = s.where(has_time, RUNNING, int(Status.MAX_ITERATIONS))
        status = s.where(is_hopeless, progress.failure, status)
        status = s.where(is_exhausted & (model.residuals.violation > tol), infeasible, status)
        status = s.where(is_settled & (residual <= tol) & (progress.iterations > 0), int(Status.CONVERGED), status)
        return s.where(model.finite, status, int(Status.NOT_FINITE))
