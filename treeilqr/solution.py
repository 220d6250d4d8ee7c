"""What a solve gives back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from treeilqr.backend import Backend, NumpyBackend
from treeilqr.backend.kernels import Array
from treeilqr.ilqr.rows import Rows
from treeilqr.messages import explain
from treeilqr.options import Options
from treeilqr.outcome import Outcome
from treeilqr.status import Status, as_status
from treeilqr.tree import Tree, along_paths


class WarmStart(NamedTuple):
    """A guess in the user's units. The duals are divided by `share`, so that they can move between nodes."""

    x: Array
    u: Array
    costates: Array = None
    multipliers: Array = None
    penalty: Array = None
    """0 asks for a cold start."""
    smoothing: Array = None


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
        self.x = outcome.x
        """`(n_nodes, nx)`."""
        self.u = outcome.u
        """`(n_nodes, nu)`, zero at the leaves."""
        self.costates = outcome.costates
        """`(n_nodes, nx)`: the multipliers of the dynamics. The root's is the cost's slope in `x0`."""
        self.multipliers = outcome.multipliers
        """`(n_nodes, n_rows)`. `multiplier` picks one constraint's columns."""
        self.gains = outcome.gains
        """`(n_nodes, nu, nx)`: how `u` should change with `x`, from the last iteration."""
        self.cost = outcome.cost
        """The objective, with the penalties of soft constraints."""
        self.iterations = outcome.iterations
        self.kkt_residual = outcome.kkt_residual
        """The largest entry of the Lagrangian's gradient and of the defects, in scaled units."""
        self.violation = outcome.violation
        """The largest violation of a hard constraint, a hard bound or the dynamics."""
        self.history = list(history)
        """One record per iteration, with `Options(history=True)`."""

    @property
    def tree(self) -> Tree:
        return self._origin.tree

    @property
    def status(self) -> Any:
        code = self._outcome.code
        return code if self._origin.backend.is_traced(code) else as_status(self._on_host(code).astype(int))

    @property
    def converged(self) -> Any:
        code = self._outcome.code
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
        outcome = Outcome(*map(self._on_host, self._outcome))
        return explain(outcome, origin.rows, origin.options, origin.backend.dtype, "".join(self._culprits))

    @property
    def scenario_costs(self) -> np.ndarray:
        """`(n_leaves,)`, in NumPy: the cost along the path to each of `tree.leaves`, with no weights."""
        costs = self._on_host(self._outcome.node_costs).astype(float)
        root = costs[..., :1].copy()
        costs[..., 0] = 0
        return root + along_paths(self.tree, costs, np.add)[..., self.tree.leaves]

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
        outcome = with_plain_scalars(Outcome(*map(self._on_host, self._outcome)), backend)
        return Solution(outcome, replace(origin, backend=backend), self._culprits, self.history)

    def __getitem__(self, member: int) -> "Solution":
        if self.x.ndim == 2:
            raise TypeError("only the solution of a batch can be indexed")
        member = range(self.x.shape[0])[member]
        with self._origin.backend.context():
            outcome = Outcome(*(array[member, ...] for array in self._outcome))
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
        outcome = self._outcome if is_traced else Outcome(*map(self._on_host, self._outcome))
        x, u, share = outcome.x, outcome.u, outcome.share[..., None]
        costates = xp.concat([outcome.costates, outcome.rate_costates], axis=-1)
        warm = WarmStart(x, u, costates / share, outcome.multipliers / share, outcome.penalty, outcome.smoothing / 10)
        is_sound = outcome.code <= int(Status.TIME_LIMIT)
        if not is_traced and is_sound.all():
            return warm
        x, u = (xp.where(xp.isfinite(part), part, 0.0) for part in (x, u))
        costates, multipliers = (xp.where(is_sound[..., None, None], part, 0.0) for part in warm[2:4])
        return WarmStart(x, u, costates, multipliers, xp.where(is_sound, outcome.penalty, 0.0), warm.smoothing)

    def _flatten(self) -> tuple[Outcome, Origin]:
        return self._outcome, self._origin

    @classmethod
    def _unflatten(cls, origin: Origin, arrays: Sequence[Array]) -> "Solution":
        return cls(Outcome(*arrays), origin)


def with_plain_scalars(outcome: Outcome, backend: Backend) -> Outcome:
    """Python numbers in place of 0-d arrays, which print and compare as people expect."""
    if outcome.x.ndim > 2 or backend.is_traced(outcome):
        return outcome
    floats = {
        name: float(getattr(outcome, name)) for name in ("cost", "kkt_residual", "violation", "penalty", "smoothing")
    }
    return outcome._replace(code=int(outcome.code), iterations=int(outcome.iterations), **floats)
