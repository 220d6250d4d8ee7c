"""Raise the eigenvalues of each node's Hessian, with a node in each vector lane.

Each coupled block is taken alone. Only one that fails a Cholesky test is diagonalised, by Jacobi rotations.
"""

from collections.abc import Sequence
from typing import Any

from treeilqr.backend import NodeProgram
from treeilqr_numba.emit.node_loop import NodeLoop
from treeilqr_numba.emit.signatures import hessian_places
from treeilqr_numba.llvm.calls import Signature
from treeilqr_numba.llvm.code import Code, Module
from treeilqr_numba.llvm.values import ADDRESS, BOOL, DOUBLE, INDEX, Pointer, Type, Value

_MOST_SWEEPS = 20
_UNROLL = 12


def scratch_size(program: NodeProgram, lanes: int) -> int:
    """The numbers that a task needs: three matrices of vectors, which would overflow a thread's stack."""
    return 3 * max(map(len, program.blocks)) ** 2 * lanes


def emit(module: Module, program: NodeProgram, signature: Signature) -> None:
    blocks, lanes = program.blocks, module.lanes
    for size in sorted({len(block) for block in blocks}):
        _Deficit(module.function(f"deficit{size}", ADDRESS, ADDRESS), size).emit()
    loop = NodeLoop(module, "repair", signature)
    code, nx, nu = loop.code, program.structure.nx, program.structure.nu
    vector = Type(code.real.element, lanes)
    scratch = loop.arguments.own("scratch", code.real) + code.parameters[1] * scratch_size(program, lanes)
    matrix, floors = scratch.of(vector), code.array(vector, 1)

    part = loop.arguments.number("part")
    for first in loop.nodes(step=lanes):
        for lane in code.range(0, lanes):
            node = code.smaller(first + lane, loop.end - 1)
            floors.of(code.real)[lane] = loop.arguments.number("floor") * loop.arrays["share"][node].value
        for block in blocks:
            size = len(block)
            entries = [
                (a * size + b, hessian_places(i, j, nx, nu))
                for a, i in enumerate(block)
                for b, j in enumerate(block[: a + 1])
            ]
            for lane in code.range(0, lanes):
                rows = {name: loop.arrays[name][code.smaller(first + lane, loop.end - 1)] for name in "QRM"}
                for index, ((name, offset), *_) in entries:
                    matrix.of(code.real)[lane + index * lanes] = rows[name][offset]
            with code.when(code.call(INDEX, f"deficit{size}", matrix.address, floors.address) > 0):
                for lane in code.range(0, code.smaller(loop.end - first, code.value(lanes, INDEX))):
                    rows = {name: loop.arrays[name][first + lane] for name in "QRM"}
                    for index, places in entries:
                        for name, offset in places:
                            rows[name][offset] += part * matrix.of(code.real)[lane + index * lanes]


class _Deficit:
    """A function that replaces a lower triangle by what must be added to it. It returns 0 if that is nothing.

    It works in the two matrices that follow the given one.
    """

    def __init__(self, code: Code, size: int) -> None:
        self._code, self._size = code, size
        self._vector = Type(code.real.element, code.module.lanes)
        self._given, self._floor = (
            Pointer(code.parameters[0], self._vector),
            Pointer(code.parameters[1], self._vector).value,
        )
        self._A, self._V = self._given + size * size, self._given + 2 * size * size

    def emit(self) -> None:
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
        is_lacking = code.variable(Type(BOOL.element, self._vector.lanes))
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
        eps = 2.0 ** (-52 if code.real == DOUBLE else -23)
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
        span = half_gap + code.intrinsic(
            "copysign", code.intrinsic("sqrt", half_gap * half_gap + coupling * coupling), half_gap
        )
        tangent = code.select(span.equals(0), 0, coupling / span)
        cosine = 1 / code.intrinsic("sqrt", tangent * tangent + 1)
        sine = tangent * cosine
        for k in code.range(0, n, unroll=_UNROLL):
            for rows in (A, V):
                a, b = rows[p * n + k], rows[q * n + k]
                rows[p * n + k], rows[q * n + k] = cosine * a - sine * b, sine * a + cosine * b
        for k in code.range(0, n, unroll=_UNROLL):
            A[k * n + p], A[k * n + q] = A[p * n + k], A[q * n + k]
        A[p * n + p], A[q * n + q] = first - tangent * coupling, second + tangent * coupling
        A[p * n + q] = A[q * n + p] = 0


def _round_robin(size: int) -> Sequence[tuple[int, int]]:
    """All pairs, in an order in which neighbours share no index, so that the processor overlaps them."""
    pairs = [(p, q) for q in range(size) for p in range(q)]
    return sorted(pairs, key=lambda pair: sum(pair) % size)
