"""Odds that depend on the plan.

A state holds the logarithm of a node's weight over its usual one, and every cost is multiplied by that ratio. An edge
sees only one child, so the siblings' mean likelihood is gathered beforehand, along a chain with a poll for each.
"""

from typing import Any

import numpy as np

from treeilqr.backend import NumpyBackend
from treeilqr.backend.kernels import Array
from treeilqr.backend.segments import tape_kernel
from treeilqr.model.definition import Samples
from treeilqr.rewriting import risk
from treeilqr.rewriting.draft import Column, Draft, Node, Site, Variable
from treeilqr.tree import along_paths

COMPLAINT = "likelihood must be positive"


def complaint(finding: str) -> str:
    return f"{COMPLAINT}, but {finding}. Write it so that it always is, as np.exp(score) is."


def check_likelihood(nodes: Any, samples: Samples) -> None:
    """Of a traced model. One that is positive somewhere may be so wherever the plan goes."""
    if hasattr(nodes, "carried") and nodes.likelihood:
        z = np.hstack([samples.x, samples.u[:, nodes.carried], samples.u])
        params = np.pad(samples.params, ((0, 0), (0, nodes.n_params - samples.params.shape[1])))
        with np.errstate(all="ignore"):
            (values,) = tape_kernel(NumpyBackend(), nodes.likelihood)(z, params)
        if (values <= 0).all() and (values == values[0]).all():
            raise ValueError(complaint(f"is {values.flat[0]:.3g} wherever it was tried"))


def likelihoods(site: Site, function: object, z: Array, params: Array) -> Array:
    """`(..., n)` at the user's nodes, from their own `z`. It is 1 for an only child."""
    layout = site.layout
    if not (children := np.flatnonzero(layout.has_siblings)).size:
        return site.xp.ones(z.shape[:-1])
    values = site.evaluate(function, z[..., layout.above[children], :], params[..., children, :])[..., 0]
    return site.xp.where(layout.has_siblings, values[..., np.cumsum(layout.has_siblings) - 1], 1.0)


def probabilities(site: Site, values: Array) -> Array:
    weighed = site.request.odds * values
    totals = site.layout.among_siblings(weighed)[1]
    return site.xp.where(site.layout.has_siblings, weighed / site.xp.where(totals == 0, 1.0, totals), 1.0)


def weigh_by_likelihood(draft: Draft) -> None:
    do, dynamics, inner, leaf, likelihood = draft.do, draft.dynamics, draft.inner, draft.leaf, draft.likelihood

    def shares(site: Site) -> Array:
        """Of each child, in the mean over itself and its elder siblings."""
        xp, odds, layout = site.xp, site.request.odds, site.layout
        so_far = layout.among_siblings(odds)[0]
        return xp.where(so_far > 0, odds / xp.where(so_far > 0, so_far, 1.0), 1.0)[..., layout.source, None]

    def guess(site: Site) -> Array:
        """The states that go with the user's guess. Any others could be many powers of ten off."""
        xp, layout, request = site.xp, site.layout, site.request
        values = likelihoods(site, draft.base.likelihood, request.z(xp, layout.above, draft.base), request.params)
        (sums, totals), odds = layout.among_siblings(request.odds * values), layout.among_siblings(request.odds)[0]
        means, ratios = (xp.log(part) for part in (sums / odds, xp.where(layout.has_siblings, values / totals, 1.0)))
        ratios = along_paths(layout.users, ratios, lambda a, b: a + b)[..., layout.place]
        states = xp.stack([ratios, xp.where(layout.is_poll, means[..., layout.source], 0.0)], axis=-1)
        return xp.where(xp.isfinite(states), states, 0.0)

    def polling(node: Node) -> Node:
        (ratio, mean), share = (node["odds"][index : index + 1] for index in range(2)), node["share"]
        is_poll, is_weighed = node["is real"] == 0, node["is weighed"] > 0
        own = do.log(do.where(is_weighed, likelihood(draft.only_if(is_weighed, node)), 1))
        ratio = ratio + do.where(is_poll, 0, node["is weighed"] * (own - mean))
        mean = do.where(is_poll, node["is weighed"] * do.log((1 - share) * do.exp(mean) + share * do.exp(own)), 0)
        return dynamics(node) | {"odds": do.concat([ratio, mean])}

    def weighed(values: Node, node: Node) -> Node:
        ratio = do.exp(node["odds"][:1])
        return values | {name: ratio * values[name] for name in ("cost", risk.ROW) if name in values}

    draft.states["odds"] = Variable(2, guess, scale=1)
    draft.columns["share"] = Column(1, shares)
    draft.add_flag("is weighed", lambda at: at.is_poll | (at.is_real & at.has_siblings[at.source]))
    draft.dynamics = polling
    draft.inner, draft.leaf = lambda node: weighed(inner(node), node), lambda node: weighed(leaf(node), node)
