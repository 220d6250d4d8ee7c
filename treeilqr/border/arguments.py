"""Check the arguments of one solve, and give each a row per node."""

import math
from typing import Any

import numpy as np

from treeilqr import checks
from treeilqr.backend import Backend
from treeilqr.backend.kernels import Array
from treeilqr.border.records import Limits, Request, WarmStart, side_by_side
from treeilqr.ilqr.rows import Rows
from treeilqr.model.definition import NO_BOUND, Bounds, split_bounds
from treeilqr.model.nodes import Nodes
from treeilqr.model.statement import Statement
from treeilqr.options import Options
from treeilqr.tree import along_paths, check_probabilities, leaf_mask

_SHARE_FLOOR = 0.01

Batch = tuple[int, ...]


def namespace(backend: Backend, *arrays: Any) -> Any:
    """The host does this work, unless a compiler is tracing the arrays."""
    return backend.xp if backend.is_traced(arrays) else np


class ArgumentReader:
    """Values that a compiler is tracing get only their shapes checked."""

    def __init__(self, problem: Statement, nodes: Nodes, options: Options, backend: Backend) -> None:
        rows = self._rows = problem.once(Rows, lambda: Rows(nodes))
        self._problem, self._nodes, self._backend = problem, nodes, backend
        tree = self._tree = problem.tree
        self._n = tree.n_nodes
        self._is_inner = ~leaf_mask(tree)[:, None]
        self._holds = rows.holds(leaf_mask(tree))
        self._least_share = _SHARE_FLOOR / len(tree.leaves) if options.adaptive else 1.0

        self._share = np.maximum(tree.weight, self._least_share)
        self._params = self._read_params({}, ())
        self._default_limits = self._limits(problem.x_bounds, problem.u_bounds, has_u_prev=True)
        self._first_limits = self._default_limits
        if problem.rate_bounds is not None:
            self._first_limits = self._limits(problem.x_bounds, problem.u_bounds, has_u_prev=False)

    def read(
        self,
        x0: Any,
        batched: bool,
        params: Any = None,
        probabilities: Any = None,
        x_bounds: Any = None,
        u_bounds: Any = None,
        u_prev: Any = None,
        guess: Any = None,
    ) -> Request:
        problem, name = self._problem, "x0s" if batched else "x0"
        x0 = checks.state_vector(name, self._array(name, x0), problem.nx, batched)
        batch = (checks.count("the number of rows of x0s", x0.shape[0]),) if batched else ()

        for missing in problem.unknown_bounds:
            if {"x_bounds": x_bounds, "u_bounds": u_bounds}[missing] is None:
                raise ValueError(f"the Problem gives {missing} node by node, so a solve on another tree needs its own")

        odds, weight, share = self._tree.probabilities, self._tree.weight, self._share
        if probabilities is not None:
            odds = self._read_odds(probabilities, batch)
            weight = along_paths(self._tree, odds, lambda a, b: a * b)
            share = namespace(self._backend, weight).maximum(weight, self._least_share)
        limits = self._first_limits if u_prev is None else self._default_limits
        if x_bounds is not None or u_bounds is not None:
            x_range = self._read_bounds("x_bounds", x_bounds, problem.x_bounds, batch, "nx")
            u_range = self._read_bounds("u_bounds", u_bounds, problem.u_bounds, batch, "nu")
            limits = self._limits(x_range, u_range, has_u_prev=u_prev is not None)
        values = self._params if params is None else self._read_params(params, batch)
        warm = WarmStart() if guess is None else self._read_guess(guess, batch)
        return Request(batch, x0, self._read_previous_input(u_prev, batch), values, weight, share, limits, warm, odds)

    def admissible(self, u: np.ndarray, request: Request) -> np.ndarray:
        """The root input nearest to `u` within the hard rate bounds and, above all, the hard input bounds."""
        nx, limits = self._problem.nx, request.limits
        if self._problem.rate_bounds is not None and np.isfinite(request.u_prev).all():
            u = np.clip(u, *request.u_prev + self.reach(request))
        return np.minimum(np.maximum(u, limits.lower[0, nx:]), limits.upper[0, nx:])

    def reach(self, request: Request) -> np.ndarray:
        """`(2, nu)`: the hard rate bounds of the root."""
        nu, absent = self._problem.nu, np.repeat([-math.inf, math.inf], self._problem.nu)
        if self._problem.rate_bounds is None:
            return absent.reshape(2, nu)
        is_hard = request.limits.prices[0, self._rows.n_model - 2 * nu : self._rows.n_model] == math.inf
        return np.where(is_hard, request.params[0, -2 * nu :], absent).reshape(2, nu)

    def spread(self, name: str, is_param: bool, value: np.ndarray, batch: Batch) -> np.ndarray:
        """A parameter, `x0` or `u_prev` as a solve reads it, in full."""
        problem = self._problem
        if is_param:
            return self._per_node(f"params[{name!r}]", value, batch, problem.params[name].shape, "")
        if name == "x0":
            return checks.state_vector(name, value, problem.nx, bool(batch))
        return self._read_previous_input(value, batch)

    def _array(self, name: str, value: Any) -> Array:
        if self._backend.is_traced(value):
            return self._backend.asarray(value)
        return checks.real_array(name, self._backend.to_numpy(value) if self._backend.owns(value) else value)

    def _per_node(self, name: str, value: Any, batch: Batch, shape: tuple[int, ...], axes: str) -> Array:
        array = self._array(name, value)
        if batch and array.shape == (*batch, *shape) and batch != (1,):
            member = f"({batch[0]}, 1{', ' * bool(shape)}{', '.join(map(str, shape))})"
            if batch != (self._n,):
                raise ValueError(f"{name} has a row per member of the batch, so it needs the shape {member}")
            checks.warn(
                f"{name} is read as a row per node, though the batch has as many members. For a row per member, "
                f"give it the shape {member}. For a row per node, add a first axis of length 1."
            )
        return checks.per_node(name, array, (*batch, self._n), shape, axes, namespace(self._backend, array))

    def _read_params(self, given: Any, batch: Batch) -> Array:
        defaults, given = self._problem.params, checks.named("params", given, "values")
        for name in given.keys() - defaults.keys():
            declared = ", ".join(map(repr, defaults)) or "none"
            raise ValueError(f"params has the unknown name {name!r}. The problem declares {declared}.")
        columns = [np.empty((*batch, self._n, 0))]
        for name, default in defaults.items():
            axes = ", ".join(map(str, default.shape))
            value = self._per_node(f"params[{name!r}]", given.get(name, default), batch, default.shape, axes)
            columns.append(value.reshape((*batch, self._n, default.size)))
        if (rates := self._problem.rate_bounds) is not None:
            columns += [np.broadcast_to(side, (*batch, *side.shape)) for side in rates[:2]]
        return namespace(self._backend, columns).concat(columns, axis=-1)

    def _read_odds(self, probabilities: Any, batch: Batch) -> Array:
        odds = self._array("probabilities", probabilities)
        odds = checks.per_node("probabilities", odds, (*batch, self._n), (), "", namespace(self._backend, odds))
        if isinstance(odds, np.ndarray):
            for member in odds.reshape(-1, self._n):
                check_probabilities(self._tree, member)
        return 1.0 * odds  # a copy, since the solution keeps it

    def _read_bounds(self, name: str, given: Any, default: Bounds, batch: Batch, axis: str) -> Bounds:
        """A side keeps the problem's penalty, unless it comes with its own."""
        if given is None:
            return default
        shape = default.lower.shape[1:]
        parts = zip(split_bounds(name, given, *shape), default, strict=True)
        bounds = Bounds(*(old if new is None else self._per_node(name, new, batch, shape, axis) for new, old in parts))
        if not self._backend.is_traced(bounds):
            checks.ordered_bounds(name, bounds.lower, bounds.upper)
        return bounds

    def _limits(self, x: Bounds, u: Bounds, has_u_prev: bool) -> Limits:
        xp, rows, nz = namespace(self._backend, x, u), self._rows, self._problem.nx + self._problem.nu
        bounds = side_by_side(xp, x.lower, u.lower, x.upper, u.upper)
        penalties = side_by_side(xp, x.lower_penalty, u.lower_penalty, x.upper_penalty, u.upper_penalty)
        is_there = xp.abs(bounds) < NO_BOUND
        is_on = is_there & self._holds[:, rows.n_model :]
        penalties, absent = xp.where(is_on, penalties, 0.0), np.repeat([-math.inf, math.inf], nz)
        hard = xp.where(penalties == math.inf, bounds, absent)

        own = [rows.penalty[: rows.n_model]]
        if (rates := self._problem.rate_bounds) is not None:
            prices = [
                np.where(np.abs(side) < NO_BOUND, price, 0.0) for side, price in zip(rates[:2], rates[2:], strict=True)
            ]
            own = [rows.penalty[: rows.n_model - 2 * self._problem.nu], *prices]
            if not has_u_prev:
                # If no admissible input is in reach of zero, then zero was not the previous input.
                lower, upper = hard[..., self._problem.nx : nz], hard[..., nz + self._problem.nx :]
                is_unknown = ((lower > rates.upper) | (upper < rates.lower)) & (np.arange(self._n) == 0)[:, None]
                own[1:] = [xp.where(is_unknown, 0.0, price) for price in prices]
        prices = xp.where(self._holds, side_by_side(xp, *own, penalties), 0.0)
        return Limits(xp.where(is_there, bounds, 0.0), prices, hard[..., :nz], hard[..., nz:])

    def _read_previous_input(self, u_prev: Any, batch: Batch) -> Array:
        nu = self._problem.nu
        if u_prev is None:
            return np.zeros(nu)
        array = 1.0 * self._array("u_prev", u_prev)
        if array.shape == (*batch, nu, 1):
            array = array[..., 0]
        axes = "(batch, nu)" if batch else "(nu,)"
        return checks.broadcast("u_prev", array, (*batch, nu), axes, namespace(self._backend, array))

    def _read_guess(self, guess: Any, batch: Batch) -> WarmStart:
        is_users, nx, nu = not isinstance(guess, WarmStart), self._problem.nx, self._problem.nu
        if is_users:
            x, u = checks.pair("guess", guess, "(x, u), or a Solution")
            guess = WarmStart(x, self._with_leaves(self._array("guess u", u)))
        x, u = (
            self._per_node("guess x", guess.x, batch, (nx,), "nx"),
            self._per_node("guess u", guess.u, batch, (nu,), "nu"),
        )
        is_checked = is_users and not self._backend.is_traced((x, u))
        if is_checked and not (np.isfinite(x[..., 1:, :]).all() and (np.isfinite(u) | ~self._is_inner).all()):
            raise ValueError("guess must be finite. Leave it out to let the solver make one.")
        sizes = self._rows.size, self._nodes.nx
        fits = guess.multipliers is not None and (guess.multipliers.shape[-1], guess.costates.shape[-1]) == sizes
        # A plan for a problem with other constraints is still a good guess, but its multipliers are not.
        return guess._replace(x=x, u=u) if fits else WarmStart(x, u)

    def _with_leaves(self, u: Array) -> Array:
        """Inputs may come with a row for each node that has one, as other solvers take them."""
        n_inner = self._n - len(self._tree.leaves)
        if self._problem.nu == 1 and u.shape == (n_inner,):
            u = u[:, None]
        if u.ndim < 2 or u.shape[-2] != n_inner:
            return u
        return u[..., np.maximum(np.cumsum(self._is_inner) - 1, 0), :]
