"""Decide whether a solve is over, and how it ended."""

from typing import NamedTuple

from treeilqr.backend import Backend, Instance, Linearisation
from treeilqr.backend.kernels import Scalar
from treeilqr.ilqr.assembly import Kit
from treeilqr.ilqr.audit import Audit, finest_violation
from treeilqr.ilqr.rounder import Rounder
from treeilqr.ilqr.state import CONFIRMING, GUARDING, NUDGING, RESTARTING, RUNNING, State
from treeilqr.options import Options
from treeilqr.status import Status

_MOST_STALLS = 3
_MOST_FUTILE_RISES = 3
_MOST_REFINEMENTS = 12
_LENIENCE = 10.0
_CONVERGED, _MAX_ITERATIONS, _INFEASIBLE = int(Status.CONVERGED), int(Status.MAX_ITERATIONS), int(Status.INFEASIBLE)
_STALLED, _NOT_FINITE = int(Status.STALLED), int(Status.NOT_FINITE)


class Standing(NamedTuple):
    """What one linearisation says of the search."""

    residual: Scalar
    is_stuck: Scalar
    """Several steps in a row have gained nothing."""
    is_inner_done: Scalar
    is_settled: Scalar
    """The multipliers no longer move, and the rows' kinks are sharp."""


class Verdict(NamedTuple):
    status: Scalar
    wants_more: Scalar = False
    accuracy: Scalar = 0.0
    """Whether the scaled residuals are within `tol`, but the audit asks for more; and for what."""
    negligible: Scalar = 0.0
    """A change of the cost that does not count."""


class Judge:
    def __init__(self, backend: Backend, kit: Kit, rounder: Rounder, options: Options) -> None:
        self._backend, self._rounder, self._options = backend, rounder, options
        self._audit = backend.formula_kernel(kit.structure, kit.audit) if options.adaptive else None
        self._finest = finest_violation(backend.dtype)

    def verdict(self, instance: Instance, state: State, model: Linearisation, standing: Standing) -> Verdict:
        """A later finding overrides an earlier one."""
        s, tol, targets, progress = self._backend.scalars, self._options.tol, state.targets, state.progress
        residual, is_stuck, is_inner_done, is_settled = standing
        is_stagnant = model.residuals.shift > s.maximum(0.9 * targets.last_shift, tol)
        is_exhausted = is_inner_done & is_stagnant & (targets.penalty >= 0.999 * self._options.max_penalty)
        is_hopeless = is_stuck & (is_exhausted | (is_settled & (targets.stalls >= _MOST_STALLS)))
        # Rows that fail on a plan which does not follow the dynamics prove nothing.
        is_infeasible = is_exhausted & (model.residuals.violation > s.maximum(tol, model.residuals.defect))

        status = s.where(is_hopeless, progress.failure, self._running(state))
        status = s.where(is_infeasible, _INFEASIBLE, status)
        verdict = self._backend.cond(
            is_settled & (residual <= tol) & (progress.iterations > 0),
            lambda: self._audited(instance, state, model),
            lambda: Verdict(status),
        )
        status = s.where(model.finite, verdict.status, _NOT_FINITE)
        return verdict._replace(status=self._with_restart(state, model, standing, status))

    def _with_restart(self, state: State, model: Linearisation, standing: Standing, status: Scalar) -> Scalar:
        """A solve that fails, or seems to be caught where it cannot be feasible, gets one more try."""
        s, tol = self._backend.scalars, self._options.tol
        may_restart = state.may_restart & (self._running(state) == RUNNING) & (state.progress.iterations > 0)
        is_violated = model.residuals.violation > 10 * tol
        is_caught = (status == RUNNING) & (state.targets.futile_rises >= _MOST_FUTILE_RISES) & is_violated
        is_at_precision = (
            (status == _STALLED) & standing.is_settled & (standing.residual < max(tol, self._finest) ** 0.5)
        )
        retry = s.where((status > _INFEASIBLE) & s.logical_not(is_at_precision), GUARDING, status)
        return s.where(may_restart, s.where(is_caught | (status == _INFEASIBLE), RESTARTING, retry), status)

    def confirmed(self, state: State, negligible: Scalar, is_repaired: Scalar, decrease: Scalar) -> Scalar:
        """The status of an audited plan, from its own tree LQR: that must be convex, and promise no more gain."""
        s = self._backend.scalars
        is_last = state.targets.refinements >= _MOST_REFINEMENTS
        # Along a flat direction the LQR promises much, since it does not see the next bound. No step delivers that.
        is_flat = (state.report.lagrangian >= state.confirmed_at - negligible) & (
            state.report.kkt_residual <= negligible
        )
        is_done = is_flat | (decrease <= negligible * s.where(is_last | is_repaired, _LENIENCE, 1.0))
        # A nudge that led back to the same cost shows that the plan is no saddle.
        is_doubtful = is_repaired & (state.report.lagrangian < state.nudged_at - 10 * negligible)
        otherwise = s.where(is_last, _STALLED, self._running(state))
        return s.where(is_done, s.where(is_doubtful, NUDGING, _CONVERGED), otherwise)

    def _running(self, state: State) -> Scalar:
        s = self._backend.scalars
        in_time = s.where(state.is_late, int(Status.TIME_LIMIT), RUNNING)
        return s.where(state.progress.iterations < state.limit, in_time, _MAX_ITERATIONS)

    def _audited(self, instance: Instance, state: State, model: Linearisation) -> Verdict:
        if self._audit is None:
            return Verdict(_CONVERGED)
        s, tol, evaluation = self._backend.scalars, self._options.tol, model.evaluation
        _, costs, rows, defects = self._rounder.as_written(instance, state.point, evaluation, model.lqr.c)
        rounding = max(self._finest, 10 * self._rounder.least_width)
        given, duals = (instance.params, instance.weight, instance.caps), (state.point.costates, evaluation.multipliers)
        audit = Audit(*self._audit(*given, *duals, evaluation.costs, costs, rows, defects, tol, rounding))

        negligible = tol * (audit.size + tol * state.targets.n_nodes)
        # Damping would hide a saddle from the last tree LQR.
        is_accurate = (audit.n_coarse + audit.need == 0) & (audit.gap <= negligible) & (state.progress.damping == 0)
        is_final = is_accurate | (state.targets.refinements >= _MOST_REFINEMENTS)
        accuracy = s.minimum(state.targets.accuracy / 10, 1 / s.maximum(audit.need, 1.0))
        status = s.where(is_final, s.where(audit.n_coarse == 0, CONFIRMING, _STALLED), self._running(state))
        return Verdict(
            s.where(s.isfinite(audit.gap), status, _NOT_FINITE), s.logical_not(is_final), accuracy, negligible
        )
