"""What crosses the border, in the user's units."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from treeilqr.backend.kernels import Array, Scalar

SMOOTHING_KEPT = 0.1
"""The share of its last smoothing that a solution hands on to a warm start."""


def side_by_side(xp: Any, *parts: Array) -> Array:
    """Joined along the last axis, and broadcast along the others."""
    lead = max((part.shape[:-1] for part in parts), key=len)
    if any(part.shape[:-1] != lead for part in parts):
        lead = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return xp.concat(
        [part if part.shape[:-1] == lead else xp.broadcast_to(part, lead + part.shape[-1:]) for part in parts], axis=-1
    )


class WarmStart(NamedTuple):
    """A guess. The duals are divided by `share`, so that they can move between nodes."""

    x: Array = None
    u: Array = None
    costates: Array = None
    multipliers: Array = None
    penalty: Array = None
    """0 asks for a cold start."""
    smoothing: Array = None
    scales: Array = None
    """All of them in one vector: of `z`, the model's rows, the kinks and then the cost."""


class Limits(NamedTuple):
    """The bounds of `x` and `u` side by side, and the price of every row."""

    bounds: Array
    """`(n, 2 * (nx + nu))`: the lower and then the upper, and 0 where there is none."""
    prices: Array
    """`(n, n_rows)`: per unit of violation. Infinite if the row is hard, and 0 if it is off."""
    lower: Array
    upper: Array
    """`(n, nx + nu)`: the hard bounds, and infinite where none holds."""


class Request(NamedTuple):
    """The arguments of one solve, checked. Each array has a leading batch axis, or else broadcasts over it."""

    batch: tuple[int, ...]
    x0: Array
    u_prev: Array
    params: Array
    weight: Array
    share: Array
    limits: Limits
    warm: WarmStart
    odds: Array
    """Of each of the user's nodes, given its parent."""
    free: Array = None
    """`(3, size)`: the guesses of the free parameters, and their bounds."""

    def z(self, xp: Any, parents: np.ndarray, nodes: Any) -> Array:
        """The guess, as the functions of `nodes` take it."""
        x, u = self.warm[:2]
        last = [xp.where((np.arange(len(parents)) == 0)[:, None], self.u_prev[..., None, :], u[..., parents, :])]
        return side_by_side(xp, x, *last * bool(nodes.carried), u)

    def member(self, index: int) -> "Request":
        """One solve of a batch."""

        def own(arrays: Sequence[Array], n_axes: Sequence[int]) -> list[Array]:
            return [
                array[index if len(array) > 1 else 0] if np.ndim(array) > n else array
                for array, n in zip(arrays, n_axes, strict=True)
            ]

        limits, warm = Limits(*own(self.limits, [2] * 4)), WarmStart(*own(self.warm, [2, 2, 2, 2, 0, 0, 1]))
        return Request._make([(), *own(self[1:6], [1, 1, 2, 1, 1]), limits, warm, *own([self.odds], [1]), self.free])


class Entry(NamedTuple):
    """A request as a backend is given it: each array in full, with a row per node."""

    params: Array
    weight: Array
    share: Array
    bounds: Array
    prices: Array
    x: Array
    u: Array
    costates: Array
    multipliers: Array
    """The guess."""
    shared: Array
    """A single row: the scales, their reciprocals, `x0` and `u_prev`."""
    penalty: Scalar
    smoothing: Scalar
    margin: Scalar
    """The share of a scale that the guess keeps from its hard bounds."""
    negligible: Scalar
    """Scaled costates below this leave out the second derivatives of the dynamics, in the first iterations."""
    price: Scalar = math.inf
    """Of violating a hard row, in scaled units. Infinite, unless the plan that violates least is sought."""
    spent: Scalar = 0.0
    """The iterations of earlier tries."""
    seconds: Scalar = math.inf
    """Until the deadline."""


class Result(NamedTuple):
    """What a backend gives back. No array is a kernel's workspace."""

    x: Array
    u: Array
    costates: Array
    """Of the solver's state, which ends with the parent's input if there are rates."""
    multipliers: Array
    gains: Array
    node_costs: Array
    excess: Array
    """`(n, n_rows)`: how far each hard row is violated."""
    suspect: Array
    """The scaled `z` at which to look for a number that is not finite."""
    cost: Scalar
    violation: Scalar
    kkt_residual: Scalar
    penalty: Scalar
    smoothing: Scalar
    width: Scalar
    """Over which the kinks were last rounded."""
    cost_size: Scalar
    reach: Scalar
    """The furthest move from the guess. Both are scaled, so they are near 1 if the scales suit the plan."""
    code: Scalar
    iterations: Scalar


class Given(NamedTuple):
    """What a solution keeps of its request, for its gradient."""

    params: Array
    weight: Array
    bounds: Array
    prices: Array
    u_prev: Array
    odds: Array


class View(NamedTuple):
    """What a `Solution` shows of a problem that was rewritten."""

    x: Array
    u: Array
    costates: Array
    multipliers: Array
    gains: Array
    node_costs: Array
    cost: Scalar
    odds: Array
    free: Array


class Outcome(NamedTuple):
    """The arrays behind a `Solution`."""

    result: Result
    share: Array
    scales: Array
    given: Any = ()
    view: Any = ()
