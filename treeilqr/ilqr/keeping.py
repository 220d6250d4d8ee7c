"""Keep iterates within hard bounds, by projecting each step.

A kept bound is a row like any other, with a far stiffer penalty. The projection leaves it no violation from which
to learn its multiplier, so its estimate follows each Newton step instead.
"""

from functools import cache
from typing import Any, NamedTuple

import casadi as ca

from treeilqr.backend import Backend, Direction, Evaluation, Formula, Instance, Point, Relaxation, Structure
from treeilqr.backend.kernels import Array, Scalar
from treeilqr.ilqr.penalty import KEPT
from treeilqr.model.calls import column
from treeilqr.model.formulas import FormulaWriter

_LEAST_LEFT = 0.05
"""While the kinks are rounded, a step leaves this share of the distance to a bound."""
_TOUCHING = 1e-30
"""The estimate that holds a variable on a bound which it has just met."""


class Layout(NamedTuple):
    """Where the bounds of the states, or of the inputs, are in a node's arrays."""

    size: int
    first: int
    n_own: int
    """The vector's first `n_own` entries are the bounded ones from `first` on."""
    n_bounded: int
    n_rows: int


class Keeping(NamedTuple):
    project: Formula
    settle: Formula


@cache
def keeping(layout: Layout) -> Keeping:
    return Keeping(_formula(layout, with_duals=False), _formula(layout, with_duals=True))


def _formula(layout: Layout, with_duals: bool) -> Formula:
    writer = FormulaWriter()
    vector, change, limits = writer.array(layout.size), writer.array(layout.size), writer.array(2 * layout.n_bounded)
    caps, multipliers, curvatures = (writer.array(layout.n_rows) for _ in range(3))
    estimates: list[ca.SX] = writer.array(layout.n_rows).elements() if with_duals else []
    duals: list[ca.SX] = writer.array(layout.n_rows).elements() if with_duals else []
    share = writer.array() if with_duals else None
    step, left = writer.number(), writer.number()
    moved = (vector + step * change).elements()
    for entry in range(layout.n_own):
        start, reach = vector[entry], vector[entry] + ca.fmax(step, 1e-3) * change[entry]
        for side, bound in ((-1, layout.first + entry), (1, layout.n_bounded + layout.first + entry)):
            row, limit = layout.n_rows - 2 * layout.n_bounded + bound, limits[bound]
            is_kept, is_sharp = caps[row] == KEPT, left == 0
            predicted = multipliers[row] + side * curvatures[row] * change[entry]
            is_active = is_sharp * (multipliers[row] > 0)
            share_left = ca.if_else(is_active * (predicted > 0), 1 - step, left)
            furthest = limit + share_left * (start - limit)
            is_stopped = ca.logic_or(side * (moved[entry] - furthest) > 0, is_active * (predicted > 0))
            moved[entry] = ca.if_else(is_kept * is_stopped, furthest, moved[entry])
            if with_duals:
                is_met = ca.logic_not(is_active) * (side * (reach - limit) > 0)
                estimates[row] = ca.if_else(is_kept, ca.fmax(predicted, is_met * _TOUCHING), estimates[row])
                duals[row] = ca.if_else(is_kept * is_active * (predicted <= 0), 0, duals[row])
    if not with_duals:
        return writer.formula(column(moved))
    estimates, duals = column(estimates), column(duals)
    return writer.formula(column(moved), estimates, duals, maxima=[ca.mmax(ca.fabs(duals - estimates)) / share])


@cache
def shaking(states: Layout, inputs: Layout) -> Formula:
    """`(x, u, noise, limits, caps, multipliers, size)` -> `x` and `u` with noise, and caps that keep `x` too.

    No variable goes more than halfway to a hard bound, and one that a bound holds stays where it is.
    """
    writer, n_bounded, n_rows = FormulaWriter(), states.n_bounded, states.n_rows
    z = column([writer.array(states.size), writer.array(inputs.size)])
    noise, limits = writer.array(z.numel()), writer.array(2 * n_bounded)
    caps, multipliers = writer.array(n_rows).elements(), writer.array(n_rows)
    moved = (z + writer.number() * noise).elements()
    for bound, entry in enumerate([*range(states.n_own), *range(states.size, z.numel())]):
        for nearest, place in ((ca.fmax, bound), (ca.fmin, n_bounded + bound)):
            row, limit = n_rows - 2 * n_bounded + place, limits[place]
            inside = nearest(ca.if_else(multipliers[row] > 0, z[entry], moved[entry]), limit)
            moved[entry] = ca.if_else(caps[row] >= KEPT, nearest(inside, (z[entry] + limit) / 2), moved[entry])
            caps[row] = ca.fmin(caps[row], KEPT)
    return writer.formula(column(moved[: states.size]), column(moved[states.size :]), column(caps))


class Keeper:
    """The inputs are always kept. The states are too if `is_guarded`, which is for a model that ends at its bounds."""

    def __init__(
        self, backend: Backend, structure: Structure, formulas: tuple[Keeping, Keeping], rest: Direction
    ) -> None:
        self._backend, self._rest = backend, rest
        (self._project_x, self._settle_x), (self._project_u, self._settle_u) = (
            [backend.formula_kernel(structure, formula) for formula in pair] for pair in formulas
        )

    def trial(
        self,
        instance: Instance,
        point: Point,
        smoothing: Scalar,
        evaluation: Evaluation,
        direction: Direction,
        step: Scalar,
        is_guarded: Scalar,
    ) -> tuple[Point, Direction]:
        """A point and a direction, from which the same step leads to the projected point."""
        rows = instance.limits, instance.caps, evaluation.multipliers, evaluation.curvatures
        numbers = step, self._left(smoothing)
        (u,) = self._project_u(point.u, direction.u, *rows, *numbers)
        x, dx = self._backend.cond(
            is_guarded,
            lambda: (self._project_x(point.x, direction.x, *rows, *numbers)[0], self._rest.x),
            lambda: (point.x, direction.x),
        )
        return point._replace(x=x, u=u), Direction(dx, self._rest.u, direction.costates)

    def settled(
        self,
        instance: Instance,
        point: Point,
        moved: Point,
        relaxation: Relaxation,
        evaluation: Evaluation,
        direction: Direction,
        step: Scalar,
        is_guarded: Scalar,
    ) -> tuple[Point, Array, Scalar]:
        """`moved` as it is once projected, the new estimates, and the most that the duals are off those."""
        rows = instance.limits, instance.caps, evaluation.multipliers, evaluation.curvatures
        numbers = step, self._left(relaxation.smoothing)
        u, *duals, gap = self._settle_u(
            point.u, direction.u, *rows, relaxation.estimates, moved.duals, instance.share, *numbers
        )
        x, estimates, duals, gap = self._backend.cond(
            is_guarded,
            lambda: tuple(self._settle_x(point.x, direction.x, *rows, *duals, instance.share, *numbers)),
            lambda: (moved.x, *duals, gap),
        )
        return Point(x, u, moved.costates, duals), estimates, gap

    def _left(self, smoothing: Any) -> Scalar:
        return self._backend.scalars.where(smoothing > 0, _LEAST_LEFT, 0.0)
