"""Put a driver together from the default kernels and whichever the backend replaces."""

from functools import cache

from treeilqr.backend import Backend, NodeKernels, NodeProgram, Structure, Tape, TapedFunction
from treeilqr.ilqr import penalty
from treeilqr.ilqr.node_kernels import ArrayKernels
from treeilqr.ilqr.rows import Rows
from treeilqr.model.nodes import Model
from treeilqr.model.tracing import record_scalar_function


def node_kernels(backend: Backend, structure: Structure, model: Model, rows: Rows, exact: bool) -> NodeKernels:
    default = ArrayKernels(backend, structure, model, rows, exact)
    tapes = [function for function in (model.dynamics, model.inner, model.leaf) if isinstance(function, TapedFunction)]
    if not tapes:
        return default
    dynamics, inner, leaf = tapes
    program = NodeProgram(
        structure,
        model.n_params,
        dynamics,
        inner,
        leaf,
        rows.is_equality,
        rows.bounded,
        default.blocks,
        *_penalty_tapes(),
        exact,
    )
    return backend.node_kernels(program, default)


@cache
def _penalty_tapes() -> tuple[Tape, Tape, Tape]:
    return (
        record_scalar_function(penalty.sharp, 6),
        record_scalar_function(penalty.rounded, 6),
        record_scalar_function(penalty.next_dual, 4),
    )
