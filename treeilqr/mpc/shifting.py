"""Move a plan one step forward along its tree, to guess the next."""

import numpy as np

from treeilqr.border.records import WarmStart
from treeilqr.tree import Tree, child_lists, leaf_mask, sibling_rank

_MOST_KEPT = 64


class Shifter:
    def __init__(self, tree: Tree) -> None:
        self._tree, self._is_leaf = tree, leaf_mask(tree)
        self._starts, self._children = child_lists(tree)
        self._parents = np.maximum(tree.parents, 0)
        # Siblings in order of falling probability, so that the likeliest wins a tie.
        by_odds = np.lexsort((-tree.probabilities[1:], tree.parents[1:])) + 1
        self.first_nodes = by_odds[: self._starts[1]] if tree.n_nodes > 1 else np.zeros(1, dtype=np.int64)
        self._successor = np.arange(tree.n_nodes)
        self._successor[~self._is_leaf] = by_odds[self._starts[:-1][~self._is_leaf]]
        self._sources: dict[int, np.ndarray] = {}

    def sources(self, first: int) -> np.ndarray:
        """For each node of the next plan, the node of this one that it continues, if `first` is the new root.

        The subtree of `first` serves for as long as it branches as the tree does. Where it does not, a node
        continues its own scenario, which has the same parameters.
        """
        if first not in self._sources:
            if len(self._sources) >= _MOST_KEPT:
                self._sources.clear()
            self._sources[first] = self._plan_sources(first)
        return self._sources[first]

    def shifted(self, plan: WarmStart, first: int) -> WarmStart:
        sources = self.sources(first)
        # A leaf has no input and other constraints, so only a leaf may take those from one.
        alike = np.where(self._is_leaf[sources] & ~self._is_leaf, self._parents[sources], sources)
        return WarmStart(plan.x[sources], plan.u[alike], plan.costates[sources], plan.multipliers[alike], *plan[4:])

    def _plan_sources(self, first: int) -> np.ndarray:
        tree, starts, children = self._tree, self._starts, self._children
        n_children, rank = np.diff(starts), sibling_rank(tree)
        sources = self._successor.copy()
        sources[0] = first
        by_stage = np.split(np.argsort(tree.stage, kind="stable"), np.cumsum(np.bincount(tree.stage))[:-1])
        for nodes in by_stage[1:]:
            nodes = nodes[n_children[sources[tree.parents[nodes]]] == n_children[tree.parents[nodes]]]
            sources[nodes] = children[starts[sources[tree.parents[nodes]]] + rank[nodes]]
        return sources
