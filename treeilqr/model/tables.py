"""Functions that are polynomials on the cells of a grid. A look-up is a search on each axis, and a weighted sum."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from treeilqr.backend import NumpyBackend, Tape
from treeilqr.backend.routines import Lookup, Routine, Search, Subroutine
from treeilqr.model.calls import call, column, refuse_foreign
from treeilqr.model.symbols import Symbol, entries, expression, holds_symbols, traced

KNOT = Subroutine(Tape((("constant", 0.0), ("input", 0, 0), ("abs", 1)), (np.array([2]),)))
"""`abs`, of the way from the nearest knot of a linear table, in cells."""

MOST_NUMBERS = 2**24
"""Float32 counts no further."""


class Arithmetic(NamedTuple):
    """A table is evaluated in the same way on symbols and on arrays."""

    call: Callable[[Routine, Any], Sequence[Any]]
    where: Callable[[Any, Any, Any], Any]
    floor: Callable[[Any], Any]


_ON_SYMBOLS = Arithmetic(lambda routine, x: call(routine, x).elements(), ca.if_else, ca.floor)


def _on_arrays(xp: Any) -> Arithmetic:
    def run(routine: Routine, x: Any) -> Sequence[Any]:
        if isinstance(routine, Search):
            return [xp.searchsorted(xp.asarray(routine.breaks), x, side="right")]
        if isinstance(routine, Lookup):
            return [xp.asarray(routine.values)[x + offset] for offset in routine.offsets.tolist()]
        return [abs(x)]

    return Arithmetic(run, xp.where, xp.floor)


class Axis:
    """A polynomial of `degree` on each cell, which is known by its samples.

    Where the function may jump, each cell has its own. Otherwise neighbours share the one between them.
    """

    def __init__(self, breaks: np.ndarray, degree: int, may_jump: bool = False) -> None:
        self.breaks, self._stride = breaks, degree + may_jump
        self.width = degree + 1
        self._nodes = (1 - np.cos(np.pi * np.linspace(0, 1, self.width + 2 * may_jump))) / 2
        self._nodes = self._nodes[1:-1] if may_jump else self._nodes
        self._search = Search(breaks[1:-1])
        self._cells = Lookup(np.column_stack([breaks[:-1], 1 / np.diff(breaks)]).ravel(), np.arange(2))

    @cached_property
    def points(self) -> np.ndarray:
        inside = self.breaks[:-1, None] + np.diff(self.breaks)[:, None] * self._nodes[: self._stride]
        return np.append(inside, self.breaks[-1:][: self.width - self._stride])

    def weights(self, do: Arithmetic, x: Any) -> tuple[Any, list[Any]]:
        """The first of the samples that count, and the weights of those that follow it."""
        (cell,) = do.call(self._search, x) if len(self.breaks) > 2 else (0,)
        left, per_width = do.call(self._cells, 2 * cell) if len(self.breaks) > 2 else self._cells.values.tolist()
        t, nodes = (x - left) * per_width, self._nodes.tolist()
        lagrange = [math.prod((t - other) * (1 / (own - other)) for other in nodes if other != own) for own in nodes]
        return self._stride * cell, lagrange[1:]


class LinearAxis:
    """Straight between its knots. It is written around the nearest one, so that the solver knows that kink."""

    width = 3

    def __init__(self, breaks: np.ndarray) -> None:
        self.breaks = self.points = breaks
        gaps = np.diff(breaks)
        below, above = np.append(gaps[0], gaps), np.append(gaps, gaps[-1])
        cell = np.minimum(below, above)
        self._search = Search(breaks[:-1] + gaps / 2)
        self._knots = Lookup(np.column_stack([breaks, 1 / cell, cell / below, cell / above]).ravel(), np.arange(4))

    def weights(self, do: Arithmetic, x: Any) -> tuple[Any, list[Any]]:
        (knot,) = do.call(self._search, x)
        place, per_cell, below, above = do.call(self._knots, 4 * knot)
        (size,) = do.call(KNOT, t := (x - place) * per_cell)
        down, up = below * (size - t) / 2, above * (size + t) / 2
        return knot, [1 - down - up, up]


class Table:
    """Call it with an argument for each axis: numbers, arrays or a model's symbols."""

    def __init__(self, axes: Sequence[Any], samples: np.ndarray, outside: float | str | None = None) -> None:
        """`samples` has one for each of the axes' `points`. `outside` is a value, `"periodic"`, or `None` to go on."""
        self._axes, self._outside, self._shape = axes, outside, samples.shape[len(axes) :]
        if samples.size > MOST_NUMBERS // 2:
            raise ValueError(f"the table needs {samples.size:,} numbers, and {MOST_NUMBERS // 2:,} fit. Thin its grid.")
        # A linear axis goes straight on to one more knot at each end.
        margins = [(int(isinstance(axis, LinearAxis)),) * 2 for axis in axes] + [(0, 0)] * len(self._shape)
        samples = np.pad(samples, margins, "reflect", reflect_type="odd")
        places = np.arange(samples.size).reshape(samples.shape)
        self._strides = [math.prod(samples.shape[count:]) for count in range(1, len(axes) + 1)]
        self._samples = Lookup(samples.ravel(), places[tuple(slice(axis.width) for axis in axes)].ravel())

    def __call__(self, *arguments: Any) -> Any:
        if len(arguments) != len(self._axes):
            raise TypeError(f"the table takes {len(self._axes)} arguments, one for each axis, got {len(arguments)}")
        if holds_symbols(arguments):
            return self._on_symbols(arguments)
        if any(isinstance(argument, ca.MX) for argument in arguments):
            refuse_foreign("treeilqr.table", ca.SX.sym("s"))
        foreign = [one.__array_namespace__() for one in arguments if hasattr(one, "aval")]  # JAX's
        xp = foreign[0] if foreign else np
        points = xp.broadcast_arrays(*(xp.asarray(one) * 1.0 for one in arguments))
        with NumpyBackend().context():
            values = xp.stack([value + 0 * sum(points) for value in self._at(_on_arrays(xp), points)], axis=-1)
        return values.reshape(points[0].shape + self._shape)[()]

    def at(self, point: Sequence[Any]) -> Any:
        """From CasADi's scalars to a column."""
        return column(self._at(_ON_SYMBOLS, point))

    def _on_symbols(self, arguments: Sequence[Any]) -> Any:
        points = np.broadcast_arrays(*map(entries, arguments))
        rows = [list(map(expression, point)) for point in zip(*(array.flat for array in points), strict=True)]
        refuse_foreign("treeilqr.table", column(entry for row in rows for entry in row))
        values = np.array([Symbol(value) for row in rows for value in self.at(row).elements()], dtype=object)
        if any(isinstance(argument, ca.SX) for argument in arguments):
            return column(value.value for value in values)
        return traced(values.reshape(points[0].shape + self._shape))[()]

    def _at(self, do: Arithmetic, point: Sequence[Any]) -> list[Any]:
        weights: list[Any] = []
        first, is_outside = 0, 0
        for axis, stride, x in zip(self._axes, self._strides, point, strict=True):
            lowest, highest = axis.breaks[[0, -1]].tolist()
            if self._outside == "periodic":
                x = x - (highest - lowest) * do.floor((x - lowest) / (highest - lowest))
            start, own = axis.weights(do, x)
            first, weights, is_outside = (
                first + stride * start,
                [*weights, own],
                is_outside + (x < lowest) + (x > highest),
            )
        values = list(do.call(self._samples, first))
        for own in weights:
            # Weights sum to 1. Taking differences keeps a large offset from spoiling the slopes.
            size = len(values) // (len(own) + 1)
            values = [
                base + sum(weight * (other - base) for weight, other in zip(own, values[size + i :: size], strict=True))
                for i, base in enumerate(values[:size])
            ]
        if self._outside is None or isinstance(self._outside, str):
            return values
        if math.isnan(self._outside):  # a NaN among its constants would get a model refused
            return [value + (-1.0 * is_outside) ** 0.5 for value in values]
        return [do.where(is_outside > 0, self._outside, value) for value in values]


def linear_table(knots: np.ndarray, values: np.ndarray) -> Table:
    """Flat beyond its ends, as `np.interp` is."""
    padded = np.pad(knots, 1, "reflect", reflect_type="odd")
    return Table([LinearAxis(padded)], np.pad(values, 1, "edge"))
