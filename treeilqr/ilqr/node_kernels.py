"""The node kernels against the array API: the default, and the definition of what a plugin's must compute."""

from typing import NamedTuple

import numpy as np

from treeilqr.backend import (
    Backend,
    Direction,
    Evaluation,
    Instance,
    Linearisation,
    LQRData,
    Merit,
    Point,
    Relaxation,
    Residuals,
    Slopes,
    Structure,
)
from treeilqr.backend.kernels import Array, Scalar
from treeilqr.ilqr import penalty
from treeilqr.ilqr.functions import NodeFunction, differentiated
from treeilqr.ilqr.repair import Deficit, hessian_blocks
from treeilqr.ilqr.rows import Rows
from treeilqr.lqr.gather import SumInto, Take
from treeilqr.model.scaled import Model


class _Penalised(NamedTuple):
    evaluation: Evaluation
    terms: Array
    weights: Array


class ArrayKernels:
    def __init__(self, backend: Backend, structure: Structure, model: Model, rows: Rows, exact: bool) -> None:
        self._backend, self._xp, self._exact = backend, backend.xp, exact
        self._nx, self._nz = structure.nx, structure.nx + structure.nu
        self._structure, self._rows = structure, rows
        self._dynamics = differentiated(backend, model.dynamics)
        self._node = NodeFunction(backend, structure, model)
        self.blocks = hessian_blocks(model, exact)
        self._deficit = Deficit(backend, self.blocks)
        self._parent = Take(backend, structure.parents[1:])
        self._sum_children = SumInto(backend, structure.parents[1:], structure.n_nodes)
        self._bounded = backend.constant(rows.bounded)
        self._select = backend.constant(np.eye(self._nz)[rows.bounded])
        self._identity = backend.constant(np.eye(self._nz))
        self._is_equality = backend.constant(rows.is_equality)
        # The root's state is given and a leaf has no input, so neither is a variable.
        is_state = np.arange(self._nz) < self._nx
        self._is_state = backend.constant(1.0 * is_state)
        self._is_free = backend.constant(
            np.where(is_state, structure.parents[:, None] >= 0, ~structure.is_leaf[:, None])
        )

    def linearise(
        self, instance: Instance, point: Point, relaxation: Relaxation, damping: tuple[Scalar, Scalar]
    ) -> Linearisation:
        xp, nx, matmul, m = self._xp, self._nx, self._backend.matmul, self._rows.n_model
        z = xp.concat([point.x, point.u], axis=1)
        penalised = self._penalise(instance, z, point.duals, relaxation)
        evaluation, curvatures = penalised.evaluation, penalised.evaluation.curvatures
        multipliers, costates = evaluation.multipliers, point.costates[1:, :]
        curved = float(self._exact)

        weights = xp.concat([instance.weight[:, None], curved * penalised.weights[:, :m]], axis=1)
        _, jacobian, hessian = self._node.derivatives(z, instance.params, weights)
        J = xp.where((multipliers[:, :m, None] != 0) | (curvatures[:, :m, None] != 0), jacobian[:, 1:, :], 0.0)
        following, F, edge_hessian = self._dynamics.derivatives(
            self._parent(z), instance.params[1:, :], curved * costates
        )

        lower, upper = self._rows.lower, self._rows.upper
        cost_gradient = instance.weight[:, None] * jacobian[:, 0, :]
        gradient = (
            cost_gradient
            + matmul(multipliers[:, None, :m], J)[:, 0, :]
            + matmul(multipliers[:, upper] - multipliers[:, lower], self._select)
            + self._sum_children(matmul(costates[:, None, :], F)[:, 0, :])
            - xp.concat([point.costates, xp.zeros_like(point.u)], axis=1)
        )
        diagonal = matmul(curvatures[:, upper] + curvatures[:, lower], self._select)
        diagonal = diagonal + instance.share[:, None] * (
            damping[0] * self._is_state + damping[1] * (1 - self._is_state)
        )
        hessian = hessian + matmul(J.mT, curvatures[:, :m, None] * J) + diagonal[:, :, None] * self._identity
        hessian = hessian + self._sum_children(edge_hessian)
        # The root's state keeps its gradient, from which the LQR gives the root's costate.
        is_used = self._is_free | (self._is_state > 0)
        gradient = xp.where(is_used & (self._is_free | xp.isfinite(gradient)), gradient, 0.0)
        is_pair = self._is_free[:, :, None] & self._is_free[:, None, :]
        hessian = xp.where(is_used[:, :, None] & is_used[:, None, :] & (is_pair | xp.isfinite(hessian)), hessian, 0.0)
        F = xp.where(self._parent(self._is_free)[:, None, :] | xp.isfinite(F), F, 0.0)

        defects = following - point.x[1:, :]
        F, c = self._with_root_row(F), self._with_root_row(defects)
        lqr = LQRData(
            A=F[:, :, :nx], B=F[:, :, nx:], c=c, q=gradient[:, :nx], r=gradient[:, nx:],
            Q=hessian[:, :nx, :nx], M=hessian[:, nx:, :nx], R=hessian[:, nx:, nx:],
        )  # fmt: skip
        excess = xp.where(self._is_equality, xp.abs(evaluation.rows), evaluation.rows)
        scalars = self._backend.read(
            *self._merit(instance, point, penalised, defects),
            xp.max(xp.abs(xp.where(self._is_free, gradient, 0.0))),
            xp.max(xp.abs(c)),
            xp.max(xp.abs(multipliers - relaxation.estimates) / (relaxation.penalty * instance.share[:, None])),
            xp.max(xp.where((instance.caps == xp.inf) & (excess > 0), excess, 0.0)),
            xp.max(xp.abs(self._with_root_row(costates))),
            xp.sum(xp.max(xp.abs(xp.where(self._is_free, cost_gradient, 0.0)), axis=1)),
            xp.sum(hessian) + xp.sum(F) + xp.sum(gradient) + xp.sum(z),
        )
        finite = self._backend.scalars.isfinite(scalars[0] + scalars[1] + scalars[-1])
        return Linearisation(lqr, evaluation, Merit(*scalars[:3]), Residuals(*scalars[3:8]), scalars[8], finite)

    def repair(self, instance: Instance, lqr: LQRData, floor: Scalar, part: Scalar) -> LQRData:
        xp, nx = self._xp, self._nx
        block = xp.concat([xp.concat([lqr.Q, lqr.M.mT], axis=2), xp.concat([lqr.M, lqr.R], axis=2)], axis=1)
        block = block + part * self._deficit(block, floor * instance.share)
        return lqr._replace(Q=block[:, :nx, :nx], M=block[:, nx:, :nx], R=block[:, nx:, nx:])

    def slopes(self, instance: Instance, lqr: LQRData, direction: Direction) -> Slopes:
        xp, costates = self._xp, direction.costates[1:, :]
        return Slopes(
            *self._backend.read(
                xp.sum(lqr.q * direction.x) + xp.sum(lqr.r * direction.u),
                xp.sum(costates * lqr.c[1:, :]),
                xp.sum(costates * costates / instance.share[1:, None]),
            )
        )

    def trial(
        self, instance: Instance, point: Point, relaxation: Relaxation, direction: Direction, step: Scalar
    ) -> Merit:
        point = _moved(point, direction, step, point.duals)
        z = self._xp.concat([point.x, point.u], axis=1)
        defects = self._dynamics.values(self._parent(z), instance.params[1:, :]) - point.x[1:, :]
        return Merit(
            *self._backend.read(
                *self._merit(instance, point, self._penalise(instance, z, point.duals, relaxation), defects)
            )
        )

    def advance(
        self, instance: Instance, point: Point, evaluation: Evaluation, direction: Direction, step: Scalar
    ) -> Point:
        xp, caps, (_, _, multipliers, curvatures) = self._xp, instance.caps, evaluation
        z, change = xp.concat([point.x, point.u], axis=1), xp.concat([direction.x, direction.u], axis=1)
        rises = [xp.take(change, self._bounded, axis=1)]
        rises.insert(0, -rises[0])
        if self._rows.n_model:
            _, jacobian, _ = self._node.derivatives(
                z, instance.params, xp.zeros_like(caps[:, : 1 + self._rows.n_model])
            )
            moves = change[:, None, :]
            rises.insert(0, xp.sum(xp.where(moves != 0, jacobian[:, 1:, :] * moves, 0.0), axis=2))
        predicted = multipliers + xp.where(curvatures > 0, curvatures * xp.concat(rises, axis=1), 0.0)
        w = xp.where(point.duals == 0, multipliers, point.duals)
        return _moved(
            point, direction, step, *penalty.next_dual(xp, w, predicted, xp.where(self._is_equality, -caps, 0.0), caps)
        )

    def _penalise(self, instance: Instance, z: Array, w: Array, relaxation: Relaxation) -> _Penalised:
        xp, caps = self._xp, instance.caps
        values, bounded = self._node.values(z, instance.params), xp.take(z, self._bounded, axis=1)
        lower, upper = instance.limits[:, : bounded.shape[1]], instance.limits[:, bounded.shape[1] :]
        is_on = caps > 0
        g = xp.where(is_on, xp.concat([values[:, 1:], lower - bounded, bounded - upper], axis=1), 0.0)
        y, rho, kappa = relaxation.estimates, relaxation.penalty * instance.share[:, None], relaxation.smoothing

        def sharp() -> penalty.Penalty:
            return penalty.sharp(xp, g, y, w, rho, xp.where(self._is_equality, -caps, 0.0), caps)

        def rounded() -> penalty.Penalty:
            parts = penalty.rounded(xp, g, y, w, rho, kappa * instance.share[:, None], caps)
            if not self._rows.is_equality.any():
                return parts
            return penalty.Penalty(*(xp.where(self._is_equality, *pair) for pair in zip(sharp(), parts, strict=True)))

        terms, multipliers, curvatures, weights = (
            xp.where(is_on, part, 0.0) for part in self._backend.cond(kappa > 0, rounded, sharp)
        )
        return _Penalised(Evaluation(values[:, 0], g, multipliers, curvatures), terms, weights)

    def _merit(self, instance: Instance, point: Point, penalised: _Penalised, defects: Array) -> list[Array]:
        xp, costates = self._xp, point.costates[1:, :]
        costs = instance.weight * penalised.evaluation.costs
        return [
            xp.sum(costs)
            + xp.sum(penalised.terms)
            + xp.sum(costates * defects)
            + 0 * xp.sum(penalised.evaluation.rows),
            xp.sum(instance.share[1:, None] * defects * defects),
            xp.sum(xp.abs(costs)) + xp.sum(xp.abs(penalised.terms)) + xp.sum(xp.abs(costates * point.x[1:, :])),
        ]

    def _with_root_row(self, edges: Array) -> Array:
        return self._xp.concat([self._backend.constant(np.zeros((1, *edges.shape[1:]))), edges], axis=0)


def _moved(point: Point, direction: Direction, step: Scalar, duals: Array) -> Point:
    return Point(
        point.x + step * direction.x, point.u + step * direction.u, point.costates + step * direction.costates, duals
    )
