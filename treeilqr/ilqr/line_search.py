"""Armijo's rule on the merit function `L + λ'd + μ/2 |d|²`."""

from typing import NamedTuple

import numpy as np

from treeilqr.backend import Backend, Direction, Instance, Linearisation, NodeKernels, Point, Relaxation
from treeilqr.backend.kernels import Scalar
from treeilqr.options import Options


class Search(NamedTuple):
    step: Scalar
    """0 if none was accepted."""
    blocked: Scalar
    """The smallest rejected step at which the model was not finite, or 0."""
    decrease: Scalar
    """Minus the merit's slope."""
    merit_penalty: Scalar
    measurable: Scalar
    """Whether the decrease that the step should give is larger than the merit's rounding error."""


class LineSearch:
    def __init__(self, backend: Backend, kernels: NodeKernels, options: Options) -> None:
        self._backend, self._kernels, self._options = backend, kernels, options
        self._steps = [0.5**halvings for halvings in range(options.line_search_steps)]
        self._rounding = 10 * float(np.finfo(backend.dtype).eps)
        self._tiny = float(np.finfo(backend.dtype).tiny) ** 0.5

    def __call__(
        self,
        instance: Instance,
        point: Point,
        relaxation: Relaxation,
        model: Linearisation,
        direction: Direction,
        mu: Scalar,
    ) -> Search:
        s, kernels = self._backend.scalars, self._kernels
        slopes, squares = kernels.slopes(instance, model.lqr, direction), model.merit.defect_squares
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

        def attempt(step: Scalar) -> tuple[Scalar, Scalar]:
            trial = kernels.trial(instance, point, relaxation, direction, step)
            merit = trial.lagrangian + mu / 2 * trial.defect_squares
            finite = s.isfinite(merit)
            return finite & (merit <= start + self._options.armijo * step * slope + noise), finite

        step, blocked = self._backend.first_accepted(attempt, self._steps)
        return Search(step, blocked, -slope, mu, -step * slope > noise)
