"""Raise the eigenvalues of each node's Hessian, with a node in each vector lane.

Each coupled block is taken alone. Only one that fails a Cholesky test is diagonalised, by Jacobi rotations.
"""

from typing import Any

import numpy as np

from treeilqr.backend import LQRData
from treeilqr.codegen.ir import Code
from treeilqr.codegen.kernel import NodeLoop
from treeilqr.codegen.kernels.hessian import Hessian, lower_triangle
from treeilqr.codegen.records import Rows
from treeilqr.codegen.values import INDEX, Type, Value

_MOST_SWEEPS = 20
_UNROLL = 12


def scratch_vectors(blocks: list[list[int]]) -> int:
    """Three matrices."""
    return 3 * max(map(len, blocks)) ** 2


def repair(blocks: list[list[int]], loop: NodeLoop, share: Rows, lqr: LQRData, floor: Value, part: Value) -> None:
    code, vector, deficits = loop.code, loop.code.vector_type, {}
    for size in sorted(set(map(len, blocks))):
        deficits[size] = code.module.function(f"{code.name}_deficit{size}", vector.address, vector.address)
        _Deficit(deficits[size], size).write()

    matrix, floors = loop.take(scratch_vectors(blocks), is_large=True), code.array(vector, 1)
    for group in loop.groups():
        hessian, floors.value = Hessian(group, lqr, blocks, is_read=True), floor * group.read(share).value
        for block in blocks:
            entries = [(block[a], block[b], a * len(block) + b) for a, b in lower_triangle(range(len(block)))]
            for place, _, index in hessian.each(entries):
                matrix[index] = place.value
            with code.when(code.call(deficits[len(block)], matrix, floors) > 0):
                for place, mirror, index in hessian.each(entries):
                    place.value = mirror.value = place.value + part * matrix[index]
        hessian.write()


class _Deficit:
    """A function that replaces a lower triangle by what must be added to it. It returns 0 if that is nothing.

    It works in the two matrices that follow the given one.
    """

    def __init__(self, code: Code, size: int) -> None:
        self._code, self._size = code, size
        self._given, self._floor = code.arguments[0], code.arguments[1].value
        self._vector = self._given.type
        self._A, self._V = self._given + size * size, self._given + 2 * size * size

    def write(self) -> None:
        code, n, A, V, given = self._code, self._size, self._A, self._V, self._given
        with code.when(~self._is_lacking().any()):
            code.leave(0)
        for i in code.range(0, n):
            for j in code.range(0, i + 1):
                A[i * n + j] = A[j * n + i] = given[i * n + j]
                V[i * n + j] = V[j * n + i] = 0
            V[i * n + i] = 1
        if n > 1:
            self._diagonalise()
        for k in code.range(0, n):
            A[k * n + k] = code.larger(self._floor - A[k * n + k], 0)
        for i in code.range(0, n):
            for j in code.range(0, i + 1):
                total = code.variable(self._vector)
                for k in code.range(0, n, unroll=_UNROLL):
                    total.value += V[k * n + i] * A[k * n + k] * V[k * n + j]
                given[i * n + j] = total.value
        code.leave(1)

    def _is_lacking(self) -> Value:
        """Whether the block minus its floor has a pivot that is not positive."""
        code, n, L, D = self._code, self._size, self._A, self._V
        is_lacking = code.variable(Type("bool", self._vector.lanes))
        for i in code.range(0, n):
            for j in code.range(0, i + 1):
                total = code.variable(self._vector, self._given[i * n + j])
                for k in code.range(0, j):
                    total.value -= L[i * n + k] * L[j * n + k] * D[k]
                L[i * n + j] = total.value
            pivot = L[i * n + i] - self._floor
            is_lacking.value |= pivot <= 0
            D[i] = 1 / pivot
        return is_lacking.value

    def _diagonalise(self) -> None:
        """The rows of `V` become the eigenvectors."""
        code, n, A = self._code, self._size, self._A
        pairs = _round_robin(n)
        table = code.table([index for pair in pairs for index in pair])
        eps = float(np.finfo(code.real.element).eps)
        sweeps = code.variable(INDEX)
        with code.repeat() as only_while:
            coupling, size = code.variable(self._vector), code.variable(self._vector)
            for i in code.range(0, n):
                size.value += abs(A[i * n + i])
                for j in code.range(0, i):
                    coupling.value += abs(A[i * n + j])
            only_while(
                (coupling.value > code.larger(eps * size.value, self._floor / 64)).any() & (sweeps.value < _MOST_SWEEPS)
            )
            sweeps.value += 1
            for index in code.range(0, len(pairs)):
                self._rotate(table[2 * index], table[2 * index + 1], eps * eps)

    def _rotate(self, p: Any, q: Any, negligible: float) -> None:
        code, n, A, V = self._code, self._size, self._A, self._V
        first, second, coupling = A[p * n + p], A[q * n + q], A[p * n + q]
        # Dropping what cannot matter keeps the squares clear of denormal numbers, which are slow.
        coupling = code.select(abs(coupling) > negligible * (abs(first) + abs(second)), coupling, 0)
        half_gap = (second - first) * 0.5
        span = half_gap + code.math("copysign", code.math("sqrt", half_gap * half_gap + coupling * coupling), half_gap)
        tangent = code.select(span.equals(0), 0, coupling / span)
        cosine = 1 / code.math("sqrt", tangent * tangent + 1)
        sine = tangent * cosine
        for k in code.range(0, n, unroll=_UNROLL):
            for rows in (A, V):
                a, b = rows[p * n + k], rows[q * n + k]
                rows[p * n + k], rows[q * n + k] = cosine * a - sine * b, sine * a + cosine * b
        for k in code.range(0, n, unroll=_UNROLL):
            A[k * n + p], A[k * n + q] = A[p * n + k], A[q * n + k]
        A[p * n + p], A[q * n + q] = first - tangent * coupling, second + tangent * coupling
        A[p * n + q] = A[q * n + p] = 0


def _round_robin(size: int) -> list[tuple[int, int]]:
    """All pairs, in an order in which neighbours share no index, so that the processor overlaps them."""
    pairs = [(p, q) for q in range(size) for p in range(q)]
    return sorted(pairs, key=lambda pair: sum(pair) % size)
