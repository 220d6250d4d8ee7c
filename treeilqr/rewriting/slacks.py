"""Move the penalties of soft rows into the cost, for the rewritings that weigh a node's whole cost.

Each soft row `g <= 0` becomes the hard row `g <= slack`, where the slack is an input with a price.
"""

import math

import numpy as np

from treeilqr.backend.kernels import Array
from treeilqr.ilqr.rows import Rows
from treeilqr.model.definition import KINDS
from treeilqr.model.statement import Statement
from treeilqr.rewriting.draft import Column, Draft, Node, Site, Variable

BOUNDS = "soft bounds"


def soft_rows(statement: Statement, rows: Rows) -> np.ndarray:
    """Those that the problem declares soft at any node."""
    x, u, rates = statement.x_bounds, statement.u_bounds, statement.rate_bounds
    tables = [*(rates[2:] if rates else ()), x.lower_penalty, u.lower_penalty, x.upper_penalty, u.upper_penalty]
    prices = np.concatenate([table.min(axis=0) for table in tables])
    return np.flatnonzero(np.append(rows.penalty[: rows.size - len(prices)], prices) < math.inf)


def price_slacks(draft: Draft, rows: Rows) -> None:
    do, soft, inner, k = draft.do, draft.soft_rows, draft.inner, len(rows.bounded)
    own, of_bounds = soft[soft < rows.n_model].tolist(), soft[soft >= rows.n_model] - rows.n_model

    def prices(site: Site) -> Array:
        """As in `Limits`. A soft row is off where nothing is paid for it."""
        xp, layout, given = site.xp, site.layout, site.request.limits.prices[..., soft]
        given = xp.where((site.request.weight[..., None] > 0) | (given == math.inf), given, 0.0)
        return xp.where(layout.is_real[:, None], given[..., layout.source, :], 0.0)

    def paid(site: Site) -> Array:
        return site.xp.where((given := prices(site)) < math.inf, given, 0.0)

    def bounds(site: Site) -> tuple[Array, Array]:
        given = prices(site)
        return site.xp.where(given > 0, 0.0, -math.inf), site.xp.where(given == math.inf, 0.0, math.inf)

    draft.inputs["a slack"] = Variable(len(soft), bounds=bounds)
    # A steep price would pass for the size of the cost.
    draft.columns["slack prices"] = Column(len(soft), paid, probed=0)
    if of_bounds.size:
        draft.columns["limits"] = Column(
            len(of_bounds), lambda site: site.request.limits.bounds[..., of_bounds][..., site.layout.source, :]
        )
        draft.add_rows(
            BOUNDS, "a soft bound", KINDS["constraints"], len(of_bounds),
            lambda site: site.xp.where(paid(site)[..., len(own) :] > 0, math.inf, 0.0),
        )  # fmt: skip

    def with_slacks(node: Node) -> Node:
        values, z = inner(node), do.concat([node["x"], node["u"]])
        slacks, g = _entries(node["a slack"]), _entries(values["rows"])
        for row, slack in zip(own, slacks, strict=False):
            g[row] = g[row] - slack
        penalty = sum(price * slack for price, slack in zip(_entries(node["slack prices"]), slacks, strict=True))
        values |= {"cost": values["cost"] + penalty} | ({"rows": do.concat(g)} if g else {})
        if of_bounds.size:
            excess = do.concat([_entries(z)[place % k] for place in of_bounds]) - node["limits"]
            values[BOUNDS] = excess * do.constant(np.where(of_bounds < k, -1.0, 1.0)) - do.concat(slacks[len(own) :])
        return values

    draft.inner = with_slacks


def _entries(vector: Array) -> list[Array]:
    return [vector[index : index + 1] for index in range(vector.shape[0])]
