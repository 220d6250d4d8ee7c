"""One step of the solver: linearise, and then stop, change the relaxation, or take a Newton step."""

import math

from treeilqr.backend import Backend, Instance, LQRKernel, NodeKernels
from treeilqr.backend.kernels import Array, Scalar
from treeilqr.ilqr.assembly import Kit
from treeilqr.ilqr.bcl import OuterLoop
from treeilqr.ilqr.keeping import Keeper
from treeilqr.ilqr.newton import Newton, Solved
from treeilqr.ilqr.rounder import Rounder
from treeilqr.ilqr.state import CONFIRMING, RUNNING, Report, State
from treeilqr.ilqr.verdict import Judge, Standing
from treeilqr.options import Options

_MOST_IDLE_STEPS = 6
_LARGE_COSTATE = {"float64": 1e6, "float32": 1.0}
"""Beyond this, rounding alone keeps the gradient from zero, so stationarity is measured relative to it."""


class Stepper:
    def __init__(self, backend: Backend, kernels: NodeKernels, lqr: LQRKernel, options: Options, kit: Kit) -> None:
        self._backend, self._kernels, self._options = backend, kernels, options
        self.outer, self.rounder = OuterLoop(backend, options), Rounder(backend, kit, options)
        self.keeper = Keeper(backend, kit.structure, kit.keeping, kit.rest) if options.adaptive else None
        self._newton = Newton(backend, kernels, lqr, options, kit.root_state, self.keeper)
        self._judge = Judge(backend, kit, self.rounder, options)
        self._large_costate = _LARGE_COSTATE[backend.dtype.name]

    def step(self, instance: Instance, state: State) -> State:
        s, outer, relaxation, progress = self._backend.scalars, self.outer, state.relaxation, state.progress
        instance = self.rounder.rounded(instance._replace(caps=state.caps), state)
        model = self._kernels.linearise(instance, state.point, relaxation, self._newton.damping(progress))
        stationarity, defect, shift, _, costate = model.residuals
        residual = s.maximum(stationarity / s.maximum(costate / self._large_costate, 1.0), defect)

        is_stuck = progress.idle_steps >= _MOST_IDLE_STEPS
        is_settled = (shift <= self._options.tol) & (relaxation.smoothing == 0)
        is_enough = outer.is_enough(relaxation, state.targets, progress, shift)
        is_enough &= (shift > state.targets.accuracy) | (relaxation.smoothing > 0)
        is_inner_done = outer.is_inner_done(state.targets, progress, residual) | is_enough | is_stuck
        verdict = self._judge.verdict(instance, state, model, Standing(residual, is_stuck, is_inner_done, is_settled))
        figures = model.residuals, model.merit.lagrangian, residual, *relaxation[1:], progress.damping
        state = state._replace(status=verdict.status, report=Report(model.evaluation, model.lqr.c, *figures))

        def outer_step() -> State:
            damping = s.where(is_stuck | (verdict.accuracy < math.inf), 0.0, progress.damping)
            targets = outer.refined(state.targets, verdict.accuracy)
            ready = state._replace(targets=targets, progress=progress._replace(damping=damping))
            multipliers = self._backend.xp.asarray(model.evaluation.multipliers, copy=True)
            return self._updated(ready, multipliers, shift, is_stuck & is_settled)

        def newton_step() -> State:
            solved = self._newton.solve(instance, state, model)
            status = self._judge.confirmed(state, verdict.negligible, solved.repair, solved.curvature)
            status = s.where(is_confirming, status, RUNNING)
            ended = state._replace(status=status, policy=solved.policy)
            return self._backend.cond(status == RUNNING, lambda: moved(ended, solved), lambda: ended)

        def moved(state: State, solved: Solved) -> State:
            point, estimates, gap, new_progress = self._newton.step(instance, state, model, solved, residual)
            smoothing = outer.smoothing_after_step(relaxation.smoothing, state.targets, new_progress)
            state = state._replace(
                point=point,
                relaxation=relaxation._replace(estimates=estimates, smoothing=smoothing),
                kink_duals=self.rounder.duals_after(instance, state, point, new_progress.step),
                targets=state.targets._replace(refinements=state.targets.refinements + is_confirming),
                progress=new_progress,
                confirmed_at=s.where(is_confirming, model.merit.lagrangian, state.confirmed_at),
            )
            # While the kinks are rounded, the multipliers that the step predicts serve, and save a linearisation.
            predicted_shift = gap / relaxation.penalty
            is_ready = (smoothing > 0) & outer.is_enough(state.relaxation, state.targets, new_progress, predicted_shift)
            return self._backend.cond(
                is_ready, lambda: self._updated(state, point.duals, predicted_shift), lambda: state
            )

        is_running, is_confirming = verdict.status == RUNNING, verdict.status == CONFIRMING
        branches = [(is_running & is_inner_done, outer_step), (is_running | is_confirming, newton_step)]
        return self._backend.first_true(branches, lambda: state)

    def _updated(self, state: State, multipliers: Array, shift: Scalar, is_stalled: Scalar = False) -> State:
        relaxation, targets = self.outer.update(state.relaxation, state.targets, multipliers, shift, is_stalled)
        fresh = state.progress._replace(best_residual=math.inf, gain=0.0, short_steps=0, idle_steps=0)
        return state._replace(relaxation=relaxation, targets=targets, progress=fresh)
