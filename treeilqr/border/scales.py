"""Find scales that move exactly with the user's units, so that the driver sees the same problem in any.

The model is probed at the guess, and again a little aside, where no slope is zero by chance. The scales of `x` and
`u` are fitted to what that shows. Those of rows, kinks and the cost are the change that such a move makes in them.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from treeilqr.backend import NumpyBackend, Tape
from treeilqr.backend.kernels import Array
from treeilqr.backend.segments import tape_kernel
from treeilqr.border import fit
from treeilqr.border.prepared import Prepared
from treeilqr.border.records import Limits, Request
from treeilqr.ilqr.assembly import noise_over
from treeilqr.model.probes import NOISE
from treeilqr.model.scaled import Model

_MOST_SAMPLES = 1024
_PASSES = 3
_ASIDE = 0.2
_SHARE_OF_HORIZON = 0.25
"""A state gathers a drift for this long, unless it forgets sooner."""
_ROW_PER_CHANGE = 0.7
_SUM_PER_COST = 10.0
"""The scale of a scenario's cost, where that is a state. Any smaller, and its defects cut the steps short."""
_COST_ASIDE, _COST_CURVATURE = 0.03, 0.01
"""The cost's scale is mostly its slope at the guess. A steep well near the guess acts as a constraint, not a cost."""
_CREDIT_ON_BOUND, _MOST_ON_BOUND = 0.01, 3.0
"""A bound often stands just short of a pole of the cost, as in `log(u)` with `u >= 1e-6`. So on a bound, the guess's
size and the cost's derivatives count for little, and those for no more than a few times the ones aside."""


class _Bounds(NamedTuple):
    """What the limits say of each entry of `x` and `u`."""

    half_range: Array
    only_side: Array
    has_one_side: Array
    lower: Array
    upper: Array
    """The hard bounds of the solver's `z`, at the sampled nodes."""


class _Tables:
    """What each size that the probes give stands for, and the equations that it enters. No tree changes them."""

    def __init__(self, model: Model) -> None:
        nodes, probes = model.nodes, model.probes
        nx, nz, n_own = nodes.own_nx, nodes.nx + nodes.nu, nodes.own_nx + nodes.nu
        like_cost = nodes.is_like_cost
        self.is_like_cost = None if like_cost is None else np.pad(like_cost, (0, model.n_kinks + 1))
        # The parent's input, if it is part of the state, has the input's scale.
        self.own = np.r_[:nx, nodes.nx : nz]
        self.fivefold = np.tile(np.arange(n_own), 5)
        self.is_size = np.arange(5 * n_own) // n_own == 2
        self.inputs = np.array([*nodes.carried, *range(nodes.nu)])
        self.to_z = np.append(np.arange(nx), nx + self.inputs)
        owner, variable, order = (np.concatenate(table) for table in list(zip(*probes, strict=True))[1:4])
        probe = np.repeat(np.arange(3), [len(each.owner) for each in probes])
        self.z_entry = variable
        cost, variable = nz + nodes.n_rows + model.n_kinks, self.to_z[variable]
        is_dynamics, is_row, is_cost = owner < nz, (owner >= nz) & (owner < nz + nodes.n_rows), owner == cost
        is_leak = is_dynamics & (order == 1) & (variable == owner)

        # A probe gives its sizes, and then whether each intermittent one is there.
        widths = [len(each.owner) + each.is_intermittent.sum() for each in probes]
        places = [start + np.arange(width) for start, width in zip(np.cumsum([0, *widths]), widths, strict=False)]
        self.sizes = np.concatenate([place[: len(each.owner)] for place, each in zip(places, probes, strict=True)])
        is_intermittent = np.concatenate([each.is_intermittent for each in probes])
        self.flags, self.is_intermittent = self.sizes.copy(), 1.0 * is_intermittent
        self.flags[is_intermittent] = np.setdiff1d(np.arange(sum(widths)), self.sizes)
        self.is_terminal_cost, self.is_dynamics = is_cost & (probe == 2), is_dynamics
        self.is_value, self.is_cost, self.is_cost_change = order == 0, is_cost, is_cost & (order > 0)
        # Each size of the dynamics counts for as long as its state remembers it.
        leak_of = dict(zip(owner[is_leak], np.flatnonzero(is_leak), strict=True))
        self.leak = np.array([leak_of.get(state, 0) for state in owner])
        self.has_leak = 1.0 * np.isin(owner, list(leak_of))

        powers = np.zeros((len(owner), n_own + nodes.n_rows + 1))
        trusts = np.zeros((len(owner), 2))
        for kind, counts, unknown in (
            (fit.DYNAMICS, is_dynamics & ~is_leak, owner),
            (fit.ROW, is_row, owner - nz + n_own),
            (fit.COST, is_cost, 0 * owner - 1),
        ):
            powers[counts, variable[counts]] += order[counts]
            powers[counts, unknown[counts]] -= 1
            trusts[counts] = np.array(kind)[order[counts]]
        own_trusts = np.repeat([fit.RANGE, fit.SPAN, fit.SIZE, fit.GAP, fit.GIVEN], n_own, axis=0)
        groups = np.unique(np.stack([probe, owner, order, is_leak]), axis=1, return_inverse=True)[1].ravel()
        self.fit = fit.Fit(
            np.vstack([powers, np.tile(-np.eye(n_own, powers.shape[1]), (5, 1))]),
            np.vstack([trusts, own_trusts]),
            np.concatenate([groups, groups.max() + 1 + np.arange(5 * n_own)]),
        )

        factors = np.select([is_cost, is_row], [np.where(order == 2, _COST_CURVATURE, 1), _ROW_PER_CHANGE], 1)
        owns = owner[:, None] == np.arange(nz, cost + 1)
        self.variable, self.order = variable, order
        self.changes, self.values = owns * (factors * (order > 0))[:, None], 1.0 * (owns & (order == 0)[:, None])


class ScaleFinder:
    """Vectors are rows, `(..., 1, length)`, so that a batch's members get the very bits that they would alone."""

    def __init__(self, prepared: Prepared, is_fused: bool) -> None:
        statement, model, structure, _, _, backend = prepared
        tree, given = statement.tree, statement.given_scales
        nodes, probes, horizon = model.nodes, model.probes, max(int(tree.stage.max()), 1)
        tables = self._tables = statement.once(_Tables, lambda: _Tables(model))
        self._probed_params = nodes.probed
        children, leaves = _spread(np.arange(tree.n_nodes > 1, tree.n_nodes)), _spread(tree.leaves)
        parents = np.maximum(tree.parents[children], 0)
        self._z_nodes, self._n_edges = np.concatenate([parents, leaves]), len(children)
        self._is_root = (self._z_nodes == 0)[:, None]
        self._param_nodes = [_as_slice(part) for part in (children, parents, leaves)]
        self._means = [np.full((1, len(part)), 1 / len(part)) for part in (children, parents, leaves)]
        self._aside = _ASIDE * noise_over(len(self._z_nodes), nodes.nx + nodes.nu)

        def finder(xp: Any, compile: Callable[[Tape], Any]) -> Callable[..., Array]:
            measures = [compile(each.measure) if isinstance(each.measure, Tape) else each.measure for each in probes]
            return partial(self._find, xp, measures)

        self._finder = finder
        is_taped = is_fused and all(isinstance(each.measure, Tape) for each in probes)
        self._compiled = backend.fuse_arrays(structure, lambda xp: finder(xp, xp.tape_kernel)) if is_taped else None
        self._on_host = finder(np, partial(tape_kernel, backend if backend.xp is np else NumpyBackend()))
        self._traced = finder(backend.xp, partial(tape_kernel, backend))
        self._given, self._is_given = np.nan_to_num(given), ~np.isnan(given)
        self._last_bounds: tuple[Limits, _Bounds] | None = None

        # The terminal cost is shared out over the stages.
        self._steady = np.where(tables.is_intermittent, 1e-30, np.where(tables.is_terminal_cost, horizon, 1.0))
        self._least_leak = np.where(tables.is_dynamics, 1 / max(_SHARE_OF_HORIZON * horizon, 1), 1)
        # The cost's scale lies between that of one node and that of a whole scenario.
        self._changes = tables.changes * np.where(tables.is_cost, horizon**0.5, 1)[:, None]

    def __call__(self, xp: Any, request: Request) -> Array:
        """All the scales in one vector. The request has a guess."""
        batch, bounds = request.batch, self._bounds(xp, request.limits)
        arrays = (request.x0[..., None, :], *request.warm[:2], request.params, *bounds)
        if batch:
            arrays = tuple(xp.broadcast_to(array, batch + array.shape[-2:]) for array in arrays)
        if xp is not np or self._compiled is None:
            return (self._on_host if xp is np else self._traced)(*arrays)[..., 0, :]
        members = zip(*arrays, strict=True) if batch else [arrays]
        scales = [self._compiled(*(np.ascontiguousarray(array, float) for array in member)) for member in members]
        return np.concatenate(scales) if batch else scales[0][0]

    def staged(self, xp: Any, limits: Limits) -> Callable[..., Array]:
        """The search within these limits, on a stand-in for NumPy: from `x0`, the guess and the parameters."""
        return lambda *arrays: self._finder(xp, xp.tape_kernel)(*arrays, *map(xp.asarray, self._bounds(np, limits)))

    def _find(
        self, xp: Any, measures: Sequence[Any], x0: Array, x: Array, u: Array, params: Array, *rest: Array
    ) -> Array:
        """The solver's `z` is taken at the sampled nodes. Each input stands in for its parent's too."""
        bounds, (x, u) = _Bounds(*rest), (part.take(self._z_nodes, axis=-2) for part in (x, u))
        z = xp.concat([xp.where(self._is_root, x0, x), u.take(self._tables.inputs, axis=-1)], axis=-1)
        z = xp.minimum(xp.maximum(z, bounds.lower), bounds.upper)
        if (probed := self._probed_params) is not None:
            params = xp.where(np.isnan(probed), params, np.nan_to_num(probed))
        per_probe = [params[..., nodes, :] for nodes in self._param_nodes]
        own, mean = z[..., : self._n_edges, :].take(self._tables.own, axis=-1), self._means[0]
        gap = bounds.has_one_side * xp.abs(mean @ own - bounds.only_side)
        span, size = 2 * (mean @ xp.abs(own - own[..., :1, :])), mean @ xp.abs(own)
        own_sizes = xp.concat([bounds.half_range + 0 * gap, span, size, gap, self._given + 0 * gap], axis=-1)
        own_sizes = xp.where(
            (own_sizes < np.inf) & (own_sizes > NOISE * size.take(self._tables.fivefold, axis=-1)), own_sizes, 0
        )

        first, is_on_bound = self._probed(xp, measures, z, per_probe), (z == bounds.lower) | (z == bounds.upper)
        is_ever_on_bound = xp.any(is_on_bound, axis=-2, keepdims=True)
        is_doubtful = is_ever_on_bound.take(self._tables.z_entry, axis=-1) & self._tables.is_cost_change
        is_bound_itself = is_ever_on_bound.take(self._tables.own[self._tables.fivefold], axis=-1) & self._tables.is_size
        credit = xp.where(xp.concat([is_doubtful, is_bound_itself], axis=-1), _CREDIT_ON_BOUND, 1.0)
        logs = self._tables.fit.without_noise(xp, self._equations(xp, first, own_sizes), credit)
        move = xp.where(is_on_bound, _ASIDE, self._aside) * xp.exp(logs.take(self._tables.to_z, axis=-1))
        moved = z + move
        moved = xp.where((moved < bounds.lower) | (moved > bounds.upper), z - move, moved)
        second = self._probed(xp, measures, xp.minimum(xp.maximum(moved, bounds.lower), bounds.upper), per_probe)
        first = xp.where(is_doubtful, xp.minimum(first, _MOST_ON_BOUND * second), first)
        sizes = xp.where(self._tables.is_value | (second == 0), first, second)
        logs = self._tables.fit(xp, self._equations(xp, sizes, own_sizes), _PASSES)

        scales = xp.where(self._is_given, self._given, xp.exp(logs[..., : len(self._given)]))
        sizes = xp.where(self._tables.is_cost, first + _COST_ASIDE * second, sizes)
        changes, values = (
            (sizes * scales.take(self._tables.variable, axis=-1) ** self._tables.order) @ self._changes,
            sizes @ self._tables.values,
        )
        others = xp.where(changes > 0, changes, xp.where(values > 0, values, 1.0))
        scales = xp.concat([scales.take(self._tables.to_z, axis=-1), others], axis=-1)
        if self._tables.is_like_cost is None:
            return scales
        return xp.where(self._tables.is_like_cost, _SUM_PER_COST * others[..., -1:], scales)

    def with_given(self, xp: Any, scales: Array) -> Array:
        """Scales that were kept from another solve, but for those that the user gave."""
        if not self._is_given.any():
            return scales
        of_z = xp.where(
            self._is_given[self._tables.to_z], self._given[self._tables.to_z], scales[..., : len(self._tables.to_z)]
        )
        return xp.concat([of_z, scales[..., len(self._tables.to_z) :]], axis=-1)

    def _probed(self, xp: Any, measures: Sequence[Any], z: Array, per_probe: Sequence[Array]) -> Array:
        """Each size's mean over the nodes, or over those that have it."""
        inner, means = z[..., : self._n_edges, :], []
        for measure, at, params, mean in zip(
            measures, (inner, inner, z[..., self._n_edges :, :]), per_probe, self._means, strict=True
        ):
            if len(lead := at.shape[:-1]) > 1:  # a batch
                (sizes,) = measure(*(part.reshape(math.prod(lead), part.shape[-1]) for part in (at, params)))
                means.append(mean @ xp.asarray(sizes).reshape((*lead, -1)))
            else:
                means.append(mean @ xp.asarray(measure(at, params)[0]))
        table = xp.concat(means, axis=-1)
        presence = table.take(self._tables.flags, axis=-1) * self._tables.is_intermittent + self._steady
        return table.take(self._tables.sizes, axis=-1) / presence

    def _equations(self, xp: Any, sizes: Array, own_sizes: Array) -> Array:
        leaks = sizes.take(self._tables.leak, axis=-1) * self._tables.has_leak + self._least_leak
        return xp.concat([sizes / leaks, own_sizes], axis=-1)

    def _bounds(self, xp: Any, limits: Limits) -> _Bounds:
        if (last := self._last_bounds) and last[0] is limits:
            return last[1]
        k = len(self._given)
        is_on = limits.prices[..., -2 * k :] > 0
        is_ranged, counts = is_on[..., :k] & is_on[..., k:], xp.sum(is_on, axis=-2, keepdims=True)
        widths = xp.sum(is_ranged * (limits.bounds[..., k:] - limits.bounds[..., :k]), axis=-2, keepdims=True)
        sides = xp.sum(is_on * limits.bounds, axis=-2, keepdims=True) / xp.maximum(counts, 1)
        bounds = _Bounds(
            widths / xp.maximum(2 * xp.sum(is_ranged, axis=-2, keepdims=True), 1),
            sides[..., :k] + sides[..., k:],
            (counts[..., :k] > 0) != (counts[..., k:] > 0),
            *(side[..., self._z_nodes, :][..., self._tables.to_z] for side in (limits.lower, limits.upper)),
        )
        if xp is np:
            self._last_bounds = limits, bounds
        return bounds


def _spread(nodes: np.ndarray) -> np.ndarray:
    return nodes[np.linspace(0, len(nodes) - 1, min(len(nodes), _MOST_SAMPLES)).round().astype(int)]


def _as_slice(nodes: np.ndarray) -> np.ndarray | slice:
    """Consecutive nodes need no copy."""
    return slice(nodes[0], nodes[-1] + 1) if (np.diff(nodes) == 1).all() else nodes
