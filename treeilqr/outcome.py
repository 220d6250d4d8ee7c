"""From the driver's last state to results in the user's units."""

from typing import NamedTuple

import numpy as np

from treeilqr.backend import Backend, Instance
from treeilqr.backend.kernels import Array, Scalar
from treeilqr.ilqr.rows import Rows
from treeilqr.ilqr.state import Ending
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

    def __call__(self, instance: Instance, ending: Ending) -> Outcome:
        """Of one solve, or of a batch."""
        xp, nx, evaluation = self._backend.xp, self._nx, ending.evaluation
        excess = xp.maximum(evaluation.rows, self._mirror * evaluation.rows)
        is_hard = instance.caps == xp.inf
        soft_costs = xp.sum(xp.where(is_hard, 0.0, instance.caps) * excess, axis=-1)
        excess = xp.where(is_hard, excess * self._row_scale, 0.0)
        costates = ending.point.costates / self._x_scale
        cost = xp.sum(instance.weight * evaluation.costs + soft_costs, axis=-1)
        defects = xp.abs(ending.defects) * self._x_scale
        violation = xp.maximum(xp.max(excess, axis=(-2, -1)), xp.max(defects, axis=(-2, -1)))
        if excess.ndim == 2:
            cost, violation = self._backend.read(cost, violation)
        return Outcome(
            x=ending.point.x[..., :nx] * self._x_scale[:nx],
            u=ending.point.u * self._u_scale,
            costates=costates[..., :nx],
            multipliers=evaluation.multipliers / self._row_scale,
            gains=ending.policy.gains[..., :nx] * self._gain_scale,
            node_costs=evaluation.costs + soft_costs / xp.where(instance.weight > 0, instance.weight, 1.0),
            cost=cost,
            code=self._whole(ending.status),
            iterations=self._whole(ending.iterations),
            kkt_residual=ending.kkt_residual,
            violation=violation,
            excess=excess,
            rate_costates=costates[..., nx:],
            share=instance.share,
            penalty=ending.penalty,
            smoothing=ending.smoothing,
        )

    def _whole(self, count: Scalar) -> Scalar:
        """A fused loop may count in floats."""
        xp = self._backend.xp
        if isinstance(count, int | float):
            return int(count)
        return xp.astype(count, xp.int64) if xp.isdtype(count.dtype, "real floating") else count
