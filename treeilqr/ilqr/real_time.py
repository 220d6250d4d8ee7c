"""A real-time iteration: one linearisation, whose tree LQR is solved within the hard bounds of the inputs.

The bounds that hold are found by a few passes of an active-set rule. If that leads to a step which the merit function
rejects, or which runs into another row or pulls away from one, a few ordinary iterations are taken instead.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from treeilqr.backend import Backend, Direction, Evaluation, Formula, Instance, Linearisation, NodeKernels, Point
from treeilqr.backend.kernels import Array, Scalar
from treeilqr.ilqr.assembly import Kit
from treeilqr.ilqr.driver import Driver
from treeilqr.ilqr.line_search import LineSearch
from treeilqr.ilqr.penalty import KEPT
from treeilqr.ilqr.rows import Rows
from treeilqr.ilqr.state import Ending, Policy, Start, State
from treeilqr.model.calls import TRACING, column
from treeilqr.model.formulas import FormulaWriter
from treeilqr.model.scaled import Model, as_written
from treeilqr.options import Options
from treeilqr.status import Status

_MOST_PASSES = 8
_MOST_ITERATIONS, _MOST_WITH_HIDDEN_INPUTS = 8, 32
"""Slacks and the threshold of a risk take that long to settle."""
_MOST_MULTIPLIER = 1e4
"""Scaled. While a row cannot be met, its estimate would grow without end, and be slow to come back."""
_MOST_OVERSHOOT, _MOST_WRONG_PULL = 0.01, 0.03
"""Scaled: how far a step may cross a row that it did not feel, and how wrong the multiplier of one that it held."""


class Formulas(NamedTuple):
    free: Formula
    hold: Formula
    move: Formula
    conclude: Formula
    evaluate: Formula | None
    most_iterations: int


class _Pass(NamedTuple):
    count: Scalar
    is_solved: Scalar
    policy: Policy
    # What `hold` gives:
    R: Array
    r: Array
    excess: Array
    """`(n, 2 nu)`: how far the step goes beyond each bound. Those where it is positive are held in `R` and `r`."""
    du: Array
    """The step, cut off at the bounds."""
    n_changes: Scalar


class RealTime:
    def __init__(
        self, backend: Backend, kernels: NodeKernels, driver: Driver, options: Options, kit: Kit, formulas: Formulas
    ) -> None:
        self._backend, self._kernels, self._driver, self._options, self._kit = backend, kernels, driver, options, kit
        self._line_search = LineSearch(backend, kernels, replace(options, line_search_steps=1), None)
        self._free, self._hold, self._move, self._conclude = (
            backend.formula_kernel(kit.structure, formula) for formula in formulas[:4]
        )
        self._limit = min(formulas.most_iterations, options.max_iterations)
        self._evaluate = formulas.evaluate and backend.formula_kernel(kit.structure, formulas.evaluate)

    def run(self, instance: Instance, start: Start, is_wanted: Scalar = True) -> Ending:
        """If it is not wanted, the solve is a whole one. So a program that needs both holds the driver once."""

        def ordinary() -> Ending:
            limit = self._backend.scalars.where(is_wanted, float(self._limit), float(self._options.max_iterations))
            return self._driver.run(instance, start, limit)

        # A kink needs the line search, and so does the corner between the worst scenarios and the others.
        if self._kit.rounding or self._kit.with_smoothing or not self._options.max_iterations:
            return ordinary()
        # The rows are sharp, and their curvature owes nothing to the last step.
        state = self._driver.init(instance, start._replace(smoothing=0.0))
        state = state._replace(point=state.point._replace(duals=self._kit.duals))
        free = instance._replace(caps=self._free(instance.caps)[0])
        model = self._driver.stepper.linearise(free, state)
        last = self._within_bounds(instance, state, model)
        direction = last.policy.direction._replace(u=last.du)
        search = self._line_search(free, state, model, direction, self._kernels.slopes(free, model.lqr, direction))
        ending, n_surprises = self._ending(instance, state, model, direction, last)
        is_good = is_wanted & model.finite & last.is_solved & (search.step > 0) & (n_surprises == 0)
        return self._backend.cond(is_good, lambda: ending, ordinary)

    def _within_bounds(self, instance: Instance, state: State, model: Linearisation) -> _Pass:
        given = model.lqr.R, model.lqr.r, state.point.u, instance.limits, instance.caps, instance.share
        estimates = state.relaxation.estimates

        def solve(last: _Pass) -> _Pass:
            solved = self._driver.stepper.newton.solve(
                instance, state, model._replace(lqr=model.lqr._replace(R=last.R, r=last.r))
            )
            held = self._hold(*given, estimates, solved.policy.direction.u, last.excess, 0.0)
            return _Pass(last.count + 1, solved.is_solved, solved.policy, *held)

        # The first pass holds the bounds that the last plan's multipliers did.
        *arrays, _ = self._hold(*given, estimates, self._kit.rest.u, self._kit.no_excess, 1.0)
        return self._backend.while_loop(
            lambda last: last.is_solved & (last.n_changes > 0) & (last.count < _MOST_PASSES),
            solve,
            _Pass._make([0, True, state.policy, *arrays, 1.0]),
        )

    def _ending(
        self, instance: Instance, state: State, model: Linearisation, direction: Direction, last: _Pass
    ) -> tuple[Ending, Scalar]:
        roles, lqr, estimates = self._kit.roles, model.lqr, state.relaxation.estimates
        point = Point._make([*self._move(*state.point[:3], *direction), self._kit.duals])
        given = roles, instance.caps, instance.share, lqr.q, lqr.r, lqr.c, estimates, *model.evaluation[1:], last.excess
        if self._evaluate:
            node = instance.limits, instance.caps, point.x, point.u
            _, costs, rows, defects = self._evaluate(instance.params, roles, *node, *node, 0.0)
        else:  # the model has no tapes
            after = self._driver.stepper.linearise(instance, state._replace(point=point))
            (costs, rows, _, _), defects = after.evaluation, after.lqr.c
        multipliers, n_surprises, residual = self._conclude(*given, rows)
        evaluation = Evaluation(costs, rows, multipliers, model.evaluation.curvatures)
        figures = residual, state.targets.penalty, 0.0, 0.0, 0.0
        return Ending(int(Status.MAX_ITERATIONS), 1.0, point, last.policy, evaluation, defects, *figures), n_surprises


def formulas(model: Model, rows: Rows, dtype: np.dtype) -> Formulas:
    # So stiff that a held input barely gives, and so soft that its give, and with it its multiplier, is not noise.
    nx, nu, stiffness = model.nodes.nx, model.nodes.nu, float(np.finfo(dtype).eps) ** -0.5
    with TRACING:
        free, move = FormulaWriter(), FormulaWriter()
        caps, starts = free.array(rows.size), [move.array(size) for size in (nx, nu, nx)]
        return Formulas(
            free.formula(ca.if_else(caps == KEPT, 0, caps)),
            _hold(rows, nu, stiffness),
            move.formula(*(start + move.array(start.numel()) for start in starts)),
            _conclude(rows, nx, nu, stiffness),
            as_written(model),
            _MOST_WITH_HIDDEN_INPUTS if model.nodes.hidden_inputs else _MOST_ITERATIONS,
        )


def _input_bounds(rows: Rows, nu: int) -> list[tuple[int, int, int]]:
    """For the lower and then the upper bound of each input: the input, the side and the row."""
    return [(a, side, part.stop - nu + a) for side, part in ((-1, rows.lower), (1, rows.upper)) for a in range(nu)]


def _hold(rows: Rows, nu: int, stiffness: float) -> Formula:
    writer = FormulaWriter()
    R, r, u = writer.array((nu, nu)).elements(), writer.array(nu).elements(), writer.array(nu)
    limits, caps, share = writer.array(rows.size - rows.n_model), writer.array(rows.size), writer.array()
    estimates, du, before, is_first = writer.array(rows.size), writer.array(nu), writer.array(2 * nu), writer.number()
    cut, excesses, n_changes = du.elements(), [], 0
    for place, (a, side, row) in enumerate(_input_bounds(rows, nu)):
        room = limits[row - rows.n_model] - u[a]
        excess = ca.if_else(caps[row] == KEPT, ca.if_else(is_first, estimates[row], side * (du[a] - room)), 0)
        R[a * nu + a] += ca.if_else(excess > 0, stiffness * share, 0)
        r[a] -= ca.if_else(excess > 0, stiffness * share * room, 0)
        cut[a] = ca.if_else(excess > 0, room, cut[a])
        # A bound that is barely touched, or barely pulls, is not worth another pass.
        was_held = before[place] > 0
        n_changes += ca.if_else(was_held, -stiffness * excess, excess) > 1e-4
        excesses.append(excess)
    return writer.formula(*map(column, (R, r, excesses, cut)), sums=[n_changes], shapes={0: (nu, nu)})


def _conclude(rows: Rows, nx: int, nu: int, stiffness: float) -> Formula:
    """The multipliers that the step predicts, the rows that it misjudged, and the KKT residual from before it."""
    writer = FormulaWriter()
    is_root, caps, share = writer.array(2)[1], writer.array(rows.size), writer.array()
    q, r, c = writer.array(nx), writer.array(nu).elements(), writer.array(nx)
    estimates, before, multipliers, curvatures = (writer.array(rows.size) for _ in range(4))
    excess, after = writer.array(2 * nu), writer.array(rows.size)
    most = ca.fmin(caps, _MOST_MULTIPLIER * share)
    predicted = ca.fmin(
        ca.fmax(multipliers + curvatures * (after - before), -ca.DM(1.0 * rows.is_equality) * most), most
    )
    linear, is_felt = multipliers + curvatures * (after - before), curvatures > 0
    overshoot = ca.if_else(multipliers > 0, -after, after)  # a soft row at its cap is not felt either
    is_wrong = ca.if_else(is_felt, ca.fabs(linear - predicted) > _MOST_WRONG_PULL * share, overshoot > _MOST_OVERSHOOT)
    n_surprises = ca.sum1(is_wrong * (caps > 0) * (caps != KEPT) * (predicted < _MOST_MULTIPLIER * share))
    moved: list[Any] = predicted.elements()
    for place, (a, side, row) in enumerate(_input_bounds(rows, nu)):
        is_kept = caps[row] == KEPT
        moved[row] = ca.if_else(is_kept, stiffness * share * ca.fmax(excess[place], 0), moved[row])
        r[a] += ca.if_else(is_kept, side * estimates[row], 0)
    return writer.formula(
        column(moved), sums=[n_surprises], maxima=[ca.mmax(ca.fabs(column([ca.if_else(is_root, 0, q), *r, c])))]
    )
