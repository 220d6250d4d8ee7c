"""Put the rewritings together, and carry each solve's numbers to the plain problem and back."""

import math
import operator
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from treeilqr.backend import Backend, NumpyBackend, Tape, map_nested
from treeilqr.backend.kernels import Array
from treeilqr.backend.segments import tape_kernel
from treeilqr.border.answer import Answer
from treeilqr.border.arguments import namespace
from treeilqr.border.records import Limits, Request, View, WarmStart, side_by_side
from treeilqr.ilqr.rows import Rows
from treeilqr.lqr.gather import SumInto
from treeilqr.model.calls import TRACING
from treeilqr.model.definition import NO_BOUND
from treeilqr.model.nodes import Nodes
from treeilqr.model.statement import Choices, Shown, Statement
from treeilqr.rewriting import free, likelihood, risk, slacks
from treeilqr.rewriting.draft import Arithmetic, Draft, Site, Variable
from treeilqr.rewriting.idling import allow_idle_nodes
from treeilqr.rewriting.layout import Layout
from treeilqr.rewriting.moves import block_moves, deciders
from treeilqr.status import Status
from treeilqr.tree import Tree, along_paths

_NOTHING_AT_STAKE = 1e-4
"""Of a node's probability."""


class Rewritten:
    """The part that is the same on every tree."""

    def __init__(self, statement: Statement, base: Nodes, backend: Backend) -> None:
        self.statement, self.base, self.rows, self.backend = statement, base, Rows(base), backend
        self.draft = draft = _draft(statement, base, self.rows, backend)
        with TRACING:
            self.nodes: Nodes = statement.once("rewritten", draft.finished)
        self.plain_rows = Rows(self.nodes)
        self._kernel = cache(self._compile)

        # Where each of the user's rows is among the plain problem's; and where it is if it has become a slack's.
        nx, k, n_model = self.nodes.own_nx, len(self.plain_rows.bounded), self.plain_rows.n_model
        of_z = np.r_[: base.own_nx, nx : nx + base.nu]
        self.row_places = np.concatenate([np.arange(base.n_rows), n_model + of_z, n_model + k + of_z])
        self.slack_places = self.row_places.copy()
        moved = draft.soft_rows[draft.soft_rows >= base.n_rows]
        self.slack_places[moved] = base.n_rows + np.arange(len(moved))
        self.is_soft = np.isin(np.arange(self.rows.size), draft.soft_rows)

    def evaluate(self, xp: Any, function: Any, z: Array, params: Array) -> Array:
        lead = np.broadcast_shapes(z.shape[:-1], params.shape[:-1])
        shapes = [(math.prod(lead), part.shape[-1]) for part in (z, params)]
        flat = (xp.broadcast_to(a, lead + a.shape[-1:]).reshape(to) for a, to in zip((z, params), shapes, strict=True))
        if xp is np:
            flat = (np.ascontiguousarray(part, float) for part in flat)
        values = xp.asarray(self._kernel(function, xp is np)(*flat))
        return values.reshape(lead + values.shape[-1:])

    def _compile(self, function: Any, is_on_host: bool) -> Any:
        backend = self.backend
        if not isinstance(function, Tape):
            return backend.differentiate(function).values
        kernel = tape_kernel(NumpyBackend() if is_on_host and backend.xp is not np else backend, function)
        return lambda *arguments: kernel(*arguments)[0]


def _draft(statement: Statement, base: Nodes, rows: Rows, backend: Backend) -> Draft:
    """Each rewriting wraps those before it. Held inputs come last, since every function must read them."""
    draft, choices = Draft(statement, base, Arithmetic.of(base, backend)), statement.choices
    draft.has_polls = choices.has_likelihood
    if choices.tail < 1 or choices.has_likelihood:
        draft.soft_rows = slacks.soft_rows(statement, rows)
        draft.has_endings = bool(rows.at_leaves[draft.soft_rows].any())
    if choices.free:
        free.read_free_parameters(draft)
    if draft.has_polls or draft.has_endings:
        allow_idle_nodes(draft)
    if draft.soft_rows.size:
        slacks.price_slacks(draft, rows)
    if choices.tail < 1:
        risk.weigh_the_tail(draft, choices.tail)
    if choices.has_likelihood:
        likelihood.weigh_by_likelihood(draft)
    if choices.free:
        free.choose_free_parameters(draft)
    if choices.moves or draft.has_polls:
        block_moves(draft, choices.moves)
    return draft


class Translation:
    """On one tree. `statement` is the plain problem's."""

    def __init__(self, rewritten: Rewritten, tree: Tree) -> None:
        users, draft, nodes = rewritten.statement, rewritten.draft, rewritten.nodes
        self._of, self._draft, self._backend, self._choices = rewritten, draft, rewritten.backend, users.choices
        self.layout = layout = Layout(tree, draft.has_polls, draft.has_endings)
        self._deciders, self._is_stage = layout.real[deciders(tree, users.choices.moves)], layout.is_stage[layout.real]
        self._hidden = [list(variables.values())[1:] for variables in (draft.states, draft.inputs)]
        self._by_role = np.argsort(~self._is_stage, kind="stable").argsort()
        self._sums: dict[bool, SumInto] = {}
        self._free_columns = free.free_columns(draft) if users.choices.free else None
        given = (
            np.append(own, [each.scale for each in hidden for _ in range(each.size)])
            for own, hidden in zip(np.split(users.given_scales, [users.nx]), self._hidden, strict=True)
        )
        shapes = {name: each.guess.shape for name, each in users.choices.free.items()}
        shown = Shown(tree, rewritten.rows, layout.place, rewritten.row_places, shapes)
        self.statement = replace(
            users, tree=layout.tree, nx=nodes.own_nx, nu=nodes.nu, source=nodes, rate_bounds=None, choices=Choices(),
            given_scales=np.concatenate(list(given)), shown=shown, n_measured=users.n_measured or users.nx,
            made=users.once("made of the rewritten", dict),
        )  # fmt: skip
        self._last: Any = (None,) * 3, None

    def lift(self, request: Request, kept: WarmStart | None = None) -> Request:
        """`kept` is a warm start of the plain problem's own, in place of the request's guess."""
        xp, layout, nodes = namespace(self._backend, request), self.layout, self._of.nodes
        site = self._site(xp, request._replace(warm=self._full_guess(xp, request)))
        join, n = partial(side_by_side, xp), layout.tree.n_nodes
        if self._choices.tail < 1 and request.warm.x is None:
            site = site._replace(request=site.request._replace(warm=risk.disturbed_guess(site, self._of.base)))

        def guessed(own: Array, hidden: list[Variable]) -> Array:
            tables = (each.guess(site) if each.guess else np.zeros((n, each.size)) for each in hidden)
            return join(own[..., layout.place, :], *tables)

        limits, tables, weight, share = self._settings(site)
        return Request(
            request.batch,
            join(request.x0, np.zeros(nodes.own_nx - request.x0.shape[-1])),
            join(request.u_prev, np.zeros(nodes.nu - request.u_prev.shape[-1])),
            join(*(tables[name] if name in tables else each.table(site) for name, each in self._draft.columns.items())),
            weight,
            share,
            limits,
            kept or WarmStart(*map(guessed, site.request.warm[:2], self._hidden)),
            request.odds,
        )

    def _settings(self, site: Site) -> tuple[Limits, dict[str, Array], Array, Array]:
        """What depends only on the arguments that seldom change."""
        request, (last, settings), place = site.request, self._last, self.layout.place
        given = request.limits, request.odds, request.free
        if not all(map(operator.is_, given, last)):
            tables = {name: each.table(site) for name, each in self._draft.columns.items() if "params" not in name}
            settings = self._limits(site), tables, request.weight[..., place], request.share[..., place]
            self._last = (given, settings) if site.xp is np else self._last
        return settings

    def with_view(self, request: Request, answer: Answer) -> Answer:
        """`request` is the user's."""
        backend, layout, of = self._backend, self.layout, self._of
        xp, (nx, nu), real = namespace(backend, answer.result), (of.base.own_nx, of.base.nu), layout.real
        result = answer.result if xp is not np or backend.xp is np else map_nested(answer.on_host, answer.result)
        x, u = result.x[..., real, :nx], xp.where(self._is_stage[:, None], result.u[..., self._deciders, :nu], 0.0)
        multipliers, chosen = result.multipliers[..., real, :], result.u[..., 0, :0]
        of_slacks = (
            multipliers[..., of.slack_places] * is_moved if (is_moved := of.slack_places != of.row_places).any() else 0
        )
        multipliers = multipliers[..., of.row_places] + of_slacks
        if self._choices.free:
            chosen = result.u[..., 0, self._draft.places(self._draft.inputs, free.NAME)]
        figures = result.node_costs[..., real], result.cost, xp.broadcast_to(request.odds, x.shape[:-1])
        if self._choices.tail < 1 or self._choices.has_likelihood:
            figures = self._judged(self._site(xp, request._replace(warm=WarmStart(x, u)), chosen))
        gains = xp.where(self._is_stage[:, None, None], result.gains[..., real, :nu, :nx], 0.0)
        view = View(x, u, result.costates[..., real, :nx], multipliers, gains, *figures, chosen)
        view = View._make(backend.asarray(part) if np.ndim(part) or xp is not np else float(part) for part in view)
        answer = answer._replace(outcome=answer.outcome._replace(view=view))
        return self._with_culprit(request, answer) if self._choices.has_likelihood and xp is np else answer

    def lift_slopes(self, xp: Any, x: Array, u: Array, of_free: list[Array]) -> tuple[Array, Array]:
        """Those of a loss in the user's plan, as slopes in the plain one."""
        layout, draft, n = self.layout, self._draft, self.layout.tree.n_nodes
        of_inputs = {name: np.zeros((n, each.size)) for name, each in draft.inputs.items()}
        of_inputs["u"] = xp.where(layout.is_stage[:, None], u[..., layout.source, :], 0.0)
        if of_free:
            of_inputs[free.NAME] = layout.is_root[:, None] * xp.concat(of_free, axis=-1)[..., None, :]
        x = xp.where(layout.is_real[:, None], x[..., layout.source, :], 0.0)
        hidden = np.zeros((n, self._of.nodes.own_nx - x.shape[-1]))
        return side_by_side(xp, x, hidden), side_by_side(xp, *of_inputs.values())

    def is_undecided(self, xp: Any, answer: Answer, x: Array, u: Array) -> Array:
        """Whether slopes of the plain plan touch a part that no scenario of the tail passes, and so nothing fixes."""
        if self._choices.tail == 1:
            return np.False_
        states, result, weight = self._draft.states, answer.result, answer.outcome.given.weight
        if self._choices.has_likelihood:
            weight = weight * xp.exp(result.x[..., self._draft.places(states, "odds").start])
        counts = weight + result.costates[..., self._draft.places(states, "spent").start] > _NOTHING_AT_STAKE * weight
        layout, above = self.layout, np.maximum(self.layout.tree.parents, 0)
        deciding = self._deciders[layout.place]
        is_input, is_state = (xp.any(part != 0, axis=-1) for part in (u[..., : self._of.base.nu], x))
        return xp.any((is_input & ~counts[..., deciding]) | (is_state & ~counts[..., deciding[above]]), axis=-1)

    def spread(self, places: np.ndarray) -> np.ndarray:
        """A table like the user's parameters, in each place of the plain problem's that copies those; and else -1."""
        table = np.full((self.layout.tree.n_nodes, self._of.nodes.n_params), -1)
        for columns, sources in self._copies():
            table[:, columns] = places[sources]
        return table

    def guessed_states(self) -> tuple[range, range]:
        """Those of a cold start that `risk.disturbed_guess` moves, and those that go with the guess's likelihoods."""
        states, every = self._draft.states, range(self._of.nodes.own_nx)
        odds = every[self._draft.places(states, "odds")] if "odds" in states else range(0)
        return range(self._of.base.own_nx * (self._choices.tail < 1)), odds

    def _copies(self) -> list[tuple[slice, np.ndarray]]:
        """The columns that hold the user's parameters, and the user's node from which each row has them."""
        source, columns = self.layout.source, self._draft.columns
        sources = {"params": source, "parent's params": source[np.maximum(self.layout.tree.parents, 0)]}
        return [(self._draft.places(columns, name), nodes) for name, nodes in sources.items() if name in columns]

    def pull_back(self, xp: Any, slopes: Array) -> Array:
        """From the slopes in the plain problem's parameters to those in the user's."""
        layout, copies, backend = self.layout, self._copies(), NumpyBackend() if xp is np else self._backend
        rows = xp.concat([slopes[..., columns] for columns, _ in copies], axis=-2)
        if (xp is np) not in self._sums:
            self._sums[xp is np] = SumInto(backend, np.concatenate([nodes for _, nodes in copies]), len(layout.real))
        return xp.moveaxis(self._sums[xp is np](xp.moveaxis(rows, -2, 0)), 0, -2)

    def _site(self, xp: Any, request: Request, chosen: Array = None) -> Site:
        if self._free_columns is not None:
            chosen = (request.free[0] if chosen is None else chosen)[..., None, self._free_columns]
            request = request._replace(params=xp.where(self._free_columns < 0, request.params, chosen))
        return Site(xp, self.layout, request, partial(self._of.evaluate, xp))

    def _full_guess(self, xp: Any, request: Request) -> WarmStart:
        """A held input starts from its decider's guess."""
        (x, u, *_), nx, ones = request.warm, request.x0.shape[-1], np.ones((self.layout.users.n_nodes, 1))
        x = ones * request.x0[..., None, :] if x is None else x
        u = ones * np.zeros(self._of.base.nu) if u is None else u[..., self.layout.source[self._deciders], :]
        u = xp.where(self._is_stage[:, None], u, 0.0)
        is_root = (self.layout.users.parents < 0)[:, None]
        u = xp.clip(u, request.limits.lower[..., nx:], request.limits.upper[..., nx:])
        return WarmStart(xp.where(is_root, request.x0[..., None, :], x), u)

    def _limits(self, site: Site) -> Limits:
        xp, layout, of, given = site.xp, self.layout, self._of, site.request.limits
        join, nx, k, n = partial(side_by_side, xp), of.base.own_nx, len(of.rows.bounded), layout.tree.n_nodes
        prices = given.prices
        if self._choices.tail < 1 or self._choices.has_likelihood:
            prices = self._with_slacks(site)
        prices = xp.where(layout.is_real[:, None], prices[..., layout.source, :], 0.0)
        bounds, own = given.bounds[..., layout.source, :], of.base.n_rows
        none = np.zeros((n, of.nodes.own_nx - nx))
        tables = [each.bounds(site) for each in self._hidden[1] if each.bounds]
        sides: list[Array] = []
        of_rows = [prices[..., :own], *(extra.prices(site) for extra in self._draft.extras.values())]
        for side, first in enumerate((0, k)):
            hidden = join(np.zeros((n, 0)), *(table[side] for table in tables))
            is_there = xp.abs(hidden) < NO_BOUND
            for parts, table, rest in (
                (sides, bounds[..., first : first + k], xp.where(is_there, hidden, 0.0)),
                (of_rows, prices[..., own + first : own + first + k], xp.where(is_there, math.inf, 0.0)),
            ):
                parts += [table[..., :nx], none, table[..., nx:], rest]
        bounds, prices = join(*sides), join(*of_rows)
        k = bounds.shape[-1] // 2
        hard = xp.where(prices[..., -2 * k :] == math.inf, bounds, np.repeat([-math.inf, math.inf], k))
        return Limits(bounds, prices, hard[..., :k], hard[..., k:])

    def _with_slacks(self, site: Site) -> Array:
        """The prices of the user's rows: a soft one of the model's is hard now, and a soft bound is another row."""
        xp, of, prices = site.xp, self._of, site.request.limits.prices
        is_soft = (prices > 0) & (prices < math.inf)
        if xp is np and (is_new := is_soft & ~of.is_soft).any():
            raise ValueError(
                f"{of.rows.describe(int(np.argwhere(is_new)[0, -1]))} is soft in this solve only. With risk or "
                "likelihood, make it soft in the Problem too: a solve may then change its limit and its penalty."
            )
        is_kept = (np.arange(of.rows.size) < of.base.n_rows) & (site.request.weight[..., None] > 0)
        return xp.where(is_soft, xp.where(of.is_soft, xp.where(is_kept, math.inf, 0.0), math.nan), prices)

    def _judged(self, site: Site) -> tuple[Array, Array, Array]:
        """The nodes' costs, the objective and the odds, from the user's own functions at the site's plan."""
        xp, request, tree, base = site.xp, site.request, self.layout.users, self._of.base
        z, (bounds, prices, *_), stages = request.z(xp, self.layout.above, base), request.limits, self._is_stage
        parts = (base.inner, np.flatnonzero(stages)), (base.leaf, tree.leaves)
        values = [site.evaluate(f, z[..., nodes, :], request.params[..., nodes, :]) for f, nodes in parts if nodes.size]
        values = xp.concat(values, axis=-2)[..., self._by_role, :]
        costs = values[..., 0]
        if (soft := self._draft.soft_rows).size:
            bounded, k = z[..., self._of.rows.bounded], len(self._of.rows.bounded)
            rows = side_by_side(xp, values[..., 1:], bounds[..., :k] - bounded, bounded - bounds[..., k:])[..., soft]
            prices = prices[..., soft]
            costs = costs + xp.sum(xp.where((prices > 0) & (prices < math.inf) & (rows > 0), prices * rows, 0), axis=-1)
        odds, weight = request.odds, request.weight
        if self._choices.has_likelihood:
            odds = likelihood.probabilities(site, likelihood.likelihoods(site, base.likelihood, z, request.params))
            weight = along_paths(tree, odds, lambda a, b: a * b)
        cost = xp.sum(weight * costs, axis=-1)
        if self._choices.tail < 1:
            totals = costs[..., :1] + along_paths(tree, costs * (tree.parents >= 0), lambda a, b: a + b)
            cost = risk.mean_of_tail(xp, totals[..., tree.leaves], weight[..., tree.leaves], self._choices.tail)
        return costs, cost, xp.broadcast_to(odds, costs.shape)

    def _with_culprit(self, request: Request, answer: Answer) -> Answer:
        """The logarithm of a likelihood that is not positive passes for dynamics that are not finite."""
        is_lost = np.atleast_1d(answer.on_host(answer.result.code) == Status.NOT_FINITE)
        if not is_lost.any():
            return answer
        scales, nodes, base = answer.on_host(answer.outcome.scales), self._of.nodes, self._of.base
        z = (answer.on_host(answer.result.suspect) * scales[..., None, : nodes.nx + nodes.nu])[..., self.layout.real, :]
        plan = WarmStart(z[..., : base.own_nx], z[..., nodes.nx : nodes.nx + base.nu])
        site = self._site(np, request._replace(warm=plan), answer.on_host(answer.outcome.view.free))
        at = site.request.z(np, self.layout.above, base)
        values = np.atleast_2d(likelihood.likelihoods(site, base.likelihood, at, site.request.params))
        culprits = list(answer.culprits)
        for member in np.flatnonzero(is_lost & (values <= 0).any(axis=1)):
            node = np.argmax(values[member] <= 0)
            culprits[member] = likelihood.complaint(f"is {values[member, node]:.3g} at node {node}")
        return answer._replace(culprits=culprits)
