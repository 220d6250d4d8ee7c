"""From the plain problem's answer back to the user's shapes."""

import math

import numpy as np

from treeilqr.backend import map_nested
from treeilqr.backend.kernels import Array
from treeilqr.border.answer import Answer
from treeilqr.border.arguments import namespace
from treeilqr.border.records import Request, View, WarmStart, side_by_side
from treeilqr.rewriting import free, likelihood, risk
from treeilqr.rewriting.draft import Site
from treeilqr.rewriting.translation import Translation
from treeilqr.status import Status
from treeilqr.tree import along_paths, path_sums


class Viewer:
    def __init__(self, translation: Translation) -> None:
        self._translation, self._of, self.layout = translation, translation.rewritten, translation.layout
        self._draft, self._backend, self._choices = self._of.draft, self._of.backend, self._of.statement.choices
        self._by_role = np.argsort(~translation.is_stage, kind="stable").argsort()

    def with_view(self, request: Request, answer: Answer) -> Answer:
        """`request` is the user's."""
        backend, layout, of = self._backend, self.layout, self._of
        xp, (nx, nu), real = namespace(backend, answer.result), (of.base.own_nx, of.base.nu), layout.real
        result = answer.result if xp is not np or backend.xp is np else map_nested(answer.on_host, answer.result)
        x, u = (
            result.x[..., real, :nx],
            xp.where(self._translation.is_stage[:, None], result.u[..., self._translation.deciders, :nu], 0.0),
        )
        multipliers, chosen = result.multipliers[..., real, :], result.u[..., 0, :0]
        of_slacks = (
            multipliers[..., of.slack_places] * is_moved if (is_moved := of.slack_places != of.row_places).any() else 0
        )
        multipliers = multipliers[..., of.row_places] + of_slacks
        if self._choices.free:
            chosen = result.u[..., 0, self._draft.places(self._draft.inputs, free.NAME)]
        figures = result.node_costs[..., real], result.cost, xp.broadcast_to(request.odds, x.shape[:-1])
        if self._choices.tail < 1 or self._choices.has_likelihood:
            figures = self._judged(self._translation.site(xp, request._replace(warm=WarmStart(x, u)), chosen))
        gains = xp.where(self._translation.is_stage[:, None, None], result.gains[..., real, :nu, :nx], 0.0)
        view = View(x, u, result.costates[..., real, :nx], multipliers, gains, *figures, chosen)
        view = View._make(backend.asarray(part) if np.ndim(part) or xp is not np else float(part) for part in view)
        answer = answer._replace(outcome=answer.outcome._replace(view=view))
        return self._with_culprit(request, answer) if self._choices.has_likelihood and xp is np else answer

    def _judged(self, site: Site) -> tuple[Array, Array, Array]:
        """The nodes' costs, the objective and the odds, from the user's own functions at the site's plan."""
        xp, request, tree, base = site.xp, site.request, self.layout.users, self._of.base
        z, (bounds, prices, *_), stages = (
            request.z(xp, self.layout.above, base),
            request.limits,
            self._translation.is_stage,
        )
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
            cost = risk.mean_of_tail(xp, path_sums(xp, tree, costs), weight[..., tree.leaves], self._choices.tail)
        return costs, cost, xp.broadcast_to(odds, costs.shape)

    def _with_culprit(self, request: Request, answer: Answer) -> Answer:
        """The logarithm of a likelihood that is not positive passes for dynamics that are not finite."""
        is_lost = np.atleast_1d(answer.on_host(answer.result.code) == Status.NOT_FINITE)
        if not is_lost.any():
            return answer
        scales, nodes, base = answer.on_host(answer.outcome.scales), self._of.nodes, self._of.base
        z = (answer.on_host(answer.result.suspect) * scales[..., None, : nodes.nx + nodes.nu])[..., self.layout.real, :]
        plan = WarmStart(z[..., : base.own_nx], z[..., nodes.nx : nodes.nx + base.nu])
        site = self._translation.site(np, request._replace(warm=plan), answer.on_host(answer.outcome.view.free))
        at = site.request.z(np, self.layout.above, base)
        values = np.atleast_2d(likelihood.likelihoods(site, base.likelihood, at, site.request.params))
        culprits = list(answer.culprits)
        for member in np.flatnonzero(is_lost & (values <= 0).any(axis=1)):
            node = np.argmax(values[member] <= 0)
            culprits[member] = likelihood.complaint(f"is {values[member, node]:.3g} at node {node}")
        return answer._replace(culprits=culprits)
