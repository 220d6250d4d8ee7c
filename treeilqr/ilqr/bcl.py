"""The outer loop: the bound-constrained Lagrangian rule for the multipliers, penalties and tolerances."""

from typing import NamedTuple

from treeilqr.backend import Backend, Instance, Linearisation, Relaxation
from treeilqr.backend.kernels import Array, Scalar
from treeilqr.options import Options

import os
T = lambda k, d: float(os.environ.get(k, d))


class Targets(NamedTuple):
    penalty: Scalar
    """`ρ`. No row's is larger."""
    inner: Scalar
    """`ω`: the KKT residual that ends the inner loop."""
    feasibility: Scalar
    """`η`: the violation below which the multipliers are trusted."""


class OuterLoop:
    def __init__(self, backend: Backend, options: Options) -> None:
        self._backend, self._options = backend, options

    def start(self, instance: Instance, estimates: Array, penalty: Scalar, smoothing: Scalar) -> tuple[Relaxation, Targets]:
        penalties = penalty * instance.share[:, None] + self._backend.xp.zeros_like(estimates)
        return Relaxation(estimates, penalties, smoothing), self._reset(penalty)

    def update(self, relaxation: Relaxation, targets: Targets, model: Linearisation) -> tuple[Relaxation, Targets]:
        backend, options, s, xp = self._backend, self._options, self._backend.scalars, self._backend.xp
        multipliers, shift = model.evaluation.multipliers, model.residuals.shift
        smoothing = relaxation.smoothing / 10
        smoothing = s.where(smoothing < options.tol, 0.0, smoothing)

        def trust_multipliers() -> tuple[Relaxation, Targets]:
            rho = s.maximum(targets.penalty, 2.0)
            inner = s.maximum(targets.inner / rho ** options.inner_tol_exponents[1], options.tol)
            feasibility = s.maximum(targets.feasibility / rho ** options.feasibility_tol_exponents[1], options.tol)
            estimates = xp.asarray(multipliers, copy=True)
            return Relaxation(estimates, relaxation.penalties, smoothing), Targets(targets.penalty, inner, feasibility)

        def raise_penalty() -> tuple[Relaxation, Targets]:
            growth = s.minimum(options.penalty_growth, options.max_penalty / targets.penalty)
            return Relaxation(relaxation.estimates, growth * relaxation.penalties, smoothing), self._reset(growth * targets.penalty)

        return backend.cond(shift <= targets.feasibility, trust_multipliers, raise_penalty)

    def _reset(self, penalty: Scalar) -> Targets:
        options, s = self._options, self._backend.scalars
        return Targets(
            penalty,
            s.maximum(options.inner_tol / penalty ** options.inner_tol_exponents[0], options.tol),
            s.maximum(options.feasibility_tol / penalty ** options.feasibility_tol_exponents[0], options.tol),
        )
