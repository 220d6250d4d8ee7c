"""Move blocking, and every other input that a node takes over from its parent."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from treeilqr import checks
from treeilqr.model.definition import KINDS
from treeilqr.rewriting.draft import Draft, Node, Site
from treeilqr.rewriting.layout import Layout
from treeilqr.tree import Tree, along_paths


def checked_moves(moves: Any, tree: Tree) -> tuple[int, ...]:
    if not isinstance(moves, Iterable) or isinstance(moves, str):
        raise TypeError(f"moves must list the stages at which the input may change, such as [0, 1, 4], got {moves!r}")
    stages, last = [checks.count("a stage in moves", stage, minimum=0) for stage in moves], tree.stage.max() - 1
    if stages != sorted(set(stages)):
        raise ValueError(f"moves must list its stages in increasing order, each once, got {stages}")
    if stages[:1] != [0]:
        raise ValueError(f"moves must begin with stage 0, where the first input is chosen, got {stages}")
    if stages[-1] > last:
        raise ValueError(f"moves has stage {stages[-1]}, but the last input is at stage horizon - 1 = {last}")
    return tuple(stages)


def deciders(tree: Tree, moves: tuple[int, ...] | None) -> np.ndarray:
    """For each node, the one that chooses its input."""
    nodes = np.arange(tree.n_nodes)
    return nodes if moves is None else along_paths(tree, nodes * np.isin(tree.stage, moves), np.maximum)


def block_moves(draft: Draft, moves: tuple[int, ...] | None) -> None:
    """A poll holds the input too, for the children that come after it."""

    def is_held(layout: Layout) -> np.ndarray:
        if moves is None:
            return layout.is_poll
        return layout.is_poll | (layout.is_stage & ~np.isin(layout.users.stage, moves)[layout.source])

    hold(draft, "u", is_held, "moves")


def hold(draft: Draft, name: str, is_held: Callable[[Layout], np.ndarray], label: str) -> None:
    """Where an input is held, the model reads the carried one. An equality makes the node's own follow it, so that
    its bounds still count, and a shifted plan has the right value at every node."""
    do, last, switch, size = draft.do, f"last {name}", f"holds {name}", draft.inputs[name].size

    def prices(site: Site) -> np.ndarray:
        return np.where(is_held(site.layout) & site.layout.is_inner, math.inf, 0.0)[:, None].repeat(size, axis=1)

    draft.carried.add(name)
    draft.add_flag(switch, is_held, probed=0)
    draft.add_rows(f"held {name}", label, KINDS["equalities"], size, prices)
    dynamics, inner, leaf = draft.dynamics, draft.inner, draft.leaf

    def seen(node: Node, holds: Any) -> Node:
        return node | {name: do.where(holds > 0, node[last], node[name])}

    # An edge has its child's parameters, so it needs a copy of the parent's switch.
    draft.add_flag(f"{switch} above", lambda layout: is_held(layout)[np.maximum(layout.tree.parents, 0)], probed=0)
    draft.dynamics = lambda node: dynamics(at := seen(node, node[f"{switch} above"])) | {last: at[name]}
    draft.inner = lambda node: inner(seen(node, node[switch])) | {f"held {name}": node[name] - node[last]}
    draft.leaf = lambda node: leaf(node | {name: node[last]})
