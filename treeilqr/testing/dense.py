"""Random tree LQR problems, and their answers from one dense KKT system."""

from typing import Any

import numpy as np

from treeilqr.backend import Backend, LQRData
from treeilqr.tree import Tree


def random_lqr(rng: np.random.Generator, n: int, nx: int, nu: int, singular: bool = False) -> LQRData:
    """Strictly convex in `u`. `Q` and `R` have a skew part, which must not matter."""
    factor = rng.normal(size=(n, nx + nu, nx + nu)) / np.sqrt(nx + nu)
    if singular:
        factor[:, :, : (nx + 1) // 2] = 0
    skew = rng.normal(size=factor.shape)
    H = factor.mT @ factor
    H[:, nx:, nx:] += 0.5 * np.eye(nu)
    Q, R = (H + skew - skew.mT)[:, :nx, :nx], (H + skew - skew.mT)[:, nx:, nx:]
    A, B = (rng.normal(size=(n, nx, size)) / np.sqrt(size) for size in (nx, nu))
    c, q, r = (rng.normal(size=(n, size)) for size in (nx, nx, nu))
    return LQRData(A=A, B=B, Q=Q, R=R, c=c, M=H[:, nx:, :nx], q=q, r=r)


def dense_solution(tree: Tree, data: LQRData, x0: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`(x, u, costates)`."""
    n, nx, nu = data.B.shape
    nz = nx + nu
    H, g, J, b = np.zeros((n, nz, n, nz)), np.zeros((n, nz)), np.zeros((n, nx, n, nz)), data.c.copy()
    b[0] = x0
    for i, parent in enumerate(tree.parents):
        if i in tree.leaves:
            H[i, :nx, i, :nx], H[i, nx:, i, nx:], g[i, :nx] = data.Q[i], np.eye(nu), data.q[i]
        else:
            H[i, :, i, :] = np.block([[data.Q[i], data.M[i].T], [data.M[i], data.R[i]]])
            g[i] = np.concatenate([data.q[i], data.r[i]])
        J[i, :, i, :nx] = -np.eye(nx)
        if i:
            J[i, :, parent, :] = np.hstack([data.A[i], data.B[i]])
    hessian, jacobian = H.reshape(n * nz, -1), J.reshape(n * nx, -1)
    kkt = np.block([[(hessian + hessian.T) / 2, jacobian.T], [jacobian, np.zeros((n * nx, n * nx))]])
    answer = np.linalg.solve(kkt, -np.concatenate([g.ravel(), b.ravel()]))
    z = answer[: n * nz].reshape(n, nz)
    return z[:, :nx], z[:, nx:], answer[n * nz :].reshape(n, nx)


def assert_close(backend: Backend, actual: Any, expected: Any, tolerance: float = 1e-8, single: float = 2e-3) -> None:
    """Relative to the largest entry. In float32 the tolerance is `single`."""
    actual = backend.to_numpy(actual) if backend.owns(actual) else np.asarray(actual)
    tolerance = tolerance if backend.dtype == np.float64 else single
    np.testing.assert_allclose(
        actual, expected, rtol=0, atol=tolerance * max(1, np.abs(expected).max()), equal_nan=False
    )
