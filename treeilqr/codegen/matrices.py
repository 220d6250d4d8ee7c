"""Dense algebra on a group's views: the same small matrix problem in every lane, in plain loops."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from treeilqr.codegen.ir import Code
from treeilqr.codegen.values import Pointer, Type, Value

_MOST_SUMS = 9
"""Of one row, in registers at a time."""


@dataclass(frozen=True)
class Stack:
    """A matrix whose entries are vectors. `stack[rows, columns]` is a part of it."""

    code: Code
    start: Pointer
    shape: tuple[int, int]
    strides: tuple[int, int]

    @classmethod
    def of(cls, code: Code, start: Pointer, n_rows: int, n_columns: int) -> "Stack":
        return cls(code, start, (n_rows, n_columns), (n_columns, 1))

    @property
    def T(self) -> "Stack":
        return Stack(self.code, self.start, self.shape[::-1], self.strides[::-1])

    def __getitem__(self, parts: tuple[slice, slice]) -> "Stack":
        rows, columns = (range(extent)[part] for extent, part in zip(self.shape, parts, strict=True))
        return Stack(self.code, self.at(rows.start, columns.start), (len(rows), len(columns)), self.strides)

    def at(self, i: Any, j: Any) -> Pointer:
        return self.start + i * self.strides[0] + j * self.strides[1]

    def places(self) -> Iterator[tuple[Any, Any]]:
        return ((i, j) for i in self.code.range(0, self.shape[0]) for j in self.code.range(0, self.shape[1], unroll=4))

    def assign(self, source: "Stack", where: Value | None = None, otherwise: Any = 0) -> None:
        for i, j in self.places():
            value = source.at(i, j).value
            self.at(i, j).value = value if where is None else self.code.select(where, value, otherwise)

    def fill(self, diagonal: Any = 0) -> None:
        for i, j in self.places():
            self.at(i, j).value = 0
        for i in self.code.range(0, min(self.shape)):
            self.at(i, i).value = diagonal

    def add(self, other: "Stack", factor: Any = 1, where: Value | None = None) -> None:
        for i, j in self.places():
            value = factor * other.at(i, j).value
            self.at(i, j).value += value if where is None else self.code.select(where, value, 0)

    def multiply(self, left: "Stack", right: "Stack", plus: "Stack | None" = None, sign: int = 1) -> None:
        """It becomes `plus + sign * left @ right`."""
        code, n_columns = self.code, self.shape[1]
        for part in np.array_split(range(n_columns), -(-n_columns // _MOST_SUMS)):
            for i in code.range(0, self.shape[0]):
                sums = {j: code.variable(self.start.type, plus.at(i, j).value if plus else 0) for j in part.tolist()}
                for k in code.range(0, left.shape[1]):
                    factor, row = sign * left.at(i, k).value, right.at(k, 0)
                    for j, total in sums.items():
                        total.value += factor * row[j * right.strides[1]]
                for j, total in sums.items():
                    self.at(i, j).value = total.value

    def symmetrise(self) -> None:
        for i in self.code.range(0, self.shape[0]):
            for j in self.code.range(0, i):
                self.at(i, j).value = self.at(j, i).value = (self.at(i, j).value + self.at(j, i).value) * 0.5

    def solve(self, swaps_rows: bool) -> Value:
        """Gaussian elimination on `[matrix, right]`, which leaves the solution in the place of `right`.

        Without swaps, it gives whether the matrix is positive definite.
        """
        code, (size, width) = self.code, self.shape
        noise, diagonal = 8 * float(np.finfo(code.real.element).eps), code.array(self.start.type, size)
        is_definite = code.variable(Type("bool", code.lanes), True)
        for k in code.range(0, size):
            diagonal[k] = self.at(k, k).value
        for k in code.range(0, size):
            for i in code.range(k + 1, size) if swaps_rows else ():
                # A pivot of a quarter of the largest is as good, and spares most swaps.
                is_larger = abs(self.at(i, k).value) > 4 * abs(self.at(k, k).value)
                with code.when(is_larger.any()):
                    for j in code.range(k, width):
                        a, b = self.at(k, j).value, self.at(i, j).value
                        self.at(k, j).value, self.at(i, j).value = (
                            code.select(is_larger, b, a),
                            code.select(is_larger, a, b),
                        )
            is_definite.value &= self.at(k, k).value > noise * abs(diagonal[k])
            scale = 1 / self.at(k, k).value
            for j in code.range(k + 1, width):
                self.at(k, j).value *= scale
            for i in code.range(k + 1, size):
                self._eliminate(i, k, k + 1)
        for k in code.range(size - 1, 0, -1):
            for i in code.range(0, k):
                self._eliminate(i, k, size)
        return is_definite.value

    def _eliminate(self, i: Any, k: Any, first: Any) -> None:
        """Take the multiple of row `k` from row `i` that would clear its entry `k`. A zero costs nothing."""
        factor, row, pivot_row = self.at(i, k).value, self.at(i, 0), self.at(k, 0)
        with self.code.when(factor.differs(0).any()):
            for j in self.code.range(first, self.shape[1], unroll=16):
                row[j * self.strides[1]] -= factor * pivot_row[j * self.strides[1]]
