"""Gather the members of an ensemble into the nodes of a tree."""

from collections.abc import Mapping, Sized
from typing import Any, NamedTuple

import numpy as np

from treeilqr import checks

_MOST_PASSES = 100
_LATER_WEIGHTS = 1.0, 1e-6
"""Of the stages after the next branching. A later branching may explain those, or may not, so both are tried."""


class Gathered(NamedTuple):
    parents: np.ndarray
    probabilities: np.ndarray
    values: np.ndarray


def checked_ensemble(paths: Any, weights: Any) -> tuple[np.ndarray, np.ndarray]:
    """Without the members that have no weight."""
    if isinstance(paths, list | tuple) and len(lengths := {len(path) for path in paths if isinstance(path, Sized)}) > 1:
        raise ValueError(f"paths are ragged: their lengths run from {min(lengths)} to {max(lengths)}. Cut them to one.")
    array = checks.real_array("paths", paths)
    if array.ndim < 2 or array.shape[1] < 2 or not array.size:
        raise ValueError(f"paths must have shape (members, horizon + 1, ...), with a horizon, got {array.shape}")
    for member, stage, *_ in np.argwhere(~np.isfinite(array))[:1]:
        raise ValueError(f"paths must be finite, but member {member} is not at stage {stage}. Fill or drop it.")
    shares = np.ones(len(array)) if weights is None else checks.real_array("weights", weights)
    if shares.shape != array.shape[:1]:
        raise ValueError(f"weights must have one entry for each of the {len(array)} members, got shape {shares.shape}")
    if not ((shares >= 0).all() and 0 < shares.sum() < np.inf):
        raise ValueError("weights must be finite, at least 0, and not all 0")
    return array[shares > 0], shares[shares > 0]


def gathered(paths: np.ndarray, weights: np.ndarray, counts: Mapping[int, int]) -> Gathered:
    """Numbered stage by stage, with siblings in the order of their first members."""
    flat = paths.reshape(*paths.shape[:2], -1)
    flat = flat - flat[:1]
    # Each quantity counts by its own spread, so that units do not matter.
    flat = flat / np.where((spread := flat.std(axis=0).mean(axis=0)) > 0, spread, 1)
    nodes = min(
        (_nodes(flat, weights, counts, later) for later in _LATER_WEIGHTS), key=lambda at: _error(flat, weights, at)
    )
    parents, totals = np.full(nodes.max() + 1, -1), np.bincount(nodes.ravel(), weights.repeat(nodes.shape[1]))
    parents[nodes[:, 1:]] = nodes[:, :-1]
    return Gathered(parents, totals / totals[np.maximum(parents, 0)], _means(paths, weights, nodes))


def _nodes(paths: np.ndarray, weights: np.ndarray, counts: Mapping[int, int], later: float) -> np.ndarray:
    """`(members, horizon + 1)`: each member's node at each stage."""
    n_stages, groups = paths.shape[1], [np.arange(len(paths))]
    nodes, n_nodes = np.zeros(paths.shape[:2], np.int64), 1
    for stage in range(n_stages - 1):
        if stage in counts:
            end = min((other for other in counts if other > stage), default=n_stages)
            factors = np.where(np.arange(stage + 1, n_stages) <= end, 1, later)[:, None]
            futures = (paths[:, stage + 1 :] * factors).reshape(len(paths), -1)
            groups = [own[part] for own in groups for part in _clusters(futures[own], weights[own], counts[stage])]
        for members in groups:
            nodes[members, stage + 1], n_nodes = n_nodes, n_nodes + 1
    return nodes


def _clusters(points: np.ndarray, weights: np.ndarray, count: int) -> list[np.ndarray]:
    """By k-means, from two starts: points that lie far apart, and equal slices along the direction of most spread."""
    points = points - np.average(points, axis=0, weights=weights)
    far, nearest = np.zeros(len(points), np.int64), np.full(len(points), np.inf)
    for label in range(min(count, len(points))):
        distances = ((points - points[np.argmax(nearest)]) ** 2).sum(axis=1)
        far, nearest = np.where(distances < nearest, label, far), np.minimum(distances, nearest)
    starts = [far]
    if nearest.any():  # otherwise there are no more distinct points than clusters
        order = np.argsort(points @ np.linalg.svd(points, full_matrices=False)[2][0])
        middles = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
        starts = [_settled(points, weights, start) for start in (far, (middles * count).astype(int)[order.argsort()])]
    labels = min(starts, key=lambda labels: _error(points[:, None], weights, labels[:, None]))
    return [np.flatnonzero(labels == label) for label in dict.fromkeys(labels.tolist())]


def _settled(points: np.ndarray, weights: np.ndarray, labels: np.ndarray) -> np.ndarray:
    for _ in range(_MOST_PASSES):
        labels = np.unique(labels, return_inverse=True)[1]
        centres = _means(points[:, None], weights, labels[:, None])
        moved = np.argmin((centres**2).sum(axis=1) - 2 * points @ centres.T, axis=1)
        if (moved == labels).all():
            break
        labels = moved
    return np.unique(labels, return_inverse=True)[1]


def _means(paths: np.ndarray, weights: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """As offsets from one member, so that equal members give their very value."""
    rows, each = paths.reshape(nodes.size, -1), weights.repeat(nodes.shape[1])
    places, means = nodes.ravel(), np.zeros((nodes.max() + 1, rows.shape[1]))
    means[places] = rows
    np.add.at(means, places, (each / np.bincount(places, each)[places])[:, None] * (rows - means[places]))
    return means.reshape(-1, *paths.shape[2:])


def _error(paths: np.ndarray, weights: np.ndarray, nodes: np.ndarray) -> float:
    return float(weights @ ((paths - _means(paths, weights, nodes)[nodes]) ** 2).sum(axis=(1, 2)))
