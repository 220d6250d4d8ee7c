"""From the arguments of one solve to the scaled arrays that the driver reads."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from treeilqr import checks
from treeilqr.backend import Backend, Instance, Point
from treeilqr.backend.kernels import Array
from treeilqr.ilqr.rows import Rows
from treeilqr.ilqr.state import Start
from treeilqr.model.definition import Bounds, split_bounds
from treeilqr.model.nodes import Model
from treeilqr.options import Options
from treeilqr.problem import Problem
from treeilqr.solution import Solution, WarmStart
from treeilqr.tree import along_paths, check_probabilities, leaf_mask

_NO_BOUND = 1e19  # as in IPOPT, whose users write 1e20 for infinity
_SHARE_FLOOR = 0.01
_MOST_WARM_PENALTY = 10  # times the first: any stiffer, and rows are slow to become active or let go

Batch = tuple[int, ...]


class Weights(NamedTuple):
    weight: Array
    share: Array


class ArgumentReader:
    """Checks and broadcasts on the host. Values that a compiler is tracing get only their shapes checked."""

    def __init__(self, problem: Problem, model: Model, rows: Rows, backend: Backend, options: Options) -> None:
        self._problem, self._model, self._rows, self._backend, self._options = (problem, model, rows, backend, options)
        tree = self._tree = problem.tree
        self._n = tree.n_nodes
        self._is_inner = ~leaf_mask(tree)[:, None]
        self._holds = rows.holds(leaf_mask(tree))
        self._parents = np.maximum(tree.parents, 0)
        self._least_share = _SHARE_FLOOR / len(tree.leaves)

        self._weights = self._floored(tree.weight)
        self._params = self._read_params({}, ())
        self._limits, self._caps = self._bound_rows(problem._x_bounds, problem._u_bounds, tree.weight)
        self._counts = self._count(self._weights.share, self._caps)
        self._first_input = _inside(np, problem._u_bounds)

    def read(
        self,
        x0: Any,
        batched: bool,
        params: Any,
        probabilities: Any,
        x_bounds: Any,
        u_bounds: Any,
        u_prev: Any,
        guess: Any,
    ) -> tuple[Instance, Start]:
        problem, name = self._problem, "x0s" if batched else "x0"
        x0 = checks.state_vector(name, self._array(name, x0), problem.nx, batched)
        batch = (checks.count("the number of rows of x0s", x0.shape[0]),) if batched else ()

        weights = self._weights if probabilities is None else self._read_weights(probabilities, batch)
        limits, caps, first_input = self._limits, self._caps, self._first_input
        if x_bounds is not None or u_bounds is not None or probabilities is not None:
            x_range = self._read_bounds("x_bounds", x_bounds, problem._x_bounds, batch, "nx")
            u_range = self._read_bounds("u_bounds", u_bounds, problem._u_bounds, batch, "nu")
            limits, caps = self._bound_rows(x_range, u_range, weights.weight)
            if guess is None:
                first_input = _inside(self._namespace(*u_range), u_range)
        instance = Instance(
            self._params if params is None else self._read_params(params, batch), *weights, limits, caps
        )
        if batch:
            tails = (2, 1, 1, 2, 2)
            instance = Instance(
                *(
                    self._namespace(a).broadcast_to(a, batch + a.shape[-k:])
                    for a, k in zip(instance, tails, strict=True)
                )
            )
        warm = WarmStart(x0[..., None, :], first_input) if guess is None else self._read_guess(guess, batch)
        return instance, self._start(x0, self._read_previous_input(u_prev, batch), warm, instance, batch)

    def admissible(self, u: np.ndarray, u_bounds: Any, u_prev: Any) -> np.ndarray:
        """The root input nearest to `u` within the hard rate bounds and, above all, the hard input bounds."""
        previous = self._read_previous_input(u_prev, ())
        if self._problem._rate_bounds is not None and np.isfinite(previous).all():
            lower, upper = self._problem._rate_bounds.hard()
            u = np.clip(u, previous + lower, previous + upper)
        bounds = self._read_bounds("u_bounds", u_bounds, self._problem._u_bounds, (), "nu")
        return np.clip(u, *Bounds(*(part[0] for part in bounds)).hard())

    def _array(self, name: str, value: Any) -> Array:
        if self._backend.is_traced(value):
            return self._backend.asarray(value)
        return checks.real_array(name, self._backend.to_numpy(value) if self._backend.owns(value) else value)

    def _namespace(self, *arrays: Any) -> Any:
        return self._backend.xp if self._backend.is_traced(arrays) else np

    def _per_node(self, name: str, value: Any, batch: Batch, shape: tuple[int, ...], axes: str) -> Array:
        array = self._array(name, value)
        axes = f"({'batch, ' * len(batch)}n_nodes{', ' * bool(axes)}{axes})"
        return checks.broadcast(name, array, (*batch, self._n, *shape), axes, self._namespace(array))

    def _read_params(self, given: Any, batch: Batch) -> Array:
        defaults = self._problem.params
        if not isinstance(given, Mapping):
            raise TypeError(f"params must be a dict from names to values, got {given!r:.80}")
        for name in given.keys() - defaults.keys():
            declared = ", ".join(map(repr, defaults)) or "none"
            raise ValueError(f"params has the unknown name {name!r}. The problem declares {declared}.")
        columns = [np.empty((*batch, self._n, 0))]
        for name, default in defaults.items():
            axes = ", ".join(map(str, default.shape))
            value = self._per_node(f"params[{name!r}]", given.get(name, default), batch, default.shape, axes)
            columns.append(value.reshape((*batch, self._n, default.size)))
        return self._namespace(*columns).concat(columns, axis=-1)

    def _read_weights(self, probabilities: Any, batch: Batch) -> Weights:
        odds = self._per_node("probabilities", probabilities, batch, (), "")
        if isinstance(odds, np.ndarray):
            for member in odds.reshape(-1, self._n):
                check_probabilities(self._tree, member)
        return self._floored(along_paths(self._tree, odds, lambda a, b: a * b))

    def _floored(self, weight: Array) -> Weights:
        xp = self._namespace(weight)
        return Weights(weight, xp.maximum(weight, self._least_share if self._options.adaptive else 1.0))

    def _read_bounds(self, name: str, given: Any, default: Bounds, batch: Batch, size: str) -> Bounds:
        """A side keeps the problem's penalty, unless it comes with its own."""
        if given is None:
            return default
        parts = (old if new is None else new for new, old in zip(split_bounds(name, given), default, strict=True))
        bounds = Bounds(*(self._per_node(name, part, batch, default.lower.shape[1:], size) for part in parts))
        if self._namespace(*bounds) is np:
            checks.ordered_bounds(name, bounds.lower, bounds.upper)
        return bounds

    def _bound_rows(self, x: Bounds, u: Bounds, weight: Array) -> tuple[Array, Array]:
        """`Instance.limits` and `Instance.caps`."""
        xp, rows = self._namespace(*x, *u, weight), self._rows

        def side_by_side(*parts: Array) -> Array:
            lead = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
            return xp.concat([xp.broadcast_to(part, lead + part.shape[-1:]) for part in parts], axis=-1)

        limits = side_by_side(x.lower, u.lower, x.upper, u.upper)
        is_absent = xp.abs(limits) >= _NO_BOUND
        penalties = xp.where(
            is_absent, 0.0, side_by_side(x.lower_penalty, u.lower_penalty, x.upper_penalty, u.upper_penalty)
        )
        prices = xp.where(self._holds, side_by_side(rows.penalty[: rows.n_model], penalties) * rows.scale, 0.0)
        caps = prices * xp.where(prices == math.inf, 1.0, weight[..., None])
        return xp.where(is_absent, 0.0, limits) / rows.scale[rows.n_model :], caps

    def _read_previous_input(self, u_prev: Any, batch: Batch) -> Array:
        nu = self._problem.nu
        if u_prev is None:
            return np.zeros(nu)
        array = self._array("u_prev", u_prev)
        if array.shape == (*batch, nu, 1):
            array = array[..., 0]
        return checks.broadcast(
            "u_prev", array, (*batch, nu), "(batch, nu)" if batch else "(nu,)", self._namespace(array)
        )

    def _read_guess(self, guess: Any, batch: Batch) -> WarmStart:
        if isinstance(guess, Solution):
            guess = guess._warm_start()
        is_users = not isinstance(guess, WarmStart)
        if is_users:
            guess = WarmStart(*checks.pair("guess", guess, "(x, u), or a Solution"))
        x = self._per_node("guess x", guess.x, batch, (self._problem.nx,), "nx")
        u = self._per_node("guess u", guess.u, batch, (self._problem.nu,), "nu")
        if (
            is_users
            and self._namespace(x, u) is np
            and not (np.isfinite(x[..., 1:, :]).all() and (np.isfinite(u) | ~self._is_inner).all())
        ):
            raise ValueError("guess must be finite. Leave it out to let the solver make one.")
        fits = guess.multipliers is not None and (guess.multipliers.shape[-1], guess.costates.shape[-1]) == (
            self._rows.size,
            len(self._model.x_scale),
        )
        # A plan for a problem with other constraints is still a good guess, but its multipliers are not.
        return WarmStart(x, u, *guess[2:]) if fits else WarmStart(x, u)

    def _start(self, x0: Array, u_prev: Array, warm: WarmStart, instance: Instance, batch: Batch) -> Start:
        model, options, n = self._model, self._options, self._n
        xp = self._namespace(x0, u_prev, *warm, *instance)

        def from_root(first: Array, nodes: Array) -> Array:
            size = first.shape[-1]
            first = xp.broadcast_to(first, (*batch, size))[..., None, :]
            return xp.concat([first, xp.broadcast_to(nodes, (*batch, n, size))[..., 1:, :]], axis=-2)

        x = from_root(x0, warm.x)
        u = xp.where(self._is_inner, xp.broadcast_to(warm.u, (*batch, n, self._problem.nu)), 0.0)
        if len(model.x_scale) > self._problem.nx:
            x = xp.concat([x, from_root(u_prev, u[..., self._parents, :])], axis=-1)
        if warm.multipliers is None:
            costates, estimates = np.zeros(x.shape), np.zeros(instance.caps.shape)
            penalty, smoothing = options.penalty, options.smoothing
        else:
            share, caps = instance.share[..., None], instance.caps
            costates = warm.costates * share * model.x_scale
            estimates = xp.clip(
                warm.multipliers * share * self._rows.scale, xp.where(self._rows.is_equality, -caps, 0.0), caps
            )
            penalty = xp.clip(
                warm.penalty, options.penalty, min(_MOST_WARM_PENALTY * options.penalty, options.max_penalty)
            )
            smoothing = xp.where(warm.penalty > 0, warm.smoothing, options.smoothing)
        counts = self._counts if instance.caps is self._caps else self._count(instance.share, instance.caps)
        numbers = [penalty, smoothing, *counts]
        if batch:
            numbers = [xp.broadcast_to(number, batch) for number in numbers]
        elif xp is np:
            numbers = list(map(float, numbers))
        return Start(Point(x / model.x_scale, u / model.u_scale, costates, estimates), *numbers)

    def _count(self, share: Array, caps: Array) -> tuple[Array, Array]:
        """`Start.n_nodes` and `Start.n_inequalities`."""
        xp = self._namespace(share, caps)
        return xp.sum(share, axis=-1), xp.sum(share * xp.sum((caps > 0) & ~self._rows.is_equality, axis=-1), axis=-1)


def _inside(xp: Any, bounds: Bounds) -> Array:
    """The input nearest to zero that keeps a little clear of the bounds, where models are often singular."""
    lower, upper = (xp.clip(side, -_NO_BOUND, _NO_BOUND) for side in bounds[:2])
    margin = xp.minimum(0.01 * (upper - lower), 0.01 * xp.maximum(1.0, xp.minimum(xp.abs(lower), xp.abs(upper))))
    return xp.where(lower >= 0, lower + margin, xp.where(upper <= 0, upper - margin, 0.0))
