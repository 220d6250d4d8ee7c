"""Armijo's rule on the merit function `L + λ'd + μ/2 |d|²`."""

import math
from typing import NamedTuple

import numpy as np

from treeilqr.backend import Backend, Direction, Instance, Linearisation, NodeKernels, Slopes
from treeilqr.backend.kernels import Scalar
from treeilqr.ilqr.keeping import Keeper
from treeilqr.ilqr.state import State
from treeilqr.options import Options

_MOST_DEFECT_GROWTH = 1.2
_FREE_DEFECT = 0.001
"""A step may raise the sum of the squared defects by that factor, or to this much per node."""


class Search(NamedTuple):
    step: Scalar
    """0 if none was accepted."""
    blocked: Scalar
    """As `Backend.first_accepted` gives it."""
    decrease: Scalar
    """Minus the merit's slope."""
    merit_penalty: Scalar
    measurable: Scalar
    """Whether the decrease that the step should give is beyond the merit's rounding error, and matters at `tol`."""


class LineSearch:
    def __init__(self, backend: Backend, kernels: NodeKernels, options: Options, keeper: Keeper | None) -> None:
        self._backend, self._kernels, self._options, self._keeper = backend, kernels, options, keeper
        self._steps = [0.5**halvings for halvings in range(options.line_search_steps)]
        self._rounding = 10 * float(np.finfo(backend.dtype).eps)
        self._least_gain = 10 * options.tol**2 * options.adaptive
        self._tiny = float(np.finfo(backend.dtype).tiny) ** 0.5

    def __call__(
        self, instance: Instance, state: State, model: Linearisation, direction: Direction, slopes: Slopes
    ) -> Search:
        point, relaxation, mu = state.point, state.relaxation, state.progress.merit_penalty
        s, kernels = self._backend.scalars, self._kernels
        squares = model.merit.defect_squares
        # The LQR's optimality conditions give δ'Hδ without a product with H.
        curvature = slopes.defect - slopes.gradient
        unpenalised = slopes.gradient + slopes.defect

        safe_squares = s.maximum(squares, self._tiny)
        enough = 2 * s.maximum(s.sqrt(slopes.costate_squares / safe_squares), unpenalised / safe_squares)
        if self._options.adaptive:
            mu = s.minimum(mu, s.maximum(mu / 4, enough))
        is_too_small = (unpenalised - mu * squares > -s.maximum(curvature, 0.0) / 2) & (squares > self._tiny)
        mu = s.where(is_too_small, s.maximum(2 * mu, enough), mu)

        slope = s.minimum(unpenalised - mu * squares, 0.0)
        start = model.merit.lagrangian + mu / 2 * squares
        noise = self._rounding * (model.merit.magnitude + mu * squares)
        # While `μ` is small the merit is unbounded below in the defects, and would let them blow up.
        most_squares = (
            s.maximum(_MOST_DEFECT_GROWTH * squares, _FREE_DEFECT * state.targets.n_nodes)
            if self._options.adaptive
            else math.inf
        )

        def attempt(step: Scalar) -> tuple[Scalar, Scalar]:
            base, along = point, direction
            if self._keeper:
                base, along = self._keeper.trial(
                    instance, point, relaxation.smoothing, model.evaluation, direction, step, state.is_guarded
                )
            trial = kernels.trial(instance, base, relaxation, along, step)
            merit = trial.lagrangian + mu / 2 * trial.defect_squares
            finite = s.isfinite(merit)
            is_lower = merit <= start + self._options.armijo * step * slope + noise
            return finite & is_lower & (trial.defect_squares <= most_squares), finite

        step, blocked = self._backend.first_accepted(attempt, self._steps)
        return Search(step, blocked, -slope, mu, -step * slope > s.maximum(noise, self._least_gain))
