"""Small dense algebra on rows that are cut into vectors."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from treeilqr_numba.llvm.code import Code
from treeilqr_numba.llvm.values import Pointer, Type, Value

CACHE_LINE = Type("i8", 64)


def fitting_width(size: int, lanes: int) -> int:
    """The narrowest vector that holds `size` numbers, or else the widest that there is."""
    return min(lanes, 1 << (size - 1).bit_length())


def pieces(size: int, width: int) -> list[tuple[int, int]]:
    """The `(start, count)` of each vector of a row."""
    return [(start, min(width, size - start)) for start in range(0, size, width)]


class Scratch:
    """A matrix on the stack, with rows padded to whole vectors."""

    def __init__(self, code: Code, n_rows: int, n_columns: int, width: int) -> None:
        self.n_vectors, self.type = -(-n_columns // width), Type(code.real.element, width)
        self._vectors = code.array(self.type, n_rows * self.n_vectors)
        self._scalars = self._vectors.of(code.real)

    def __getitem__(self, place: tuple[Any, int]) -> Value:
        """One vector of a row."""
        return self._vectors[place[0] * self.n_vectors + place[1]]

    def __setitem__(self, place: tuple[Any, int], vector: Value) -> None:
        self._vectors[place[0] * self.n_vectors + place[1]] = vector

    def entry(self, row: Any, column: Any) -> Value:
        return self._scalars[row * (self.n_vectors * self.type.lanes) + column]


def multiply(
    code: Code,
    rows: Sequence[int],
    vectors: Sequence[int],
    depth: Any,
    left: Callable[[int, Any], Value],
    right: Scratch,
    start: Callable[[int, int], Any],
    result: Scratch,
    ahead: Iterator[Pointer] | None = None,
) -> None:
    """`result[i, v] = start(i, v) + Σ_j left(i, j) * right[j, v]`, in tiles that fill the registers.

    Meanwhile each tile prefetches `depth` cache lines, from the next pointer of `ahead`.
    """
    registers = code.target.registers
    if registers > 16:
        most_columns, most_unrolled_products = 6, 256
    else:
        most_columns = 3 if len(rows) > 1 else 7  # a lone row has room for 7 sums, their 7 factors and the scalar
        most_unrolled_products = 24  # a longer sum spills the registers and outgrows the instruction cache
    for columns in _even_parts(vectors, most_columns):
        for tile in _even_parts(rows, min(12, (registers - len(columns) - 1) // len(columns))):
            sums = {(i, v): code.variable(right.type, start(i, v)) for i in tile for v in columns}
            wanted = next(ahead, None) if ahead else None
            for j in code.range(0, depth, unroll=most_unrolled_products // (len(rows) * len(vectors))):
                if wanted:
                    (wanted + j).prefetch()
                factors = {v: right[j, v] for v in columns}
                for i in tile:
                    scalar = code.value(left(i, j), right.type)
                    for v in columns:
                        sums[i, v].value += scalar * factors[v]
            for place, total in sums.items():
                result[place] = total.value


def _even_parts(items: Sequence[int], most: int) -> list[Sequence[int]]:
    count = -(-len(items) // most)
    return [items[len(items) * part // count : len(items) * (part + 1) // count] for part in range(count)]


def _exchange(a: Value, b: Value, block: int) -> tuple[Value, Value]:
    """Swap the odd blocks of `a` with the even blocks of `b`."""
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
                tile[i], tile[i + block] = _exchange(tile[i], tile[i + block], block)
        block *= 2
    return tile


def lane_sums(vectors: Sequence[Value]) -> Value:
    """A vector whose lane `i` is the sum of the lanes of `vectors[i]`."""
    width, block = vectors[0].type.lanes, 1
    zero = vectors[0].code.value(0, vectors[0].type)
    while block < width:
        pairs = zip(vectors[::2], [*vectors[1::2], zero], strict=False)
        vectors = [first + second for first, second in (_exchange(a, b, block) for a, b in pairs)]
        block *= 2
    return vectors[0]


def load_row(row: Pointer, size: int, width: int) -> list[Value]:
    return [(row + start).load(width, count) for start, count in pieces(size, width)]


def affine(
    offset: Pointer, terms: Sequence[tuple[Pointer, int, list[Value]]], result: Pointer, size: int
) -> list[Value]:
    """`result = offset + Σ matrix @ vector` over `terms` of `(matrix, n_columns, vector)`, which it also gives."""
    width = terms[0][2][0].type.lanes
    outputs = []
    for start, count in pieces(size, width):
        products = []
        for i in range(start, start + count):
            pairs = [
                pair
                for matrix, n, vector in terms
                for pair in zip(load_row(matrix + i * n, n, width), vector, strict=True)
            ]
            products.append(sum((a * b for a, b in pairs[1:]), pairs[0][0] * pairs[0][1]))
        outputs.append(lane_sums(products) + (offset + start).load(width, count))
        (result + start).store(outputs[-1], count)
    return outputs
