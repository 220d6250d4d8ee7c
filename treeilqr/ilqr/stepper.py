"""One step of the solver: linearise, and then stop, change the relaxation, or take a Newton step."""

import contextlib
import inspect
from typing import Any

from treeilqr.backend import Backend, Instance, Linearisation, LQRKernel, NodeKernels
from treeilqr.backend.kernels import Array, Scalar
from treeilqr.ilqr.assembly import Kit
from treeilqr.ilqr.bcl import OuterLoop
from treeilqr.ilqr.keeping import Keeper
from treeilqr.ilqr.newton import Newton, Solved
from treeilqr.ilqr.rounder import Rounder
from treeilqr.ilqr.state import CONFIRMING, RUNNING, Report, State
from treeilqr.ilqr.verdict import Judge, Standing, Verdict
from treeilqr.options import Options

_MOST_IDLE_STEPS = 6
_LIGHT_ITERATIONS = 4
"""A warm start that takes longer needs every second derivative."""
_LARGE_COSTATE = {"float64": 1e6, "float32": 1.0}
"""Beyond this, rounding alone keeps the gradient from zero, so stationarity is measured relative to it."""


class Stepper:
    def __init__(self, backend: Backend, kernels: NodeKernels, lqr: LQRKernel, options: Options, kit: Kit) -> None:
        self._backend, self._kernels, self._options = backend, kernels, options
        self.outer, self.rounder = OuterLoop(backend, options), Rounder(backend, kit, options)
        self.keeper = Keeper(backend, kit.structure, kit.keeping, kit.rest) if options.adaptive else None
        self.newton = Newton(backend, kernels, lqr, options, kit, self.keeper)
        self._judge = Judge(backend, kit, self.rounder, options)
        self._takes_negligible = _has_parameter(kernels.linearise, "negligible")
        self._large_costate = _LARGE_COSTATE[backend.dtype.name]

    def step(self, instance: Instance, state: State) -> State:
        instance = self.rounder.rounded(instance._replace(caps=state.caps), state)
        relaxation, damping, model = state.relaxation, state.progress.damping, self.linearise(instance, state)
        standing = self._standing(state, model)
        verdict = self._judge.verdict(instance, state, model, standing)
        figures = model.merit.lagrangian, standing.residual, relaxation.penalty, relaxation.smoothing, damping
        report = Report(model.evaluation, model.lqr.c, model.residuals, *figures)
        targets = self._backend.cond(
            verdict.wants_more, lambda: self.outer.refined(state.targets, verdict.accuracy), lambda: state.targets
        )
        state = state._replace(status=verdict.status, report=report, targets=targets)

        # Where only the dynamics lack accuracy, an outer step would change nothing, and cost a linearisation.
        is_outer = standing.is_inner_done | (
            verdict.wants_more & ((model.residuals.shift > targets.accuracy) | (damping > 0) | self.rounder.has_kinks)
        )
        is_running, is_confirming = verdict.status == RUNNING, verdict.status == CONFIRMING
        branches = [
            (is_running & is_outer, lambda: self._outer_step(state, model, standing, verdict)),
            (is_running | is_confirming, lambda: self._inner_step(instance, state, model, verdict)),
        ]
        return self._backend.first_true(branches, lambda: state)

    def linearise(self, instance: Instance, state: State) -> Linearisation:
        negligible = self._backend.scalars.where(state.progress.iterations < _LIGHT_ITERATIONS, state.negligible, 0.0)
        arguments = instance, state.point, state.relaxation, self.newton.damping(state.progress)
        return self._kernels.linearise(*arguments, *[negligible] * self._takes_negligible)

    def _standing(self, state: State, model: Linearisation) -> Standing:
        s, relaxation, targets, progress = self._backend.scalars, state.relaxation, state.targets, state.progress
        stationarity, defect, shift, _, costate = model.residuals
        residual = s.maximum(stationarity / s.maximum(costate / self._large_costate, 1.0), defect)
        is_stuck = progress.idle_steps >= _MOST_IDLE_STEPS
        needs_update = (shift > targets.accuracy) | (relaxation.smoothing > 0)
        is_early = self.outer.is_enough(relaxation, targets, progress, shift)
        is_inner_done = (needs_update & (self.outer.is_inner_done(targets, progress, residual) | is_early)) | is_stuck
        is_settled = (shift <= self._options.tol) & (relaxation.smoothing == 0)
        return Standing(residual, is_stuck, is_inner_done, is_settled)

    def _outer_step(self, state: State, model: Linearisation, standing: Standing, verdict: Verdict) -> State:
        backend = self._backend
        damping = backend.scalars.where(standing.is_stuck | verdict.wants_more, 0.0, state.progress.damping)
        state = state._replace(progress=state.progress._replace(damping=damping))
        # They become the estimates, which must outlive the kernel's workspace.
        multipliers = backend.xp.asarray(model.evaluation.multipliers, copy=True)
        return self._updated(state, multipliers, model.residuals.shift, standing.is_stuck & standing.is_settled)

    def _inner_step(self, instance: Instance, state: State, model: Linearisation, verdict: Verdict) -> State:
        """A plan that has passed the audit takes no step if its own tree LQR confirms it."""
        is_confirming, solved = verdict.status == CONFIRMING, self.newton.solve(instance, state, model)
        status = self._judge.confirmed(state, verdict.negligible, solved.repair > 0, solved.curvature)
        state = state._replace(status=self._backend.scalars.where(is_confirming, status, RUNNING), policy=solved.policy)
        return self._backend.cond(
            state.status == RUNNING, lambda: self._moved(instance, state, model, solved, is_confirming), lambda: state
        )

    def _moved(
        self, instance: Instance, state: State, model: Linearisation, solved: Solved, was_confirming: Scalar
    ) -> State:
        backend, outer = self._backend, self.outer
        point, estimates, gap, progress = self.newton.step(instance, state, model, solved, state.report.kkt_residual)
        smoothing = outer.smoothing_after_step(state.relaxation.smoothing, state.targets, progress)
        state = state._replace(
            point=point,
            relaxation=state.relaxation._replace(estimates=estimates, smoothing=smoothing),
            kink_duals=self.rounder.duals_after(instance, state, point, progress.step),
            targets=state.targets._replace(refinements=state.targets.refinements + was_confirming),
            progress=progress,
            confirmed_at=backend.scalars.where(was_confirming, model.merit.lagrangian, state.confirmed_at),
        )
        # While the kinks are rounded, the multipliers that the step predicts serve, and save a linearisation.
        predicted_shift = gap / state.relaxation.penalty
        is_ready = (smoothing > 0) & outer.is_enough(state.relaxation, state.targets, progress, predicted_shift)
        return backend.cond(is_ready, lambda: self._updated(state, point.duals, predicted_shift), lambda: state)

    def _updated(self, state: State, multipliers: Array, shift: Scalar, is_stalled: Scalar = False) -> State:
        relaxation, targets = self.outer.update(state.relaxation, state.targets, multipliers, shift, is_stalled)
        progress = state.progress.afresh()._replace(gain=0.0, short_steps=0)
        return state._replace(relaxation=relaxation, targets=targets, progress=progress)


def _has_parameter(function: Any, name: str) -> bool:
    with contextlib.suppress(ValueError):  # an extension's function may have no signature
        return name in inspect.signature(function).parameters
    return False
