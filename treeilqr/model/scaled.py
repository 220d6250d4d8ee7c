"""The model that the kernels see: in scaled units, with its kinks rounded, and with derivatives.

The scales and the state of the rounding are columns of the parameters, so that new ones need no recompile.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from treeilqr.backend import Backend, Differentiated, Formula, Tape, TapedFunction
from treeilqr.backend.formula import OWN, PARENT
from treeilqr.backend.kernels import Array
from treeilqr.model.calls import behind, column, depends_on, part
from treeilqr.model.derivatives import Derivatives
from treeilqr.model.formulas import FormulaWriter
from treeilqr.model.kinks import Kinked
from treeilqr.model.lowering import to_tape
from treeilqr.model.nodes import Nodes
from treeilqr.model.probes import Probe, native_probes, traced_probes

_FAR_INSIDE = -1e8
"""A scaled row goes no lower, so that an infinite limit is merely far away."""


class Columns(NamedTuple):
    """The parts of a node's parameters, in order."""

    own: Any
    z_scale: Any
    per_x: Any
    per_row: Any
    """The reciprocals of the scales of the state and of the model's rows."""
    kink_scales: Any
    width: Any
    is_strict: Any
    """Whether a root is NaN below zero, where otherwise it goes on."""
    kink_duals: Any


class Rounding(NamedTuple):
    """The driver's formulas for a model with kinks."""

    n_kinks: int
    n_duals: int
    with_width: Formula
    """`(params, kink duals, width, is_strict)` -> `params`."""
    next_duals: Formula
    """`(params, roles, x and u before and after a step, the same of the parent, step)` -> kink duals."""
    as_written: Formula
    """`(params, roles, limits, caps, x, u, the same four of the parent, tol)` -> `x`, costs, rows and defects."""


@dataclass(frozen=True, eq=False)
class Model:
    nodes: Nodes
    dynamics: TapedFunction | Differentiated
    inner: TapedFunction | Differentiated
    leaf: TapedFunction | Differentiated
    columns: Columns
    """As slices."""
    rounding: Rounding | None
    probes: list[Probe]
    """Of the dynamics, an inner node and a leaf."""

    @property
    def is_taped(self) -> bool:
        return isinstance(self.dynamics, TapedFunction)

    @property
    def n_kinks(self) -> int:
        return self.rounding.n_kinks if self.rounding else 0

    @property
    def n_scales(self) -> int:
        return self.nodes.nx + self.nodes.nu + self.nodes.n_rows + self.n_kinks + 1

    @property
    def n_params(self) -> int:
        return self.columns.kink_duals.stop


def _columns(nodes: Nodes, n_kinks: int = 0, n_duals: int = 0) -> Columns:
    sizes = nodes.n_params, nodes.nx + nodes.nu, nodes.nx, nodes.n_rows, n_kinks, *[int(n_kinks > 0)] * 2, n_duals
    return Columns(*_slices(sizes))


def _slices(sizes: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def _is_inequality(nodes: Nodes) -> np.ndarray:
    return np.array([not group.kind.is_equality for group in nodes.groups for _ in group.penalty], dtype=bool)


def native_model(nodes: Nodes, backend: Backend) -> Model:
    dynamics, inner, leaf = map(backend.differentiate, _scaled_natively(nodes, backend.xp))
    return Model(nodes, dynamics, inner, leaf, _columns(nodes), None, native_probes(nodes, backend))


def scaled_functions(model: Model, xp: Any = None) -> list[Callable[[Any, Any], Any]]:
    """The dynamics, an inner node and a leaf, of `z` and all the parameters: on symbols, or on the arrays of `xp`."""
    if not model.is_taped:
        return _scaled_natively(model.nodes, xp)
    writer = _Writer(model.nodes, is_rounded=bool(model.rounding))
    return [partial(writer.values, which) for which in range(3)]


def _scaled_natively(nodes: Nodes, xp: Any) -> list[Callable[[Array, Array], Array]]:
    columns = _columns(nodes)

    def scaled(function: Any) -> Callable[[Array, Array], Array]:
        def evaluate(z: Array, params: Array) -> Array:
            values = function(z * params[columns.z_scale], params[columns.own])
            if function is nodes.dynamics:
                return values * params[columns.per_x]
            rows = values[1:] * params[columns.per_row]
            return xp.concat([values[:1], xp.where(_is_inequality(nodes) & (rows < _FAR_INSIDE), _FAR_INSIDE, rows)])

        return evaluate

    return list(map(scaled, (nodes.dynamics, nodes.inner, nodes.leaf)))


def traced_model(nodes: Nodes, is_rounded: bool) -> Model:
    writer = _Writer(nodes, is_rounded)
    dynamics, inner, leaf = map(writer.tapes, range(3))
    rounding = writer.rounding() if writer.n_kinks else None
    probes = traced_probes(nodes, writer.functions) if is_rounded else []
    return Model(nodes, dynamics, inner, leaf, writer.columns, rounding, probes)


def with_smoothing(model: Model) -> Formula | None:
    """`(params, smoothing)` -> `params`, for a model that reads it."""
    if model.nodes.smoothing is None:
        return None
    writer = FormulaWriter()
    params = writer.array(model.n_params).elements()
    params[model.nodes.smoothing] = writer.number()
    return writer.formula(column(params))


def as_written(model: Model) -> Formula | None:
    """As in `Rounding`, for a traced model that has no kinks."""
    is_plain = model.is_taped and not model.rounding
    return _Writer(model.nodes, is_rounded=False).as_written() if is_plain else None


_DYNAMICS, _INNER, _LEAF = range(3)


class _Writer:
    def __init__(self, nodes: Nodes, is_rounded: bool) -> None:
        self._nodes = nodes
        self.functions = [Kinked(tape) for tape in (nodes.dynamics, nodes.inner, nodes.leaf) if isinstance(tape, Tape)]
        self._kinks = _slices([len(function.kinks) * is_rounded for function in self.functions])
        self._duals = _slices([function.n_duals * is_rounded for function in self.functions])
        self.n_kinks, self._n_duals = self._kinks[-1].stop, self._duals[-1].stop
        self.columns = _columns(nodes, self.n_kinks, self._n_duals)
        self._n_params = self.columns.kink_duals.stop

    def tapes(self, which: int) -> TapedFunction:
        z, params = ca.SX.sym("z", self._nodes.nx + self._nodes.nu), ca.SX.sym("p", self._n_params)
        values = self.values(which, z, params)
        weights, derivatives = ca.SX.sym("w", values.numel()), Derivatives(values, z)
        return TapedFunction(
            to_tape([z, params], [values], vectors=1),
            to_tape([z, params, weights], [values, derivatives.jacobian(), derivatives.hessian(weights)], vectors=1),
        )

    def values(self, which: int, z: Any, params: Any) -> Any:
        return self._evaluate(which, z, params)[0]

    def rounding(self) -> Rounding:
        return Rounding(self.n_kinks, self._n_duals, self._with_width(), self._next_duals(), self.as_written())

    def _evaluate(self, which: int, z: Any, params: Any, slack: Any = None) -> tuple[Any, list[Any]]:
        """The scaled values, and the kinks' arguments. With a `slack`, the kinks are sharp."""
        function, p = self.functions[which], Columns(*(part(params, place) for place in self.columns))
        scales, duals = part(p.kink_scales, self._kinks[which]), part(p.kink_duals, self._duals[which])
        if slack is not None or not self.n_kinks:
            values, arguments = function.sharp(z * p.z_scale, p.own, None if slack is None else slack * scales)
        else:
            values, arguments = function.rounded(z * p.z_scale, p.own, p.width, p.is_strict, scales, duals)
        if which == _DYNAMICS:
            return values * p.per_x, arguments
        rows = (part(values, slice(1, None)) * p.per_row).elements()
        for index in np.flatnonzero(_is_inequality(self._nodes)):
            if _may_be_infinite(values[1 + index], p.own):
                rows[index] = ca.if_else(rows[index] < _FAR_INSIDE, _FAR_INSIDE, rows[index])
        return column([values[0], *rows]), arguments

    def _with_width(self) -> Formula:
        writer = FormulaWriter()
        params, duals = writer.array(self._n_params), writer.array(max(self._n_duals, 1))
        unchanged = params[: self.columns.width.start]
        return writer.formula(column([unchanged, writer.number(), writer.number(), part(duals, slice(self._n_duals))]))

    def _next_duals(self) -> Formula:
        writer, nodes = FormulaWriter(), self._nodes
        params, is_leaf = writer.array(self._n_params), writer.array(2)[0]
        own, parents = (
            [column([writer.array(nodes.nx, row), writer.array(nodes.nu, row)]) for _ in range(2)]
            for row in (OWN, PARENT)
        )
        step, p = writer.number(), Columns(*(part(params, place) for place in self.columns))
        moved = []
        for which, points, applies in ((_DYNAMICS, parents, 1), (_INNER, own, 1 - is_leaf), (_LEAF, own, is_leaf)):
            before, after = (self._evaluate(which, z, params)[1] for z in points)
            widths, duals = p.width * part(p.kink_scales, self._kinks[which]), part(p.kink_duals, self._duals[which])
            predicted = self.functions[which].next_duals(before, after, widths, duals, step)
            moved += [ca.if_else(applies * (ca.fabs(dual) <= 2), dual, 0) for dual in predicted.elements()]
        return writer.formula(column(moved or [0]))

    def as_written(self) -> Formula:
        """A state that is within `tol` of a hard bound is put on it, since the model may end there."""
        writer, nodes = FormulaWriter(), self._nodes
        n_bounded = nodes.own_nx + nodes.nu
        params, (is_leaf, is_root) = writer.array(self._n_params), writer.array(2).elements()
        sizes = 2 * n_bounded, nodes.n_rows + 2 * n_bounded, nodes.nx, nodes.nu
        own, parents = ([writer.array(size, row) for size in sizes] for row in (OWN, PARENT))
        tol = writer.number()

        def inside(limits: Any, caps: Any, x: Any, u: Any) -> Any:
            states = x.elements()
            for index in range(nodes.own_nx):
                for side, row in ((-1, index), (1, n_bounded + index)):
                    excess = side * (states[index] - limits[row])
                    is_moved = (caps[nodes.n_rows + row] == ca.inf) * (excess > 0) * (excess <= tol)
                    states[index] = ca.if_else(is_moved, limits[row], states[index])
            return column([*states, u])

        z, (limits, caps, _, _) = inside(*own), own
        following, _ = self._evaluate(_DYNAMICS, inside(*parents), params, slack=tol)
        values = ca.if_else(is_leaf, *(self._evaluate(which, z, params, slack=tol)[0] for which in (_LEAF, _INNER)))
        bounded = column([z[: nodes.own_nx], z[nodes.nx :]])
        rows = column([part(values, slice(1, None)), limits[:n_bounded] - bounded, bounded - limits[n_bounded:]])
        x = z[: nodes.nx]
        return writer.formula(
            x, values[0], ca.if_else(caps > 0, rows, 0), ca.if_else(is_root, 0, following - x), shapes={1: ()}
        )


def _may_be_infinite(row: Any, params: Any) -> bool:
    """Whether a row reads a parameter, or holds a constant that stands for no limit."""
    inputs = behind(row)[1]
    constants = (entry[1] for entry in to_tape([inputs], [row]).instructions if entry[0] == "constant")
    return depends_on(row, params) or any(abs(number) >= 1e19 for number in constants)
