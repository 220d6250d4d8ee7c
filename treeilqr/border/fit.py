"""Fit the scales of `x` and `u` to sizes that were seen.

Each size asks to be 1 once it is scaled, which is one linear equation in the logarithms of the scales. A change of
units only shifts their solution. It is found by least absolute deviations, so that a stray size does no harm.
"""

from typing import Any, NamedTuple

import numpy as np

from treeilqr.backend.kernels import Array


class Trust(NamedTuple):
    """The weight of an equation whose scaled size is below 1, and of one whose size is above."""

    below: float
    above: float


# A bound may be far wider than what happens within it, and a weak coupling says little. A strong one cannot be ignored.
RANGE, SPAN, SIZE, GAP, GIVEN = Trust(0.75, 0.15), Trust(1, 1.5), Trust(0.3, 0.3), Trust(0.2, 0.2), Trust(1e4, 1e4)
DYNAMICS = Trust(0.25, 0.75), Trust(1, 6)
ROW = Trust(1, 1), Trust(1, 1)
COST = Trust(0.02, 0.02), Trust(0.5, 0.25), Trust(1, 2)
"""By the order of the derivative. A function's entries of one order share the weight."""

_NOISE = 1e-9
_RIDGE = 1e-12
"""It leaves a scale of which nothing is known at 1."""


class Fit:
    """Equation `e` is `log(size[e]) + powers[e] @ log(scales) = 0`. Vectors are rows: `(..., 1, length)`."""

    def __init__(self, powers: np.ndarray, trusts: np.ndarray, groups: np.ndarray) -> None:
        self._powers = powers
        self._below, self._above = np.ascontiguousarray(trusts.T)
        # The equations that are alone in their groups need no count, so they share an empty column.
        shared = np.flatnonzero(np.bincount(groups) > 1)
        self._members = 1.0 * (groups[:, None] == np.append(-1, shared))
        self._groups = np.argmax(self._members, axis=1)
        self._ridge = _RIDGE * np.eye(powers.shape[1])

    def __call__(self, xp: Any, sizes: Array, n_passes: int, credit: Array = 1.0) -> Array:
        """The logarithms of the scales. The first pass is least squares. A size of zero says nothing."""
        logs = None
        is_seen = xp.sign(sizes)
        shares = credit * is_seen / xp.maximum(is_seen @ self._members, 1).take(self._groups, axis=-1)
        below, above, offsets = shares * self._below, shares * self._above, xp.log(sizes + (1 - is_seen))
        for _ in range(n_passes):
            weights = below
            if logs is not None:
                errors = (self._powers @ logs.mT).mT + offsets
                weights = xp.where(errors > 0, above, below) / xp.maximum(xp.abs(errors), 1)
            weighted = (self._powers * weights.mT).mT
            logs = -xp.linalg.solve(weighted @ self._powers + self._ridge, weighted @ offsets.mT).mT
        return logs

    def without_noise(self, xp: Any, sizes: Array, credit: Array) -> Array:
        """Least squares, which one wild size would spoil. So what rounding has left of a zero is dropped."""
        logs = self(xp, sizes, 1, credit)
        is_noise = (sizes > 0) & (sizes * xp.exp((self._powers @ logs.mT).mT) < _NOISE)
        if xp is np and not is_noise.any():
            return logs
        return self(xp, xp.where(is_noise, 0, sizes), 1, credit)
