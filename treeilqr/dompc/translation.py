"""do-mpc's problem as one of ours. docs/do-mpc.md says what each part means.

All of do-mpc's terms belong to edges. Costs and `nl_cons` stand at the parent here, once for each combination of
parameters if they depend on those. Bounded values within an interval become further states of the child.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from treeilqr.backend import Tape
from treeilqr.dompc.feed import Feed
from treeilqr.dompc.reading import Source
from treeilqr.model import tracing
from treeilqr.model.calls import TRACING, column, depends_on, part
from treeilqr.model.casadi_calls import with_plain_solves
from treeilqr.model.collocation import collocated, consistent
from treeilqr.model.definition import NO_BOUND, soft
from treeilqr.problem import Problem, statement_of
from treeilqr.tree import Tree

_LABEL = "do-mpc's collocation or algebraic equations"


class _Values(NamedTuple):
    """A node's parameters."""

    tvp: Any
    tvp_before: Any
    p: Any
    children: Any
    """`p` on each edge out of the node, if a term needs that."""
    z_guess: Any
    n_following: Any
    """The nodes of the next stage."""
    branches: Any
    is_later: Any


class _Interval(NamedTuple):
    """Lists in do-mpc's order."""

    x: list[Any]
    z: list[Any]
    end: Any


def _call(function: Any, *arguments: Any) -> Any:
    return ca.densify(ca.SX(with_plain_solves(ca.Function.call)(function, list(map(ca.SX, arguments)))[0]))


class Translation:
    def __init__(self, source: Source) -> None:
        self.source, settings, widths = source, source.settings, source.widths
        self.nx, self.nu, self.nz, _, _ = source.sizes
        branching = dict.fromkeys(range(min(settings.n_robust, settings.n_horizon)), source.n_combinations)
        self.tree = Tree.scenarios(settings.n_horizon, branching)
        self._n_checks = source.n_points if settings.nl_cons_check_colloc_points else 1
        self._cost_copies, self._row_copies = (
            source.n_combinations if widths[-1] > 1 and any(map(self._reads_p, functions)) else 1
            for functions in ([source.lterm, *filter(None, [source.rterm])], [source.nl_cons])
        )
        # A slack that serves several rows must be a variable.
        is_shared = self._row_copies * self._n_checks > 1 or settings.nl_cons_single_slack
        self.n_slacks = len(source.slack_prices) * bool(is_shared)
        self._holds_slacks = bool(self.n_slacks and settings.nl_cons_single_slack)
        self._n_before = (self.nu + self.n_slacks) * bool(source.rterm or self._holds_slacks)
        self._lay_out_values()
        self._watch_bounds()

    def problem(self) -> Problem:
        source, settings = self.source, self.source.settings
        weights = ca.DM(np.pad(source.rterm_factors / source.u_scaling**2, (0, self.n_slacks)))
        has_factors = source.rterm is None and source.rterm_factors.any()
        lower, upper = source.u_bounds
        problem = Problem(
            self.tree,
            len(self._from_start),
            self.nu + self.n_slacks,
            dynamics=self._exact(self._dynamics),
            stage_cost=self._exact(self._stage_cost),
            terminal_cost=self._exact(lambda x, v: _call(source.mterm, x[: self.nx], v.tvp, v.p)),
            rate_cost=self._exact(lambda du, v: ca.dot(weights, du**2)) if has_factors else None,
            constraints=self._constraints() if self._n_checks else None,
            equalities={"nl_cons_single_slack": self._exact(self._slack_change)} if self._holds_slacks else None,
            x_bounds=self._state_bounds(settings.n_horizon),
            u_bounds=(
                np.append(lower, [0] * self.n_slacks)[None],
                np.append(upper, source.slack_limits[: self.n_slacks])[None],
            ),
            params={"values": np.zeros((1, self._places.shape[1]))},
        )
        statement = statement_of(problem)
        statement.n_measured, statement.learns_habits = self.nx, True
        return problem

    def feed(self) -> Feed:
        """At the root, the states that follow `x` have no use, and get values of the right size."""
        x, _, _, u, z, constants = self._split_places()
        of_start = np.concatenate([x, u, np.full(self.n_slacks, constants[-1]), z])[self._from_start]
        return Feed(self._sizes, self._constants, of_start, self._places, self.nu + self.n_slacks)

    def records(self) -> Tape:
        """From the parent's `x` and `u` and the child's parameters, to the interval's `x` and `z`, and `aux`."""

        def record(x: Any, u: Any, v: _Values, inside: _Interval) -> Any:
            return column([*inside.x, *inside.z, _call(self.source.aux, x, u, inside.z[-1], v.tvp_before, v.p)])

        return self._of_interval(record)

    def first_z(self) -> Tape:
        """From the same, to `z` at the interval's start."""
        return self._of_interval(lambda x, u, v, inside: inside.z[0])

    def _of_interval(self, pick: Callable[[Any, Any, _Values, _Interval], Any]) -> Tape:
        def build(x: Any, u: Any, v: _Values) -> Any:
            x, u = x[: self.nx], u[: self.nu]
            return pick(x, u, v, self._interval(x, u, v.tvp_before, v.p, v))

        sizes = len(self._from_start), self.nu + self.n_slacks, self._places.shape[1]
        *samples, params = (np.empty((0, size)) for size in sizes)
        with TRACING:
            return tracing.trace("aux", self._exact(build), samples, params, {"values": self._places.shape[1:]})

    def _reads_p(self, function: Any) -> bool:
        def reads(function: Any, place: int) -> bool:
            arguments = [ca.SX.sym("a", function.size1_in(index)) for index in range(function.n_in())]
            return depends_on(_call(function, *arguments), arguments[place])

        z = 2 + (function is self.source.rterm)
        is_indirect = reads(function, z) or (function is self.source.nl_cons and self._n_checks > 1)
        return reads(function, z + 2) or (is_indirect and reads(self.source.system, 4))

    def _lay_out_values(self) -> None:
        """Where the nodes' parameters are in a feed."""
        source, tree, (_, _, nz, n_tvp, n_p) = self.source, self.tree, self.source.sizes
        stage, n, widths = tree.stage, tree.n_nodes, source.widths
        following = widths[np.minimum(stage + 1, len(widths) - 1)]
        branches = following > widths[stage]
        self._constants = np.append(np.column_stack([following, branches, stage > 0]), 0.0)
        self._sizes = self.nx, len(widths) * n_tvp, source.n_combinations * n_p, self.nu, nz
        _, of_tvp, of_p, _, z, constants = self._split_places()
        tvp, p = of_tvp.reshape(len(widths), n_tvp), of_p.reshape(source.n_combinations, n_p)
        n_copies = max(self._cost_copies, self._row_copies)
        children = np.where(branches[:, None], np.arange(n_copies), tree.branch[:, None])
        own = tvp[stage], tvp[stage - 1], p[tree.branch], p[children].reshape(n, n_copies * n_p), np.tile(z, (n, 1))
        parts = [*own, *np.split(constants[:-1].reshape(n, 3), 3, axis=1)]
        self._places, self._ends = np.hstack(parts), np.cumsum([0, *(each.shape[1] for each in parts)]).tolist()

    def _split_places(self) -> list[np.ndarray]:
        return np.split(np.arange(sum(self._sizes) + len(self._constants)), np.cumsum(self._sizes))

    def _exact(self, build: Callable[..., Any]) -> Any:
        def function(*columns: Any) -> Any:
            *vectors, flat = columns
            return build(*vectors, _Values._make(ca.vertsplit(flat, self._ends)))

        return tracing.OnColumns(function)

    def _interval(self, x: Any, u: Any, tvp: Any, p: Any, values: _Values) -> _Interval:
        source, settings, nx = self.source, self.source.settings, self.nx

        def system(state: Any) -> Any:
            return _call(source.system, state[:nx], u, part(state, slice(nx, None)), tvp, p)

        state = consistent(system, x, values.z_guess, _LABEL)
        if source.is_discrete:
            return _Interval([], [part(state, slice(nx, None))], system(state)[:nx])
        nodes = ca.collocation_points(settings.collocation_deg, settings.collocation_type)
        states: list[Any] = []
        at_end = np.linalg.inv(np.vander([0, *nodes], increasing=True)).sum(axis=0)
        for _ in range(settings.collocation_ni):
            element = [state, *collocated(system, state, nx, settings.t_step / settings.collocation_ni, nodes, _LABEL)]
            states, state = states + element, element[-1]
            if settings.collocation_type != "radau":
                state = consistent(system, ca.horzcat(*element)[:nx, :] @ at_end, part(state, slice(nx, None)), _LABEL)
        return _Interval(
            [each[:nx] for each in (*states[1:], state)], [part(each, slice(nx, None)) for each in states], state[:nx]
        )

    def _watch_bounds(self) -> None:
        """The places, among all of an interval's `x` and then its `z`, of the distinct values that have bounds."""
        source, settings, nx, nz = self.source, self.source.settings, self.nx, self.nz
        n_points, is_checked = source.n_points, settings.cons_check_colloc_points
        # With Radau's nodes an element ends on its last point, which do-mpc keeps twice.
        is_repeat = (np.arange(1, n_points + 1) % (settings.collocation_deg + 1) == 0) & (
            settings.collocation_type == "radau"
        )
        x_points = ~is_repeat & (np.arange(n_points) < n_points - 1 - (settings.collocation_type == "radau"))
        z_points = np.append(True, ~is_repeat[:-1] & is_checked)
        masks = [
            np.outer(points, (np.abs(bounds) < NO_BOUND).any(axis=0)).ravel()
            for points, bounds in ((x_points & is_checked, source.x_bounds), (z_points, source.z_bounds))
        ]
        self._watched = np.flatnonzero(np.concatenate(masks)).tolist()
        self._x_watched, self._z_watched = np.flatnonzero(masks[0]) % nx, np.flatnonzero(masks[1]) % max(nz, 1)
        z_first = nx + self.nu + self.n_slacks
        self._from_start = np.concatenate([np.arange(nx + self._n_before), self._x_watched, z_first + self._z_watched])

    def _state_bounds(self, horizon: int) -> tuple[np.ndarray, ...]:
        source, sides = self.source, []
        for side, none in enumerate((-np.inf, np.inf)):
            x, z, before = source.x_bounds[side], source.z_bounds[side][self._z_watched], np.full(self._n_before, none)
            last = np.concatenate([source.terminal_bounds[side], before, np.full(len(self._x_watched), none), z])
            sides.append(
                np.where(self.tree.stage[:, None] < horizon, np.hstack([x, before, x[self._x_watched], z]), last)
            )
        return tuple(sides)

    def _dynamics(self, x: Any, u: Any, values: _Values) -> Any:
        inside = self._interval(x[: self.nx], u[: self.nu], values.tvp_before, values.p, values)
        watched = column([*inside.x, *inside.z]).elements()
        return column([inside.end, part(u, slice(self._n_before)), *(watched[place] for place in self._watched)])

    def _edges(self, x: Any, u: Any, values: _Values, count: int) -> list[tuple[Any, _Interval]]:
        """What nothing reads of an interval drops out of the tape."""
        n_p, combinations = self.source.sizes[4], values.children.elements()
        each = [column(combinations[copy * n_p :][:n_p]) for copy in range(count)]
        return [(p, self._interval(x[: self.nx], u[: self.nu], values.tvp, p, values)) for p in each]

    def _stage_cost(self, x: Any, u: Any, values: _Values) -> Any:
        source, own, total = self.source, (x[: self.nx], u[: self.nu]), 0
        for p, inside in self._edges(x, u, values, self._cost_copies):
            total += _call(source.lterm, *own, inside.z[-1], values.tvp, p)
            if source.rterm:
                before = x[self.nx : self.nx + self.nu] / ca.DM(source.u_scaling)
                total += _call(source.rterm, *own, before, inside.z[-1], values.tvp, p)
        slacks = sum(
            price * slack for price, slack in zip(source.slack_prices.tolist(), u.elements()[self.nu :], strict=False)
        )
        return total / self._cost_copies + values.n_following * slacks

    def _slack_change(self, x: Any, u: Any, values: _Values) -> Any:
        return values.is_later * (u[self.nu :] - x[self.nx + self.nu : self.nx + self._n_before])

    def _constraints(self) -> dict[str, Any]:
        source, most = self.source, int(self.source.widths[-1])
        constraints: dict[str, Any] = {}

        def rows(chosen: np.ndarray, limits: np.ndarray, is_soft: bool = False) -> Callable[..., Any]:
            def build(x: Any, u: Any, values: _Values) -> Any:
                slacks, found = u[self.nu :] if self.n_slacks else ca.SX.zeros(len(source.slack_prices)), []
                for copy, (p, inside) in enumerate(self._edges(x, u, values, self._row_copies)):
                    points = inside.x if source.settings.nl_cons_check_colloc_points else [x[: self.nx]]
                    for at, z in zip(points, inside.z, strict=False):
                        excess = (
                            _call(source.nl_cons, at, u[: self.nu], z, values.tvp, p, slacks)[chosen.tolist()] - limits
                        )
                        found.append(ca.if_else(values.branches, excess, -1) if copy else excess)
                # do-mpc charges a slack on every edge, and not by its odds.
                return column(found) * (values.n_following / most if is_soft else 1)

            return self._exact(build)

        for name, places in source.nl_cons_rows.items():
            chosen = np.array(places)[source.nl_cons_limits[places] < NO_BOUND]
            limits, slacks = source.nl_cons_limits[chosen], source.slack_of_row[chosen]
            if chosen.size and (self.n_slacks or slacks[0] < 0):
                constraints[f"nl_cons {name}"] = rows(chosen, limits)
            elif chosen.size:
                prices, room = source.slack_prices[slacks], source.slack_limits[slacks]
                if (is_priced := prices > 0).any():
                    priced = rows(chosen[is_priced], limits[is_priced], is_soft=True)
                    constraints[f"nl_cons {name}"] = soft(priced, most * prices[is_priced])
                if (is_capped := room < NO_BOUND).any():
                    constraints[f"maximum_violation of {name}"] = rows(chosen[is_capped], (limits + room)[is_capped])
        return constraints
