"""The kernels that a plugin may replace, and the records that they exchange with the driver.

Arrays have one row per node, in the user's numbering, and are in the solver's scaled units. A kernel never
writes to its arguments. It may return its own workspace, which its next call in that thread overwrites,
unless its docstring says otherwise. A `Scalar` is what `Backend.read` gives.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from treeilqr.backend.contraction import HalfRound, contract
from treeilqr.backend.tape import Tape

Array = Any
Scalar = Any


class LQRData(NamedTuple):
    """Node `i` costs `½x'Qx + u'Mx + ½u'Ru + q'x + r'u`, and its state is `A x_parent + B u_parent + c`.

    Per node, `A`, `Q`: `(nx, nx)`; `B`: `(nx, nu)`; `R`: `(nu, nu)`; `M`: `(nu, nx)`; `c`, `q`: `(nx,)`;
    `r`: `(nu,)`. The root's `A`, `B`, `c` and a leaf's `R`, `M`, `r` are ignored. `LQRSolver` broadcasts each
    to one row per node and reads `None` as zero; a kernel gets them all in full.
    """

    A: Array
    B: Array
    Q: Array
    R: Array
    c: Array = None
    M: Array = None
    q: Array = None
    r: Array = None


class LQRResult(NamedTuple):
    x: Array
    u: Array
    """Zero at the leaves, as `gains` is."""
    costates: Array
    gains: Array
    nonconvex_node: Scalar
    """The largest node whose folded `R` is not positive definite, or -1."""
    finite: Scalar
    """Whether `x`, `u` and `costates` are."""


@dataclass(frozen=True, eq=False)
class Structure:
    """What a kernel may be specialised for. Node `k` has the children `children[starts[k] : starts[k + 1]]`."""

    parents: np.ndarray
    stage: np.ndarray
    starts: np.ndarray
    children: np.ndarray
    nx: int
    nu: int

    @property
    def n_nodes(self) -> int:
        return len(self.parents)

    @property
    def is_leaf(self) -> np.ndarray:
        return self.starts[1:] == self.starts[:-1]

    def contraction(self) -> list[HalfRound]:
        """The schedule of `method="scan"`."""
        return contract(self.parents)


class LQRKernel(Protocol):
    def solve(self, data: LQRData, x0: Array) -> LQRResult:
        """Minimise over the tree from the root state `x0`. The result's arrays are new."""

    def solve_batch(self, data: LQRData, x0: Array) -> LQRResult:
        """The same, with a leading batch axis on every argument and result."""


class Instance(NamedTuple):
    """The numbers of one solve. The rows are the model's own, then the lower bounds, then the upper."""

    params: Array
    """`(n, n_params)`: the user's, and then the solver's own, such as the scales."""
    weight: Array
    """`(n,)`: the probability of reaching the node, over the cost's scale."""
    share: Array
    """`(n,)`: that probability, with a floor. It scales each term that the solver adds to a node's cost."""
    limits: Array
    """`(n, 2 * n_bounded)`: the lower and then the upper bounds, with 0 for an infinite one."""
    caps: Array
    """`(n, n_rows)`: the largest multiplier. Infinite if hard, the price if soft, 0 if the row is off.

    A hard bound that the iterates keep to has a huge finite one, which the penalty's tapes recognise.
    """


class Point(NamedTuple):
    x: Array
    u: Array
    costates: Array
    duals: Array
    """`(n, n_rows)`: `w`, the multipliers that the last step predicted, or 0 for none."""


class Direction(NamedTuple):
    x: Array
    u: Array
    costates: Array


class Relaxation(NamedTuple):
    """The constants of one augmented Lagrangian."""

    estimates: Array
    """`(n, n_rows)`: `y`."""
    penalty: Scalar
    smoothing: Scalar
    """`ρ` and `κ`, before they are scaled by `Instance.share`."""


class Merit(NamedTuple):
    """The parts of the merit function at one point."""

    lagrangian: Scalar
    """`L + λ'd`."""
    defect_squares: Scalar
    """The sum of `share * |d|²`."""
    magnitude: Scalar
    """The sum of the sizes of the terms behind `lagrangian`, which bounds its rounding error."""


class Residuals(NamedTuple):
    """Infinity norms at one point."""

    stationarity: Scalar
    defect: Scalar
    shift: Scalar
    """`(y⁺ - y) / ρ`: zero when the rows are feasible and complementary."""
    violation: Scalar
    """Of the hard rows."""
    costate: Scalar


class Evaluation(NamedTuple):
    costs: Array
    """`(n,)`: each node's own cost, without its weight."""
    rows: Array
    """`(n, n_rows)`: `g`, and 0 where a row is off."""
    multipliers: Array
    """`(n, n_rows)`: `y⁺`."""
    curvatures: Array
    """`(n, n_rows)`: how fast the LQR takes `y⁺` to grow with `g`."""


class Linearisation(NamedTuple):
    lqr: LQRData
    """`q` and `r` are the gradient of the Lagrangian, so the LQR's costates are a step in the costates."""
    evaluation: Evaluation
    merit: Merit
    residuals: Residuals
    cost_slope: Scalar
    """The sum over the nodes of the largest slope of the weighted cost, in the entries that are free."""
    finite: Scalar
    """Whether all of the above is."""


class Slopes(NamedTuple):
    """The inner products that the merit function's slope is made of."""

    gradient: Scalar
    """`q'δx + r'δu`."""
    defect: Scalar
    """`δλ'd`."""
    costate_squares: Scalar
    """The sum of `|δλ|² / share` over every node but the root."""


class NodeKernels(Protocol):
    """The work of an iteration that is independent from node to node."""

    def linearise(
        self, instance: Instance, point: Point, relaxation: Relaxation, damping: tuple[Scalar, Scalar]
    ) -> Linearisation:
        """The tree LQR of the augmented Lagrangian, with `damping * share` on the diagonals of `Q` and `R`.

        It may have a fifth parameter, `negligible`. It then leaves out the second derivatives of each edge whose
        costates are all below `negligible * share`.
        """

    def repair(self, instance: Instance, lqr: LQRData, floor: Scalar, part: Scalar) -> LQRData:
        """Raise the eigenvalues of each node's `(x, u)` block by `part` of what they lack of `floor * share`.

        It may overwrite `lqr`.
        """

    def slopes(self, instance: Instance, lqr: LQRData, direction: Direction) -> Slopes: ...

    def trial(
        self, instance: Instance, point: Point, relaxation: Relaxation, direction: Direction, step: Scalar
    ) -> Merit:
        """The merit at `point + step * direction`."""

    def advance(
        self, instance: Instance, point: Point, evaluation: Evaluation, direction: Direction, step: Scalar
    ) -> Point:
        """`point + step * direction`, in new arrays. The duals are those that a full step predicts."""


class Differentiated(Protocol):
    """A vector function of one node's `z = (x, u)` and parameters, evaluated at `n` nodes at once."""

    def values(self, z: Array, params: Array) -> Array:
        """`(n, size)`."""

    def derivatives(self, z: Array, params: Array, weights: Array) -> tuple[Array, Array, Array]:
        """The values, their Jacobian `(n, size, nz)`, and the Hessian `(n, nz, nz)` of `weights' values`."""


class TapedFunction(NamedTuple):
    """The two methods of `Differentiated`, as tapes of one node."""

    values: Tape
    derivatives: Tape


@dataclass(frozen=True, eq=False)
class NodeProgram:
    """All that a compiler needs to fuse the node kernels."""

    structure: Structure
    n_params: int
    dynamics: TapedFunction
    inner: TapedFunction
    """The cost and then the model's rows, at a node with children."""
    leaf: TapedFunction
    """The same at a leaf."""
    is_equality: np.ndarray
    """`(n_rows,)`, bounds included."""
    bounded: np.ndarray
    """The entries of `z` that have bound rows."""
    blocks: list[list[int]]
    """The groups of entries of `z` that the Hessian couples. It is zero between groups."""
    sharp_penalty: Tape
    """`(g, y, w, ρ, floor, cap)` -> `(term, y⁺, curvature, Hessian weight)` for one row."""
    rounded_penalty: Tape
    """`(g, y, w, ρ, κ, cap)` -> the same, for an inequality while `κ > 0`."""
    next_dual: Tape
    """`(w or else y⁺, predicted multiplier, floor, cap)` -> `w`."""
    exact: bool
    """Whether the Hessian has the curvature of the dynamics and the rows, or is Gauss-Newton."""
