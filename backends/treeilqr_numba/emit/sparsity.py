"""Which entries of a node's Hessian can be nonzero, and where they are stored."""

import numpy as np

from treeilqr.backend import NodeProgram


def hessian_blocks(program: NodeProgram) -> list[list[int]]:
    """The groups of entries of `z` that the Hessian couples. Repair can fill a group, but never joins two."""
    linked = np.eye(program.structure.nx + program.structure.nu, dtype=bool)
    for function in (program.inner, program.leaf):
        _, jacobian, hessian = (slots != 0 for slots in function.derivatives.outputs)
        linked |= hessian | (jacobian[1:].T @ jacobian[1:])
    if program.exact:
        linked |= program.dynamics.derivatives.outputs[2] != 0
    while not np.array_equal(linked, linked @ linked):
        linked = linked @ linked
    return [np.flatnonzero(row).tolist() for index, row in enumerate(linked) if np.argmax(row) == index]


def hessian_places(i: int, j: int, nx: int, nu: int) -> list[tuple[str, int]]:
    """The arrays and offsets that hold entry `(i, j)` of the Hessian, for `j <= i`."""
    if i >= nx > j:
        return [("M", (i - nx) * nx + j)]
    name, size, i, j = ("Q", nx, i, j) if i < nx else ("R", nu, i - nx, j - nx)
    return [(name, offset) for offset in sorted({i * size + j, j * size + i})]
