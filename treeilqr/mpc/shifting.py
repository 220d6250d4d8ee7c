"""Move a plan one step forward along its tree, to guess the next; and notice a measurement that has jumped.

Like the driver, this only passes arrays between formulas, so that a backend can compile it into the controller's step.
"""

from functools import cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from treeilqr.backend import Backend, Formula
from treeilqr.backend.formula import FIRST, PARENT
from treeilqr.backend.kernels import Array, Scalar
from treeilqr.lqr.methods import structure_of
from treeilqr.model.calls import TRACING
from treeilqr.model.formulas import FormulaWriter
from treeilqr.mpc.succession import Succession, succession, with_idle_nodes
from treeilqr.planner import Planner
from treeilqr.tree import Tree

_LEAST_JUMP, _JUMP_PER_MOVE, _JUMP_PER_USUAL = 0.2, 5, 8
"""A state has jumped if it is off the plan by its scale; or by this share of it, and by this many of its steps. It
must also be this many times as far off as it has been of late, or noise would pass for jumps."""


class Plan(NamedTuple):
    """In the user's units."""

    x: Array
    u: Array
    costates: Array
    multipliers: Array
    share: Array
    """The duals are in proportion to it."""
    usual: Array
    """`(1, nx)`: how far the measurements have been off the plans."""


class Shifted(NamedTuple):
    plan: Plan
    sources: Array
    """The node of the old plan that each one continues."""
    jump: Array
    """`(1, nx)`: how far the states that have jumped are off the plan, and 0 for the others."""
    has_jumped: Scalar


class Shifting:
    def __init__(self, backend: Backend, planner: Planner, arrays: Backend) -> None:
        """`backend` may be a stand-in, so `arrays` makes the constants."""
        prepared, layout = planner.engine.prepared, planner.layout
        tree, nx, nu = prepared.statement.tree, prepared.statement.nx, prepared.statement.nu
        table, n_measured = with_idle_nodes(succession(layout.users), layout), prepared.statement.n_measured or nx
        self._table = Succession._make(arrays.constant(1.0 * part) for part in table)
        self._ones, self._n_candidates = arrays.constant(np.ones(tree.n_nodes)), int(table.priority.max())
        staying = planner.translation.guessed_states()[1] if planner.translation else range(0)
        with TRACING:
            shift = _shift(nx, nu, prepared.structure.nx, prepared.rows.size, staying)
            formulas = _survey(nx, n_measured), shift, _move(nx)
            choosing = _choosing(len(table.sources)) if self._n_candidates > 1 else ()
            surprise = _surprise(tree.n_nodes, nx, n_measured)
        self._survey, self._shift, self._move, *self._choosing = (
            backend.formula_kernel(prepared.structure, formula) for formula in (*formulas, *choosing)
        )
        self._surprise = backend.formula_kernel(structure_of(Tree([-1]), nx, nu), surprise)

    def __call__(self, plan: Plan, x0: Array, x_scale: Array) -> Shifted:
        """Along the branch that is closest to `x0`, or the likeliest if that is NaN. Both vectors are `(1, nx)`."""
        table = self._table
        closeness, closest, *moves = self._survey(plan.x, plan.x, table.priority, x0, x_scale)
        sources, alike = table.sources, table.alike
        if self._choosing:
            choose, locate, look_up = self._choosing
            (priority,) = choose(closeness, table.priority, closest)
            (places,) = locate(table.starts, table.varies, self._n_candidates - priority)
            sources, alike = look_up(places, sources, alike)
        x, *rest = self._shift(
            sources, alike, plan.x, plan.costates, plan.share, plan.u, plan.multipliers, plan.share, plan.x
        )
        jump, usual, has_jumped = self._surprise(x, x0, x_scale, plan.usual, *moves)
        return Shifted(Plan._make([x, *rest, self._ones, usual]), sources, jump, has_jumped > 0)

    def moved(self, shifted: Shifted) -> Plan:
        """By the jump. If an angle has wrapped, the plan is then right again."""
        return shifted.plan._replace(x=self._move(shifted.plan.x, shifted.jump)[0])


@cache
def _survey(nx: int, n_measured: int) -> Formula:
    """How close each candidate for the new root is; the closest; and the largest step of each state."""
    writer = FormulaWriter()
    x, above, priority = writer.array(nx), writer.array(nx, PARENT), writer.array()
    distance = ca.sumsqr(((x - writer.array(nx, FIRST)) / writer.array(nx, FIRST))[:n_measured])
    closeness = ca.if_else((priority > 0) * (distance < ca.inf), 1 / (distance + 1e-30), 0)
    return writer.formula(closeness, maxima=[closeness, ca.fabs(x - above)], shapes={0: ()})


def _choosing(n_rows: int) -> tuple[Formula, ...]:
    choose, locate, look_up = FormulaWriter(), FormulaWriter(), FormulaWriter()
    closeness, priority, _ = choose.array(), choose.array(), look_up.array()
    return (
        choose.formula(maxima=[priority * (closeness >= choose.number())]),
        locate.formula(locate.array() + locate.array() * locate.number(), shapes={0: ()}),
        look_up.formula(*(look_up.array(row=0, n_rows=n_rows) for _ in range(2)), shapes={0: (), 1: ()}),
    )


@cache
def _shift(nx: int, nu: int, n_costates: int, n_rows: int, staying: range) -> Formula:
    """The `staying` states belong to their nodes, as odds do."""
    writer, (source, alike) = FormulaWriter(), range(2)
    writer.array(), writer.array()
    x, costates, share = (writer.array(shape, source) for shape in (nx, n_costates, ()))
    u, multipliers, other_share = (writer.array(shape, alike) for shape in (nu, n_rows, ()))
    x = ca.if_else(ca.DM(1.0 * np.isin(range(nx), staying)), writer.array(nx), x)
    return writer.formula(x, u, costates * (1 / share), multipliers * (1 / other_share))


@cache
def _move(nx: int) -> Formula:
    writer = FormulaWriter()
    return writer.formula(writer.array(nx) + writer.array(nx, FIRST))


def _surprise(n_nodes: int, nx: int, n_measured: int) -> Formula:
    """For the root alone."""
    writer = FormulaWriter()
    planned, measured, scale, usual = writer.array(nx, n_rows=n_nodes), *(writer.array(nx) for _ in range(3))
    moves, offset = ca.vertcat(*(writer.number() for _ in range(nx))), measured - planned
    least = ca.fmax(ca.fmin(ca.fmax(_JUMP_PER_MOVE * moves, _LEAST_JUMP * scale), scale), _JUMP_PER_USUAL * usual)
    is_finite = ca.sum1(ca.fabs(offset)) < ca.inf
    has_jumped = is_finite * (ca.fabs(offset) > least) * ca.DM(1.0 * (np.arange(nx) < n_measured))
    usual += ca.if_else(is_finite, (ca.fmin(ca.fabs(offset), least) - usual) / _JUMP_PER_USUAL, 0)
    return writer.formula(ca.if_else(has_jumped, offset, 0), usual, maxima=[ca.mmax(has_jumped)])
