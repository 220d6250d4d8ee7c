"""The schedule of a tree contraction: which nodes leave the tree in which round.

A round rakes the leaves into their parents, and then splices out alternate nodes of every single-child run.
That removes a fixed share of the nodes, so there are O(log n) rounds and O(n) work on any tree.
"""

import math
from typing import NamedTuple

import numpy as np

MOST_PASSES, TOLERANCE_EXPONENT = 4, 0.8
"""A scan is repeated while its relative error is above that power of the precision."""
SHIFT_FACTOR = math.pi / 4
"""Of the first estimate. Any positive one will do, unless it cancels an indefinite `R`: so not a round one."""


class HalfRound(NamedTuple):
    """A rake or a splice. Parents and children are those in what is left of the tree, and none is removed."""

    removed: np.ndarray
    """In ascending order."""
    parents: np.ndarray
    children: np.ndarray | None
    """Each removed node's only child in a splice, and `None` in a rake."""


def contract(parents: np.ndarray) -> list[HalfRound]:
    """The half rounds that leave only the root."""
    schedule: list[HalfRound] = []
    nodes, parents = np.arange(len(parents)), np.maximum(parents, 0)  # `parents` gives places in `nodes`
    while len(nodes) > 1:
        is_leaf = np.bincount(parents[1:], minlength=len(nodes)) == 0
        schedule.append(HalfRound(nodes[is_leaf], nodes[parents[is_leaf]], None))
        nodes, parents = _without(is_leaf, nodes, parents)

        is_spliced = _alternate_run_nodes(parents)
        if is_spliced.any():
            child = np.zeros_like(parents)
            child[parents[1:]] = np.arange(1, len(nodes))
            schedule.append(HalfRound(nodes[is_spliced], nodes[parents[is_spliced]], nodes[child[is_spliced]]))
            nodes, parents = _without(is_spliced, nodes, np.where(is_spliced[parents], parents[parents], parents))
    return schedule


class Removal(NamedTuple):
    """A node hangs from `parent` by the edge into `top`. If that is another node, a link leads on from there.

    In a splice, `child` hangs from the node in the same way.
    """

    node: np.ndarray
    top: np.ndarray
    parent: np.ndarray
    child: np.ndarray
    child_top: np.ndarray


def removals(parents: np.ndarray) -> tuple[np.ndarray, list[tuple[range, bool]]]:
    """A table with the columns of `Removal`, and the root last; and each half round's rows, and whether it splices."""
    top, tables, half_rounds, done = np.arange(len(parents)), [], [], 0
    root = np.zeros(1, np.int64)
    for removed, above, children in [*contract(parents), (root, root, None)]:
        below = np.full((2, len(removed)), -1) if children is None else (children, top[children])
        tables.append(np.column_stack(Removal(removed, top[removed], above, *below)))
        half_rounds.append((range(done, done := done + len(removed)), children is not None))
        if children is not None:
            top[children] = top[removed]
    return np.concatenate(tables), half_rounds


def _without(is_removed: np.ndarray, nodes: np.ndarray, parents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    new_place = np.cumsum(~is_removed) - 1
    return nodes[~is_removed], new_place[parents[~is_removed]]


def _alternate_run_nodes(parents: np.ndarray) -> np.ndarray:
    """The first, third, fifth... node of each run of nodes with one child."""
    in_run = np.bincount(parents[1:], minlength=len(parents)) == 1
    in_run[0] = False
    is_odd = in_run.copy()
    ancestor = np.where(in_run, parents, 0)
    while ancestor.any():
        is_odd ^= is_odd[ancestor]
        ancestor = ancestor[ancestor]
    return is_odd
