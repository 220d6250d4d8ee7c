"""The schedule of a tree contraction: which nodes leave the tree in which round.

A round rakes the leaves into their parents, and then splices out alternate nodes of every single-child run.
That removes a fixed share of the nodes, so there are O(log n) rounds and O(n) work on any tree. Indices refer
to the nodes that are left when a half round starts, and the root is always first.
"""

from typing import NamedTuple

import numpy as np


class Rake(NamedTuple):
    removed: np.ndarray
    kept: np.ndarray
    parents: np.ndarray
    """The parent of each removed node, among the kept."""


class Splice(NamedTuple):
    removed: np.ndarray
    kept: np.ndarray
    parents: np.ndarray
    """The parent of each removed node, among the kept."""
    children: np.ndarray
    """The only child of each removed node, among the kept."""


def contract(parents: np.ndarray) -> list[Rake | Splice]:
    """The half rounds that leave only the root."""
    schedule: list[Rake | Splice] = []
    parents = np.maximum(parents, 0)
    while len(parents) > 1:
        is_leaf = np.bincount(parents[1:], minlength=len(parents)) == 0
        removed, kept, renumber = _split(is_leaf)
        schedule.append(Rake(removed, kept, renumber[parents[removed]]))
        parents = renumber[parents[kept]]

        is_spliced = _alternate_run_nodes(parents)
        if is_spliced.any():
            removed, kept, renumber = _split(is_spliced)
            child = np.zeros_like(parents)
            child[parents[1:]] = np.arange(1, len(parents))
            schedule.append(Splice(removed, kept, renumber[parents[removed]], renumber[child[removed]]))
            parents = renumber[np.where(is_spliced[parents], parents[parents], parents)[kept]]
    return schedule


def _split(is_removed: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return np.flatnonzero(is_removed), np.flatnonzero(~is_removed), np.cumsum(~is_removed) - 1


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
