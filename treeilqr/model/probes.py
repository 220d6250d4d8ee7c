"""The sizes of a model's values and slopes, in the user's units, from which its scales are found."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from treeilqr.backend import Backend, Tape
from treeilqr.backend.kernels import Array
from treeilqr.model.calls import column, frozen
from treeilqr.model.definition import NO_BOUND
from treeilqr.model.derivatives import Derivatives
from treeilqr.model.kinks import Kinked
from treeilqr.model.lowering import Special, to_tape
from treeilqr.model.nodes import Nodes

VALUE = -1
NOISE = 1e-12
"""A sum that cancels to this share of a term is zero: in other units it might have been exactly that."""


class Probe(NamedTuple):
    """From `z` and the parameters at some nodes to sizes, with 0 for one that is not finite.

    The dynamics are probed as `f(x, u) - x`. The tables have an entry for each size.
    """

    measure: Tape | Callable[[Array, Array], Sequence[Array]]
    owner: np.ndarray
    """The place, among all scales, of the function's: `z`, the rows, the kinks and then the cost."""
    variable: np.ndarray
    """The entry of `z` that it is a derivative in, or `VALUE`."""
    order: np.ndarray
    is_intermittent: np.ndarray
    """Of rows and kinks, which parameters may switch off. For each, a flag follows the sizes: 1 unless it is 0."""


def _owners(nodes: Nodes, n_kinks: int) -> list[np.ndarray]:
    """For the dynamics, an inner node and a leaf. A row is measured at the leaves only if it holds nowhere else."""
    nz = nodes.nx + nodes.nu
    is_inner = np.array([group.kind.at_inner_nodes for group in nodes.groups for _ in group.penalty], dtype=bool)
    rows, cost = nz + np.arange(nodes.n_rows), nz + nodes.n_rows + n_kinks
    states = np.where(np.arange(nodes.nx) < nodes.own_nx, np.arange(nodes.nx), -1)
    return [states, np.append(cost, np.where(is_inner, rows, -1)), np.append(cost, np.where(is_inner, -1, rows))]


def _largest(order: np.ndarray) -> np.ndarray:
    """A value this large holds a limit that stands for none."""
    return np.where(order == 0, NO_BOUND, 1e36)


def _clean_sum(a: Any, b: Any) -> Any:
    total = a + b
    return total - frozen(ca.if_else(ca.fabs(total) < NOISE * ca.fabs(a), total, 0))


def _clean_sums(tape: Tape) -> Special:
    def cleaned(sign: int, a: int, b: int) -> Callable[[list[Any]], Any]:
        return lambda slots: _clean_sum(slots[a], sign * slots[b])

    signs = {"add": 1, "subtract": -1}
    return {slot: cleaned(signs[name], *of) for slot, (name, *of) in enumerate(tape.instructions) if name in signs}


def traced_probes(nodes: Nodes, functions: Sequence[Kinked]) -> list[Probe]:
    z, params = ca.SX.sym("z", nodes.nx + nodes.nu), ca.SX.sym("p", nodes.n_params)
    probes: list[Any] = []
    next_kink = z.numel() + nodes.n_rows
    n_kinks = sum(len(function.kinks) for function in functions)
    cost = next_kink + n_kinks
    for function, owners in zip(functions, _owners(nodes, n_kinks), strict=True):
        values, arguments = function.sharp(z, params, special=_clean_sums(function.tape))
        values = values if probes else _clean_sum(values, -z[: nodes.nx])
        kinks = np.repeat(next_kink + np.arange(len(arguments)), [argument.numel() for argument in arguments])
        owners, next_kink = np.append(owners, kinks).astype(int), next_kink + len(arguments)
        subjects = column([values, *arguments]).elements()
        subjects, owners = [subjects[index] for index in np.flatnonzero(owners >= 0)], owners[owners >= 0]

        jacobian = Derivatives(column(subjects), z).jacobian()
        sizes = [(value, owner, VALUE, 0) for value, owner in zip(subjects, owners, strict=True)]
        rows, variables = jacobian.sparsity().get_triplet()
        sizes += zip(jacobian.nonzeros(), owners[rows], variables, [1] * len(rows), strict=True)
        if probes:
            curvatures = ca.densify(ca.diag(Derivatives(values[0], z).hessian(ca.SX(1)))).elements()
            sizes += [(curvature, owners[0], variable, 2) for variable, curvature in enumerate(curvatures)]
        sizes = [size for index, size in enumerate(sizes) if not size[0].is_zero() or not index]
        owner, variable, order = np.array([size[1:] for size in sizes]).T
        is_intermittent = (owner >= z.numel()) & (owner < cost)
        measured = ca.fabs(column(size[0] for size in sizes))
        measured = ca.if_else(measured < ca.DM(_largest(order)), measured, 0).elements()
        flags = [measured[index] > 0 for index in np.flatnonzero(is_intermittent)]
        tape = to_tape([z, params], [column(measured + flags)], vectors=1)
        probes.append(Probe(tape, owner, variable, order, is_intermittent))
    return probes


def native_probes(nodes: Nodes, backend: Backend) -> list[Probe]:
    xp, nz = backend.xp, nodes.nx + nodes.nu

    def probe(function: Any, owners: np.ndarray, has_cost: bool) -> Probe:
        differentiated, size = backend.differentiate(function), len(owners)
        owner = np.concatenate([owners, np.repeat(owners, nz), np.full(nz, owners[0] if has_cost else -1)])
        variable = np.concatenate([np.full(size, VALUE), np.tile(np.arange(nz), size + 1)])
        order, kept = np.repeat([0, 1, 2], [size, size * nz, nz]), np.flatnonzero(owner >= 0)
        is_row = (owner[kept] >= nz) & (owner[kept] < nz + nodes.n_rows)

        def measure(z: Array, params: Array) -> list[Array]:
            weights = backend.asarray(np.tile(1.0 * (np.arange(size) == 0), (z.shape[0], 1)))
            values, jacobian, hessian = differentiated.derivatives(z, params, weights)
            sizes = xp.abs(
                xp.concat([values, xp.reshape(jacobian, (z.shape[0], -1)), xp.linalg.diagonal(hessian)], axis=1)
            )
            sizes = xp.take(xp.where(sizes < _largest(order), sizes, 0.0), kept, axis=1)
            return [xp.concat([sizes, xp.sign(xp.take(sizes, np.flatnonzero(is_row), axis=1))], axis=1)]

        return Probe(measure, owner[kept], variable[kept], order[kept], is_row)

    functions = lambda z, params: nodes.dynamics(z, params) - z[: nodes.nx], nodes.inner, nodes.leaf  # type: ignore[operator]
    return list(map(probe, functions, _owners(nodes, 0), (False, True, True)))
