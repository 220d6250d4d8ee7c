"""Cut a tree into parts that threads can take independently."""

import numpy as np

from treeilqr.backend import Structure
from treeilqr_numba import threads

_OPERATIONS_PER_CHUNK = 40_000
_MOST_CHUNKS = 64
_GROUP = 8
"""Nodes that fill whole vectors."""


def node_chunks(n_nodes: int, operations_per_node: int, n_threads: int) -> tuple[np.ndarray, np.ndarray]:
    """A thread pool, and the bounds of runs of nodes that are each worth a task."""
    n_chunks = min(max(n_nodes * operations_per_node // (2 * _OPERATIONS_PER_CHUNK) * 2, 1), _MOST_CHUNKS)
    starts = {n_nodes * chunk // n_chunks // _GROUP * _GROUP for chunk in range(n_chunks)}
    chunks = np.array(sorted({*starts, n_nodes}))
    return threads.control_block(n_threads if len(chunks) > 2 else 1), chunks


def segments(structure: Structure, n_groups: int) -> tuple[np.ndarray, np.ndarray]:
    """Groups of whole subtrees, and then the trunk: segment `s` is `order[bounds[s] : bounds[s + 1]]`, ascending."""
    n, parents = structure.n_nodes, np.maximum(structure.parents, 0)
    if n_groups < 2 or structure.is_leaf.sum() < 2:
        return np.arange(n), np.array([0, n])
    sizes, n_leaves = _subtree_sums(parents, np.ones(n)), _subtree_sums(parents, structure.is_leaf * 1.0)
    # The trunk ends at a branching. Going further down a single scenario would only make it longer.
    in_trunk = (sizes > n / n_groups) & (n_leaves > 1)
    in_trunk[0] = True
    is_top = ~in_trunk & in_trunk[parents]
    top = np.where(is_top | in_trunk, np.arange(n), parents)
    while not np.array_equal(top, top[top]):
        top = top[top]

    top_sizes = np.where(is_top, sizes, 0)
    middles = np.cumsum(top_sizes) - top_sizes / 2
    group = np.where(in_trunk, n_groups, (middles * n_groups // top_sizes.sum()).astype(np.int64)[top])
    counts = np.bincount(group)
    return np.argsort(group, kind="stable"), np.concatenate([[0], np.cumsum(counts[counts > 0])])


def _subtree_sums(parents: np.ndarray, values: np.ndarray) -> np.ndarray:
    """By doubling: after round `r`, each node holds the sum over the `2^r` levels from its own down."""
    n = len(parents)
    ancestor = np.append(parents, n)
    ancestor[0] = n
    while (ancestor < n).any():
        values = values + np.bincount(ancestor[:n], values, minlength=n + 1)[:n]
        ancestor = ancestor[ancestor]
    return values
