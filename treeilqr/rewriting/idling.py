"""Make room for idle nodes: the state passes through them, and they cost nothing."""

from collections.abc import Callable

from treeilqr.rewriting.draft import Draft, Node


def allow_idle_nodes(draft: Draft) -> None:
    """With endings, the user's leaves are inner nodes, which have the terminal cost and rows."""
    do, dynamics, inner, leaf = draft.do, draft.dynamics, draft.inner, draft.leaf
    draft.add_flag("is real", lambda layout: layout.is_real, probed=1)
    draft.add_flag("is stage", lambda layout: layout.is_stage, probed=1)

    def moved(node: Node) -> Node:
        is_real = node["is real"] > 0
        return {"x": do.where(is_real, dynamics(draft.only_if(is_real, node))["x"], node["x"])}

    def only(function: Callable[[Node], Node], role: str, node: Node) -> Node:
        values = function(draft.only_if(node[role] > 0, node))
        return {name: do.where(node[role] > 0, value, 0) for name, value in values.items()}

    def of_either(node: Node) -> Node:
        of_stage, of_end = only(inner, "is stage", node), only(leaf, "is end", node)
        return {name: of_stage[name] + of_end[name] for name in of_stage}

    draft.dynamics, draft.inner = moved, lambda node: only(inner, "is stage", node)
    if draft.has_endings:
        draft.add_flag("is end", lambda layout: layout.is_end)
        draft.inner, draft.leaf = of_either, lambda node: {"cost": 0 * node["is end"]}
