"""The outer loop: the bound-constrained Lagrangian rule, and the schedule of the smoothing."""

import math

from treeilqr.backend import Backend, Linearisation, Relaxation
from treeilqr.backend.kernels import Scalar
from treeilqr.ilqr.state import Progress, Start, Targets
from treeilqr.options import Options

_SLOPE_OF_UNIT_COST = 10.0
_CENTRED = 3.0
_INEXACT = 0.1
_CAUTION_UNDER_REPAIR = 0.03
_SHORT_STEP = 0.2
_MOST_SMOOTHING_PER_PENALTY = 1e-2
_SMOOTHING_PER_GAIN = 0.1
_LEAST_SMOOTHING_PER_TOL = 1e-3
_PENALTY_RELIEF = 100.0


class OuterLoop:
    def __init__(self, backend: Backend, options: Options) -> None:
        self._backend, self._options = backend, options

    def start(self, start: Start) -> tuple[Relaxation, Targets]:
        is_smoothed = (start.n_inequalities > 0) & (start.smoothing >= _LEAST_SMOOTHING_PER_TOL * self._options.tol)
        relaxation = Relaxation(
            start.point.duals, start.penalty, self._backend.scalars.where(is_smoothed, start.smoothing, 0.0)
        )
        cost_scale = 0.0 if self._options.adaptive else 1.0
        inner, feasibility = self._loose(start.penalty)
        return relaxation, Targets(start.penalty, inner, feasibility, cost_scale, start.n_nodes, start.n_inequalities)

    def measure_cost(self, targets: Targets, model: Linearisation) -> Targets:
        """A steep cost would overwhelm the first penalty, and drag the plan far outside its bounds."""
        steepness = model.cost_slope / (_SLOPE_OF_UNIT_COST * targets.n_nodes)
        return targets._replace(cost_scale=self._backend.scalars.maximum(steepness, 1.0))

    def is_inner_done(
        self, relaxation: Relaxation, targets: Targets, progress: Progress, residual: Scalar, shift: Scalar
    ) -> Scalar:
        s = self._backend.scalars
        is_done = residual <= s.maximum(targets.inner * targets.cost_scale, self._options.tol)
        if self._options.adaptive:
            # More accuracy is wasted once it is small beside the error that smoothing and violation cause.
            error = _CENTRED * targets.n_inequalities * relaxation.smoothing
            error += _INEXACT * targets.penalty * targets.cost_scale * shift * shift
            # A repaired Hessian understates what is left to gain.
            error *= s.where(progress.repair > 0, _CAUTION_UNDER_REPAIR, 1.0)
            is_done |= (progress.step == 1) & (progress.decrease <= error)
        return is_done & (progress.best_residual < math.inf)

    def update(
        self, relaxation: Relaxation, targets: Targets, model: Linearisation, is_stalled: Scalar
    ) -> tuple[Relaxation, Targets]:
        backend, options, s = self._backend, self._options, self._backend.scalars
        shift, rho = model.residuals.shift, targets.penalty
        is_trusted = shift <= targets.feasibility

        growth = s.where(is_trusted, 1.0, s.minimum(options.penalty_growth, options.max_penalty / rho))
        # The penalty magnifies rounding errors, and is not needed once the multipliers are right.
        growth = s.where(is_stalled, s.maximum(1 / _PENALTY_RELIEF, 1 / s.maximum(rho, 1.0)), growth)
        estimates = backend.cond(
            is_trusted | options.adaptive,
            lambda: backend.xp.asarray(model.evaluation.multipliers, copy=True),
            lambda: relaxation.estimates,
        )

        base = s.maximum(rho, 2.0)
        inner, feasibility = self._loose(growth * rho)
        inner = s.where(is_trusted, targets.inner / base ** options.inner_tol_exponents[1], inner)
        feasibility = s.where(
            is_trusted, targets.feasibility / base ** options.feasibility_tol_exponents[1], feasibility
        )
        targets = targets._replace(
            penalty=growth * rho,
            inner=inner,
            feasibility=s.maximum(feasibility, options.tol),
            last_shift=shift,
            stalls=targets.stalls + is_stalled,
        )
        return Relaxation(estimates, growth * relaxation.penalty, self._lowered(relaxation.smoothing, targets)), targets

    def smoothing_after_step(self, smoothing: Scalar, targets: Targets, progress: Progress) -> Scalar:
        """Short steps that still gain much mean that rows keep surprising them: round the kinks more."""
        if not (self._options.adaptive and self._options.smoothing):
            return smoothing
        s, count = self._backend.scalars, targets.n_inequalities
        wanted = _SMOOTHING_PER_GAIN * progress.gain / s.where(count > 0, count, math.inf)
        wanted = s.minimum(wanted, _MOST_SMOOTHING_PER_PENALTY * targets.penalty * targets.cost_scale)
        is_raised = (progress.step < _SHORT_STEP) & (
            wanted > s.maximum(smoothing, _LEAST_SMOOTHING_PER_TOL * self._options.tol)
        )
        return s.where(is_raised, wanted, smoothing)

    def _lowered(self, smoothing: Scalar, targets: Targets) -> Scalar:
        """Tenfold at first, then faster, and in the end to zero."""
        s, options = self._backend.scalars, self._options
        lowered = smoothing * s.minimum(0.1, (smoothing / ((options.smoothing or 1.0) * targets.cost_scale)) ** 0.4)
        return s.where(lowered < _LEAST_SMOOTHING_PER_TOL * options.tol * targets.cost_scale, 0.0, lowered)

    def _loose(self, penalty: Scalar) -> tuple[Scalar, Scalar]:
        options = self._options
        feasibility = options.feasibility_tol / penalty ** options.feasibility_tol_exponents[0]
        inner = options.inner_tol / penalty ** options.inner_tol_exponents[0]
        return inner, self._backend.scalars.maximum(feasibility, options.tol)
