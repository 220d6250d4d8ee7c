"""The Hessians of a group of nodes in `z = (x, u)`, which lie in three arrays: `Q`, `M` and `R`."""

from collections.abc import Iterable, Iterator
from typing import Any

from treeilqr.backend import LQRData
from treeilqr.codegen.group import Group
from treeilqr.codegen.values import Pointer

Entry = tuple[int, int]
"""`(i, j)` with `j <= i`."""


def lower_triangle(indices: Iterable[int]) -> list[Entry]:
    ordered = sorted(indices)
    return [(i, j) for count, i in enumerate(ordered, start=1) for j in ordered[:count]]


class Hessian:
    """Only the entries within the blocks are read or written."""

    def __init__(self, group: Group, lqr: LQRData, blocks: list[list[int]], is_read: bool = False) -> None:
        self._group, self._fields, self._nx, self._nu = group, (lqr.Q, lqr.M, lqr.R), lqr.q.size, lqr.r.size
        self.entries = [entry for block in blocks for entry in lower_triangle(block)]
        self._offsets: list[set[int]] = [set(), set(), set()]
        for entry in self.entries:
            array, *offsets = self._locate(*entry)
            self._offsets[array].update(offsets)
        pairs = zip(self._fields, self._offsets, strict=True)
        self._views = [group.read(rows, offsets) if is_read else group.view(rows) for rows, offsets in pairs]

    def __getitem__(self, entry: Entry) -> Pointer:
        array, offset, _ = self._locate(*entry)
        return self._views[array] + offset

    def each(self, entries: Iterable[tuple[int, ...]]) -> Iterator[tuple[Any, ...]]:
        """A loop over `(i, j, *labels)`. It gives the entry's place, its mirror image's, and the labels.

        An entry of `M` or of the diagonal is its own mirror image.
        """
        located = [(*self._locate(i, j), *labels) for i, j, *labels in entries]
        for number, view in enumerate(self._views):
            for offset, mirror, *labels in self._group.code.each([row[1:] for row in located if row[0] == number]):
                yield view + offset, view + mirror, *labels

    def write(self) -> None:
        for rows, view, offsets in zip(self._fields, self._views, self._offsets, strict=True):
            self._group.write(rows, view, offsets)

    def _locate(self, i: int, j: int) -> tuple[int, int, int]:
        nx, nu = self._nx, self._nu
        if i < nx:
            return 0, i * nx + j, j * nx + i
        if j < nx:
            return 1, (i - nx) * nx + j, (i - nx) * nx + j
        return 2, (i - nx) * nu + j - nx, (j - nx) * nu + i - nx
