"""Put together what a driver works with: kernels, formulas and constant arrays."""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from treeilqr.backend import Backend, Direction, Formula, NodeKernels, NodeProgram, Structure, Tape, TapedFunction
from treeilqr.backend.kernels import Array
from treeilqr.ilqr import penalty
from treeilqr.ilqr.audit import audit_formula
from treeilqr.ilqr.keeping import Keeping, Layout, keeping, shaking
from treeilqr.ilqr.node_kernels import ArrayKernels
from treeilqr.ilqr.repair import hessian_blocks
from treeilqr.ilqr.rows import Rows
from treeilqr.model.calls import TRACING
from treeilqr.model.formulas import scalar_tape
from treeilqr.model.scaled import Model, Rounding, with_smoothing


class Kit(NamedTuple):
    """The driver makes no array and no tape of its own, so it is given these."""

    structure: Structure
    rest: Direction
    """Zeros, as are the next five."""
    root_state: Array
    duals: Array
    gains: Array
    kink_duals: Array
    no_excess: Array
    noise: Array
    """`(n, nx + nu)`: up to 1 in size, in the entries that are free."""
    roles: Array
    """`(n, 2)`: whether a node is a leaf, and whether it is the root."""
    keeping: tuple[Keeping, Keeping]
    """For the states, and for the inputs."""
    shaking: Formula
    audit: Formula
    rounding: Rounding | None
    with_smoothing: Formula | None


def make_kit(backend: Backend, structure: Structure, model: Model, rows: Rows, like: Kit | None = None) -> Kit:
    """`like` is of the same model on another tree."""
    n, nx, nu, own_nx = structure.n_nodes, structure.nx, structure.nu, model.nodes.own_nx
    n_kink_duals = max(model.rounding.n_duals if model.rounding else 0, 1)
    x, u, *zeros = (
        backend.constant(np.zeros(shape))
        for shape in ((n, nx), (n, nu), (nx,), (n, rows.size), (n, nu, nx), (n, n_kink_duals), (n, 2 * nu))
    )
    roles = np.stack([structure.is_leaf, structure.parents < 0], axis=1).astype(float)
    noise = backend.constant(noise_over(n, nx + nu) * (1 - np.repeat(roles[:, ::-1], [nx, nu], axis=1)))
    states, inputs = (Layout(*place, own_nx + nu, rows.size) for place in ((nx, 0, own_nx), (nu, own_nx, nu)))
    with TRACING:
        formulas = (
            like[-5:]
            if like
            else (
                (keeping(states), keeping(inputs)),
                shaking(states, inputs),
                audit_formula(model, rows),
                model.rounding,
                with_smoothing(model),
            )
        )
    return Kit._make([structure, Direction(x, u, x), *zeros, noise, backend.constant(roles), *formulas])


@lru_cache(4)
def noise_over(n_nodes: int, size: int) -> np.ndarray:
    """Always the same. Half of it is shared by all nodes, since the way out of a saddle is mostly a smooth one."""
    rng = np.random.default_rng(0)
    return (rng.choice([-1, 1], size) * rng.uniform(0.6, 1, size) + rng.uniform(-1, 1, (n_nodes, size))) / 2


def node_kernels(backend: Backend, structure: Structure, model: Model, rows: Rows, exact: bool) -> NodeKernels:
    default = ArrayKernels(backend, structure, model, rows, exact)
    tapes = [function for function in (model.dynamics, model.inner, model.leaf) if isinstance(function, TapedFunction)]
    if not tapes or (any(pair.derivatives.routines for pair in tapes) and not backend.runs_routines):
        return default
    return backend.node_kernels(node_program(structure, model, rows, exact), default)


def node_program(structure: Structure, model: Any, rows: Rows, exact: bool) -> NodeProgram:
    """Of a model that has tapes."""
    return NodeProgram(
        structure,
        model.n_params,
        model.dynamics,
        model.inner,
        model.leaf,
        rows.is_equality,
        rows.bounded,
        hessian_blocks(model, exact),
        *_penalty_tapes(),
        exact,
    )


@cache
def _penalty_tapes() -> tuple[Tape, Tape, Tape]:
    with TRACING:
        return scalar_tape(penalty.sharp, 6), scalar_tape(penalty.rounded, 6), scalar_tape(penalty.next_dual, 4)
