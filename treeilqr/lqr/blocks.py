"""The algebra of one LQR node, on stacks of nodes. The Riccati pass and the scan share it.

Vectors ride along as a last column, which halves the number of array calls:

    cost  [[Q, M', q], [M, R, r]]    edge  [A, B, c]    value  [P, p]    policy  [K, k]
"""

from typing import NamedTuple

import numpy as np

from treeilqr.backend import Backend, LQRData, LQRResult, Structure
from treeilqr.backend.kernels import Array


class Elimination(NamedTuple):
    value: Array
    policy: Array
    convex: Array


class Blocks:
    """The operations that both tree LQR methods are made of, and what they do before and after."""

    def __init__(self, backend: Backend, structure: Structure) -> None:
        self.backend = backend
        self.xp = backend.xp
        self.structure = structure
        self.nx, self.nu = structure.nx, structure.nu

    def solve(self, data: LQRData, x0: Array) -> LQRResult:
        raise NotImplementedError

    def solve_batch(self, data: LQRData, x0: Array) -> LQRResult:
        return self.backend.batched(self.solve, self.structure.n_nodes)(data, x0)

    def pack(self, data: LQRData) -> tuple[Array, Array]:
        """Each node's cost and edge. A leaf gets the input cost `½u'u`, so that its policy is zero."""
        xp, constant = self.xp, self.backend.constant
        is_leaf = constant(self.structure.is_leaf[:, None, None])
        is_root = constant(self.structure.parents[:, None, None] < 0)
        zero = constant(np.array(0.0))
        M = xp.where(is_leaf, zero, data.M)
        R = xp.where(is_leaf, constant(np.eye(self.nu)), symmetric(data.R))
        r = xp.where(is_leaf, zero, data.r[..., None])
        state_rows = xp.concat([symmetric(data.Q), M.mT, data.q[..., None]], axis=-1)
        cost = xp.concat([state_rows, xp.concat([M, R, r], axis=-1)], axis=-2)
        return cost, xp.where(is_root, zero, xp.concat([data.A, data.B, data.c[..., None]], axis=-1))

    def fold(self, value: Array, edge: Array) -> Array:
        """What a child with this value adds to its parent's cost."""
        return self.backend.matmul(edge[..., :-1].mT, self.compose(value, edge))

    def compose(self, outer: Array, inner: Array) -> Array:
        """The affine map `inner` followed by the affine map `outer`."""
        product = self.backend.matmul(outer[..., :-1], inner)
        return self.xp.concat([product[..., :-1], product[..., -1:] + outer[..., -1:]], axis=-1)

    def apply(self, affine: Array, vector: Array) -> Array:
        return self.backend.matmul(affine[..., :-1], vector[..., None])[..., 0] + affine[..., -1]

    def without_input(self, block: Array) -> Array:
        """The columns of a cost or an edge that do not multiply `u`."""
        return self.xp.concat([block[..., : self.nx], block[..., -1:]], axis=-1)

    def eliminate(self, cost: Array) -> Elimination:
        """Minimise a cost over `u`."""
        nx, xp = self.nx, self.xp
        solution, convex = self._solve_definite(cost[..., nx:, nx:-1], self.without_input(cost[..., nx:, :]))
        value = self.without_input(cost[..., :nx, :]) - self.backend.matmul(cost[..., :nx, nx:-1], solution)
        # On an unstable system an asymmetric rounding error would grow from stage to stage.
        return Elimination(xp.concat([symmetric(value[..., :-1]), value[..., -1:]], axis=-1), -solution, convex)

    def closed_loop(self, edge: Array, policy: Array) -> Array:
        """The affine map from a parent's state to its child's, under the parent's policy."""
        return self.without_input(edge) + self.backend.matmul(edge[..., self.nx : -1], policy)

    def result(self, x: Array, nodes: Elimination) -> LQRResult:
        xp, constant = self.xp, self.backend.constant
        u, costates = self.apply(nodes.policy, x), self.apply(nodes.value, x)
        number = constant(np.arange(self.structure.n_nodes))
        nonconvex_node, finite = self.backend.read(
            xp.max(xp.where(nodes.convex, constant(np.array(-1)), number)),
            xp.all(xp.isfinite(xp.concat([x, u, costates], axis=-1))),
        )
        return LQRResult(x, u, costates, nodes.policy[..., :-1], nonconvex_node, finite > 0)

    def _solve_definite(self, R: Array, right: Array) -> tuple[Array, Array]:
        """`R⁻¹ right`, and whether `R` is positive definite.

        Libraries disagree on how a failed Cholesky shows, and none says which matrix of a stack failed.
        Elimination without pivoting has the same pivots, in a few array calls per input.
        """
        xp, nu = self.xp, self.nu
        noise = 8 * float(np.finfo(self.backend.dtype).eps)
        rest = xp.concat([R, right], axis=-1)
        rows, definite = [], []
        for index in range(nu):
            pivot = rest[..., :1, :1]
            definite.append(pivot[..., 0, 0] > noise * xp.abs(R[..., index, index]))
            rows.append(rest[..., :1, 1:] / pivot)
            if index < nu - 1:
                rest = rest[..., 1:, 1:] - rest[..., 1:, :1] * rows[-1]
        solution = rows.pop()
        for done, row in enumerate(reversed(rows), start=1):
            solved = row[..., done:] - self.backend.matmul(row[..., :done], solution)
            solution = xp.concat([solved, solution], axis=-2)
        return solution, xp.all(xp.stack(definite), axis=0)


def symmetric(matrix: Array) -> Array:
    return (matrix + matrix.mT) / 2
