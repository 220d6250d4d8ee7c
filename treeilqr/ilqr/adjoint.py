"""How a loss changes with the data of a converged solve: one more tree LQR, whose linear terms are the loss's slopes.

Its Hessian is the Lagrangian's, with the active rows so stiff that they hold. docs/method.md has the formulas.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from treeilqr.backend import Backend, Formula, Instance, LQRKernel, NodeKernels, Point, Relaxation, Structure
from treeilqr.backend.formula import OWN, PARENT
from treeilqr.backend.kernels import Array, Scalar
from treeilqr.ilqr.assembly import Kit
from treeilqr.ilqr.rows import Rows
from treeilqr.lqr.gather import Take
from treeilqr.model.calls import TRACING, column, frozen, part
from treeilqr.model.derivatives import Derivatives, gradient
from treeilqr.model.formulas import FormulaWriter
from treeilqr.model.scaled import Model, scaled_functions

_DAMPINGS = 1e-11, 1e-4
_DAMPING_GROWTH = 300
"""Where the plan is not unique, rounding can make a flat direction look concave."""


class Formulas(NamedTuple):
    stiffen: Formula
    to_state: Formula
    to_params: Formula | None


class _Solved(NamedTuple):
    damping: Scalar
    is_solved: Scalar
    curvatures: Array
    x: Array
    u: Array
    costates: Array


class Adjoint:
    def __init__(
        self, backend: Backend, kernels: NodeKernels, lqr: LQRKernel, kit: Kit, model: Model, formulas: Formulas
    ) -> None:
        self._backend, self._kernels, self._lqr, self._kit = backend, kernels, lqr, kit
        self._stiffen, self._to_state = (backend.formula_kernel(kit.structure, formula) for formula in formulas[:2])
        self._with_width = kit.rounding and backend.formula_kernel(kit.structure, kit.rounding.with_width)
        self._to_params: Callable[..., Sequence[Array]] = (
            backend.formula_kernel(kit.structure, formulas.to_params)
            if formulas.to_params
            else _NativePull(backend, kit.structure, model)
        )

    def __call__(
        self, instance: Instance, point: Point, width: Scalar, of_x: Array, of_u: Array, of_cost: Scalar
    ) -> tuple[Array, Array, Scalar]:
        """The slopes in each node's state and parameters, and whether they were found. `of_cost` is scaled."""
        backend, kit, stiffness = self._backend, self._kit, _stiffness(self._backend.dtype)
        if self._with_width:
            instance = instance._replace(params=self._with_width(instance.params, kit.kink_duals, width, 0.0)[0])
        caps, estimates, duals, q, r = self._stiffen(
            instance.params, instance.share, instance.caps, point.duals, of_x, of_u
        )
        stiff = instance._replace(caps=caps), point._replace(duals=duals), Relaxation(estimates, stiffness, 0.0)

        def solve(last: _Solved) -> _Solved:
            model = self._kernels.linearise(*stiff, (last.damping, last.damping))
            step = self._lqr.solve(model.lqr._replace(c=kit.rest.x, q=q, r=r), kit.root_state)
            is_solved = (step.nonconvex_node < 0) & step.finite
            return _Solved(_DAMPING_GROWTH * last.damping, is_solved, model.evaluation.curvatures, *step[:3])

        _, is_solved, curvatures, dx, du, dcostates = backend.while_loop(
            lambda last: backend.scalars.logical_not(last.is_solved) & (last.damping < _DAMPINGS[1]),
            solve,
            _Solved(_DAMPINGS[0], False, kit.duals, *kit.rest),
        )
        node, duals = (point.x, point.u, dx, du), (point.costates, dcostates, point.duals, curvatures)
        (of_params,) = self._to_params(kit.roles, instance.params, instance.weight, *node, *node, *duals, of_cost)
        return self._to_state(instance.params, point.costates, dcostates, of_cost)[0], of_params, is_solved


def formulas(model: Model, rows: Rows, dtype: np.dtype) -> Formulas:
    with TRACING:
        writer, nx = FormulaWriter(), model.nodes.nx
        per_x = part(writer.array(model.n_params), model.columns.per_x)
        costates, step = writer.array(nx), writer.array(nx)
        to_state = writer.formula((step + writer.number() * costates) * per_x)
        return Formulas(_stiffen(model, rows, dtype), to_state, _to_params(model, rows) if model.is_taped else None)


def _stiffness(dtype: np.dtype) -> float:
    """It balances the give of an active row against the rounding error in its multiplier."""
    return float(np.finfo(dtype).eps) ** -0.5


def _stiffen(model: Model, rows: Rows, dtype: np.dtype) -> Formula:
    """Estimates far inside a row's active side fix its state. The duals give the Hessian its true weights."""
    writer, nodes, eps = FormulaWriter(), model.nodes, float(np.finfo(dtype).eps)
    scales, share = part(writer.array(model.n_params), model.columns.z_scale), writer.array()
    caps, y, is_equality = writer.array(rows.size), writer.array(rows.size), ca.DM(1.0 * rows.is_equality)
    q = column([writer.array(nodes.own_nx), ca.SX.zeros(nodes.nx - nodes.own_nx)]) * scales[: nodes.nx]
    r = writer.array(nodes.nu) * scales[nodes.nx :]
    is_active, is_capped = (caps > 0) * ca.logic_or(is_equality, y > 0), y >= caps * (1 - 100 * eps)
    return writer.formula(
        ca.if_else(is_active, ca.if_else(is_capped, y, ca.inf), 0),
        ca.if_else(is_active * (1 - is_equality), _stiffness(dtype) * share + 2 * y, 0),
        ca.if_else(y == 0, eps**2, y),
        q,
        r,
    )


def _to_params(model: Model, rows: Rows) -> Formula:
    """The slope in the parameters of the Lagrangian's change along the step. An edge counts for its child."""
    writer, nodes = FormulaWriter(), model.nodes
    (is_leaf, is_root), params, weight = writer.array(2).elements(), writer.array(model.n_params), writer.array()
    own, parents = (
        [column([writer.array(nodes.nx, row), writer.array(nodes.nu, row)]) for _ in range(2)] for row in (OWN, PARENT)
    )
    costates, dcostates = writer.array(nodes.nx), writer.array(nodes.nx)
    y, curvatures = (part(writer.array(rows.size), slice(rows.n_model)) for _ in range(2))
    of_cost, weights, users = writer.number(), column([weight, y]), part(params, model.columns.own)

    def pulled(function: Callable[[Any, Any], Any], point: list[Any], is_edge: bool) -> Any:
        z, step = point
        values = function(z, params)
        changes = ca.densify(Derivatives(values, z, step).jacobian())
        factors = costates if is_edge else weights
        moves = dcostates if is_edge else frozen(column([0, curvatures * part(changes, slice(1, None))]))
        terms = factors * changes + (moves + of_cost * factors) * values
        # An idle row may have slopes that are not finite.
        terms = terms if is_edge else ca.if_else(ca.fabs(factors) + column([1, curvatures]) > 0, terms, 0)
        return ca.densify(gradient(ca.sum1(terms), users))

    if not nodes.n_params:
        return writer.formula(column([0]))
    dynamics, inner, leaf = scaled_functions(model)
    of_node = ca.if_else(is_leaf, pulled(leaf, own, False), pulled(inner, own, False))
    return writer.formula(of_node + ca.if_else(is_root, 0, pulled(dynamics, parents, True)))


class _NativePull:
    """`_to_params`, for a model that the backend differentiates."""

    def __init__(self, backend: Backend, structure: Structure, model: Model) -> None:
        xp, nz, n_own = backend.xp, structure.nx + structure.nu, model.nodes.n_params
        self._xp, self._nz, self._n_own, self._n_rows = xp, nz, n_own, model.nodes.n_rows
        self._parent = Take(backend, np.maximum(structure.parents, 0))
        self._functions = [
            backend.differentiate(lambda both, rest, f=function: f(both[:nz], xp.concat([both[nz:], rest])))  # type: ignore[misc]
            for function in scaled_functions(model, xp)
        ]

    def __call__(self, roles: Array, params: Array, weight: Array, *rest: Array) -> list[Array]:
        xp, nz, (x, u, dx, du), (costates, dcostates, y, curvatures, of_cost) = self._xp, self._nz, rest[:4], rest[8:]
        own = xp.concat([x, u], axis=1), xp.concat([dx, du], axis=1)
        weights = xp.concat([weight[:, None], y[:, : self._n_rows]], axis=1)
        stiffness = xp.concat([0 * weight[:, None], curvatures[:, : self._n_rows]], axis=1)

        def pulled(function: Any, point: Any, factors: Array, moves: Array = None) -> Array:
            z, step = point
            both = xp.concat([z, params[:, : self._n_own]], axis=1)
            _, jacobian, hessian = function.derivatives(both, params[:, self._n_own :], factors)
            moves = stiffness * (jacobian[:, :, :nz] @ step[:, :, None])[:, :, 0] if moves is None else moves
            direct = (moves + of_cost * factors)[:, None, :] @ jacobian[:, :, nz:]
            return (step[:, None, :] @ hessian[:, :nz, nz:] + direct)[:, 0, :]

        dynamics, inner, leaf = self._functions
        of_node = xp.where(roles[:, :1] > 0, pulled(leaf, own, weights), pulled(inner, own, weights))
        return [
            of_node + xp.where(roles[:, 1:] > 0, 0.0, pulled(dynamics, map(self._parent, own), costates, dcostates))
        ]
