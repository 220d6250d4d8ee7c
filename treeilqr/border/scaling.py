"""The formulas that take each node into the driver's units, and out of them again.

They run inside the backend's fused loop, so that a small solve spends no time on them in Python.
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from treeilqr.backend import Formula
from treeilqr.backend.formula import FIRST, PARENT
from treeilqr.ilqr.penalty import KEPT
from treeilqr.ilqr.rows import Rows
from treeilqr.model.calls import TRACING, column, part
from treeilqr.model.formulas import FormulaWriter
from treeilqr.model.scaled import Model

_PRICE_OF_OTHER_ROWS = 100
"""When hard rows are softened, those of the states yield first."""


class Scaling(NamedTuple):
    entering: Formula
    """`(roles, the arrays of an Entry, the parent's u, bounds and prices, margin, price)` -> the driver's `params`,
    `weight`, `limits`, `caps` and point, and its counts of nodes and inequalities."""
    leaving: Formula
    """To the arrays of a `Result`; its cost, a sum that is NaN if the violation is, and the scaled size of the cost;
    the violation, and the furthest scaled move from the guess."""


def scaling(model: Model, rows: Rows, keeps_inputs: bool, dtype: np.dtype) -> Scaling:
    with TRACING:
        return Scaling(_entering(model, rows, keeps_inputs, dtype), _leaving(model, rows, keeps_inputs))


class _Shared:
    """`Entry.shared`, taken apart."""

    def __init__(self, writer: FormulaWriter, model: Model, rows: Rows) -> None:
        nodes = model.nodes
        nz, n_scales = nodes.nx + nodes.nu, model.n_scales
        shared = writer.array(2 * n_scales + nodes.own_nx + nodes.nu, FIRST)
        (self.x, self.u, self.rows, self.cost), (self.per_x, self.per_u, self.per_row, self.per_cost) = (
            (scales[: nodes.nx], scales[nodes.nx : nz], scales[rows.scale_places.tolist()], scales[n_scales - 1])
            for scales in (shared, shared[n_scales:])
        )
        self.kinks = part(shared, slice(nz + nodes.n_rows, n_scales - 1))
        self.x0, self.u_prev = shared[2 * n_scales : -nodes.nu], shared[-nodes.nu :]


def _hard_bounds(rows: Rows, bounds: Any, prices: Any) -> tuple[Any, Any]:
    k = len(rows.bounded)
    hard = ca.if_else(prices[rows.n_model :] == ca.inf, bounds, ca.DM([-ca.inf] * k + [ca.inf] * k))
    return hard[:k], hard[k:]


def _clipped(value: Any, lower: Any, upper: Any) -> Any:
    return ca.fmin(ca.fmax(value, lower), upper)


def _entering(model: Model, rows: Rows, keeps_inputs: bool, dtype: np.dtype) -> Formula:
    writer, nodes, k = FormulaWriter(), model.nodes, len(rows.bounded)
    nx, (is_leaf, is_root) = nodes.own_nx, writer.array(2).elements()
    params, weight, share = writer.array(nodes.n_params), writer.array(), writer.array()
    bounds, prices, x, u = map(writer.array, (2 * k, rows.size, nx, nodes.nu))
    costates, multipliers, scales = writer.array(nodes.nx), writer.array(rows.size), _Shared(writer, model, rows)
    parents_u, *parents_limits = (writer.array(size, PARENT) for size in (nodes.nu, 2 * k, rows.size))
    margin, price = writer.number(), writer.number()

    def inside(x: Any, u: Any, bounds: Any, prices: Any) -> tuple[Any, Any]:
        """The guess, a margin inside its hard bounds. The states of a warm start stay as they are."""
        lower, upper = _hard_bounds(rows, bounds, prices)
        room = margin * ca.fmin(scales.rows[-k:], upper - lower)
        moved = _clipped(column([x, u]), lower + room, upper - room)
        return ca.if_else(margin > 0, moved[:nx], x), moved[nx:] if keeps_inputs else u

    (x, u), (_, parents_u) = inside(x, u, bounds, prices), inside(x, parents_u, *parents_limits)
    previous = [ca.if_else(is_root, scales.u_prev[index], parents_u[index]) for index in nodes.carried]
    x, u = (
        column([ca.if_else(is_root, scales.x0, x), *previous]) * scales.per_x,
        ca.if_else(is_leaf, 0, u) * scales.per_u,
    )

    limits = bounds * scales.per_row[rows.n_model :]
    if keeps_inputs:
        # A bound moves in by its rounding error, so that the model is never asked beyond the user's own.
        limits += ca.DM([3] * k + [-3] * k) * float(np.finfo(dtype).eps) * ca.fabs(limits)
        u = _clipped(u, *(side[nx:] for side in _hard_bounds(rows, limits, prices)))
        for side in (0, k):
            x[:nx] = ca.if_else(is_root * (scales.x0 == bounds[side : side + nx]), limits[side : side + nx], x[:nx])

    weight = weight * scales.per_cost
    yields_first = rows.uses_state & ~(rows.is_equality & rows.at_root)
    hard = (price * share * ca.DM(np.where(yields_first, 1, _PRICE_OF_OTHER_ROWS))).elements()
    for row in np.flatnonzero(rows.is_input_bound):
        hard[row] = KEPT if keeps_inputs else ca.inf
    caps = ca.if_else(prices == ca.inf, column(hard), prices * scales.rows * weight)

    per_cost = share * scales.per_cost
    floors = column(-caps[row] if is_equality else 0 for row, is_equality in enumerate(rows.is_equality))
    duals = costates * scales.x * per_cost, _clipped(multipliers * scales.rows * per_cost, floors, caps)
    own = [params, scales.x, scales.u, scales.per_x, part(scales.per_row, slice(rows.n_model)), scales.kinks]
    params = column([*own, ca.SX.zeros(model.n_params - model.columns.width.start)])
    n_inequalities = ca.dot(caps > 0, ca.DM(1.0 * ~rows.is_equality)) + model.n_kinks
    return writer.formula(
        params, weight, limits, caps, x, u, *duals, sums=(share, share * n_inequalities), shapes={1: ()}
    )


def _leaving(model: Model, rows: Rows, keeps_inputs: bool) -> Formula:
    writer, nodes, k = FormulaWriter(), model.nodes, len(rows.bounded)
    nx, nu, (is_leaf, is_root) = nodes.own_nx, nodes.nu, writer.array(2).elements()
    weight, bounds, prices, scales = (
        writer.array(),
        writer.array(2 * k),
        writer.array(rows.size),
        _Shared(writer, model, rows),
    )
    x, u, costates, dx, du = map(writer.array, (nodes.nx, nu, nodes.nx, nodes.nx, nu))
    gains, cost = writer.array((nu, nodes.nx)), writer.array()
    g, multipliers, defects = map(writer.array, (rows.size, rows.size, nodes.nx))
    guess, step_to_nan = column([writer.array(nx), writer.array(nu)]), writer.number()

    inputs = u * scales.u
    if keeps_inputs:  # it was within them, but for rounding
        inputs = _clipped(inputs, *(side[nx:] for side in _hard_bounds(rows, bounds, prices)))
    excess = column(
        ca.fabs(row) if is_equality else ca.fmax(row, 0)
        for row, is_equality in zip(g.elements(), rows.is_equality, strict=True)
    )
    units = ca.if_else(ca.DM(1.0 * rows.has_units), column([scales.rows, scales.x]), 1)
    excess, is_hard = excess * units[: rows.size], prices == ca.inf
    cost = cost + ca.dot(ca.if_else(is_hard, 0, prices), excess)
    excess = ca.if_else(is_hard, excess, 0)
    violation = ca.mmax(column([excess, ca.fabs(defects) * units[rows.size :]]))
    moves = ca.fabs(column([x[:nx], u]) - guess * column([scales.per_x[:nx], scales.per_u]))
    reach = ca.mmax(column([ca.if_else(is_root, 0, moves[:nx]), ca.if_else(is_leaf, 0, moves[nx:])]))
    return writer.formula(
        ca.if_else(is_root, scales.x0, x[:nx] * scales.x[:nx]),
        inputs,
        costates * scales.cost * scales.per_x,
        multipliers * scales.cost * scales.per_row,
        column(gains[i * nodes.nx + j] * scales.u[i] * scales.per_x[j] for i in range(nu) for j in range(nx)),
        cost,
        excess,
        column([x, u]) + ca.if_else(step_to_nan > 0, step_to_nan * column([dx, du]), 0),
        sums=(weight * cost, ca.if_else(violation <= ca.inf, 0, violation), weight * ca.fabs(cost) * scales.per_cost),
        maxima=(violation, reach),
        shapes={4: (nu, nx), 5: ()},
    )
