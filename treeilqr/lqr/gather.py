"""Sums over children and merges of rows. The array API cannot scatter, so both are planned as gathers."""

from collections.abc import Sequence

import numpy as np

from treeilqr.backend import Backend
from treeilqr.backend.kernels import Array


class Take:
    """Rows of an array by fixed indices. Consecutive ones cost only a slice."""

    def __init__(self, backend: Backend, indices: np.ndarray) -> None:
        self._xp = backend.xp
        self.size = len(indices)
        first = int(indices[0]) if self.size else 0
        consecutive = np.array_equal(indices, np.arange(first, first + self.size))
        self._slice = slice(first, first + self.size) if consecutive else None
        self._indices = None if consecutive else backend.constant(indices)

    def __call__(self, array: Array) -> Array:
        return array[self._slice, ...] if self._slice else self._xp.take(array, self._indices, axis=0)


class Merge:
    """The inverse of taking `parts`, which together hold each row once."""

    def __init__(self, backend: Backend, *parts: np.ndarray) -> None:
        self._xp = backend.xp
        self._restore = Take(backend, np.argsort(np.concatenate(parts)))

    def __call__(self, *parts: Array) -> Array:
        return self._restore(self._xp.concat(parts, axis=0))


class SumInto:
    """Row `k` of the result is the sum of the rows `i` with `targets[i] == k`."""

    def __init__(self, backend: Backend, targets: np.ndarray, size: int) -> None:
        self._xp = backend.xp
        self._is_identity = np.array_equal(targets, np.arange(size))
        # Targets are grouped by their count's power of two, so that padding at most doubles the work.
        counts = np.bincount(targets, minlength=size)
        size_class = np.ceil(np.log2(np.maximum(counts, 1)))
        groups = [np.flatnonzero(size_class == value) for value in np.unique(size_class)]
        tables = padded_sources(targets, counts, groups)
        self._groups = [(Take(backend, table.ravel()), table.shape) for table in tables]
        self._merge = Merge(backend, *groups)

    def __call__(self, array: Array) -> Array:
        if self._is_identity:
            return array
        xp = self._xp
        padded = with_zero_row(xp, array)
        sums = [
            take(padded) if shape[1] == 1 else xp.sum(xp.reshape(take(padded), shape + array.shape[1:]), axis=1)
            for take, shape in self._groups
        ]
        return self._merge(*sums)


def padded_sources(targets: np.ndarray, counts: np.ndarray, groups: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each group of targets, a table of the rows that each one sums, padded with `len(targets)`."""
    sources = np.append(np.argsort(targets, kind="stable"), len(targets))
    starts = np.cumsum(counts) - counts
    tables = []
    for group in groups:
        rank = np.arange(max(counts[group].max(), 1))
        tables.append(sources[np.where(rank < counts[group, None], starts[group, None] + rank, -1)])
    return tables


def with_zero_row(xp: Array, array: Array) -> Array:
    # JAX's tracers have no device.
    zero = xp.zeros((1, *array.shape[1:]), dtype=array.dtype, device=getattr(array, "device", None))
    return xp.concat([array, zero], axis=0)
