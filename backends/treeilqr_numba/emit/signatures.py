"""The arguments of the node kernels, in the order of the contract's records."""

from treeilqr.backend import NodeProgram
from treeilqr_numba.llvm.calls import NUMBER, OWN, PerNode, Signature


def _per_node(**shapes: tuple[int, ...]) -> dict[str, PerNode | str]:
    return {name: PerNode(shape) for name, shape in shapes.items()}


def signatures(program: NodeProgram) -> dict[str, Signature]:
    nx, nu, rows = program.structure.nx, program.structure.nu, (len(program.is_equality),)
    instance = _per_node(params=(program.n_params,), weight=(), share=(), limits=(2 * len(program.bounded),), caps=rows)
    point, direction, moved = (
        _per_node(**{f"{prefix}x": (nx,), f"{prefix}u": (nu,), f"{prefix}costates": (nx,)})
        for prefix in ("", "d", "new_")
    )
    point |= _per_node(duals=rows)
    moved |= _per_node(new_duals=rows)
    relaxation = _per_node(estimates=rows) | {"penalty": NUMBER, "smoothing": NUMBER}
    lqr = _per_node(A=(nx, nx), B=(nx, nu), Q=(nx, nx), R=(nu, nu), c=(nx,), M=(nu, nx), q=(nx,), r=(nu,))
    evaluation = _per_node(costs=(), rows=rows, multipliers=rows, curvatures=rows)
    return {
        "linearise": instance
        | point
        | relaxation
        | {"state_damping": NUMBER, "input_damping": NUMBER}
        | lqr
        | evaluation,
        "trial": instance | point | relaxation | direction | {"step": NUMBER},
        "repair": _per_node(share=(), Q=(nx, nx), R=(nu, nu), M=(nu, nx))
        | {"floor": NUMBER, "part": NUMBER, "scratch": OWN},
        "slopes": _per_node(share=(), c=(nx,), q=(nx,), r=(nu,)) | direction,
        "advance": instance | point | evaluation | direction | moved | {"step": NUMBER},
    }


def hessian_places(i: int, j: int, nx: int, nu: int) -> list[tuple[str, int]]:
    """The arrays and offsets that hold entry `(i, j)` of the Hessian, for `j <= i`."""
    if i >= nx > j:
        return [("M", (i - nx) * nx + j)]
    name, size, i, j = ("Q", nx, i, j) if i < nx else ("R", nu, i - nx, j - nx)
    return [(name, offset) for offset in sorted({i * size + j, j * size + i})]
