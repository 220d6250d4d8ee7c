"""What a solve gives back."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from treeilqr.backend import NumpyBackend
from treeilqr.backend.kernels import Array
from treeilqr.border.answer import Answer, Scales
from treeilqr.border.messages import explained
from treeilqr.border.prepared import Origin
from treeilqr.border.records import Outcome
from treeilqr.status import Status, as_status
from treeilqr.tree import Tree, path_sums


class Solution:
    """A plan, and how its solve ended. All is in the user's units and numbering.

    Arrays belong to the backend, and no later solve overwrites them. In a batch every field has a leading
    batch axis, and `solution[i]` is one member.
    """

    def __init__(self, answer: Answer) -> None:
        self._answer, self._origin, result = answer, answer.origin, answer.result
        shown = self._shown = answer.outcome.view or result
        self.x = shown.x
        """`(n_nodes, nx)`."""
        self.u = shown.u
        """`(n_nodes, nu)`, zero at the leaves."""
        self.costates = shown.costates[..., : shown.x.shape[-1]]
        """`(n_nodes, nx)`: the multipliers of the dynamics. The root's is the cost's slope in `x0`."""
        self.multipliers = shown.multipliers
        """`(n_nodes, n_rows)`. `multiplier` picks one constraint's columns."""
        self.gains = shown.gains
        """`(n_nodes, nu, nx)`: how `u` should change with `x`, from the last iteration."""
        self.cost = shown.cost
        """The objective, with the penalties of soft constraints."""
        self.iterations = result.iterations
        self.kkt_residual = result.kkt_residual
        """The largest entry of the Lagrangian's gradient and of the defects, in scaled units."""
        self.violation = result.violation
        """The largest violation of a hard constraint, a hard bound or the dynamics."""
        self.history = list(answer.history)
        """One record per iteration, with `Options(history=True)`."""

    @property
    def tree(self) -> Tree:
        return (self._origin.shown or self._origin).tree

    @property
    def probabilities(self) -> Array:
        """`(n_nodes,)`: the odds of each node given its parent. With a `likelihood`, they are those of this plan."""
        outcome, backend = self._answer.outcome, self._origin.backend
        with backend.context():
            return outcome.view.odds if outcome.view else backend.asarray(1.0 * outcome.given.odds)

    @property
    def free(self) -> dict[str, Any]:
        """The values that the solver chose for the free parameters, by name."""
        backend, view = self._origin.backend, self._answer.outcome.view
        values = self._origin.by_free_name(view.free) if view else {}
        return {
            name: each if each.ndim or backend.needs_gradient(each) else float(each) for name, each in values.items()
        }

    @property
    def status(self) -> Any:
        code = self._answer.result.code
        return code if self._origin.backend.is_traced(code) else as_status(self._answer.on_host(code).astype(int))

    @property
    def converged(self) -> Any:
        code = self._answer.result.code
        if self._origin.backend.is_traced(code):
            return code == int(Status.CONVERGED)
        converged = self._answer.on_host(code) == Status.CONVERGED
        return converged if converged.ndim else bool(converged)

    @property
    def message(self) -> Any:
        """What happened and what to do about it."""
        if self.x.ndim > 2:
            return [self[member].message for member in range(self.x.shape[0])]
        return explained(self._answer)

    @property
    def scenario_costs(self) -> np.ndarray:
        """`(n_leaves,)`, in NumPy: the cost along the path to each of `tree.leaves`, with no weights."""
        return path_sums(np, self.tree, self._answer.on_host(self._shown.node_costs).astype(float))

    @property
    def scales(self) -> Scales:
        """In NumPy. They were found from the guess, or given, or kept from the solution that was the guess."""
        return self._answer.users_scales()

    def multiplier(self, name: str) -> Array:
        """`(n_nodes, size)`: the multipliers of one constraint, and 0 where it does not hold.

        `name` is a key of a constraint dict, the keyword of a bare function, or one of `"x_lower"`,
        `"x_upper"`, `"u_lower"`, `"u_upper"`, `"rate_lower"` and `"rate_upper"`.
        """
        backend, columns = self._origin.backend, (self._origin.shown or self._origin).rows.named(name)
        with backend.context():
            return backend.xp.take(self.multipliers, backend.asarray(columns), axis=-1)

    def to_numpy(self) -> "Solution":
        """The same solution in NumPy arrays."""
        return self if self._origin.backend.xp is np else Solution(self._answer.to_numpy())

    def __getitem__(self, member: int) -> "Solution":
        if self.x.ndim == 2:
            raise TypeError("only the solution of a batch can be indexed")
        return Solution(self._answer.member(range(self.x.shape[0])[member]))

    def __repr__(self) -> str:
        if self.x.ndim > 2 or self._origin.backend.is_traced(self.x):
            return f"Solution(x.shape={tuple(self.x.shape)})"
        return f"Solution({self.status}, cost={float(self.cost):.6g}, iterations={int(self.iterations)})"

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds NumPy arrays, so that it opens where the backend is not installed."""
        origin = replace(self._origin, backend=NumpyBackend(self._origin.backend.dtype.name))
        return Solution, (self._answer.to_numpy()._replace(origin=origin),)

    def _flatten(self) -> tuple[Outcome, Origin]:
        return self._answer.outcome, self._origin

    @classmethod
    def _unflatten(cls, origin: Origin, arrays: Sequence[Array]) -> "Solution":
        return cls(Answer(Outcome(*arrays), origin))


def answer_of(solution: Solution) -> Answer:
    return solution._answer


def as_guess(guess: Any) -> Any:
    return guess._answer if isinstance(guess, Solution) else guess
