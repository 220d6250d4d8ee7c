"""Nodes side by side, one in each vector lane, so that a kernel reads like the code for a single node.

A *view* of a field has a vector for each entry of a row. With vectors it is a transposed copy in scratch memory.
Without, it is the node's row itself, and copying it in or out costs nothing.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Protocol

from treeilqr.codegen.ir import ALL, Code
from treeilqr.codegen.records import Rows
from treeilqr.codegen.values import INDEX, Pointer, Type, Value

_MOST_INLINED = 8
"""Entries. To copy so few, a call would take longer than the work."""


class Scratch(Protocol):
    code: Code
    dump: Pointer
    """Where the idle lanes write."""

    def take(self, n_vectors: int) -> Pointer:
        """Memory that is zero wherever its taker never writes."""


class Group:
    """A lane whose node is negative is idle. It reads the root, and what it writes is lost."""

    def __init__(self, scratch: Scratch, nodes: Sequence[Value]) -> None:
        self._scratch, self.code = scratch, scratch.code
        code = self.code
        self._given, self.nodes = nodes, [code.larger(node, 0) for node in nodes]
        self.is_busy = self._mask([node >= 0 for node in nodes])
        if code.lanes > 1:
            self._table = code.array(INDEX, code.lanes)
            for lane, node in enumerate(nodes):
                self._table[lane] = node

    def where(self, test: Callable[[Value], Value]) -> Value:
        """The busy lanes whose node passes a test."""
        return self._mask(list(map(test, self.nodes))) & self.is_busy

    def differs(self, other: "Group") -> Value:
        """The busy lanes that hold another node than `other` does."""
        return self._mask([a.differs(b) for a, b in zip(self.nodes, other.nodes, strict=True)]) & self.is_busy

    def moved(self, other: Callable[[Value], Value]) -> "Group":
        """Another node in each busy lane."""
        pairs = zip(self._given, self.nodes, strict=True)
        return Group(self._scratch, [self.code.select(given >= 0, other(node), -1) for given, node in pairs])

    def children(self, links: Any) -> Iterator["Group"]:
        """A loop over the first child of each node, then the second, and so on."""
        code, most = self.code, self.code.value(0, INDEX)
        for node in self.nodes:
            most = code.larger(links.starts[node + 1] - links.starts[node], most)
        for rank in code.range(0, most):

            def child(node: Value, rank: Value = rank) -> Value:
                place = links.starts[node] + rank
                is_there = place < links.starts[node + 1]
                return code.select(is_there, links.children[code.select(is_there, place, 0)], -1)

            yield self.moved(child)

    def view(self, rows: Rows) -> Pointer:
        """To be filled, and then written."""
        return rows[self.nodes[0]] if self.code.lanes == 1 else self._scratch.take(rows.size)

    def read(self, rows: Rows, entries: Iterable[int] | None = None) -> Pointer:
        view = self.view(rows)
        self._copy(rows, view, entries, is_out=False)
        return view

    def entries(self, *fields: Rows) -> list[Value]:
        views = [(self.read(rows), rows.size) for rows in fields]
        return [view[index] for view, size in views for index in range(size)]

    def write(self, rows: Rows, view: Pointer, entries: Iterable[int] | None = None) -> None:
        """It may write entries between those that are named, too."""
        self._copy(rows, view, entries, is_out=True)

    def _copy(self, rows: Rows, view: Pointer, entries: Iterable[int] | None, is_out: bool) -> None:
        code, name = self.code, "copy_out" if is_out else "copy_in"
        if code.lanes == 1:
            return
        runs = _runs(range(rows.size) if entries is None else entries, code.lanes)
        if len(runs) == 1 and runs[0][1] <= _MOST_INLINED:
            ((first, count),) = runs
            _copy(code, view + first, rows[0] + first, self._scratch.dump, self._given, rows.size, count, is_out)
            return
        if runs and name not in code.module.functions:
            memory = view.type.address, code.real.address, code.real.address, INDEX.address
            function = code.module.function(name, *memory, INDEX, INDEX)
            _copy(function, *function.arguments, is_out)
        for first, count in code.each(runs):
            code.call(name, view + first, rows[0] + first, self._scratch.dump, self._table, rows.size, count)

    def _mask(self, truths: Sequence[Value]) -> Value:
        mask = self.code.value(False, Type("bool", len(truths)))
        for lane, truth in enumerate(truths):
            mask = mask.with_lane(lane, truth)
        return mask


def _runs(entries: Iterable[int], lanes: int) -> list[tuple[int, int]]:
    """`(first, count)`. A short gap costs less than another call."""
    runs: list[tuple[int, int]] = []
    for entry in sorted(entries):
        first = runs.pop()[0] if runs and entry - sum(runs[-1]) <= 2 * lanes else entry
        runs.append((first, entry + 1 - first))
    return runs


def _copy(code: Code, *arguments: Any) -> None:
    (view, start, dump, nodes, stride, count, is_out), lanes = arguments, code.lanes
    rows = [start + code.larger(nodes[lane], 0) * stride for lane in range(lanes)]
    if is_out:
        rows = [Pointer(code.select(nodes[lane] < 0, dump.address, row.address)) for lane, row in enumerate(rows)]
    is_known = isinstance(count, int)
    for is_short in [count < lanes] if is_known else code.either(count < lanes):
        for index in code.range(0, count, unroll=ALL) if is_short else ():
            if is_out:
                for lane, row in enumerate(rows):
                    row[index] = (view + index).of(code.real)[lane]
            else:
                view[index] = code.vector([row[index] for row in rows], lanes)
        for first in () if is_short else code.range(0, count, lanes, unroll=ALL):
            index = (min if is_known else code.smaller)(first, count - lanes)  # the last tile overlaps the one before
            sides = [(row + index).of(view.type) for row in rows], [view + index + lane for lane in range(lanes)]
            for target, vector in zip(
                sides[not is_out], transposed([side.value for side in sides[is_out]]), strict=True
            ):
                target.value = vector


def exchanged(a: Value, b: Value, block: int) -> tuple[Value, Value]:
    """With the odd blocks of `a` and the even blocks of `b` swapped."""
    width = a.type.lanes
    first = [lane - block + width if lane & block else lane for lane in range(width)]
    return a.shuffle(first, b), a.shuffle([lane + block for lane in first], b)


def transposed(rows: Sequence[Value]) -> list[Value]:
    """Of a square tile. Missing rows count as zero."""
    width = rows[0].type.lanes
    tile = [*rows, *[rows[0].code.value(0, rows[0].type)] * (width - len(rows))]
    block = 1
    while block < width:
        for i in range(width):
            if not i & block:
                tile[i], tile[i + block] = exchanged(tile[i], tile[i + block], block)
        block *= 2
    return tile
