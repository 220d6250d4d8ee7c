"""Which node of a plan each node of the next one continues, for each child of the root that may become the root."""

from typing import NamedTuple

import numpy as np

from treeilqr.rewriting.layout import Layout
from treeilqr.tree import Tree, child_lists, leaf_mask, sibling_rank


class Succession(NamedTuple):
    """If the candidate of rank `k` becomes the root, node `i` continues `sources[starts[i] + varies[i] * k]`."""

    priority: np.ndarray
    """Per node: for a candidate, their number less its rank in falling probability; and else 0."""
    starts: np.ndarray
    varies: np.ndarray
    sources: np.ndarray
    alike: np.ndarray
    """Whose input and multipliers it takes. A leaf has no input and other rows, so only a leaf may take a leaf's."""


def succession(tree: Tree) -> Succession:
    """A candidate's subtree serves for as long as it branches as the tree does. Where it does not, a node continues
    its own scenario, which has the same parameters."""
    n, parents, is_leaf, (starts, children) = tree.n_nodes, tree.parents, leaf_mask(tree), child_lists(tree)
    n_children, rank = np.diff(starts), sibling_rank(tree)
    by_odds = np.lexsort((-tree.probabilities[1:], parents[1:])) + 1
    candidates, successor = by_odds[: starts[1]] if n > 1 else np.zeros(1, np.int64), np.arange(n)
    successor[~is_leaf] = by_odds[starts[:-1][~is_leaf]]
    by_stage = _by_stage(tree)

    def sources_after(first: int) -> np.ndarray:
        sources = np.append(first, successor[1:])
        for nodes in by_stage[1:]:
            nodes = nodes[n_children[sources[parents[nodes]]] == n_children[parents[nodes]]]
            sources[nodes] = children[starts[sources[parents[nodes]]] + rank[nodes]]
        return sources

    # Candidates that do not branch as the root does differ only in the root, and there may be thousands.
    kinds = np.where(n_children[candidates] == n_children[0], candidates, -1)
    _, examples, kind = np.unique(kinds, return_index=True, return_inverse=True)
    versions = np.stack([sources_after(first) for first in candidates[examples]], axis=1)
    varies = (versions != versions[:, :1]).any(axis=1) | (np.arange(n) == 0)
    counts = np.where(varies, len(candidates), 1)
    owners, firsts = np.repeat(np.arange(n), counts), np.cumsum(counts) - counts
    sources = versions[owners, kind[np.arange(len(owners)) - firsts[owners]]]
    sources[: len(candidates)] = candidates
    priority = np.zeros(n, np.int64)
    priority[candidates] = np.arange(len(candidates), 0, -1)
    return Succession(
        priority, firsts, varies, sources, np.where(is_leaf[sources] & ~is_leaf[owners], parents[sources], sources)
    )


def with_idle_nodes(table: Succession, layout: Layout) -> Succession:
    """A poll continues what its branching does, and an ending itself."""
    is_ending, place = ~layout.is_real & ~layout.is_poll, layout.place
    varies = table.varies[place] & ~is_ending
    counts = np.where(varies, max(table.priority.max(), 1), 1)
    owners, starts = np.repeat(np.arange(len(place)), counts), np.cumsum(counts) - counts
    entries = table.starts[place[owners]] + np.arange(len(owners)) - starts[owners]
    sources = (np.where(is_ending[owners], owners, layout.real[part[entries]]) for part in table[3:])
    return Succession(layout.is_real * table.priority[place], starts, varies, *sources)


def across(old: Layout, new: Layout, first: int) -> tuple[np.ndarray, np.ndarray]:
    """`sources` and `alike` for a plan on another tree, whose root continues the node `first`.

    Where the old tree branches, a node follows the child of the rank that it took at its own latest branching.
    """
    tree, (starts, children), is_leaf = new.users, child_lists(old.users), leaf_mask(old.users)
    counts, children = np.diff(starts), np.append(children, 0)
    sources = np.full(tree.n_nodes, old.source[first])
    for nodes in _by_stage(tree)[1:]:
        above = sources[tree.parents[nodes]]
        child = children[starts[above] + np.minimum(tree.branch[nodes], counts[above] - 1)]
        sources[nodes] = np.where(is_leaf[above], above, child)
    alike = np.where(is_leaf[sources] & ~leaf_mask(tree), old.above[sources], sources)

    poll, ending = old.poll[sources[new.source]], ~new.is_real & ~new.is_poll & is_leaf[sources[new.source]]
    on_layout = (old.real[part[new.place]] + ending for part in (sources, alike))
    sources, alike = (np.where(new.is_poll & (poll >= 0), poll, part) for part in on_layout)
    return sources, alike


def _by_stage(tree: Tree) -> list[np.ndarray]:
    return np.split(np.argsort(tree.stage, kind="stable"), np.cumsum(np.bincount(tree.stage))[:-1])
