"""The backward Riccati step at one node. docs/method.md has the formulas.

Vectors ride along as a last column, so that every row has the columns `(x, u, 1)`:

    F = [A B c]        the edge into a child        G = [Q M' ·]   the node's cost, with its children folded in
    PF = P F + [0 0 p]                                  [M R  r]
                                                        [q' · ·]

`Q` is symmetric, so only its tiles on and below the diagonal are computed. The node's own `Q` is added last.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from treeilqr.backend import LQRData
from treeilqr.codegen.group import transposed
from treeilqr.codegen.ir import ALL, Code
from treeilqr.codegen.kernel import Links
from treeilqr.codegen.kernels.dense import Matrix, Part, Product, Region, Span, cache_line, fitting_width, pieces
from treeilqr.codegen.records import Plan
from treeilqr.codegen.values import BOOL, INDEX, Pointer, Value


def scratch_size(nx: int, nu: int, lanes: int) -> int:
    """In reals."""
    return (3 * (nx + nu) + 1) * (nx + nu + lanes)


class BackwardStep:
    def __init__(self, code: Code, links: Links, lqr: LQRData, plan: Plan, scratch: Pointer | None) -> None:
        self._code, self._links, self._lqr, self._plan = code, links, lqr, plan
        self._nx, self._nu, self._nz = nx, nu, nz = plan.x.size, plan.u.size, plan.x.size + plan.u.size
        self._width = width = fitting_width(nz + 1, code.lanes)
        heights, padded = (nx, nx, nz + 1, nu, nu), -(-(nz + 1) // width) * width
        self._F, self._PF, self._G, self._scaled, self._policy = (
            Matrix(code, height, nz + 1, width, scratch and scratch + sum(heights[:number]) * padded)
            for number, height in enumerate(heights)
        )
        self._inputs = Region(Span(nx, nz), self._G.vectors)
        self._gradient = Region(Span(nz, nz + 1), Span(0, -(-nx // width)))

    def leaf(self, node: Value) -> None:
        """`P = Q` and `p = q`, with no policy."""
        code, plan = self._code, self._plan
        self._store_P(node, lambda i, v: code.value(0, self._G.type))
        Matrix.of_memory(code, self._lqr.q[node], self._nx, self._width).store_row(0, plan.costates[node], self._nx)
        for rows in (plan.u, plan.K):
            for index in code.range(0, rows.size, unroll=16):
                rows[node][index] = 0

    def inner(self, node: Value, next_node: Value) -> None:
        """The function returns `node` if its `R` is not positive definite. `next_node` is only a hint."""
        code, links, G = self._code, self._links, self._G
        self._load_cost(node)
        # There is always a first child. Saying so spares the small sizes a trip through memory.
        place, end = code.variable(INDEX, links.starts[node]), links.starts[node + 1]
        with code.repeat() as only_while:
            self._fold(links.children[place.value], self._needed_soon(node, next_node))
            place.value += 1
            only_while(place.value < end)
        with code.when(~self._factorise()):
            code.leave(node)

        # P = Q - M'R⁻¹M and p = q - M'R⁻¹r
        update = self._eliminated(self._nu)
        for tile in self._lower_tiles():
            G.add(tile, update)
        G.add(self._gradient, update)
        self._store_P(node, lambda i, v: G[i, v])
        G.store_row(self._nz, self._plan.costates[node], self._nx)
        self._store_policy(node)

    def _lower_tiles(self) -> Iterator[Region]:
        for v, start, count in pieces(self._code, self._nx, self._width):
            yield Region(Span(start, start + count), Span(0, v + 1))

    def _load_cost(self, node: Value) -> None:
        """Of `R`, only the upper triangle is needed."""
        code, nx, nu, nz, G = self._code, self._nx, self._nu, self._nz, self._G
        M, R, q, r = (rows[node] for rows in (self._lqr.M, self._lqr.R, self._lqr.q, self._lqr.r))
        for rows, vectors in self._lower_tiles():
            for i in code.range(*rows, unroll=ALL):
                for v in code.range(*vectors, unroll=ALL):
                    G[i, v] = 0
        for a in code.range(0, nu, unroll=ALL):
            G.set_row(nx + a, Part(M + a * nx, 0, nx), Part(r + a, nz, 1))
            G.row(nx + a)[nx + a] = R[a * nu + a]
            for b in code.range(a + 1, nu, unroll=ALL):
                G.row(nx + a)[nx + b] = (R[a * nu + b] + R[b * nu + a]) * 0.5
        G.set_row(nz, Part(q, 0, nx))

    def _fold(self, child: Value, ahead: Iterator[Pointer]) -> None:
        """`G += F' PF`."""
        nx, nu, nz, F, PF, G, states = self._nx, self._nu, self._nz, self._F, self._PF, self._G, Span(0, self._nx)
        A, B, c = (rows[child] for rows in (self._lqr.A, self._lqr.B, self._lqr.c))
        P, p = self._plan.P[child], self._plan.costates[child]
        for i in self._code.range(0, nx, unroll=12):
            F.set_row(i, Part(A + i * nx, 0, nx), Part(B + i * nu, nx, nu), Part(c + i, nz, 1))
        P_times_F = Product(lambda i, j: P[j * nx + i], F, states, ahead)
        if self._code.is_compact:
            for i in self._code.range(0, nx):
                PF.set_row(i, Part(p + i, nz, 1))
            PF.add(Region(states, F.vectors), P_times_F)
        else:
            PF.add(Region(states, F.vectors), P_times_F, start=lambda i, v: PF.packed(v, Part(p + i, nz, 1)))

        folded = Product(lambda i, j: F.row(j)[i], PF, states, ahead)
        for tile in self._lower_tiles():
            G.add(tile, folded)
        G.add(self._inputs, folded)
        G.add(self._gradient, Product(lambda i, j: PF.row(j)[i], F, states))

    def _factorise(self) -> Value:
        """`R = U'D⁻¹U`, carried through the whole input rows. Gives whether every pivot in `D` is positive.

        `U` replaces those rows of `G`, and `scaled` becomes `-D⁻¹U`.
        """
        code, nx, G = self._code, self._nx, self._G
        noise, is_definite = 8 * float(np.finfo(code.real.element).eps), code.variable(BOOL, True)
        for a in code.range(0, self._nu, unroll=ALL):
            row = nx + a
            diagonal = G.row(row)[row]
            G.add(Region(Span(row, row + 1), G.vectors), self._eliminated(a))
            pivot = G.row(row)[row]
            is_definite.value &= pivot > noise * abs(diagonal)
            scale = -1 / pivot
            for v in code.range(*G.vectors, unroll=ALL):
                self._scaled[a, v] = G[row, v] * scale
        return is_definite.value

    def _eliminated(self, n_inputs: Any) -> Product:
        """`-U'D⁻¹U`: what eliminating the first inputs adds to `G`."""
        return Product(lambda i, a: self._G.row(self._nx + a)[i], self._scaled, Span(0, n_inputs))

    def _store_policy(self, node: Value) -> None:
        """`[K · k] = -R⁻¹[M · r]`, by back substitution."""
        nx, nu, scaled, policy = self._nx, self._nu, self._scaled, self._policy
        for a in self._code.range(nu - 1, -1, -1, unroll=ALL):
            later_inputs = Product(lambda i, b: scaled.row(i)[nx + b], policy, Span(nu - 1, a, -1))
            policy.add(Region(Span(a, a + 1), policy.vectors), later_inputs, start=lambda i, v: scaled[i, v])
            policy.store_row(a, self._plan.K[node] + a * nx, nx)
            self._plan.u[node][a] = policy.row(a)[self._nz]

    def _store_P(self, node: Value, folded: Callable[[Any, Any], Value]) -> None:
        """The symmetric part of the node's `Q`, plus the lower tiles `folded` and their mirror images."""
        code, nx, Q, P = self._code, self._nx, self._lqr.Q[node], self._plan.P[node]
        width = fitting_width(nx, self._width)

        def load(row: Any, n_rows: int, column: Any, n_columns: int) -> list[Value]:
            return [(Q + ((row + i) * nx + column)).load(width, n_columns) for i in range(n_rows)]

        def store(tile: Sequence[Value], row: Any, n_rows: int, column: Any, n_columns: int) -> None:
            for i in range(n_rows):
                (P + ((row + i) * nx + column)).store(tile[i], n_columns)

        for diagonal, row, count in pieces(code, nx, width):
            for v in code.range(0, diagonal, unroll=ALL):
                here, mirror = (row, count, v * width, width), (v * width, width, row, count)
                pairs = zip(load(*here), transposed(load(*mirror)), strict=False)
                tile = [(a + b) * 0.5 + folded(row + i, v).resized(width) for i, (a, b) in enumerate(pairs)]
                store(tile, *here)
                store(transposed(tile), *mirror)
            here = row, count, row, count
            tile = [own + folded(row + i, diagonal).resized(width) for i, own in enumerate(load(*here))]
            store([(a + b) * 0.5 for a, b in zip(tile, transposed(tile), strict=False)], *here)

    def _needed_soon(self, node: Value, next_node: Value) -> Iterator[Pointer]:
        """A large tree does not fit the cache, so memory is fetched during the arithmetic."""
        code, links, lqr, plan, line = self._code, self._links, self._lqr, self._plan, cache_line(self._code)
        if code.is_compact:
            return
        # Its last child. For a leaf that is some other node, which does no harm.
        next_child = links.children[code.larger(links.starts[next_node + 1] - 1, 0)]
        wanted = {next_child: (lqr.A, lqr.B), node: (lqr.Q, plan.P, plan.K), next_node: (lqr.M, lqr.R)}
        for owner, fields in wanted.items():
            for rows in fields:
                for first in range(0, rows.size // line - self._nx // 2, self._nx):
                    yield rows[owner] + first * line
