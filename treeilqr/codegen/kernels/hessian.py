"""A node's Hessian in `z = (x, u)`, which lies in three arrays: `Q`, `M` and `R`."""

from collections.abc import Iterable, Iterator
from typing import Any

from treeilqr.backend import LQRData
from treeilqr.codegen.ir import Code
from treeilqr.codegen.values import Pointer, Value

Entry = tuple[int, int]
"""`(i, j)` with `j <= i`."""


def lower_triangle(indices: Iterable[int]) -> list[Entry]:
    ordered = sorted(indices)
    return [(i, j) for count, i in enumerate(ordered, start=1) for j in ordered[:count]]


class Hessian:
    def __init__(self, code: Code, lqr: LQRData, node: Value) -> None:
        self._code, self._nx, self._nu = code, lqr.q.size, lqr.r.size
        self._arrays = lqr.Q[node], lqr.M[node], lqr.R[node]

    def __getitem__(self, entry: Entry) -> Pointer:
        array, offset, _ = self._locate(*entry)
        return self._arrays[array] + offset

    def each(self, entries: Iterable[tuple[int, ...]]) -> Iterator[tuple[Any, ...]]:
        """A loop over `(i, j, *labels)`. It gives the entry's place, its mirror image's, and the labels.

        An entry of `M` or of the diagonal is its own mirror image.
        """
        located = [(*self._locate(i, j), *labels) for i, j, *labels in entries]
        for number, array in enumerate(self._arrays):
            for offset, mirror, *labels in self._code.each([row[1:] for row in located if row[0] == number]):
                yield array + offset, array + mirror, *labels

    def _locate(self, i: int, j: int) -> tuple[int, int, int]:
        nx, nu = self._nx, self._nu
        if i < nx:
            return 0, i * nx + j, j * nx + i
        if j < nx:
            return 1, (i - nx) * nx + j, (i - nx) * nx + j
        return 2, (i - nx) * nu + j - nx, (j - nx) * nu + i - nx
