"""A last look at a plan whose scaled residuals are small, by measures that no choice of scales can flatter."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from treeilqr.backend import Formula
from treeilqr.backend.kernels import Scalar
from treeilqr.ilqr.penalty import KEPT
from treeilqr.ilqr.rows import Rows
from treeilqr.model.calls import column, part
from treeilqr.model.formulas import FormulaWriter
from treeilqr.model.scaled import Model

_MOST_FLATTERY = 10.0
"""A scale that was found at the guess may be this much too large for the plan, and still be kept."""
_WITHOUT_UNITS = 100.0
"""Scenarios at the edge of a risk's tail must cost the same to `tol` over this, or the inputs would be rough."""


class Audit(NamedTuple):
    """Three sums over the nodes, and a maximum."""

    n_coarse: Scalar
    """The hard rows and defects that are beyond `tol` in scaled units."""
    gap: Scalar
    """How far the cost may be from the optimum, for its violations, slack and rounded kinks."""
    size: Scalar
    """Of the cost's terms."""
    need: Scalar
    """Of the rows and defects that are not accurate enough, one over the finest accuracy wanted; or else 0.
    What rounding does not allow is not asked for."""


def audit_formula(model: Model, rows: Rows) -> Formula:
    """The costs, rows and defects are those of the model as written."""
    writer, nx = FormulaWriter(), model.nodes.nx
    params, weight, caps = writer.array(model.n_params), writer.array(), writer.array(rows.size)
    costates, multipliers, rounded_cost = writer.array(nx), writer.array(rows.size), writer.array()
    cost, g, defects = writer.array(), writer.array(rows.size), writer.array(nx)
    tol, rounding = writer.number(), writer.number()

    z_scale = part(params, model.columns.z_scale)
    bound_scales = z_scale[rows.bounded.tolist()]
    scales = column([1 / part(params, model.columns.per_row), bound_scales, bound_scales, z_scale[:nx]])
    excess, is_hard = ca.fmax(g, -ca.DM(1.0 * rows.is_equality) * g), caps >= KEPT
    is_level = (multipliers > 0) * (multipliers < caps) * ca.DM(1.0 * ~rows.has_units[: rows.size])
    violations = column([ca.if_else(is_level, ca.fabs(g), ca.if_else(is_hard, excess, 0)), ca.fabs(defects)])
    soft_costs = ca.if_else(is_hard, 0, caps) * excess
    slack = ca.if_else(is_hard, ca.fabs(multipliers * g), ca.fabs(soft_costs - multipliers * g))
    gap = ca.sum1(slack) + ca.sum1(ca.fabs(costates * defects)) + weight * ca.fabs(cost - rounded_cost)
    scales = ca.fmax(ca.if_else(ca.DM(1.0 * rows.has_units), scales, _WITHOUT_UNITS), _MOST_FLATTERY)
    needs = ca.if_else((violations * scales > tol) * (violations > rounding), scales / tol, 0)
    sums = ca.sum1(violations > tol), gap, weight * ca.fabs(cost) + ca.sum1(soft_costs)
    return writer.formula(sums=sums, maxima=[ca.mmax(needs)])


def finest_violation(dtype: np.dtype) -> float:
    """In scaled units, what rounding lets the method reach."""
    return float(np.finfo(dtype).eps) ** (2 / 3)
