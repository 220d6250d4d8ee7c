"""Conformance checks of the tree LQR, with both methods."""

import pickle

import numpy as np
from numpy.testing import assert_array_equal

import treeilqr as ti
from treeilqr.backend import Backend
from treeilqr.testing.dense import assert_close, dense_solution, random_lqr

_METHODS = ("riccati", "scan")
_UNEVEN = (-1, 0, 0, 1, 3, 3, 3, 2, 4, 8, 9, 7, 0, 10, 10, 14)


def lqr_matches_a_dense_solve(backend: Backend) -> None:
    rng = np.random.default_rng(0)
    for tree, nx, nu in ((ti.Tree(_UNEVEN), 3, 2), (ti.Tree.chain(9), 2, 3), (ti.Tree.scenarios(4, {0: 3}), 9, 1)):
        data, x0 = random_lqr(rng, tree.n_nodes, nx, nu, singular=nx == 2), rng.normal(size=nx)
        x, u, costates = dense_solution(tree, data, x0)
        moved = [dense_solution(tree, data, x0 + unit)[1][0] - u[0] for unit in np.eye(nx)]
        for name in "ABc":
            getattr(data, name)[0] = np.nan  # ignored, as are these:
        for name in "RMr":
            getattr(data, name)[tree.leaves] = np.nan
        for method in _METHODS:
            solution = ti.LQRSolver(tree, nx, nu, backend, method).solve(data, x0)
            assert solution.converged, solution.message
            for actual, expected in ((solution.x, x), (solution.u, u), (solution.costates, costates)):
                assert_close(backend, actual, expected)
            assert_close(backend, backend.to_numpy(solution.gains)[0], np.transpose(moved))


def lqr_siblings_share_their_parents_input(backend: Backend) -> None:
    data = ti.LQRData(A=1, B=1, Q=np.reshape([0, 1, 1], (3, 1, 1)), R=1)
    for method in _METHODS:
        solution = ti.LQRSolver(ti.Tree([-1, 0, 0]), 1, 1, backend, method).solve(data, [1])
        assert_close(backend, pickle.loads(pickle.dumps(solution)).costates, [[2 / 3], [1 / 3], [1 / 3]])


def lqr_batch_members_are_independent(backend: Backend) -> None:
    """One is not convex and one holds a NaN. A later solve overwrites nothing."""
    rng, tree = np.random.default_rng(1), ti.Tree(_UNEVEN)
    members, x0s = [random_lqr(rng, tree.n_nodes, 3, 2) for _ in range(4)], rng.normal(size=(4, 3))
    members[1].R[8] -= 1e3 * np.eye(2)
    members[2].q[5, 0] = np.nan
    data = ti.LQRData(*map(np.stack, zip(*members, strict=True)))
    for method in _METHODS:
        solver = ti.LQRSolver(tree, 3, 2, backend, method)
        solution = solver.solve_batch(data, x0s)
        solver.solve_batch(data, -x0s)
        assert_array_equal(
            solution.status, [ti.Status.CONVERGED, ti.Status.NOT_CONVEX, ti.Status.NOT_FINITE, ti.Status.CONVERGED]
        )
        assert "node 8" in solution.message[1], solution.message[1]
        for member in (0, 3):
            assert_close(
                backend, backend.to_numpy(solution.u)[member], dense_solution(tree, members[member], x0s[member])[1]
            )


ALL = (lqr_matches_a_dense_solve, lqr_siblings_share_their_parents_input, lqr_batch_members_are_independent)
