"""Make a table: from a grid and its values, or from one of SciPy's or CasADi's interpolators.

Of an interpolator we read only the breaks and the degrees. Its values are sampled, and then checked at other points.
"""

import itertools
import struct
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from treeilqr import checks
from treeilqr.model.calls import TraceError
from treeilqr.model.tables import Axis, LinearAxis, Table

_DEGREES = {"nearest": 0, "linear": 1, "slinear": 1, "cubic": 3, "pchip": 3, "quintic": 5}


def table(grid: Any, values: Any = None) -> Callable[..., Any]:
    """A function for use in a model, or on numbers: the cubic spline through `values`, as SciPy's `CubicSpline`.

    Beyond the grid, the cubic of the last cell goes on.

    Args:
        grid: rising numbers, or a tuple of such grids, for each of which the function takes an argument. Or else
            one of SciPy's interpolators, or a `casadi.interpolant`, whose values the function then gives.
        values: with an axis for each grid. Further axes are those of the function's result.
    """
    if values is None:
        return from_casadi(grid) if isinstance(grid, ca.Function) else _from_scipy(grid)
    is_several = isinstance(grid, tuple | list) and len(grid) > 0 and all(np.ndim(part) == 1 for part in grid)
    grids = [
        _checked_grid(f"grid[{i}]" if is_several else "grid", g) for i, g in enumerate(grid if is_several else [grid])
    ]
    samples, shape = checks.real_array("values", values), tuple(map(len, grids))
    if samples.shape[: len(grids)] != shape or not samples.size:
        raise ValueError(f"values must have the shape of the grid, {shape}, in its first axes, got {samples.shape}")
    _check_finite("values", samples)
    axes = [Axis(breaks, 3) for breaks in grids]
    for number, axis in enumerate(axes):
        samples = np.moveaxis(_spline(axis.breaks, np.moveaxis(samples, number, -1), axis.points), -1, number)
    return Table(axes, samples)


def _check_finite(name: str, array: np.ndarray) -> None:
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(array))[0]
        raise ValueError(f"{name} must be finite, got {array[tuple(place)]} at {place.tolist()}. Fill or drop it.")


def _checked_grid(name: str, given: Any) -> np.ndarray:
    grid = checks.real_array(name, given).copy()
    if grid.ndim != 1 or len(grid) < 2:
        raise ValueError(f"{name} must be a vector of at least 2 numbers, or a tuple of such, got shape {grid.shape}")
    _check_finite(name, grid)
    if (wrong := np.flatnonzero(np.diff(grid) <= 0)).size:
        before, after = grid[wrong[0] :][:2]
        remedy = "Merge the repeated points." if before == after else "Sort it, and the values with it."
        raise ValueError(
            f"{name} must be strictly increasing, got {after:g} after {before:g} at {wrong[0] + 1}. {remedy}"
        )
    return grid


def _spline(grid: np.ndarray, values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Along the last axis. The first two cells share one cubic, and so do the last two."""
    gaps, n = np.diff(grid), len(grid)
    chords = np.moveaxis(np.diff(values) / gaps, -1, 0)
    # Half the second derivatives. Up to three points, they are all the same.
    bends = np.zeros((n, *values.shape[:-1]))
    if n == 3:
        bends[:] = (chords[1] - chords[0]) / gaps.sum()
    elif n > 3:
        below, middle, above, right = (
            gaps[:-1].copy(),
            2 * (gaps[:-1] + gaps[1:]),
            gaps[1:].copy(),
            3 * np.diff(chords, axis=0),
        )
        for end, inner, neighbour in ((0, 1, above), (-1, -2, below)):
            middle[end] += gaps[end] * (1 + gaps[end] / gaps[inner])
            neighbour[end] -= gaps[end] ** 2 / gaps[inner]
        for i in range(1, n - 2):
            factor = below[i] / middle[i - 1]
            middle[i], right[i] = middle[i] - factor * above[i - 1], right[i] - factor * right[i - 1]
        for i in reversed(range(n - 2)):
            bends[i + 1] = (right[i] - above[i] * bends[i + 2]) / middle[i]
        bends[0] = bends[1] + (bends[1] - bends[2]) * gaps[0] / gaps[1]
        bends[-1] = bends[-2] + (bends[-2] - bends[-3]) * gaps[-1] / gaps[-2]
    cell, bends = np.searchsorted(grid[1:-1], points, side="right"), np.moveaxis(bends, 0, -1)
    t = (points - grid[cell]) / gaps[cell]
    sag = gaps[cell] ** 2 / 3 * t * (1 - t) * ((2 - t) * bends[..., cell] + (1 + t) * bends[..., cell + 1])
    return (1 - t) * values[..., cell] + t * values[..., cell + 1] - sag


def _sampled(
    function: Callable[[np.ndarray], Any], breaks: Sequence[Any], degrees: Sequence[int], outside: Any, name: str
) -> Table:
    """`function` takes a row for each point."""
    grids = [_checked_grid(f"the grid of {name}", np.unique(each)) for each in breaks]
    rng = np.random.default_rng(0)
    cells = [rng.permutation(np.resize(np.arange(len(grid) - 1), max(100, *map(len, grids)))) for grid in grids]
    trials = [
        grid[at] + np.diff(grid)[at] * rng.uniform(0.1, 0.9, len(at)) for grid, at in zip(grids, cells, strict=True)
    ]
    expected = np.asarray(function(np.column_stack(trials)), float)
    for may_jump in (False, True):
        axes = [
            LinearAxis(grid) if degree == 1 and not may_jump else Axis(grid, degree, may_jump or not degree)
            for grid, degree in zip(grids, degrees, strict=True)
        ]
        points = np.stack(np.meshgrid(*(axis.points for axis in axes), indexing="ij"), axis=-1)
        samples = np.asarray(function(points.reshape(-1, len(axes))), float)
        _check_finite(f"the values of {name}", samples)
        made = Table(axes, samples.reshape(points.shape[:-1] + samples.shape[1:]), outside)
        if np.abs(made(*trials) - expected).max() <= 1e-9 * np.abs(samples).max():
            return made
    raise ValueError(f"{name} is not a polynomial on each cell of its grid. Use treeilqr.table(grid, values).")


def _from_scipy(given: Any) -> Table:
    name, kinds = type(given).__name__, {kind.__name__ for kind in type(given).__mro__}
    if kinds & {"PPoly", "BPoly", "BSpline"}:
        is_spline = "BSpline" in kinds
        breaks, degree = (
            (given.t[given.k : len(given.t) - given.k], given.k) if is_spline else (given.x, len(given.c) - 1)
        )
        outside = "periodic" if given.extrapolate == "periodic" else None if given.extrapolate else np.nan
        return _sampled(
            lambda at: np.moveaxis(given(at[:, 0], extrapolate=True), given.axis, 0), [breaks], [degree], outside, name
        )
    if "RegularGridInterpolator" in kinds:
        degree, breaks = _DEGREES[given.method.removesuffix("_legacy")], given.grid
        if not degree:
            breaks = [np.concatenate([grid[:1], (grid[:-1] + grid[1:]) / 2, grid[-1:]]) for grid in breaks]
        outside = np.nan if given.bounds_error else None if given.fill_value is None else float(given.fill_value)
        return _sampled(given, breaks, [degree] * len(breaks), outside, f"{name} with method {given.method!r}")
    raise TypeError(
        "table takes a grid and its values, or else SciPy's CubicSpline, PchipInterpolator, BSpline or "
        f"RegularGridInterpolator, got only a {name}"
    )


def from_casadi(function: Any) -> Table:
    return _from_serialised(function.serialize())


@lru_cache(8)
def _from_serialised(text: str) -> Table:
    """CasADi shows an interpolant's grid nowhere but in its serialised form."""
    function = ca.Function.deserialize(text)
    name = f"the casadi.interpolant {function.name()!r}"
    if not function.class_name().endswith("Interpolant") or function.n_in() > 1:
        raise TraceError(f"{name} must hold its own grid and values, and not take them as arguments.")
    nibbles = np.frombuffer(function.serialize({"debug": True}).encode(), np.uint8) - ord("a")
    content = (nibbles[::2] + 16 * nibbles[1::2]).tobytes()

    def vector(field: str, kind: str) -> np.ndarray:
        start = content.index(field.encode() + b"VJ") + len(field) + 2
        (count,) = struct.unpack_from("<q", content, start)
        return np.frombuffer(content, [("tag", "u1"), ("entry", kind)], count, start + 8)["entry"]

    is_linear = function.class_name() == "LinearInterpolant"
    owner, field = ("Interpolant", "grid") if is_linear else ("BSplineCommon", "knots")
    knots, offsets = vector(f"{owner}::{field}", "<f8"), vector(f"{owner}::offset", "<i8")
    breaks = [knots[first:end] for first, end in itertools.pairwise(offsets)]
    degrees = [1] * len(breaks) if is_linear else vector("BSplineCommon::degree", "<i8").tolist()

    def values(points: np.ndarray) -> np.ndarray:
        results = function(points.T).full().T
        return results[:, 0] if results.shape[1] == 1 else results

    return _sampled(values, breaks, degrees, None if is_linear else 0.0, name)
