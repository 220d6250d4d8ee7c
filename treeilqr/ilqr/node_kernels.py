"""The node kernels against the array API: the default, and the definition of what a plugin's must compute."""

from functools import cached_property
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


class _Derivatives(NamedTuple):
    """In `z = (x, u)`. `following` and `F` have a row per edge, which is per node but the root."""

    cost_gradient: Array
    J: Array
    """Of the model's rows."""
    following: Array
    F: Array
    """The dynamics, and their Jacobian `[A B]`."""
    hessian: Array
    """Of the cost, the rows and the edges out of the node, each with its weight."""


class ArrayKernels:
    def __init__(self, backend: Backend, structure: Structure, model: Model, rows: Rows, exact: bool) -> None:
        self._backend, self._xp, self._exact = backend, backend.xp, exact
        self._nx, self._nz = structure.nx, structure.nx + structure.nu
        self._structure, self._rows = structure, rows
        self._dynamics = differentiated(backend, model.dynamics)
        self._node = NodeFunction(backend, structure, model)
        self._model = model
        self._parent = Take(backend, structure.parents[1:])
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

    @cached_property
    def _deficit(self) -> Deficit:
        """Made when it is needed, as is the next, since a plugin may replace these kernels."""
        return Deficit(self._backend, hessian_blocks(self._model, self._exact))

    @cached_property
    def _sum_children(self) -> SumInto:
        return SumInto(self._backend, self._structure.parents[1:], self._structure.n_nodes)

    def linearise(
        self,
        instance: Instance,
        point: Point,
        relaxation: Relaxation,
        damping: tuple[Scalar, Scalar],
        negligible: Scalar = 0.0,
    ) -> Linearisation:
        """docs/method.md has the formulas, under "The tree LQR of an iteration"."""
        xp, nx = self._xp, self._nx
        z = xp.concat([point.x, point.u], axis=1)
        penalised = self._penalise(instance, z, point.duals, relaxation)
        is_small = xp.max(xp.abs(point.costates), axis=1) < negligible * instance.share
        derivatives = self._derivatives(instance, z, xp.where(is_small[:, None], 0.0, point.costates)[1:, :], penalised)
        gradient = self._gradient(point, penalised.evaluation.multipliers, derivatives)
        H = self._hessian(instance, penalised.evaluation.curvatures, derivatives, damping)
        gradient, H, F = self._without_unused(gradient, H, derivatives.F)

        defects = derivatives.following - point.x[1:, :]
        F, c = self._with_root_row(F), self._with_root_row(defects)
        lqr = LQRData(
            A=F[:, :, :nx], B=F[:, :, nx:], c=c, q=gradient[:, :nx], r=gradient[:, nx:],
            Q=H[:, :nx, :nx], M=H[:, nx:, :nx], R=H[:, nx:, nx:],
        )  # fmt: skip
        everything, cost_slope, lagrangian, squares, magnitude, *residuals = self._backend.read(
            xp.sum(H) + xp.sum(F) + xp.sum(gradient) + xp.sum(z),
            xp.sum(xp.max(xp.abs(xp.where(self._is_free, derivatives.cost_gradient, 0.0)), axis=1)),
            *self._merit(instance, point, penalised, defects),
            *self._residuals(instance, point, relaxation, penalised.evaluation, gradient, c),
        )
        merit, finite = (
            Merit(lagrangian, squares, magnitude),
            self._backend.scalars.isfinite(lagrangian + squares + everything),
        )
        return Linearisation(lqr, penalised.evaluation, merit, Residuals(*residuals), cost_slope, finite)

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

    def _derivatives(self, instance: Instance, z: Array, costates: Array, penalised: _Penalised) -> _Derivatives:
        xp, m, is_exact = self._xp, self._rows.n_model, float(self._exact)
        weights = xp.concat([instance.weight[:, None], is_exact * penalised.weights[:, :m]], axis=1)
        _, jacobian, of_node = self._node.derivatives(z, instance.params, weights)
        following, F, of_edges = self._dynamics.derivatives(
            self._parent(z), instance.params[1:, :], is_exact * costates
        )
        # An idle row may have a slope that is not finite.
        is_felt = (penalised.evaluation.multipliers[:, :m] != 0) | (penalised.evaluation.curvatures[:, :m] != 0)
        J, cost_gradient = (
            xp.where(is_felt[:, :, None], jacobian[:, 1:, :], 0.0),
            instance.weight[:, None] * jacobian[:, 0, :],
        )
        return _Derivatives(cost_gradient, J, following, F, of_node + self._sum_children(of_edges))

    def _gradient(self, point: Point, y: Array, derivatives: _Derivatives) -> Array:
        """`∇ℓ + J'y⁺ + Σ F'λ_child - (λ, 0)`."""
        xp, matmul, rows = self._xp, self._backend.matmul, self._rows
        of_rows = matmul(y[:, None, : rows.n_model], derivatives.J)[:, 0, :]
        of_bounds = matmul(y[:, rows.upper] - y[:, rows.lower], self._select)
        of_edges = self._sum_children(matmul(point.costates[1:, None, :], derivatives.F)[:, 0, :])
        own_costate = xp.concat([point.costates, xp.zeros_like(point.u)], axis=1)
        return derivatives.cost_gradient + of_rows + of_bounds + of_edges - own_costate

    def _hessian(
        self, instance: Instance, D: Array, derivatives: _Derivatives, damping: tuple[Scalar, Scalar]
    ) -> Array:
        """`∇²(ℓ + w'g + Σ λ_child'f) + J'DJ`, and the damping."""
        matmul, rows, J = self._backend.matmul, self._rows, derivatives.J
        of_rows = matmul(J.mT, D[:, : rows.n_model, None] * J)
        of_bounds = matmul(D[:, rows.upper] + D[:, rows.lower], self._select)
        damped = instance.share[:, None] * (damping[0] * self._is_state + damping[1] * (1 - self._is_state))
        return derivatives.hessian + of_rows + (of_bounds + damped)[:, :, None] * self._identity

    def _without_unused(self, gradient: Array, H: Array, F: Array) -> tuple[Array, Array, Array]:
        """A leaf's input gets zeros. The root's state keeps what is finite, from which the LQR gives its costate."""
        xp, is_free = self._xp, self._is_free
        is_used = is_free | (self._is_state > 0)
        is_free_pair, is_used_pair = (mask[:, :, None] & mask[:, None, :] for mask in (is_free, is_used))
        return (
            xp.where(is_used & (is_free | xp.isfinite(gradient)), gradient, 0.0),
            xp.where(is_used_pair & (is_free_pair | xp.isfinite(H)), H, 0.0),
            xp.where(self._parent(is_free)[:, None, :] | xp.isfinite(F), F, 0.0),
        )

    def _residuals(
        self, instance: Instance, point: Point, relaxation: Relaxation, rows: Evaluation, gradient: Array, c: Array
    ) -> Residuals:
        xp, rho = self._xp, relaxation.penalty * instance.share[:, None]
        excess = xp.where(self._is_equality, xp.abs(rows.rows), rows.rows)
        return Residuals(
            stationarity=xp.max(xp.abs(xp.where(self._is_free, gradient, 0.0))),
            defect=xp.max(xp.abs(c)),
            shift=xp.max(xp.abs(rows.multipliers - relaxation.estimates) / rho),
            violation=xp.max(xp.where((instance.caps == xp.inf) & (excess > 0), excess, 0.0)),
            costate=xp.max(xp.abs(self._with_root_row(point.costates[1:, :]))),
        )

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
