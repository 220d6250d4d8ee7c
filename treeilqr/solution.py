"""What a solve gives back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from treeilqr.backend import Backend, NumpyBackend, map_nested
from treeilqr.backend.kernels import Array
from treeilqr.border.messages import explain
from treeilqr.border.records import Outcome, Result, WarmStart
from treeilqr.ilqr.rows import Rows
from treeilqr.options import Options
from treeilqr.status import Status, as_status
from treeilqr.tree import Tree, along_paths


class Scales(NamedTuple):
    """The sizes, in the user's units, that a solve counted as 1."""

    x: np.ndarray
    u: np.ndarray
    rows: np.ndarray
    """One for each column of `Solution.multipliers`."""
    cost: Any
    """Of one node."""


@dataclass(frozen=True, eq=False)
class Origin:
    """What all the solutions of one solver share."""

    tree: Tree
    rows: Rows
    options: Options
    backend: Backend


class Solution:
    """A plan, and how its solve ended. All is in the user's units and numbering.

    Arrays belong to the backend, and no later solve overwrites them. In a batch every field has a leading
    batch axis, and `solution[i]` is one member.
    """

    def __init__(
        self, outcome: Outcome, origin: Origin, culprits: Sequence[str] = (), history: Sequence[Any] = ()
    ) -> None:
        self._outcome, self._origin, self._culprits = outcome, origin, culprits
        result = outcome.result
        self.x = result.x
        """`(n_nodes, nx)`."""
        self.u = result.u
        """`(n_nodes, nu)`, zero at the leaves."""
        self.costates = result.costates[..., : result.x.shape[-1]]
        """`(n_nodes, nx)`: the multipliers of the dynamics. The root's is the cost's slope in `x0`."""
        self.multipliers = result.multipliers
        """`(n_nodes, n_rows)`. `multiplier` picks one constraint's columns."""
        self.gains = result.gains
        """`(n_nodes, nu, nx)`: how `u` should change with `x`, from the last iteration."""
        self.cost = result.cost
        """The objective, with the penalties of soft constraints."""
        self.iterations = result.iterations
        self.kkt_residual = result.kkt_residual
        """The largest entry of the Lagrangian's gradient and of the defects, in scaled units."""
        self.violation = result.violation
        """The largest violation of a hard constraint, a hard bound or the dynamics."""
        self.history = list(history)
        """One record per iteration, with `Options(history=True)`."""

    @property
    def tree(self) -> Tree:
        return self._origin.tree

    @property
    def status(self) -> Any:
        code = self._outcome.result.code
        return code if self._origin.backend.is_traced(code) else as_status(self._on_host(code).astype(int))

    @property
    def converged(self) -> Any:
        code = self._outcome.result.code
        if self._origin.backend.is_traced(code):
            return code == int(Status.CONVERGED)
        converged = self._on_host(code) == Status.CONVERGED
        return converged if converged.ndim else bool(converged)

    @property
    def message(self) -> Any:
        """What happened and what to do about it."""
        if self.x.ndim > 2:
            return [self[member].message for member in range(self.x.shape[0])]
        origin = self._origin
        result = map_nested(self._on_host, self._outcome.result)
        return explain(
            result, self.scales.rows, origin.rows, origin.options, origin.backend.dtype, "".join(self._culprits)
        )

    @property
    def scenario_costs(self) -> np.ndarray:
        """`(n_leaves,)`, in NumPy: the cost along the path to each of `tree.leaves`, with no weights."""
        costs = self._on_host(self._outcome.result.node_costs).astype(float)
        root = costs[..., :1].copy()
        costs[..., 0] = 0
        return root + along_paths(self.tree, costs, np.add)[..., self.tree.leaves]

    @property
    def scales(self) -> Scales:
        """In NumPy. They were found from the guess, or given, or kept from the solution that was the guess."""
        rows, nx = self._origin.rows, self.x.shape[-1]
        scales = self._outcome.scales
        scales = scales if self._origin.backend.is_traced(scales) else self._on_host(scales).astype(float)
        of_rows = scales[..., rows.scale_places]
        return Scales(
            of_rows[..., rows.lower][..., :nx], of_rows[..., rows.lower][..., nx:], of_rows, scales[..., -1][()]
        )

    def multiplier(self, name: str) -> Array:
        """`(n_nodes, size)`: the multipliers of one constraint, and 0 where it does not hold.

        `name` is a key of a constraint dict, the keyword of a bare function, or one of `"x_lower"`,
        `"x_upper"`, `"u_lower"`, `"u_upper"`, `"rate_lower"` and `"rate_upper"`.
        """
        backend, columns = self._origin.backend, self._origin.rows.named(name)
        with backend.context():
            return backend.xp.take(self.multipliers, backend.asarray(columns), axis=-1)

    def to_numpy(self) -> "Solution":
        """The same solution in NumPy arrays."""
        origin = self._origin
        if origin.backend.xp is np:
            return self
        backend = NumpyBackend(origin.backend.dtype.name)
        outcome = with_plain_scalars(map_nested(self._on_host, self._outcome), backend)
        return Solution(outcome, replace(origin, backend=backend), self._culprits, self.history)

    def __getitem__(self, member: int) -> "Solution":
        if self.x.ndim == 2:
            raise TypeError("only the solution of a batch can be indexed")
        member = range(self.x.shape[0])[member]
        with self._origin.backend.context():
            outcome = map_nested(lambda array: array[member, ...], self._outcome)
        history = self.history[member] if self.history else ()
        return Solution(
            with_plain_scalars(outcome, self._origin.backend),
            self._origin,
            self._culprits[member : member + 1],
            history,
        )

    def __repr__(self) -> str:
        if self.x.ndim > 2 or self._origin.backend.is_traced(self.x):
            return f"Solution(x.shape={tuple(self.x.shape)})"
        return f"Solution({self.status}, cost={float(self.cost):.6g}, iterations={int(self.iterations)})"

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds NumPy arrays, so that it opens where the backend is not installed."""
        origin = replace(self._origin, backend=NumpyBackend(self._origin.backend.dtype.name))
        return Solution, (self.to_numpy()._outcome, origin, self._culprits, self.history)

    def _on_host(self, array: Array) -> np.ndarray:
        backend = self._origin.backend
        return backend.to_numpy(array) if backend.owns(array) else np.asarray(array)

    def _warm_start(self) -> WarmStart:
        """A failed solve hands on only what is finite of its plan."""
        is_traced = self._origin.backend.is_traced(self._outcome)
        xp = self._origin.backend.xp if is_traced else np
        result, share, scales = (
            self._outcome if is_traced or self._origin.backend.xp is np else map_nested(self._on_host, self._outcome)
        )
        duals = result.costates / share[..., None], result.multipliers / share[..., None]
        scales = scales if self._origin.options.adaptive else None
        warm = WarmStart(result.x, result.u, *duals, result.penalty, result.smoothing / 10, scales)
        is_sound = result.code <= int(Status.TIME_LIMIT)
        if not is_traced and np.all(is_sound):
            return warm
        is_sound = xp.asarray(is_sound)
        x, u = (xp.where(xp.isfinite(part), part, 0.0) for part in warm[:2])
        costates, multipliers = (xp.where(is_sound[..., None, None], part, 0.0) for part in duals)
        penalty = xp.where(is_sound, result.penalty, 0.0)
        return WarmStart(x, u, costates, multipliers, penalty, warm.smoothing, scales if is_traced else None)

    def _flatten(self) -> tuple[Outcome, Origin]:
        return self._outcome, self._origin

    @classmethod
    def _unflatten(cls, origin: Origin, arrays: Sequence[Array]) -> "Solution":
        return cls(Outcome(*arrays), origin)


def with_plain_scalars(outcome: Outcome, backend: Backend) -> Outcome:
    """Python numbers in place of 0-d arrays, which print and compare as people expect; and counts as integers."""
    *arrays, code, iterations = result = outcome.result
    if result.x.ndim == 2 and not backend.is_traced(result):
        return outcome._replace(result=Result._make([*arrays[:8], *map(float, arrays[8:]), int(code), int(iterations)]))
    xp = backend.xp
    integer = code.dtype if xp.isdtype(code.dtype, "integral") else xp.int64
    counts = (xp.astype(count, integer) for count in (code, iterations))
    return outcome._replace(result=Result(*arrays, *counts))
