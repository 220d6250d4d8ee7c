"""The schedule of a tree contraction: which nodes leave the tree in which round.

A round rakes the leaves into their parents, and then splices out alternate nodes of every single-child run.
That removes a fixed share of the nodes, so there are O(log n) rounds and O(n) work on any tree.
"""

from typing import NamedTuple

import numpy as np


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
