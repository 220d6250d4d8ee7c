"""From the driver's last state to results in the user's units."""

from typing import NamedTuple

import numpy as np

from treeilqr.backend import Backend, Instance
from treeilqr.backend.kernels import Array, Scalar
from treeilqr.ilqr.rows import Rows
from treeilqr.ilqr.state import State
from treeilqr.model.nodes import Model


class Outcome(NamedTuple):
    """The arrays behind a `Solution`. None is a kernel's workspace."""

    x: Array
    u: Array
    costates: Array
    multipliers: Array
    gains: Array
    node_costs: Array
    cost: Scalar
    code: Scalar
    iterations: Scalar
    kkt_residual: Scalar
    violation: Scalar
    excess: Array
    """`(n, n_rows)`: how far each hard row is violated."""
    rate_costates: Array
    """The costates of the parent's input, which is part of the solver's state if there are rates."""
    share: Array
    penalty: Scalar
    smoothing: Scalar


class Unscaler:
    def __init__(self, backend: Backend, model: Model, rows: Rows, nx: int) -> None:
        self._backend, self._nx = backend, nx
        self._x_scale, self._u_scale = backend.constant(model.x_scale), backend.constant(model.u_scale)
        self._gain_scale = backend.constant(np.outer(model.u_scale, 1 / model.x_scale[:nx]))
        self._row_scale = backend.constant(rows.scale)
        self._mirror = backend.constant(-1.0 * rows.is_equality)

    def __call__(self, instance: Instance, state: State) -> Outcome:
        xp, nx = self._backend.xp, self._nx
        evaluation, defects, _, kkt_residual = state.report
        excess = xp.maximum(evaluation.rows, self._mirror * evaluation.rows)
        is_hard = instance.caps == xp.inf
        soft_costs = xp.sum(xp.where(is_hard, 0.0, instance.caps) * excess, axis=1)
        node_costs = instance.weight * evaluation.costs + soft_costs
        excess = xp.where(is_hard, excess * self._row_scale, 0.0)
        costates = state.point.costates / self._x_scale
        cost, violation = self._backend.read(
            xp.sum(node_costs), xp.maximum(xp.max(excess), xp.max(xp.abs(defects) * self._x_scale))
        )

        def whole(count: Scalar) -> Scalar:  # a compiled loop may count in floats
            return int(count) if isinstance(count, float) else count

        return Outcome(
            x=state.point.x[:, :nx] * self._x_scale[:nx],
            u=state.point.u * self._u_scale,
            costates=costates[:, :nx],
            multipliers=evaluation.multipliers / self._row_scale,
            gains=state.policy.gains[:, :, :nx] * self._gain_scale,
            node_costs=evaluation.costs + soft_costs / xp.where(instance.weight > 0, instance.weight, 1.0),
            cost=cost,
            code=whole(state.status),
            iterations=whole(state.progress.iterations),
            kkt_residual=kkt_residual,
            violation=violation,
            excess=excess,
            rate_costates=costates[:, nx:],
            share=instance.share,
            penalty=state.targets.penalty,
            smoothing=state.relaxation.smoothing / self._backend.scalars.maximum(state.targets.cost_scale, 1.0),
        )
