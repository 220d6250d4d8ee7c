"""Find what the nodes' Hessians lack of being positive definite."""

import numpy as np

from treeilqr.backend import Backend, TapedFunction
from treeilqr.backend.kernels import Array
from treeilqr.model.scaled import Model


def hessian_blocks(model: Model, exact: bool) -> list[list[int]]:
    """The groups of entries of `z` that the Hessian couples. Repair can fill a group, but never joins two."""
    linked = np.eye(model.nodes.nx + model.nodes.nu, dtype=bool)
    for function in (model.inner, model.leaf, *[model.dynamics] * exact):
        if not isinstance(function, TapedFunction):
            return [list(range(len(linked)))]
        _, jacobian, hessian = (slots != 0 for slots in function.derivatives.outputs)
        linked |= hessian
        if function is not model.dynamics:  # a row's penalty couples all that the row depends on
            linked |= jacobian[1:].T @ jacobian[1:]
    while not np.array_equal(linked, linked @ linked):
        linked = linked @ linked
    return [np.flatnonzero(row).tolist() for index, row in enumerate(linked) if np.argmax(row) == index]


class Deficit:
    """The least to add to `(n, nz, nz)` Hessians so that no eigenvalue is below `(n,)` floors."""

    def __init__(self, backend: Backend, blocks: list[list[int]]) -> None:
        self._backend, size = backend, sum(map(len, blocks))
        by_size = [np.array([block for block in blocks if len(block) == k]) for k in sorted(set(map(len, blocks)))]
        places = [group[:, :, None] * size + group[:, None, :] for group in by_size]
        self._groups = [(backend.constant(place.ravel()), place.shape) for place in places]
        entries = np.concatenate([place.ravel() for place in places])
        restore = np.full(size * size, len(entries))
        restore[entries] = np.arange(len(entries))
        self._restore = backend.constant(restore)

    def __call__(self, hessians: Array, floors: Array) -> Array:
        xp, n = self._backend.xp, hessians.shape[0]
        flat, parts = xp.reshape(hessians, (n, -1)), []
        for places, shape in self._groups:
            blocks = xp.reshape(xp.take(flat, places, axis=1), (n, *shape))
            values, vectors = xp.linalg.eigh(blocks) if shape[-1] > 1 else (blocks[..., 0], xp.ones_like(blocks))
            lacking = xp.maximum(floors[:, None, None] - values, xp.zeros_like(values))
            parts.append(xp.reshape(self._backend.matmul(vectors * lacking[..., None, :], vectors.mT), (n, -1)))
        return xp.reshape(
            xp.take(xp.concat([*parts, xp.zeros_like(flat[:, :1])], axis=1), self._restore, axis=1), hessians.shape
        )
