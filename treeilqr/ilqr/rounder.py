"""The driver's side of a model's kinks: their width follows the smoothing, and their duals the steps."""

from collections.abc import Sequence

from treeilqr.backend import Backend, Evaluation, Instance, Point
from treeilqr.backend.kernels import Array, Scalar
from treeilqr.ilqr.assembly import Kit
from treeilqr.ilqr.state import State
from treeilqr.options import Options

_WIDTH_PER_SMOOTHING = 30.0
_LAST_WIDTH_PER_TOL = 1e-2
_MOST_WIDTH = 0.3
_ROUNDING_ERRORS = {"float64": 1e-14, "float32": 3e-7}
"""In a kink's argument. Over the width that is an error in its slope, which must stay below `tol`."""


class Rounder:
    """It does nothing for a model without kinks."""

    def __init__(self, backend: Backend, kit: Kit, options: Options) -> None:
        self._backend, self._roles, self._options, self.has_kinks = backend, kit.roles, options, bool(kit.rounding)
        self.least_width = _ROUNDING_ERRORS[backend.dtype.name] / options.tol * self.has_kinks
        self._with_smoothing = kit.with_smoothing and backend.formula_kernel(kit.structure, kit.with_smoothing)
        if rounding := kit.rounding:
            self._with_width, self._next_duals, self._as_written = (
                backend.formula_kernel(kit.structure, formula)
                for formula in (rounding.with_width, rounding.next_duals, rounding.as_written)
            )

    def width(self, state: State) -> Scalar:
        s = self._backend.scalars
        width = s.minimum(_WIDTH_PER_SMOOTHING * state.relaxation.smoothing, _MOST_WIDTH)
        return s.maximum(width, s.maximum(_LAST_WIDTH_PER_TOL * state.targets.accuracy, self.least_width))

    def rounded(self, instance: Instance, state: State) -> Instance:
        if self._with_smoothing:
            instance = instance._replace(params=self._with_smoothing(instance.params, state.relaxation.smoothing)[0])
        if not self.has_kinks:
            return instance
        width = self.width(state)
        return instance._replace(params=self._with_width(instance.params, state.kink_duals, width, state.is_guarded)[0])

    def duals_after(self, instance: Instance, state: State, moved: Point, step: Scalar) -> Array:
        if not self.has_kinks:
            return state.kink_duals
        points = state.point.x, state.point.u, moved.x, moved.u
        return self._next_duals(instance.params, self._roles, *points, *points, step)[0]

    def as_written(self, instance: Instance, point: Point, evaluation: Evaluation, defects: Array) -> Sequence[Array]:
        """The states, costs, rows and defects, with every kink sharp."""
        if not self.has_kinks:
            return point.x, evaluation.costs, evaluation.rows, defects
        node = instance.limits, instance.caps, point.x, point.u
        return self._as_written(instance.params, self._roles, *node, *node, self._options.tol)
