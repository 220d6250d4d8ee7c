"""Make a stack of Hessian blocks positive definite."""

from treeilqr.backend import Backend
from treeilqr.backend.kernels import Array


def raise_eigenvalues(backend: Backend, blocks: Array, floors: Array) -> Array:
    """The nearest matrices to `blocks` `(n, size, size)` with no eigenvalue below `floors` `(n,)`."""
    xp = backend.xp
    values, vectors = xp.linalg.eigh(blocks)
    deficit = xp.maximum(floors[:, None] - values, xp.zeros_like(values))
    # Adding the deficit, rather than rebuilding the block, leaves a definite block exactly as it was.
    return blocks + backend.matmul(vectors * deficit[:, None, :], vectors.mT)
