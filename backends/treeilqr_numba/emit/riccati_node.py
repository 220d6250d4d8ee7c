"""The backward Riccati step at one node, for fixed sizes.

Rows have the columns `(x, u, 1)`. The folded cost `G` has a row for each state, each input and the gradient.
Its state block is symmetric, so only the tiles on and below the diagonal are computed.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from treeilqr_numba.emit.dense import CACHE_LINE, Scratch, fitting_width, multiply, pieces, transposed
from treeilqr_numba.llvm.calls import Rows
from treeilqr_numba.llvm.code import Code
from treeilqr_numba.llvm.values import DOUBLE, Pointer, Value


class BackwardStep:
    """`p` goes to `costates` and `k` to `u`, where the forward pass completes them."""

    def __init__(self, code: Code, nx: int, nu: int, arrays: Mapping[str, Rows]) -> None:
        self._code, self._nx, self._nu, self._arrays = code, nx, nu, arrays
        self._nz = nz = nx + nu
        self._width = width = fitting_width(nz + 1, code.module.lanes)
        self._F, self._PF = Scratch(code, nx, nz + 1, width), Scratch(code, nx, nz + 1, width)
        self._G = Scratch(code, nz + 1, nz + 1, width)
        self._V = Scratch(code, nu, nz + 1, width)
        self._all = range(self._G.n_vectors)
        self._states = range(-(-nx // width))

    def leaf(self, node: Value) -> None:
        code, nx, nu, arrays = self._code, self._nx, self._nu, self._arrays
        self._store_value(node, lambda i, v: code.value(0, self._G.type))
        for start, count in pieces(nx, self._width):
            (arrays["costates"][node] + start).store((arrays["q"][node] + start).load(self._width, count), count)
        for name, size in (("u", nu), ("gains", nu * nx)):
            for index in code.range(0, size, unroll=16):
                arrays[name][node][index] = 0

    def inner(
        self,
        node: Value,
        children: Pointer,
        n_children: Value,
        following: tuple[Value, Value],
        fail: Callable[[Value], None],
    ) -> None:
        """`following` is the next node and its first child. `fail` gets the condition that a pivot is not positive."""
        code, G = self._code, self._G
        self._load_cost(node)
        # There is always a first child. Saying so spares the small sizes a trip through memory.
        index = code.variable(n_children.type)
        with code.repeat() as only_while:
            self._fold(children[index.value], self._needed_soon(node, *following))
            index.value += 1
            only_while(index.value < n_children)
        self._factorise(fail)
        for rows, vectors in (*self._lower_tiles(), ([self._nz], self._states)):
            multiply(
                code, rows, vectors, self._nu, lambda i, a: G.entry(self._nx + a, i), self._V, lambda i, v: G[i, v], G
            )
        self._store_value(node, lambda i, v: G[i, v])
        for v, (start, count) in enumerate(pieces(self._nx, self._width)):
            (self._arrays["costates"][node] + start).store(G[self._nz, v], count)
        self._store_policy(node)

    def _lower_tiles(self) -> list[tuple[range, range]]:
        return [
            (range(start, start + count), range(v + 1))
            for v, (start, count) in enumerate(pieces(self._nx, self._width))
        ]

    def _packed(self, v: int, parts: Sequence[tuple[Pointer, int, int]], scalars: Mapping[int, Value]) -> Value:
        """Vector `v` of a row made of `parts`, each `(source, first column, size)`, and of `scalars` by column."""
        width, code = self._width, self._code
        vector, first = code.value(0, self._G.type), v * width
        for source, column, size in parts:
            start, end = max(first, column), min(first + width, column + size)
            if start < end:
                loaded = (source + (start - column)).load(width, end - start, start - first)
                blend = [lane + width * (start <= first + lane < end) for lane in range(width)]
                vector = loaded if start == first else vector.shuffle(blend, loaded)
        for column, scalar in scalars.items():
            if column // width == v:
                vector = vector.with_lane(column - first, scalar)
        return vector

    def _load_cost(self, node: Value) -> None:
        """All but `Q`, which is added last. Elimination reads `R` on and above its diagonal."""
        nx, nu, nz, G = self._nx, self._nu, self._nz, self._G
        M, R, q, r = (self._arrays[name][node] for name in "MRqr")
        for rows, vectors in self._lower_tiles():
            for i in rows:
                for v in vectors:
                    G[i, v] = self._code.value(0, G.type)
        for a in range(nu):
            upper = {nx + b: (R[a * nu + b] + R[b * nu + a]) * 0.5 for b in range(a + 1, nu)}
            scalars = {nx + a: R[a * nu + a], **upper, nz: r[a]}
            for v in self._all:
                G[nx + a, v] = self._packed(v, [(M + a * nx, 0, nx)], scalars)
        for v in self._states:
            G[nz, v] = self._packed(v, [(q, 0, nx)], {})

    def _fold(self, child: Value, ahead: Iterator[Pointer]) -> None:
        code, nx, nu, nz, F, PF, G = self._code, self._nx, self._nu, self._nz, self._F, self._PF, self._G
        A, B, c, P, p = (self._arrays[name][child] for name in ("A", "B", "c", "P", "costates"))
        for i in code.range(0, nx, unroll=12):
            for v in self._all:
                F[i, v] = self._packed(v, [(A + i * nx, 0, nx), (B + i * nu, nx, nu), (c + i, nz, 1)], {})
        multiply(
            code,
            range(nx),
            self._all,
            nx,
            lambda i, j: P[j * nx + i],
            F,
            lambda i, v: self._packed(v, [(p + i, nz, 1)], {}),
            PF,
            ahead,
        )
        for rows, vectors in (*self._lower_tiles(), (range(nx, nz), self._all)):
            multiply(code, rows, vectors, nx, lambda i, j: F.entry(j, i), PF, lambda i, v: G[i, v], G, ahead)
        multiply(code, [nz], self._states, nx, lambda _, j: PF.entry(j, nz), F, lambda i, v: G[i, v], G)

    def _needed_soon(self, node: Value, next_node: Value, next_child: Value) -> Iterator[Pointer]:
        """A large tree does not fit the cache, so memory is fetched during the arithmetic."""
        nx, nu, per_line = self._nx, self._nu, 8 if self._code.real == DOUBLE else 16
        own = ("Q", node, nx * nx), ("P", node, nx * nx), ("gains", node, nu * nx)
        following = (
            ("A", next_child, nx * nx),
            ("B", next_child, nx * nu),
            ("M", next_node, nu * nx),
            ("R", next_node, nu * nu),
        )
        for name, row, size in (*following[:2], *own, *following[2:]):
            for line in range(0, size // per_line - nx // 2, nx):
                yield self._arrays[name][row].of(CACHE_LINE) + line

    def _factorise(self, fail: Callable[[Value], None]) -> None:
        """`R = U'D⁻¹U`, carried through the whole input rows. `U` replaces them in `G`, and `V = -D⁻¹U`."""
        code, nx, G, V = self._code, self._nx, self._G, self._V
        noise = 8 * 2.0 ** (-52 if code.real == DOUBLE else -23)
        is_definite = code.true()
        for a in range(self._nu):
            row = nx + a
            diagonal = G.entry(row, row)
            multiply(code, [row], self._all, a, lambda i, b: G.entry(nx + b, i), V, lambda i, v: G[i, v], G)
            pivot = G.entry(row, row)
            is_definite &= pivot > noise * abs(diagonal)
            scale = -1 / pivot
            for v in self._all:
                V[a, v] = G[row, v] * scale
        fail(~is_definite)

    def _store_policy(self, node: Value) -> None:
        """Back substitution, in the place of `V`."""
        code, nx, nu, V, width = self._code, self._nx, self._nu, self._V, self._width
        needed = sorted({*self._states, self._nz // width})
        for a in reversed(range(nu)):
            sums = {v: code.variable(V.type, V[a, v]) for v in needed}
            for b in code.range(nu - 1, a, -1, unroll=16):
                factor = V.entry(a, nx + b)
                for v in needed:
                    sums[v].value += V[b, v] * factor
            for v in needed:
                V[a, v] = sums[v].value
            for v, (start, count) in enumerate(pieces(nx, width)):
                (self._arrays["gains"][node] + (a * nx + start)).store(sums[v].value, count)
            self._arrays["u"][node][a] = sums[needed[-1]].value[self._nz % width]

    def _store_value(self, node: Value, folded: Callable[[int, int], Any]) -> None:
        """`P` = the symmetric part of `Q`, plus the lower tiles `folded` and their mirror images."""
        nx, Q, P = self._nx, self._arrays["Q"][node], self._arrays["P"][node]
        width = fitting_width(nx, self._width)
        tiles = pieces(nx, width)

        def load(rows: tuple[int, int], columns: tuple[int, int]) -> list[Value]:
            return [(Q + ((rows[0] + i) * nx + columns[0])).load(width, columns[1]) for i in range(rows[1])]

        def store(rows: tuple[int, int], columns: tuple[int, int], tile: Sequence[Value]) -> None:
            for i in range(rows[1]):
                (P + ((rows[0] + i) * nx + columns[0])).store(tile[i], columns[1])

        for index, rows in enumerate(tiles):
            for v, columns in enumerate(tiles[: index + 1]):
                own = load(rows, columns)
                rest = [folded(rows[0] + i, v).resized(width) for i in range(rows[1])]
                if v == index:
                    tile = [a + b for a, b in zip(own, rest, strict=True)]
                    store(rows, rows, [(a + b) * 0.5 for a, b in zip(tile, transposed(tile), strict=False)])
                else:
                    tile = [
                        (a + b) * 0.5 + c for a, b, c in zip(own, transposed(load(columns, rows)), rest, strict=False)
                    ]
                    store(rows, columns, tile)
                    store(columns, rows, transposed(tile))
