"""Small dense algebra on rows that are cut into vectors.

The loops are written out in tiles that fill the registers. In compact code they stay loops, so an index may be an
integer or a `Value`.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from treeilqr.codegen.group import exchanged
from treeilqr.codegen.ir import ALL, Code
from treeilqr.codegen.values import Pointer, Type, Value


def fitting_width(size: int, lanes: int) -> int:
    """The narrowest vector that holds `size` numbers, or else the widest that there is."""
    return min(lanes, 1 << (size - 1).bit_length())


def pieces(code: Code, size: int, width: int) -> Iterator[tuple[Any, Any, int]]:
    """A loop over a row's vectors. It gives each one's number, first entry and count of entries."""
    n_whole, rest = divmod(size, width)
    for v in code.range(0, n_whole, unroll=ALL):
        yield v, v * width, width
    if rest:
        yield n_whole, n_whole * width, rest


class Span(NamedTuple):
    """A `range` whose ends may be values."""

    first: Any
    end: Any
    step: int = 1


class Region(NamedTuple):
    rows: Span
    vectors: Span


class Part(NamedTuple):
    """`size` numbers in memory, which go to a row from `column` on."""

    source: Pointer
    column: int
    size: int


class Product(NamedTuple):
    """`Σ left(i, j) * right[j, v]` over the `terms` j."""

    left: Callable[[Any, Any], Value]
    right: "Matrix"
    terms: Span
    ahead: Iterator[Pointer] | None = None
    """Meanwhile each tile prefetches a cache line per term, from the next of these on."""


class Matrix:
    """On the stack or in `memory`, with rows padded to whole vectors. `matrix[i, v]` is one vector of a row."""

    def __init__(self, code: Code, n_rows: int, n_columns: int, width: int, memory: Pointer | None = None) -> None:
        self._code, self.width, self.type = code, width, Type(code.real.element, width)
        self.vectors = Span(0, -(-n_columns // width))
        self._vectors = memory.of(self.type) if memory else code.array(self.type, n_rows * self.vectors.end)
        self._scalars = self._vectors.of(code.real)

    @classmethod
    def of_memory(cls, code: Code, source: Pointer, size: int, width: int) -> "Matrix":
        row = cls(code, 1, size, width)
        for v, start, count in pieces(code, size, width):
            row[0, v] = (source + start).load(width, count)
        return row

    def __getitem__(self, place: tuple[Any, Any]) -> Value:
        return self._vectors[place[0] * self.vectors.end + place[1]]

    def __setitem__(self, place: tuple[Any, Any], vector: Any) -> None:
        self._vectors[place[0] * self.vectors.end + place[1]] = vector

    def row(self, i: Any) -> Pointer:
        """Its single entries."""
        return self._scalars + i * (self.vectors.end * self.width)

    def store_row(self, i: Any, target: Pointer, size: int) -> None:
        for v, start, count in pieces(self._code, size, self.width):
            (target + start).store(self[i, v], count)

    def set_row(self, i: Any, *parts: Part) -> None:
        code = self._code
        for v in code.range(*self.vectors, unroll=ALL):
            self[i, v] = 0 if code.is_compact else self.packed(v, *parts)
        for source, column, size in parts if code.is_compact else ():
            for _, start, count in pieces(code, size, self.width):
                (self.row(i) + column + start).store((source + start).load(self.width, count), count)

    def packed(self, v: int, *parts: Part) -> Value:
        """Vector `v` of a row that is made of `parts`, and is zero elsewhere."""
        code, width = self._code, self.width
        vector, first = code.value(0, self.type), v * width
        for source, column, size in parts:
            start, end = max(first, column), min(first + width, column + size)
            if start < end:
                loaded = (source + (start - column)).load(width, end - start, start - first)
                blend = [lane + width * (start <= first + lane < end) for lane in range(width)]
                vector = loaded if start == first else vector.shuffle(blend, loaded)
        return vector

    def add(self, region: Region, product: Product, start: Callable[[Any, Any], Value] | None = None) -> None:
        """Within `region`, the matrix becomes `product` plus itself, or plus `start(i, v)`."""
        code, (left, right, terms, ahead) = self._code, product
        for rows, vectors, unroll in _tiles(code, region):
            sums = [[code.variable(self.type, start(i, v) if start else self[i, v]) for v in vectors] for i in rows]
            wanted = next(ahead, None) if ahead else None
            for j in code.range(*terms, unroll=unroll):
                if wanted:
                    (wanted + j * cache_line(code)).prefetch()
                factors = [right[j, v] for v in vectors]
                for i, totals in zip(rows, sums, strict=True):
                    scalar = code.value(left(i, j), self.type)
                    for total, factor in zip(totals, factors, strict=True):
                        total.value += scalar * factor
            for i, totals in zip(rows, sums, strict=True):
                for v, total in zip(vectors, totals, strict=True):
                    self[i, v] = total.value


def cache_line(code: Code) -> int:
    """In reals."""
    return 8 if code.real.element == "float64" else 16


def _tiles(code: Code, region: Region) -> Iterator[tuple[Sequence[Any], Sequence[Any], int]]:
    """Rows and vectors whose sums fit the registers, and how many terms are worth writing out."""
    if code.is_compact:
        most_rows, most_vectors = (4, 3) if code.lanes > 1 else (1, 1)
        for some_vectors in _batches(code, region.vectors, most_vectors):
            yield from ((some_rows, some_vectors, 1) for some_rows in _batches(code, region.rows, most_rows))
        return
    rows, vectors, registers = range(*region.rows), range(*region.vectors), code.machine.registers
    if registers > 16:
        most_columns, most_unrolled_products = 6, 256
    else:
        most_columns = 3 if len(rows) > 1 else 7  # a lone row has room for 7 sums, their 7 factors and the scalar
        most_unrolled_products = 24  # a longer sum spills the registers and outgrows the instruction cache
    for columns in _even_parts(vectors, most_columns):
        for tile in _even_parts(rows, min(12, (registers - len(columns) - 1) // len(columns))):
            yield tile, columns, most_unrolled_products // (len(rows) * len(vectors))


def _batches(code: Code, span: Span, size: int) -> Iterator[list[Any]]:
    """A loop over `size` indices at a time, and then one over each that is left."""
    end_of_whole = span.first + (span.end - span.first) // size * size if size > 1 else span.end
    yield from ([first + k for k in range(size)] for first in code.range(span.first, end_of_whole, size))
    yield from ([index] for index in (code.range(end_of_whole, span.end) if size > 1 else ()))


def _even_parts(items: Sequence[int], most: int) -> list[Sequence[int]]:
    count = -(-len(items) // most)
    return [items[len(items) * part // count : len(items) * (part + 1) // count] for part in range(count)]


def _lane_sums(vectors: Sequence[Value]) -> Value:
    """A vector whose lane `i` is the sum of the lanes of `vectors[i]`."""
    width, block = vectors[0].type.lanes, 1
    zero = vectors[0].code.value(0, vectors[0].type)
    while block < width:
        pairs = zip(vectors[::2], [*vectors[1::2], zero], strict=False)
        vectors = [first + second for first, second in (exchanged(a, b, block) for a, b in pairs)]
        block *= 2
    return vectors[0]


def affine(
    code: Code, result: Pointer, size: int, offset: Pointer, *terms: tuple[Pointer, int, Matrix]
) -> Iterator[Value]:
    """`result = offset + Σ matrix @ vector` over `terms` of `(matrix, n_columns, vector)`. Yields each piece."""
    kind = terms[0][2].type
    for _, start, count in pieces(code, size, kind.lanes):
        totals = [code.variable(kind, -0.0) for _ in range(count)]  # adding to 0.0 could not be left out
        for lane, total in enumerate(totals):
            for matrix, n_columns, vector in terms:
                row = matrix + (start + lane) * n_columns
                for v, column, n in pieces(code, n_columns, kind.lanes):
                    total.value += (row + column).load(kind.lanes, n) * vector[0, v]
        piece = _lane_sums([total.value for total in totals]) + (offset + start).load(kind.lanes, count)
        (result + start).store(piece, count)
        yield piece
