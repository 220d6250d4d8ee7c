"""From a request to what a solve is launched with: its scales, and every array in full."""

from typing import Any

import numpy as np

from treeilqr.backend import Backend
from treeilqr.backend.kernels import Array, Scalar
from treeilqr.border.arguments import namespace
from treeilqr.border.prepared import Prepared
from treeilqr.border.records import Entry, Request
from treeilqr.border.scales import ScaleFinder
from treeilqr.model.definition import NO_BOUND

_MOST_WARM_PENALTY = 10  # times the first: any stiffer, and rows are slow to become active or let go
_MARGIN = 0.1
"""A cold start keeps this share of a scale, or of a range, from each hard bound. Models are often singular there."""
_NEGLIGIBLE_COSTATE = 1.0
_LEAST_SMOOTHING = 1e-4


def warm_numbers(s: Any, prepared: Prepared, penalty: Scalar, smoothing: Scalar) -> list[Scalar]:
    """An entry's `penalty`, `smoothing`, `margin` and `negligible`, from those of a `WarmStart`."""
    options, first, is_warm = prepared.options, _first_penalty(prepared), penalty > 0
    if prepared.model.nodes.smoothing is not None:  # its objective needs a smoothed phase in every solve
        is_smoothed = is_warm & (options.smoothing > 0)
        penalty, smoothing = 0.0 * penalty, s.where(is_smoothed, s.maximum(smoothing, _LEAST_SMOOTHING), smoothing)
    return [
        s.minimum(s.maximum(penalty, first), min(_MOST_WARM_PENALTY * first, options.max_penalty)),
        s.where(is_warm, smoothing, options.smoothing),
        0.0,
        s.where(is_warm & (options.hessian == "auto" and options.adaptive), _NEGLIGIBLE_COSTATE, 0.0),
    ]


def _first_penalty(prepared: Prepared) -> float:
    """One scenario's row must be able to hold the shared input against the cost of them all."""
    options, n_scenarios = prepared.options, len(prepared.statement.tree.leaves)
    return min(options.penalty * (n_scenarios if options.adaptive else 1), options.max_penalty)


class EntryMaker:
    def __init__(self, prepared: Prepared, is_fused: bool) -> None:
        problem, model, _, rows, options, backend = prepared
        self._prepared = prepared
        self._backend, self._options, self._nx = backend, options, problem.nx
        nodes, n = model.nodes, problem.tree.n_nodes
        given = problem.given_scales
        self.finder = ScaleFinder(prepared, is_fused) if options.adaptive else None
        self._zeros = np.zeros((n, nodes.nu)), np.zeros((n, nodes.nx)), np.zeros((n, rows.size))
        self._ones = np.ones((n, 1))

        # The published method has only the scales that were given.
        x_scale, u_scale = np.split(np.nan_to_num(given, nan=1.0), [self._nx])
        others = np.ones(nodes.n_rows + model.n_kinks + 1)
        if problem.rate_bounds is not None:
            others[nodes.n_rows - 2 * nodes.nu : nodes.n_rows] = np.tile(u_scale, 2)
        self._given = np.concatenate([x_scale, u_scale[nodes.carried], u_scale, others])

    def __call__(self, request: Request) -> tuple[Entry, Array]:
        """Gives the scales too."""
        xp, options = namespace(self._backend, request), self._options
        batch, x0, u_prev, params, weight, share, limits, warm, *_ = request
        x = self._ones * x0[..., None, :] if warm.x is None else warm.x
        u = self._first_input(xp, request) if warm.u is None else warm.u
        scales = self._scales(xp, request._replace(warm=warm._replace(x=x, u=u)))
        if warm.multipliers is None:
            margin = _MARGIN if options.adaptive and options.max_iterations else 0.0
            duals, numbers = self._zeros[1:], [_first_penalty(self._prepared), options.smoothing, margin, 0.0]
        else:
            s, duals = xp if batch or xp is not np else Backend.scalars, (warm.costates, warm.multipliers)
            numbers = warm_numbers(s, self._prepared, warm.penalty, warm.smoothing)
        shared = [scales, 1 / scales, x0, u_prev]
        if batch:
            shared = [xp.broadcast_to(vector, batch + vector.shape[-1:]) for vector in shared]
        arrays = [params, weight, share, *limits[:2], x, u, *duals, xp.concat(shared, axis=-1)[..., None, :]]
        numbers += Entry._field_defaults.values()
        if batch:
            n_axes = 2, 1, 1, *[2] * 7
            arrays = [xp.broadcast_to(array, batch + array.shape[-n:]) for array, n in zip(arrays, n_axes, strict=True)]
            numbers = [xp.broadcast_to(number, batch) for number in numbers]
        elif xp is np:
            numbers = list(map(float, numbers))
        return Entry(*arrays, *numbers), shared[0]

    def _scales(self, xp: Any, request: Request) -> Array:
        kept = request.warm.scales
        if self.finder is None:
            return self._given
        if kept is not None and kept.shape[-1] == len(self._given):
            return self.finder.with_given(xp, kept)
        return self.finder(xp, request)

    def _first_input(self, xp: Any, request: Request) -> Array:
        """Zero, which the formulas move inside its bounds. The published method has no scales to do that by."""
        if self._options.adaptive:
            return self._zeros[0]
        lower, upper = (xp.clip(side[..., self._nx :], -NO_BOUND, NO_BOUND) for side in request.limits[2:])
        margin = xp.minimum(0.01 * (upper - lower), 0.01 * xp.maximum(1.0, xp.minimum(xp.abs(lower), xp.abs(upper))))
        return xp.where(lower >= 0, lower + margin, xp.where(upper <= 0, upper - margin, 0.0))
