"""Symbolic forms of NumPy's and SciPy's `linalg`."""

from typing import Any

import casadi as ca
import numpy as np

from treeilqr.model.calls import TraceError
from treeilqr.model.symbols import array, entries, matrix, overrides

_TAYLOR_TERMS, _MOST_SQUARINGS = 16, 16


@overrides(np.linalg.norm, "scipy.norm")
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: Any = False, check_finite: bool = True) -> Any:
    x = array(x)
    is_of_vectors = isinstance(axis, int) or x.ndim == 1
    if ord in (None, "fro") or (ord == 2 and is_of_vectors):
        return np.sqrt(np.sum(x * x, axis=axis, keepdims=keepdims))
    if x.ndim == 2 and axis is None and not keepdims and ord in (1, np.inf):
        return np.max(np.sum(np.abs(x), axis=int(ord != 1)))
    if not is_of_vectors or ord <= 0:
        raise TraceError(f"np.linalg.norm has no symbolic form for ord={ord!r} on shape {x.shape}.")
    if ord == np.inf:
        return np.max(np.abs(x), axis=axis, keepdims=keepdims)
    return np.sum(np.abs(x) ** ord, axis=axis, keepdims=keepdims) ** (1 / ord)


@overrides(np.linalg.vector_norm)
def _vector_norm(x: Any, *, axis: Any = None, keepdims: bool = False, ord: Any = 2) -> Any:
    return _norm(np.ravel(x) if axis is None else x, ord, axis, keepdims)


def _square_matrix(a: Any) -> Any:
    shape = entries(a).shape
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"expected one square matrix, got shape {shape}")
    return ca.sparsify(matrix(a))


@overrides(np.linalg.solve, "scipy.solve")
def _solve(a: Any, b: Any, *, assume_a: Any = None, check_finite: bool = True) -> Any:
    return array(entries(ca.solve(_square_matrix(a), matrix(b))).reshape(entries(b).shape))


@overrides(np.linalg.inv, "scipy.inv")
def _inv(a: Any, *, check_finite: bool = True) -> Any:
    return _solve(a, np.eye(len(entries(a))))


@overrides(np.linalg.det, "scipy.det")
def _det(a: Any, *, check_finite: bool = True) -> Any:
    return ca.det(_square_matrix(a))


@overrides(np.linalg.pinv, "scipy.pinv")
def _pinv(a: Any) -> Any:
    """Of a matrix of full rank."""
    a = array(a)
    return _solve(a.T @ a, a.T) if a.shape[0] >= a.shape[1] else _solve(a @ a.T, a).T


@overrides(np.linalg.cholesky)
def _cholesky(a: Any, *, upper: bool = False) -> Any:
    a = array(a).T if upper else array(a)
    L = array(np.zeros(_square_matrix(a).shape))
    for j in range(len(L)):
        rest = a[j:, j] - L[j:, :j] @ L[j, :j]
        L[j, j] = np.sqrt(rest[0])
        L[j + 1 :, j] = rest[1:] / L[j, j]
    return L.T if upper else L


@overrides("scipy.cholesky")
def _scipy_cholesky(a: Any, lower: bool = False, *, check_finite: bool = True) -> Any:
    return _cholesky(a, upper=not lower)


@overrides("scipy.cho_factor")
def _cho_factor(a: Any, lower: bool = False, *, check_finite: bool = True) -> Any:
    return _cholesky(a, upper=not lower), lower


@overrides("scipy.cho_solve")
def _cho_solve(c_and_lower: Any, b: Any, *, check_finite: bool = True) -> Any:
    factor, lower = c_and_lower
    return _solve_triangular(factor, _solve_triangular(factor, b, int(not lower), lower), int(lower), lower)


@overrides("scipy.solve_triangular")
def _solve_triangular(a: Any, b: Any, trans: Any = 0, lower: bool = False, *, check_finite: bool = True) -> Any:
    triangle = (np.tril if lower else np.triu)(entries(a))
    return _solve(triangle if trans in (0, "N") else triangle.T, b)


@overrides("scipy.lu_solve")
def _lu_solve(lu_and_piv: Any, b: Any, *, check_finite: bool = True) -> Any:
    """With factors that were made from numbers."""
    (factors, swaps), b = lu_and_piv, array(b).copy()
    for row, other in enumerate(swaps):
        b[[row, other]] = b[[other, row]]
    return _solve(np.triu(factors), _solve(np.tril(factors, -1) + np.eye(len(b)), b))


@overrides("scipy.block_diag")
def _block_diag(*blocks: Any) -> Any:
    parts = [np.atleast_2d(entries(block)) for block in blocks]
    return entries(ca.diagcat(*map(matrix, parts))).reshape(np.sum([part.shape for part in parts], axis=0))


@overrides("scipy.expm")
def _expm(A: Any) -> Any:
    """Taylor's series of the matrix halved until it is small, and then as many squarings."""
    A = _square_matrix(A)
    halvings = sum(ca.norm_1(A) > 2.0**count for count in range(_MOST_SQUARINGS))
    # Past the last halving the series would be wrong, and the root makes that a NaN.
    A = A / 2**halvings * ca.sqrt(2 * (ca.norm_1(A) <= 2.0**_MOST_SQUARINGS) - 1)
    result = identity = ca.SX.eye(A.size1())
    for term in range(_TAYLOR_TERMS, 0, -1):
        result = identity + A @ result / term
    for count in range(_MOST_SQUARINGS):
        result = ca.if_else(halvings > count, result @ result, result)
    return entries(result).reshape(result.shape)
