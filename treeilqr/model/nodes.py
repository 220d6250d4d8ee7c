"""A problem's functions as three: the dynamics, an inner node and a leaf.

They take `z = (x, u)` and the parameters, in the user's units. If the problem has rates, `x` ends with the parent's
input. If it has rate bounds, the parameters end with those.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from treeilqr import checks
from treeilqr.backend import Backend, Tape
from treeilqr.backend.kernels import Array
from treeilqr.model import tracing
from treeilqr.model.calls import column, depends_on, part
from treeilqr.model.definition import KINDS, Definition, Kind, Params
from treeilqr.model.lowering import from_tape, to_tape

Function = Callable[[Array, Array], Array]


class RowGroup(NamedTuple):
    """The constraint rows that share a name."""

    name: str
    label: str
    kind: Kind
    penalty: np.ndarray
    """`(size,)`, per user's unit."""


@dataclass(frozen=True, eq=False)
class Nodes:
    dynamics: Tape | Function
    inner: Tape | Function
    """The cost, and then the rows."""
    leaf: Tape | Function
    own_nx: int
    nx: int
    """The sizes of the user's state and of the solver's, which is longer if there are rates."""
    nu: int
    n_params: int
    groups: list[RowGroup]
    uses_state: np.ndarray
    uses_input: np.ndarray
    """Per row, whether it depends on the user's `x`, and on `u`."""
    carried: list[int]
    """The entries of the parent's input that the solver's state ends with."""
    likelihood: Tape | Function | None = None
    probed: np.ndarray | None = None
    """The parameters while scales are found, and NaN for those that keep their values."""
    smoothing: int | None = None
    """The parameter that follows the driver's smoothing, if any does."""
    is_like_cost: np.ndarray | None = None
    """Per entry of `z` and row, whether its scale follows the cost's."""
    hidden_inputs: list[str] = field(default_factory=list)
    """What each input after the user's stands for."""

    @property
    def n_rows(self) -> int:
        return len(self.uses_input)


class Vectors(NamedTuple):
    """What the functions are put together with, for either kind of differentiation."""

    concat: Callable[[list[Array]], Array]
    part: Callable[[Array, slice], Array]
    zeros: Callable[[int], Array]
    call: Callable[[str, Callable[..., Any], Sequence[Array], Array], Array]
    """Runs a user's function on vectors and on the flat parameters, and gives a vector."""


class _NodeFunctions:
    def __init__(self, definition: Definition, vectors: Vectors) -> None:
        self.definition, self.vectors = definition, vectors
        self.nu = definition.nu
        self.nx = definition.nx + self.nu * definition.has_rates
        self.n_own = sum(map(math.prod, definition.param_shapes.values()))
        self.n_params = self.n_own + 2 * self.nu * definition.has_rate_bounds
        self.dimensions = definition.nx, self.nx, self.nu, self.n_params
        self.carried = list(range(self.nx - definition.nx))
        self.sizes: list[int] = []

    def dynamics(self, z: Array, params: Array) -> Array:
        definition = self.definition
        x, u, _ = self._unpack(z)
        expected = f"nx = {definition.nx} numbers"
        following = self._sized("dynamics", definition.dynamics, (x, u), params, definition.nx, expected)
        return self.vectors.concat([following, u]) if definition.has_rates else following

    def likelihood(self, z: Array, params: Array) -> Array:
        return self._sized("likelihood", self.definition.likelihood, self._unpack(z)[:2], params)

    def inner(self, z: Array, params: Array) -> Array:
        definition = self.definition
        x, u, change = self._unpack(z)
        cost = self._sized("stage_cost", definition.stage_cost, (x, u), params)
        if definition.rate_cost is not None:
            cost = cost + self._sized("rate_cost", definition.rate_cost, (change,), params)
        rows = self._rows(x, u, params, lambda kind: kind.at_inner_nodes)
        if definition.has_rate_bounds:
            rows += [params[-2 * self.nu : -self.nu] - change, change - params[-self.nu :]]
        return self.vectors.concat([cost, *rows])

    def leaf(self, z: Array, params: Array) -> Array:
        x, u, _ = self._unpack(z)
        cost = self._sized("terminal_cost", self.definition.terminal_cost, (x,), params)
        rows = self._rows(x, u, params, lambda kind: kind.at_leaves)
        return self.vectors.concat([cost, *rows, self.vectors.zeros(self.n_params - self.n_own)])

    def measure(self, z: Array, params: Array) -> list[RowGroup]:
        """Learn the size of each constraint, which `inner` and `leaf` need."""
        self.sizes = [row.shape[0] for row in self._rows(*self._unpack(z)[:2], params, lambda _: True)]
        groups = []
        for constraint, size in zip(self.definition.constraints, self.sizes, strict=True):
            penalty = checks.broadcast(f"the penalty of {constraint.label}", constraint.penalty, (size,), "(rows,)")
            groups.append(RowGroup(constraint.name, constraint.label, KINDS[constraint.keyword], penalty))
        for side in ("lower", "upper") * self.definition.has_rate_bounds:
            hard = np.full(self.nu, math.inf)
            groups.append(RowGroup(f"rate_{side}", f"the {side} rate_bounds", KINDS["constraints"], hard))
        return groups

    def _unpack(self, z: Array) -> tuple[Array, Array, Array]:
        nx, u = self.definition.nx, z[self.nx :]
        return z[:nx], u, u - z[nx : self.nx] if self.definition.has_rates else None

    def _rows(self, x: Array, u: Array, params: Array, holds: Callable[[Kind], bool]) -> list[Array]:
        rows = []
        for index, constraint in enumerate(self.definition.constraints):
            kind = KINDS[constraint.keyword]
            if holds(kind):
                rows.append(self._call(constraint.label, constraint.function, (x, u)[: 1 + kind.takes_input], params))
            else:
                rows.append(self.vectors.zeros(self.sizes[index]))
        return rows

    def _sized(
        self, name: str, function: Any, vectors: Any, params: Array, size: int = 1, expected: str = "one number"
    ) -> Array:
        if function is None:
            return self.vectors.zeros(size)
        result = self._call(name, function, vectors, params)
        if result.shape[0] != size:
            raise ValueError(f"{tracing.describe(name, function)} must return {expected}, got {result.shape[0]}")
        return result

    def _call(self, name: str, function: Any, vectors: Any, params: Array) -> Array:
        return self.vectors.call(name, function, vectors, self.vectors.part(params, slice(self.n_own)))


def traced_nodes(definition: Definition) -> Nodes:
    tapes: dict[str, Tape] = {}

    def call(name: str, function: Callable[..., Any], vectors: Sequence[Any], params: Any) -> Any:
        if name not in tapes:
            samples = [definition.samples.du] if name == "rate_cost" else definition.samples[: len(vectors)]
            tapes[name] = tracing.trace(name, function, samples, definition.samples.params, definition.param_shapes)
        return from_tape(tapes[name], *vectors, params)

    nodes = _NodeFunctions(definition, Vectors(column, part, lambda size: ca.SX.zeros(size, 1), call))
    z, params = ca.SX.sym("z", nodes.nx + nodes.nu), ca.SX.sym("p", nodes.n_params)
    groups = nodes.measure(z, params)
    for constraint in definition.constraints:
        tracing.refuse_comparisons(constraint.label, constraint.function, tapes[constraint.label])
    values = [function(z, params) for function in (nodes.dynamics, nodes.inner, nodes.leaf)]
    dynamics, inner, leaf = (to_tape([z, params], [value], vectors=1) for value in values)
    uses_state, uses_input = (
        np.array([depends_on(row, vector) for row in (values[1] + values[2]).elements()[1:]], dtype=bool)
        for vector in (z[: definition.nx], z[nodes.nx :])
    )
    likelihood = to_tape([z, params], [nodes.likelihood(z, params)], vectors=1) if definition.likelihood else None
    return Nodes(dynamics, inner, leaf, *nodes.dimensions, groups, uses_state, uses_input, nodes.carried, likelihood)


def native_nodes(definition: Definition, backend: Backend) -> Nodes:
    """Of a model that is written for the backend's own arrays, and differentiated by it."""
    xp = backend.xp

    def flattened(result: Any) -> Array:
        if isinstance(result, list | tuple):
            return xp.concat([flattened(entry) for entry in result])
        return xp.reshape(backend.asarray(result), (-1,))

    def call(name: str, function: Callable[..., Any], vectors: Sequence[Array], params: Array) -> Array:
        try:
            return flattened(function(*vectors, Params(definition.param_shapes, params)))
        except Exception as error:
            raise TypeError(
                f"{tracing.describe(name, function)} cannot be traced by {backend.name}: {error}"
            ) from error

    vectors = Vectors(xp.concat, lambda array, place: array[place], lambda size: backend.constant(np.zeros(size)), call)
    nodes, (x, u, _, params) = _NodeFunctions(definition, vectors), definition.samples
    z = np.hstack([x, *[u] * (1 + definition.has_rates)])
    params = np.tile(np.pad(params[0], (0, nodes.n_params - nodes.n_own)), (len(z), 1))
    groups = nodes.measure(backend.asarray(z[0]), backend.asarray(params[0]))

    def values(function: Function, at: np.ndarray) -> np.ndarray:
        return backend.to_numpy(backend.differentiate(function).values(backend.asarray(at), backend.asarray(params)))

    def varies_with(entries: slice) -> np.ndarray:
        """There is no sparsity pattern to read. A row is free of what does not change it, even as NaN."""
        at = np.tile(z[0], (len(z), 1))
        at[:, entries], at[-1, entries] = z[:, entries], np.nan
        rows = (values(nodes.inner, at) + values(nodes.leaf, at))[:, 1:]
        return (rows != rows[0]).any(axis=0)

    values(nodes.dynamics, z)  # a faulty function is reported now, not in the first solve
    uses = varies_with(slice(definition.nx)), varies_with(slice(nodes.nx, None))
    functions = nodes.dynamics, nodes.inner, nodes.leaf
    return Nodes(*functions, *nodes.dimensions, groups, *uses, nodes.carried, nodes.likelihood)
