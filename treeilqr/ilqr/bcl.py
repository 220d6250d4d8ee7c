"""The outer loop: the bound-constrained Lagrangian rule, and the schedule of the smoothing."""

import math

from treeilqr.backend import Backend, Relaxation
from treeilqr.backend.kernels import Array, Scalar
from treeilqr.ilqr.audit import finest_violation
from treeilqr.ilqr.state import Progress, Start, Targets
from treeilqr.options import Options

_CENTRED = 5.0
_INEXACT = 0.1
_CAUTION_IF_HELD_BACK = 0.03
_FELT_DAMPING = 3e-5
_SHORT_STEP = 0.3
_MOST_SHORT_STEPS = 16
_MOST_SMOOTHING = 0.3
_FIRST_LOWERING = 0.05
_SMOOTHING_PER_GAIN = 0.03
_LEAST_SMOOTHING_PER_TOL = 0.1
_FUTILE = 0.25
_PENALTY_RELIEF = 100.0


class OuterLoop:
    def __init__(self, backend: Backend, options: Options) -> None:
        self._backend, self._options = backend, options

    def start(self, start: Start) -> tuple[Relaxation, Targets]:
        is_smoothed = (start.n_inequalities > 0) & (start.smoothing >= _LEAST_SMOOTHING_PER_TOL * self._options.tol)
        relaxation = Relaxation(
            start.point.duals, start.penalty, self._backend.scalars.where(is_smoothed, start.smoothing, 0.0)
        )
        inner, feasibility = self._loose(start.penalty)
        tol = self._options.tol
        feasibility = self._backend.scalars.maximum(feasibility, tol)
        return relaxation, Targets(start.penalty, inner, feasibility, tol, start.n_nodes, start.n_inequalities)

    def refined(self, targets: Targets, accuracy: Scalar) -> Targets:
        """The audit has asked for this accuracy."""
        s = self._backend.scalars
        finer = s.minimum(s.maximum(accuracy, finest_violation(self._backend.dtype)), targets.accuracy)
        return targets._replace(accuracy=finer, feasibility=finer, refinements=targets.refinements + 1)

    def is_inner_done(self, targets: Targets, progress: Progress, residual: Scalar) -> Scalar:
        is_small = residual <= self._backend.scalars.maximum(targets.inner, self._options.tol)
        return is_small & (progress.steps > 0)

    def is_enough(self, relaxation: Relaxation, targets: Targets, progress: Progress, shift: Scalar) -> Scalar:
        """Whether more accuracy is wasted, since it is small beside the error that smoothing and violation cause."""
        error = _CENTRED * targets.n_inequalities * relaxation.smoothing + _INEXACT * targets.penalty * shift * shift
        # A repaired or damped Hessian understates what is left to gain.
        is_held_back = progress.is_repaired | (progress.damping > _FELT_DAMPING)
        error *= self._backend.scalars.where(is_held_back, _CAUTION_IF_HELD_BACK, 1.0)
        is_fresh = (progress.steps > 0) & self._options.adaptive
        return is_fresh & (progress.step == 1) & (progress.decrease <= error)

    def update(
        self, relaxation: Relaxation, targets: Targets, multipliers: Array, shift: Scalar, is_stalled: Scalar = False
    ) -> tuple[Relaxation, Targets]:
        backend, options, s, rho = self._backend, self._options, self._backend.scalars, targets.penalty
        is_trusted = shift <= targets.feasibility

        growth = s.where(is_trusted, 1.0, s.minimum(options.penalty_growth, options.max_penalty / rho))
        # The penalty magnifies rounding errors, and is not needed once the multipliers are right.
        growth = s.where(is_stalled, s.maximum(1 / _PENALTY_RELIEF, 1 / s.maximum(rho, 1.0)), growth)
        estimates = backend.cond(is_trusted | options.adaptive, lambda: multipliers, lambda: relaxation.estimates)

        base = s.maximum(rho, 2.0)
        inner, feasibility = self._loose(growth * rho)
        inner = s.where(is_trusted, targets.inner / base ** options.inner_tol_exponents[1], inner)
        feasibility = s.where(
            is_trusted, targets.feasibility / base ** options.feasibility_tol_exponents[1], feasibility
        )
        targets = targets._replace(
            penalty=growth * rho,
            inner=inner,
            feasibility=s.maximum(feasibility, targets.accuracy),
            last_shift=shift,
            futile_rises=s.where(shift > _FUTILE * targets.last_shift, targets.futile_rises + (growth > 1), 0),
            stalls=targets.stalls + is_stalled,
        )
        return Relaxation(estimates, growth * relaxation.penalty, self._lowered(relaxation.smoothing)), targets

    def smoothing_after_step(self, smoothing: Scalar, targets: Targets, progress: Progress) -> Scalar:
        """Short steps that still gain much mean that rows keep surprising them: round the kinks more."""
        if not (self._options.adaptive and self._options.smoothing):
            return smoothing
        s, count = self._backend.scalars, targets.n_inequalities
        wanted = _SMOOTHING_PER_GAIN * progress.gain / s.where(count > 0, count, math.inf)
        # In a large tree, the gain of the one scenario that is jammed vanishes in the mean.
        is_jammed = (progress.short_steps >= _MOST_SHORT_STEPS) & (count > 0)
        least = s.where(is_jammed, _FIRST_LOWERING * self._options.smoothing, 0.0)
        wanted = s.minimum(s.maximum(wanted, least), _MOST_SMOOTHING)
        is_raised = (progress.step < _SHORT_STEP) & (
            wanted > s.maximum(smoothing, _LEAST_SMOOTHING_PER_TOL * self._options.tol)
        )
        return s.where(is_raised, wanted, smoothing)

    def _lowered(self, smoothing: Scalar) -> Scalar:
        """Twentyfold at first, then faster, and in the end to zero."""
        s, options = self._backend.scalars, self._options
        lowered = smoothing * s.minimum(_FIRST_LOWERING, (smoothing / (options.smoothing or 1.0)) ** 0.4)
        return s.where(lowered < _LEAST_SMOOTHING_PER_TOL * options.tol, 0.0, lowered)

    def _loose(self, penalty: Scalar) -> tuple[Scalar, Scalar]:
        options = self._options
        feasibility = options.feasibility_tol / penalty ** options.feasibility_tol_exponents[0]
        inner = options.inner_tol / penalty ** options.inner_tol_exponents[0]
        return inner, feasibility
