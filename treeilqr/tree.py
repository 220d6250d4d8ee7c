"""The scenario tree: which node follows which, and how likely each is."""

from collections.abc import Callable, Mapping, Sized
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from treeilqr import checks, ensembles

MAX_NODES = 10_000_000
_ODDS_TOLERANCE = 1e-6  # wide enough for odds that were rounded to float32


class Tree:
    """Any rooted tree. Node 0 is the root, and every node comes after its parent.

    Args:
        parents: `(n_nodes,)`, with `parents[0] == -1` and `parents[i] < i`.
        probabilities: `(n_nodes,)`, the odds of each node given its parent. By default siblings share
            equally. Zero marks a contingency that must stay feasible and costs nothing.
        max_nodes: larger trees are refused.
    """

    def __init__(
        self, parents: ArrayLike, probabilities: ArrayLike | None = None, *, max_nodes: int = MAX_NODES
    ) -> None:
        if isinstance(parents, Sized) and getattr(parents, "shape", None) != ():
            _check_size(len(parents), max_nodes)
        self.parents = _frozen(_checked_parents(parents))
        self.n_nodes = len(self.parents)
        self._n_children = np.bincount(self.parents[1:], minlength=self.n_nodes)
        if probabilities is None:
            odds = np.concatenate([[1.0], 1 / self._n_children[self.parents[1:]]])
        else:
            odds = checks.real_array("probabilities", probabilities).copy()
            if odds.shape != (self.n_nodes,):
                raise ValueError(f"probabilities must have shape ({self.n_nodes},), got {odds.shape}")
            check_probabilities(self, odds)
        self.probabilities = _frozen(odds)

    @classmethod
    def chain(cls, horizon: int, *, max_nodes: int = MAX_NODES) -> "Tree":
        """One scenario of `horizon` steps, so `horizon + 1` nodes."""
        return cls.scenarios(horizon, {}, max_nodes=max_nodes)

    @classmethod
    def scenarios(cls, horizon: int, branching: Mapping[int, int | ArrayLike], *, max_nodes: int = MAX_NODES) -> "Tree":
        """Scenarios of `horizon` steps, numbered stage by stage.

        `branching` maps a stage to the number of children of its nodes, or to their probabilities.
        """
        horizon = checks.count("horizon", horizon)
        splits = _checked_branching(branching, horizon)
        n_nodes, width = horizon + 1, 1
        for stage, (n_children, _) in splits.items():
            n_nodes += width * (n_children - 1) * (horizon - stage)
            width *= n_children
        _check_size(n_nodes, max_nodes)

        fan_out = np.ones(horizon + 1, dtype=np.int64)
        for stage, (n_children, _) in splits.items():
            fan_out[stage + 1] = n_children
        widths = np.cumprod(fan_out)
        ends = np.cumsum(widths)
        parents = np.repeat(np.arange(ends[-2]), np.repeat(fan_out[1:], widths[:-1]))
        probabilities = np.ones(n_nodes)
        for stage, (n_children, odds) in splits.items():
            tiled = 1 / n_children if odds is None else np.tile(odds, widths[stage])
            probabilities[ends[stage] : ends[stage + 1]] = tiled
        return cls(np.concatenate([[-1], parents]), probabilities, max_nodes=max_nodes)

    @classmethod
    def from_paths(
        cls, paths: ArrayLike, branching: Mapping[int, int], weights: ArrayLike | None = None
    ) -> tuple["Tree", np.ndarray]:
        """A tree for an ensemble of forecasts, and `(n_nodes, ...)` values: the mean of each node's members.

        Args:
            paths: `(members, horizon + 1, ...)`.
            branching: stage -> the number of clusters into which its nodes' members fall, by their futures. A node
                with fewer distinct members gets fewer children.
            weights: `(members,)`, in any unit. By default they are equal.
        """
        members, shares = ensembles.checked_ensemble(paths, weights)
        splits = _checked_branching(branching, members.shape[1] - 1)
        if any(odds is not None for _, odds in splits.values()):
            raise TypeError("branching must give numbers of children, as in {4: 3}. The paths give the probabilities.")
        parents, odds, values = ensembles.gathered(members, shares, {at: count for at, (count, _) in splits.items()})
        return cls(parents, odds), values

    @cached_property
    def stage(self) -> np.ndarray:
        """`(n_nodes,)`: the number of steps from the root."""
        return _frozen(along_paths(self, (self.parents >= 0).astype(np.int64), np.add))

    @cached_property
    def leaves(self) -> np.ndarray:
        """The nodes without children, in ascending order. Each ends one scenario."""
        return _frozen(np.flatnonzero(self._n_children == 0))

    @cached_property
    def weight(self) -> np.ndarray:
        """`(n_nodes,)`: the probability of reaching each node."""
        return _frozen(along_paths(self, self.probabilities, np.multiply))

    @cached_property
    def branch(self) -> np.ndarray:
        """`(n_nodes,)`: which child was taken at the latest branching; 0 before any."""
        has_siblings = (self.parents >= 0) & (self._n_children[self.parents] > 1)
        # Numbers grow along a path, so the largest is the latest.
        latest = along_paths(self, np.where(has_siblings, np.arange(self.n_nodes), 0), np.maximum)
        return _frozen(sibling_rank(self)[latest])

    def path(self, node: int) -> np.ndarray:
        """The nodes from the root to `node`, both included."""
        if checks.count("node", node, minimum=-self.n_nodes) >= self.n_nodes:
            raise ValueError(f"node must be below n_nodes = {self.n_nodes}, got {node}")
        nodes = [int(node) % self.n_nodes]
        while nodes[-1] > 0:
            nodes.append(int(self.parents[nodes[-1]]))
        return np.array(nodes[::-1])

    def __repr__(self) -> str:
        return f"Tree(nodes={self.n_nodes}, scenarios={len(self.leaves)}, horizon={self.stage.max()})"


def child_lists(tree: Tree) -> tuple[np.ndarray, np.ndarray]:
    """`(starts, children)`: node `k` has the children `children[starts[k] : starts[k + 1]]`, ascending."""
    starts = np.concatenate([[0], np.cumsum(tree._n_children)])
    return starts, np.argsort(tree.parents[1:], kind="stable") + 1


def sibling_rank(tree: Tree) -> np.ndarray:
    """`(n_nodes,)`: each node's place among its parent's children."""
    starts, children = child_lists(tree)
    rank = np.zeros(tree.n_nodes, dtype=np.int64)
    rank[children] = np.arange(tree.n_nodes - 1) - starts[tree.parents[children]]
    return rank


def leaf_mask(tree: Tree) -> np.ndarray:
    return tree._n_children == 0


def along_paths(tree: Tree, values: Any, combine: Callable[[Any, Any], Any]) -> Any:
    """Combine `values` (`(..., n_nodes)`) from the root to each node. The root's must be neutral."""
    ancestor = np.maximum(tree.parents, 0)
    while ancestor.any():
        values = combine(values, values[..., ancestor])
        ancestor = ancestor[ancestor]
    return values


def path_sums(xp: Any, tree: Tree, values: Any) -> Any:
    """`(..., n_leaves)`: the sum of `values` on the way to each leaf."""
    sums = along_paths(tree, xp.where(tree.parents >= 0, values, 0.0), lambda a, b: a + b)
    return values[..., :1] + sums[..., tree.leaves]


def check_probabilities(tree: Tree, odds: np.ndarray) -> None:
    """Refuse `(n_nodes,)` odds that are not a distribution over each node's children."""
    invalid = np.flatnonzero(~((odds >= 0) & (odds <= 1 + _ODDS_TOLERANCE)))
    if invalid.size:
        raise ValueError(f"probabilities must lie in [0, 1], got {odds[invalid[0]]} at node {invalid[0]}")
    if abs(odds[0] - 1) > _ODDS_TOLERANCE:
        raise ValueError(f"probabilities[0] belongs to the root and must be 1, got {odds[0]}")
    totals = np.bincount(tree.parents[1:], odds[1:], minlength=tree.n_nodes)
    wrong = np.flatnonzero((tree._n_children > 0) & (np.abs(totals - 1) > _ODDS_TOLERANCE))
    if wrong.size:
        raise ValueError(
            f"probabilities of the children of node {wrong[0]} must sum to 1, got {totals[wrong[0]]:.8g}. "
            "Each entry is the probability of a node given its parent."
        )


def _checked_parents(parents: ArrayLike) -> np.ndarray:
    array = checks.real_array("parents", parents)
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"parents must have shape (n_nodes,) with at least one node, got {array.shape}")
    if array[0] != -1:
        raise ValueError(f"parents[0] must be -1, since node 0 is the root, got {array[0]:g}")
    valid = (array >= 0) & (array < np.arange(array.size)) & (array == np.floor(array))
    if not valid[1:].all():
        node = 1 + int(np.argmin(valid[1:]))
        raise ValueError(
            f"parents[{node}] must be a whole number from 0 to {node - 1}, got {array[node]:g}. "
            "A tree has one root and no cycle: number every node after its parent."
        )
    return array.astype(np.int64)


def _checked_branching(branching: Any, horizon: int) -> dict[int, tuple[int, np.ndarray | None]]:
    """Stage -> (number of children, their odds unless equal), in order of stage."""
    if not isinstance(branching, Mapping):
        raise TypeError(f"branching must be a dict such as {{10: 2}} or {{10: [0.7, 0.3]}}, got {branching!r}")
    splits: dict[int, tuple[int, np.ndarray | None]] = {}
    for stage, children in branching.items():
        name = f"branching[{stage!r}]"
        if checks.count("a stage in branching", stage, minimum=0) >= horizon:
            raise ValueError(f"{name}: stages run from 0 to horizon - 1 = {horizon - 1}")
        if np.ndim(children) == 0:
            splits[int(stage)] = checks.count(name, children), None
            continue
        odds = checks.real_array(name, children)
        if odds.ndim != 1 or not (odds >= 0).all() or abs(odds.sum() - 1) > _ODDS_TOLERANCE:
            raise ValueError(f"{name} must list probabilities that are >= 0 and sum to 1, got {odds.tolist()}")
        splits[int(stage)] = len(odds), odds
    return dict(sorted(splits.items()))


def _check_size(n_nodes: int, max_nodes: int) -> None:
    if n_nodes > checks.count("max_nodes", max_nodes):
        size = f"{n_nodes:,}" if n_nodes < 10**30 else "over 10^30"
        raise ValueError(
            f"the tree would have {size} nodes, more than the limit of {max_nodes:,}. "
            "Branch at fewer stages, shorten the horizon, or raise max_nodes."
        )


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
