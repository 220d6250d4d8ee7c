"""Make a stack of Hessian blocks positive definite."""

from treeilqr.backend import Backend
from treeilqr.backend.kernels import Array


def eigenvalue_deficit(backend: Backend, blocks: Array, floors: Array) -> Array:
    """The least to add to `blocks` `(n, size, size)` so that no eigenvalue is below `floors` `(n,)`."""
    xp = backend.xp
    values, vectors = xp.linalg.eigh(blocks)
    deficit = xp.maximum(floors[:, None] - values, xp.zeros_like(values))
    return backend.matmul(vectors * deficit[:, None, :], vectors.mT)
