"""Carry each solve's numbers to the plain problem."""

import math
import operator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from treeilqr.backend.kernels import Array
from treeilqr.border.arguments import namespace
from treeilqr.border.records import Limits, Request, WarmStart, side_by_side
from treeilqr.model.definition import NO_BOUND
from treeilqr.model.statement import Choices, Shown
from treeilqr.rewriting import free, risk
from treeilqr.rewriting.draft import Site, Variable
from treeilqr.rewriting.layout import Layout
from treeilqr.rewriting.moves import deciders
from treeilqr.rewriting.rewritten import Rewritten
from treeilqr.tree import Tree


class Translation:
    """On one tree. `statement` is the plain problem's."""

    def __init__(self, rewritten: Rewritten, tree: Tree) -> None:
        users, draft, nodes = rewritten.statement, rewritten.draft, rewritten.nodes
        self.rewritten, self._draft, self._backend, self._choices = rewritten, draft, rewritten.backend, users.choices
        self.layout = layout = Layout(tree, draft.has_polls, draft.has_endings)
        self.deciders, self.is_stage = layout.real[deciders(tree, users.choices.moves)], layout.is_stage[layout.real]
        self._hidden = [list(variables.values())[1:] for variables in (draft.states, draft.inputs)]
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
        xp, layout, nodes = namespace(self._backend, request), self.layout, self.rewritten.nodes
        site = self.site(xp, request._replace(warm=self._full_guess(xp, request)))
        join, n = partial(side_by_side, xp), layout.tree.n_nodes
        if self._choices.tail < 1 and request.warm.x is None:
            site = site._replace(request=site.request._replace(warm=risk.disturbed_guess(site, self.rewritten.base)))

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

    def spread(self, places: np.ndarray) -> np.ndarray:
        """A table like the user's parameters, in each place of the plain problem's that copies those; and else -1."""
        table = np.full((self.layout.tree.n_nodes, self.rewritten.nodes.n_params), -1)
        for columns, sources in self.copies():
            table[:, columns] = places[sources]
        return table

    def guessed_states(self) -> tuple[range, range]:
        """Those of a cold start that `risk.disturbed_guess` moves, and those that go with the guess's likelihoods."""
        states, every = self._draft.states, range(self.rewritten.nodes.own_nx)
        odds = every[self._draft.places(states, "odds")] if "odds" in states else range(0)
        return range(self.rewritten.base.own_nx * (self._choices.tail < 1)), odds

    def copies(self) -> list[tuple[slice, np.ndarray]]:
        """The columns that hold the user's parameters, and the user's node from which each row has them."""
        source, columns = self.layout.source, self._draft.columns
        sources = {"params": source, "parent's params": source[np.maximum(self.layout.tree.parents, 0)]}
        return [(self._draft.places(columns, name), nodes) for name, nodes in sources.items() if name in columns]

    def site(self, xp: Any, request: Request, chosen: Array = None) -> Site:
        if self._free_columns is not None:
            chosen = (request.free[0] if chosen is None else chosen)[..., None, self._free_columns]
            request = request._replace(params=xp.where(self._free_columns < 0, request.params, chosen))
        return Site(xp, self.layout, request, partial(self.rewritten.evaluate, xp))

    def _full_guess(self, xp: Any, request: Request) -> WarmStart:
        """A held input starts from its decider's guess."""
        (x, u, *_), nx, ones = request.warm, request.x0.shape[-1], np.ones((self.layout.users.n_nodes, 1))
        x = ones * request.x0[..., None, :] if x is None else x
        u = ones * np.zeros(self.rewritten.base.nu) if u is None else u[..., self.layout.source[self.deciders], :]
        u = xp.where(self.is_stage[:, None], u, 0.0)
        is_root = (self.layout.users.parents < 0)[:, None]
        u = xp.clip(u, request.limits.lower[..., nx:], request.limits.upper[..., nx:])
        return WarmStart(xp.where(is_root, request.x0[..., None, :], x), u)

    def _limits(self, site: Site) -> Limits:
        xp, layout, of, given = site.xp, self.layout, self.rewritten, site.request.limits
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
        xp, of, prices = site.xp, self.rewritten, site.request.limits.prices
        is_soft = (prices > 0) & (prices < math.inf)
        if xp is np and (is_new := is_soft & ~of.is_soft).any():
            raise ValueError(
                f"{of.rows.describe(int(np.argwhere(is_new)[0, -1]))} is soft in this solve only. With risk or "
                "likelihood, make it soft in the Problem too: a solve may then change its limit and its penalty."
            )
        is_kept = (np.arange(of.rows.size) < of.base.n_rows) & (site.request.weight[..., None] > 0)
        return xp.where(is_soft, xp.where(of.is_soft, xp.where(is_kept, math.inf, 0.0), math.nan), prices)
