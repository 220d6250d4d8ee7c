"""The three functions that the solver sees: the dynamics, an inner node and a leaf.

They take `z = (x, u)` in scaled units. If the problem has rates, `x` ends with the parent's input.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from treeilqr import checks
from treeilqr.backend import Backend, Differentiated, TapedFunction
from treeilqr.backend.kernels import Array
from treeilqr.model import tracing
from treeilqr.model.definition import KINDS, Definition, Kind, Params

Call = Callable[[str, Callable[..., Any], Sequence[Array], Params], Array]


class RowGroup(NamedTuple):
    """The constraint rows that share a name."""

    name: str
    label: str
    kind: Kind
    penalty: np.ndarray
    """`(size,)`, per user's unit."""
    scale: np.ndarray
    """`(size,)`: one scaled unit in the user's."""


@dataclass(frozen=True, eq=False)
class Model:
    dynamics: TapedFunction | Differentiated
    inner: TapedFunction | Differentiated
    leaf: TapedFunction | Differentiated
    n_params: int
    groups: list[RowGroup]
    uses_input: np.ndarray
    """Per row, whether it depends on `u`."""
    x_scale: np.ndarray
    """Of the solver's state, which is longer than the user's if there are rates."""
    u_scale: np.ndarray


class _NodeFunctions:
    """Written once for both kinds of differentiation. `call` runs a user's function and gives a vector."""

    def __init__(self, definition: Definition, xp: Any, constant: Callable[[Any], Array], call: Call) -> None:
        self.definition, self.xp, self.constant, self.call = definition, xp, constant, call
        self.nx, self.nu = len(definition.x_scale), len(definition.u_scale)
        previous = [definition.u_scale] if definition.has_rates else []
        self.x_scale = np.concatenate([definition.x_scale, *previous])
        self.z_scale = np.concatenate([self.x_scale, definition.u_scale])
        self.n_params = sum(map(math.prod, definition.param_shapes.values()))
        self.sizes: list[int] = []

    def dynamics(self, z: Array, params: Array) -> Array:
        x, u, _, p = self._unpack(z, params)
        following = self._sized("dynamics", self.definition.dynamics, (x, u), p, self.nx, f"nx = {self.nx} numbers")
        following = following * self.constant(1 / self.definition.x_scale)
        return self.xp.concat([following, z[-self.nu :]]) if self.definition.has_rates else following

    def inner(self, z: Array, params: Array) -> Array:
        definition = self.definition
        x, u, change, p = self._unpack(z, params)
        cost = self._sized("stage_cost", definition.stage_cost, (x, u), p)
        if definition.rate_cost is not None:
            cost = cost + self._sized("rate_cost", definition.rate_cost, (change,), p)
        rows = self._rows(x, u, p, lambda kind: kind.at_inner_nodes)
        if definition.rate_bounds is not None:
            # An infinite side is switched off by its zero penalty.
            lower, upper = (np.where(np.isinf(side), 0.0, side) for side in definition.rate_bounds[:2])
            per_unit = self.constant(1 / definition.u_scale)
            rows += [(self.constant(lower) - change) * per_unit, (change - self.constant(upper)) * per_unit]
        return self.xp.concat([cost, *rows])

    def leaf(self, z: Array, params: Array) -> Array:
        definition = self.definition
        x, u, _, p = self._unpack(z, params)
        cost = self._zeros(1)
        if definition.terminal_cost is not None:
            cost = self._sized("terminal_cost", definition.terminal_cost, (x,), p)
        rows = self._rows(x, u, p, lambda kind: kind.at_leaves)
        return self.xp.concat([cost, *rows, self._zeros(0 if definition.rate_bounds is None else 2 * self.nu)])

    def measure(self, z: Array, params: Array) -> list[RowGroup]:
        """Learn the size of each constraint, which `inner` and `leaf` need."""
        definition = self.definition
        rows = self._rows(*self._unpack(z, params)[:2], Params(definition.param_shapes, params), lambda _: True)
        self.sizes = [row.shape[0] for row in rows]
        groups = []
        for constraint, size in zip(definition.constraints, self.sizes, strict=True):
            label = constraint.label
            penalty = checks.broadcast(f"the penalty of {label}", constraint.penalty, (size,), "(rows,)")
            groups.append(RowGroup(constraint.name, label, KINDS[constraint.keyword], penalty, np.ones(size)))
        if (bounds := definition.rate_bounds) is not None:
            for side, limit, penalty in zip(("lower", "upper"), bounds[:2], bounds[2:], strict=True):
                penalty = np.where(np.isinf(limit), 0.0, penalty)
                label = f"the {side} rate_bounds"
                groups.append(RowGroup(f"rate_{side}", label, KINDS["constraints"], penalty, definition.u_scale))
        return groups

    def _unpack(self, z: Array, params: Array) -> tuple[Array, Array, Array, Params]:
        z = z * self.constant(self.z_scale)
        u = z[-self.nu :]
        change = u - z[self.nx : -self.nu] if self.definition.has_rates else None
        return z[: self.nx], u, change, Params(self.definition.param_shapes, params)

    def _rows(self, x: Array, u: Array, p: Params, holds: Callable[[Kind], bool]) -> list[Array]:
        rows = []
        for index, constraint in enumerate(self.definition.constraints):
            kind = KINDS[constraint.keyword]
            if holds(kind):
                rows.append(self.call(constraint.label, constraint.function, (x, u)[: 1 + kind.takes_input], p))
            else:
                rows.append(self._zeros(self.sizes[index]))
        return rows

    def _sized(
        self, name: str, function: Any, vectors: Any, p: Params, size: int = 1, expected: str = "one number"
    ) -> Array:
        result = self.call(name, function, vectors, p)
        if result.shape[0] != size:
            raise ValueError(f"{tracing.describe(name, function)} must return {expected}, got {result.shape[0]}")
        return result

    def _zeros(self, size: int) -> Array:
        return self.constant(np.zeros(size))


def traced_model(definition: Definition) -> Model:
    nodes = _NodeFunctions(definition, np, np.asarray, tracing.call)
    z, params = tracing.symbols(len(nodes.z_scale)), tracing.symbols(nodes.n_params)
    groups = nodes.measure(z, params)
    dynamics, inner, leaf = (
        tracing.record(z, params, function(z, params)) for function in (nodes.dynamics, nodes.inner, nodes.leaf)
    )
    uses_input = np.count_nonzero(inner.derivatives.outputs[1][1:, -nodes.nu :], axis=1) > 0
    return Model(dynamics, inner, leaf, nodes.n_params, groups, uses_input, nodes.x_scale, definition.u_scale)


def native_model(definition: Definition, backend: Backend, params: np.ndarray) -> Model:
    """A model that is written for the backend's own arrays, and differentiated by it."""
    xp = backend.xp

    def flattened(result: Any) -> Array:
        if isinstance(result, list | tuple):
            return xp.concat([flattened(part) for part in result])
        return xp.reshape(backend.asarray(result), (-1,))

    def call(name: str, function: Callable[..., Any], vectors: Sequence[Array], p: Params) -> Array:
        try:
            return flattened(function(*vectors, p))
        except Exception as error:
            raise TypeError(
                f"{tracing.describe(name, function)} cannot be traced by {backend.name}: {error}"
            ) from error

    nodes = _NodeFunctions(definition, xp, backend.constant, call)
    z = np.random.default_rng(0).normal(size=(8, len(nodes.z_scale)))
    groups = nodes.measure(backend.asarray(z[0]), backend.asarray(params))
    dynamics, inner, leaf = map(backend.differentiate, (nodes.dynamics, nodes.inner, nodes.leaf))

    # There is no sparsity pattern to read. A row is free of `u` if no input changes it, not even NaN.
    z[:, : -nodes.nu] = z[0, : -nodes.nu]
    z[:, -nodes.nu :] *= np.array([1, 1, 1, 1e3, -1e3, 1e6, -1e6, np.nan])[:, None]
    probes = backend.asarray(z), backend.asarray(np.tile(params, (len(z), 1)))
    (dynamics.values(*probes), leaf.values(*probes))  # a faulty function is reported now, not in the first solve
    rows = backend.to_numpy(inner.values(*probes))[:, 1:]
    uses_input = (rows != rows[0]).any(axis=0)
    return Model(dynamics, inner, leaf, nodes.n_params, groups, uses_input, nodes.x_scale, definition.u_scale)
