"""What a tape calls, where writing it out would make the tape long: loops, products, linear solves and look-ups.

A routine takes a list of numbers and gives one. Its own tapes have one input and one output. Matrices go row by row.
"""

import hashlib
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from treeilqr.backend.tape import Tape


@dataclass(frozen=True, eq=False, repr=False)
class Routine:
    """Two with the same content are equal."""

    @property
    def n_results(self) -> int:
        raise NotImplementedError

    @cached_property
    def digest(self) -> str:
        def content(part: Any) -> Any:
            return (part.shape, part.tobytes()) if isinstance(part, np.ndarray) else getattr(part, "digest", part)

        parts = [content(getattr(self, field.name)) for field in fields(self) if field.compare]
        return hashlib.sha256(repr((type(self).__name__, parts)).encode()).hexdigest()

    def __repr__(self) -> str:
        return self.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Routine) and self.digest == other.digest


@dataclass(frozen=True, eq=False, repr=False)
class Subroutine(Routine):
    body: Tape

    @property
    def n_results(self) -> int:
        return self.body.outputs[0].size


@dataclass(frozen=True, eq=False, repr=False)
class Loop(Subroutine):
    """The body's results replace the first of its arguments, `count` times over."""

    count: int
    ends_early: bool = False
    """Whether it ends as soon as the very first argument is 0."""


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Routine):
    """Go back over a loop's passes. `back` sees the arguments of each, and then its own last results."""

    loop: Loop
    n_forward: int
    """The loop's arguments. The others are what `back` starts from."""
    back: Tape

    @property
    def n_results(self) -> int:
        return self.back.outputs[0].size


@dataclass(frozen=True, eq=False, repr=False)
class Product(Routine):
    """Of two matrices. The left one is among the arguments, unless it is constant."""

    shape: tuple[int, int, int]
    """The left one's, and the columns of the right."""
    left: np.ndarray | None = None

    @property
    def n_results(self) -> int:
        return self.shape[0] * self.shape[2]


@dataclass(frozen=True, eq=False, repr=False)
class Solve(Routine):
    """From `[A, B]` to `A⁻¹B`, which is not finite if `A` is singular."""

    size: int
    n_columns: int

    @property
    def n_results(self) -> int:
        return self.size * self.n_columns


@dataclass(frozen=True, eq=False, repr=False)
class Search(Routine):
    """How many of the rising `breaks` are at or below its argument. For NaN it may be any such count."""

    breaks: np.ndarray
    n_results = 1


@dataclass(frozen=True, eq=False, repr=False)
class Lookup(Routine):
    """`values[index + offsets]`."""

    values: np.ndarray
    offsets: np.ndarray

    @property
    def n_results(self) -> int:
        return len(self.offsets)
