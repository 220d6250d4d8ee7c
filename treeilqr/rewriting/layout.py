"""The plain problem's tree: the user's nodes, and idle ones between them, across which no time passes."""

from typing import Any

import numpy as np

from treeilqr.backend.kernels import Array
from treeilqr.tree import Tree, along_paths, child_lists, leaf_mask


class Layout:
    """With `has_polls`, a branching first passes a chain of *polls*, one per child. With `has_endings`, each leaf
    gets a child, and so an input.

    Attributes:
        real: for each of the user's nodes, its number here.
        source: for each node here, the user's node whose parameters it has. A poll has its child's.
        place: the user's node whose state it has. A poll has that of the branching.
    """

    def __init__(self, users: Tree, has_polls: bool, has_endings: bool) -> None:
        n, (starts, children), is_leaf = users.n_nodes, child_lists(users), leaf_mask(users)
        self.users, self.above = users, np.maximum(users.parents, 0)
        self.has_siblings = (np.diff(starts)[self.above] > 1) & (users.parents >= 0)
        polled, ended = children[self.has_siblings[children] & has_polls], users.leaves[: n * has_endings]
        self._youngest = np.append(0, children[starts[self.above[1:] + 1] - 1])
        elder = np.zeros(n, np.int64)
        elder[children[1:]] = np.where(self.above[children[1:]] == self.above[children[:-1]], children[:-1], 0)
        self._siblings = Tree(np.append(-1, elder[1:]), max_nodes=n) if has_polls else users

        order = np.argsort(place := np.concatenate([np.arange(n), self.above[polled], ended]), kind="stable")
        self.source, self.place = np.concatenate([np.arange(n), polled, ended])[order], place[order]
        self.real, self.poll = np.flatnonzero(order < n), np.full(n, -1)
        self.poll[polled] = np.argsort(order)[n : n + len(polled)]
        self.is_real, self.is_poll = order < n, (order >= n) & (order < n + len(polled))
        self.is_stage, self.is_end = self.is_real & ~is_leaf[self.source], self.is_real & is_leaf[self.source]
        self.tree = users
        if len(order) > n:
            # Idle nodes follow their own, so a child hangs from the last that has its parent's place.
            parents = np.arange(len(order)) - 1
            parents[self.real[1:]] = np.append(self.real[1:], len(order))[self.above[1:]] - 1
            is_edge = self.is_real & (self.source > 0)
            self.tree = Tree(parents, np.where(is_edge, users.probabilities[self.source], 1), max_nodes=len(order))
        self.is_inner, self.is_root = ~leaf_mask(self.tree), np.arange(len(order)) == 0

    def among_siblings(self, values: Array) -> tuple[Array, Array]:
        """Of `(..., n)` at the user's nodes: the sums over each node and its elder siblings, and over all of them."""
        so_far = along_paths(self._siblings, values * (self.users.parents >= 0), lambda a, b: a + b)
        return so_far, so_far[..., self._youngest]


def flag(is_set: Any) -> Array:
    """As a column of parameters."""
    return 1.0 * is_set[..., None]
