import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import treeilqr as ti
from treeilqr.backend import NumpyBackend
from treeilqr.testing.dense import assert_close, dense_solution, random_lqr

both_methods = pytest.mark.parametrize("method", ["riccati", "scan"])

SHAPES = {
    "chain": lambda rng, node: node - 1,
    "star": lambda rng, node: 0,
    "caterpillar": lambda rng, node: (node - 1) // 2 * 2,
    "uneven": lambda rng, node: rng.integers(max(0, node - 4), node),
    "bushy": lambda rng, node: rng.integers(node),
}
SIZES = [(1, 1), (2, 5), (4, 1), (5, 3), (8, 8), (11, 2), (17, 6)]


def tree_of(shape, n, rng=None):
    return ti.Tree([-1, *(SHAPES[shape](rng, node) for node in range(1, n))])


def assert_dense(backend, solution, tree, data, x0):
    assert solution.converged, solution.message
    for actual, expected in zip(
        (solution.x, solution.u, solution.costates), dense_solution(tree, data, x0), strict=True
    ):
        assert_close(backend, actual, expected, 1e-8)


@both_methods
@pytest.mark.parametrize("shape", SHAPES)
def test_random_trees_match_a_dense_solve(backend, method, shape):
    @settings(max_examples=2 if backend.name in ("jax", "cupy", "emulator") else 8)  # those compile for each
    @given(st.integers(0, 2**32))
    def check(seed):
        rng = np.random.default_rng([seed, len(shape)])
        tree, (nx, nu) = tree_of(shape, rng.integers(1, 25), rng), SIZES[rng.integers(len(SIZES))]
        data, x0 = random_lqr(rng, tree.n_nodes, nx, nu, singular=rng.random() < 0.5), rng.normal(size=nx)
        assert_dense(backend, ti.LQRSolver(tree, nx, nu, backend, method).solve(data, x0), tree, data, x0)

    check()


@both_methods
@pytest.mark.only("numpy", "numba", "jax")
def test_an_unstable_system_over_2000_stages(backend, method):
    """The value of a long horizon is the fixed point of the Riccati equation, here from its stable subspace."""
    A, B, Q, R = np.array([[1.3, 0.5], [0, 1.1]]), np.array([[0.0], [1.0]]), np.eye(2), np.eye(1)
    inverse, G = np.linalg.inv(A).T, B @ B.T
    values, vectors = np.linalg.eig(np.block([[A + G @ inverse @ Q, -G @ inverse], [-inverse @ Q, inverse]]))
    stable = vectors[:, np.abs(values) < 1]
    P = (stable[2:] @ np.linalg.inv(stable[:2])).real
    K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    x = np.array([np.linalg.matrix_power(A + B @ K, k) @ [1, -2] for k in range(2001)])

    solution = ti.LQRSolver(ti.Tree.chain(2000), 2, 1, backend, method).solve(ti.LQRData(A, B, Q, R), [1, -2])
    for actual, expected in ((solution.x, x), (solution.u, x @ K.T), (solution.costates, x @ P)):
        assert_close(backend, actual, expected, 1e-8)


@both_methods
def test_a_nodes_own_input_cost_may_be_singular(backend, method):
    rng, tree = np.random.default_rng(0), ti.Tree.scenarios(7, {2: 2})
    data = random_lqr(rng, tree.n_nodes, 3, 2)
    data.R[::2], data.M[::2] = 0, 0
    assert_dense(backend, ti.LQRSolver(tree, 3, 2, backend, method).solve(data, np.ones(3)), tree, data, np.ones(3))


@pytest.mark.only("numpy", "numba")
def test_every_layout_of_the_data_gives_the_same_answer(backend):
    tree, A, B = ti.Tree.scenarios(4, {1: 2}), np.array([[1, 1], [0, 1]]), np.array([[0], [1]])
    solver = ti.LQRSolver(tree, 2, 1, backend)
    full = ti.LQRData(*(np.tile(a, (8, 1, 1)) * 1.0 for a in (A, B, np.eye(2), np.eye(1))), c=np.ones((8, 2)))
    expected = solver.solve(full, [1, 2]).u
    for data in (
        ti.LQRData(A.tolist(), B.astype(np.float32), np.eye(2), 1, c=1, M=0),
        full._replace(A=np.asfortranarray(full.A), c=np.ones((16, 4))[::-2, ::2]),
    ):
        np.testing.assert_array_equal(solver.solve(data, np.array([[1], [2]])).u, expected)
    with pytest.raises(ValueError, match=r"Q must end in whole matrices.*got shape \(2,\)"):
        solver.solve(full._replace(Q=np.ones(2)), [1, 2])
    with pytest.raises(ValueError, match=r"c must broadcast to \(n_nodes, nx\) = \(8, 2\), got shape \(7, 2\)"):
        solver.solve(full._replace(c=np.ones((7, 2))), [1, 2])
    assert "x0 is not finite" in solver.solve(full, [1, np.nan]).message


class CountingBackend(NumpyBackend):
    """A call is one sequential step, and each matrix in it a unit of work."""

    calls = work = 0

    def matmul(self, a, b):
        self.calls += 1
        self.work += len(a)
        return a @ b


@pytest.mark.parametrize("shape", ["chain", "caterpillar", "paper"])
def test_the_scan_takes_logarithmic_rounds_and_linear_work(shape):
    per_level, per_node = [], []
    for size in (1_000, 100_000):
        tree = ti.Tree.scenarios(size // 32, dict.fromkeys(range(5), 2)) if shape == "paper" else tree_of(shape, size)
        counter = CountingBackend()
        assert ti.LQRSolver(tree, 1, 1, counter, "scan").solve(ti.LQRData(A=0.9, B=1, Q=1, R=1), [1]).converged
        per_level.append(counter.calls / np.log2(tree.n_nodes))
        per_node.append(counter.work / tree.n_nodes)
    assert per_level[1] < 1.5 * per_level[0] < 60
    assert per_node[1] < 1.2 * per_node[0] < 60


def test_auto_takes_the_scan_only_for_deep_narrow_trees_on_an_accelerator():
    accelerator = type("Accelerator", (NumpyBackend,), {"on_accelerator": True})()
    deep, shallow, wide = ti.Tree.chain(500), ti.Tree.chain(20), ti.Tree.scenarios(200, {0: 1000})
    cases = ((accelerator, deep), (accelerator, shallow), (accelerator, wide), ("numpy", deep))
    assert [ti.LQRSolver(tree, 1, 1, on).method for on, tree in cases] == ["scan", "riccati", "riccati", "riccati"]
