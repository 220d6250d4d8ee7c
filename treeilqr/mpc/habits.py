"""Correct the shifted plan by what the last solve had to change in its own.

With an economic cost, or scenarios that drift apart, much of a plan belongs to its place in the horizon and not to
its time. The shift then errs in the same way at every step.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from treeilqr.backend import Backend
from treeilqr.backend.formula import FIRST
from treeilqr.backend.kernels import Array, Scalar
from treeilqr.border.prepared import Prepared
from treeilqr.border.records import Result
from treeilqr.model.calls import TRACING
from treeilqr.model.formulas import FormulaWriter
from treeilqr.mpc.shifting import Plan

_MOST_LEFT = 0.5
"""Of the shift's squared error in the states, for the correction to be trusted at the next step."""


class Habit(NamedTuple):
    """The last solution, less the shifted plan that came before it."""

    x: Array
    u: Array
    costates: Array
    is_trusted: Scalar

    @classmethod
    def none(cls, plan: Plan) -> "Habit":
        return cls(np.zeros_like(plan.x), np.zeros_like(plan.u), np.zeros_like(plan.costates), 0.0)


class Habits:
    def __init__(self, backend: Backend, prepared: Prepared) -> None:
        self._scalars, sizes = backend.scalars, (prepared.statement.nx, prepared.statement.nu, prepared.structure.nx)
        with TRACING:
            correct, learn = FormulaWriter(), FormulaWriter()
            shifted, habit = ([correct.array(size) for size in sizes] for _ in range(2))
            is_trusted = correct.number()
            correcting = correct.formula(
                *(a + ca.if_else(is_trusted, b, 0) for a, b in zip(shifted, habit, strict=True))
            )

            shifted, (x, u, costates) = ([learn.array(size) for size in sizes] for _ in range(2))
            share, old, x_scale = learn.array(), learn.array(sizes[0]), learn.array(sizes[0], FIRST)
            new = x - shifted[0], u - shifted[1], costates / share - shifted[2]
            learning = learn.formula(*new, sums=[ca.sumsqr(error / x_scale) for error in (new[0] - old, new[0])])
        self._correct, self._learn = (
            backend.formula_kernel(prepared.structure, each) for each in (correcting, learning)
        )

    def corrected(self, shifted: Plan, habit: Habit) -> Plan:
        x, u, costates = self._correct(*shifted[:3], *habit)
        return shifted._replace(x=x, u=u, costates=costates)

    def learned(self, shifted: Plan, result: Result, habit: Habit, share: Array, x_scale: Array) -> Habit:
        x, u, costates, left, whole = self._learn(*shifted[:3], *result[:3], share, habit.x, x_scale)
        return Habit(x, u, costates, self._scalars.where(left < _MOST_LEFT * whole, 1.0, 0.0))
