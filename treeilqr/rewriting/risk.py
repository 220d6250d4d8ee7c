"""The conditional value at risk, in the form of Rockafellar and Uryasev: the least `t + E[max(J - t, 0)] / tail`.

A state gathers each scenario's cost `J`, the threshold `t` is chosen once, and `J <= t` is a soft row at each leaf.
"""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from treeilqr.backend.kernels import Array
from treeilqr.border.records import WarmStart
from treeilqr.model.definition import KINDS
from treeilqr.model.nodes import Nodes
from treeilqr.rewriting.draft import SMOOTHING, Column, Draft, Node, Site, Variable
from treeilqr.rewriting.free import choose_once

ROW = "tail"
_MOST_MEAN, _MEAN_PER_SMOOTHING = 0.5, 3e3
"""Outside the tail nothing is at stake, so the objective starts with a share of the expectation, which gives those
scenarios their best plans. It wanes with the solver's smoothing. A small share that stayed would make steps creep."""


@dataclass(frozen=True)
class CVaR:
    """What `cvar` returns."""

    tail: float


def cvar(tail: float) -> CVaR:
    """For `Problem(risk=...)`: minimise the mean cost of the worst `tail` share of the scenarios, by probability.

    Args:
        tail: from 0, which is the worst case, to 1, which is the expectation.
    """
    if isinstance(tail, bool) or not isinstance(tail, numbers.Real):
        raise TypeError(f"tail must be a number from 0 to 1, got {tail!r:.80}")
    if not 0 <= float(tail) <= 1:
        raise ValueError(f"tail is a share of the scenarios, so it must lie in [0, 1], got {tail}")
    return CVaR(float(tail))


def weigh_the_tail(draft: Draft, tail: float) -> None:
    """The nodes keep their costs, and the leaves take `E[J]` away again. So the first step, which has no costates
    yet, still sees the cost's curvature."""
    dynamics, inner, leaf, names = draft.dynamics, draft.inner, draft.leaf, list(draft.columns)
    price = 1 / tail if tail else math.inf

    def of_parent(column: Column) -> Column:
        return column._replace(table=lambda site: column.table(site)[..., np.maximum(site.layout.tree.parents, 0), :])

    def prices(site: Site) -> Array:
        counts = (site.request.weight[..., site.layout.source] > 0) & ~site.layout.is_inner
        return site.xp.where(counts, price, 0.0)[..., None]

    def gathering(node: Node) -> Node:
        cost = inner(node | {name: node[f"parent's {name}"] for name in names})["cost"]
        return dynamics(node) | {"spent": node["spent"] + node["at risk"] * cost}

    def judging(node: Node) -> Node:
        values = leaf(node)
        excess = node["spent"] + values["cost"] - node["threshold"]
        waning = _MEAN_PER_SMOOTHING * node[SMOOTHING]
        excess = excess * node["at risk"] * (1 - _MOST_MEAN * waning / (_MOST_MEAN + waning))
        return values | {"cost": values["cost"] - excess, ROW: excess}

    draft.columns |= {f"parent's {name}": of_parent(draft.columns[name]) for name in names}
    draft.add_flag(SMOOTHING, lambda layout: np.zeros(layout.tree.n_nodes))
    # The scales are those of the expectation, and all that is measured like a cost takes the cost's.
    draft.add_flag("at risk", lambda layout: np.ones(layout.tree.n_nodes), probed=0)
    draft.like_cost |= {"spent", "threshold", "last threshold", "held threshold", ROW}
    draft.states["spent"] = Variable(1)
    draft.add_rows(ROW, "the cost of the worst scenarios", KINDS["terminal_constraints"], 1, prices)
    draft.dynamics, draft.leaf = gathering, judging
    choose_once(draft, "threshold", 1, lambda site: np.array([[0], [-math.inf], [math.inf]]))


def disturbed_guess(site: Site, base: Nodes) -> WarmStart:
    """Each state one step on from `x0`, with its own parameters. The scales then reflect how far scenarios differ,
    which the rows on their costs need more than a plain cost does."""
    xp, request, above = site.xp, site.request, site.layout.above
    z = request.z(xp, above, base)[..., above, :]
    x = site.evaluate(base.dynamics, z, request.params)[..., : base.own_nx]
    return request.warm._replace(x=xp.where(xp.isfinite(x) & (np.arange(len(above)) > 0)[:, None], x, request.warm.x))


def mean_of_tail(xp: Any, costs: Array, odds: Array, tail: float) -> Array:
    """Along the last axis."""
    order = xp.argsort(-costs, axis=-1)
    costs, odds = (xp.take_along_axis(xp.broadcast_to(part, costs.shape), order, axis=-1) for part in (costs, odds))
    if not tail:
        return xp.max(xp.where(odds > 0, costs, -math.inf), axis=-1)
    shares = xp.clip(tail - (xp.cumsum(odds, axis=-1) - odds), 0, odds)
    return xp.sum(xp.where(shares > 0, shares * costs, 0.0), axis=-1) / tail
