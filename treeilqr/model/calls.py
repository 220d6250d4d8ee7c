"""Calls of routines within CasADi's expressions, which know only scalars.

Each result is a new symbol, and a registry says what it stands for. `to_tape` puts the call in its place, and
derivatives.py has the chain rule. The registry lasts as long as `TRACING` is held.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from treeilqr.backend.routines import Product, Routine, Solve

ALIAS, FROZEN = "alias", "frozen"
"""In the place of a routine: the results are the arguments. Frozen ones count as constants in a derivative."""

_MOST_WRITTEN_OUT = 1200
"""Multiplications of one product."""


class TraceError(TypeError):
    """A model did something that needs the value of a symbol."""


class Call(NamedTuple):
    number: int
    routine: Any
    arguments: Any
    results: Any


class _Tracing:
    """A lock: one trace at a time, since CasADi's symbols share state."""

    def __init__(self) -> None:
        self._lock, self._depth, self._local = threading.RLock(), 0, threading.local()
        self.calls: dict[int, Call] = {}
        """By the hash of each result."""
        self.arguments: dict[int, Any] = {}
        """By their hashes, the symbols that we have given to a user's function."""

    def __enter__(self) -> None:
        self._lock.acquire()
        self._depth += 1

    def __exit__(self, *error: object) -> None:
        self._depth -= 1
        if not self._depth:
            self.calls, self.arguments = {}, {}
        self._lock.release()

    @property
    def is_symbolic(self) -> bool:
        """Whether this thread runs a user's function on symbols."""
        return getattr(self._local, "mode", None) is not None

    @property
    def keeps_structure(self) -> bool:
        """Whether it may hide a loop or a product from that function. One that takes CasADi's derivatives of its
        own symbols would find none there."""
        return bool(getattr(self._local, "mode", None))

    @contextmanager
    def mode(self, keeps_structure: bool | None) -> Iterator[None]:
        """`None` is for a run on numbers."""
        outer, self._local.mode = getattr(self._local, "mode", None), keeps_structure
        try:
            yield
        finally:
            self._local.mode = outer


TRACING = _Tracing()


def column(parts: Any) -> Any:
    return ca.densify(ca.vertcat(ca.SX(0, 1), *parts))


def part(vector: Any, place: slice) -> Any:
    """A slice of a column. CasADi's own turns an empty one into a row."""
    return column(vector.elements()[place])


def by_rows(matrix: Any) -> Any:
    return ca.densify(ca.vec(ca.SX(matrix).T))


def from_rows(entries: Any, n_rows: int, n_columns: int) -> Any:
    return ca.reshape(entries, n_columns, n_rows).T


def call(routine: Routine | str, *arguments: Any) -> Any:
    """The results, as a column."""
    given = column(arguments)
    results = ca.SX.sym("c", given.numel() if isinstance(routine, str) else routine.n_results)
    TRACING.calls |= dict.fromkeys(hashes(results), Call(len(TRACING.calls), routine, given, results))
    return results


def frozen(matrix: Any) -> Any:
    matrix = ca.SX(matrix)
    return ca.SX(matrix.sparsity(), call(FROZEN, *matrix.nonzeros())) if matrix.nnz() else matrix


def hashes(symbols: Any) -> list[int]:
    return [symbol.element_hash() for symbol in symbols.nonzeros()]


def behind(expression: Any, is_followed: Callable[[Call], bool] = lambda call: True) -> tuple[list[Call], Any]:
    """The calls that an expression rests on, in the order of their making; and the symbols at which those end."""
    calls, ends = {}, {}
    while expression.nnz():
        arguments = []
        for symbol in ca.symvar(expression):
            found = TRACING.calls.get(key := symbol.element_hash())
            if found is None or not (found.number in calls or is_followed(found)):
                ends[key] = symbol
            elif found.number not in calls:
                calls[found.number] = found
                arguments.append(found.arguments)
        expression = column(arguments)
    return [calls[number] for number in sorted(calls)], column(ends.values())


def depends_on(expression: Any, symbols: Any) -> bool:
    return not set(hashes(symbols)).isdisjoint(hashes(behind(expression)[1]))


def refuse_foreign(name: str, expression: Any) -> None:
    """Outside our own trace, nothing would know what a call's results stand for."""
    if not (TRACING.is_symbolic and TRACING.arguments.keys() >= set(hashes(behind(expression)[1]))):
        raise TraceError(
            f"{name} takes numbers, or the x, u and p of a Problem's function, but not other CasADi symbols."
        )


def pattern(matrix: Any) -> np.ndarray:
    return np.array(ca.DM(matrix.sparsity(), 1)) > 0


def sparsity_of(mask: np.ndarray) -> Any:
    return ca.sparsify(ca.DM(1.0 * mask)).sparsity()


def product(left: Any, right: Any, is_large: bool = False) -> Any:
    """Written out if that is short. `left` may be a matrix of numbers."""
    left, right = ca.sparsify(left), ca.sparsify(ca.SX(right))
    a, b = 1.0 * pattern(left), 1.0 * pattern(right)
    inner = np.flatnonzero(a.any(axis=0) & b.any(axis=1)).tolist()
    rows, columns = (np.flatnonzero(mask).tolist() for mask in (a[:, inner].any(axis=1), b[inner].any(axis=0)))
    work, shape = a.sum(axis=0) @ b.sum(axis=1), (len(rows), len(inner), len(columns))
    is_constant = isinstance(left, ca.DM) or left.is_constant()
    is_short = not work or (work <= _MOST_WRITTEN_OUT and not is_large) or 4 * work < np.prod(shape)
    if is_short or (is_constant and right.is_constant()):
        return ca.sparsify(ca.mtimes(left, right))
    routine = Product(shape, np.array(ca.DM(left[rows, inner])) if is_constant else None)
    results = call(routine, *[by_rows(left[rows, inner])][is_constant:], by_rows(right[inner, columns]))
    whole = ca.SX(left.size1(), right.size2())
    whole[rows, columns] = from_rows(results, len(rows), len(columns))
    return ca.project(whole, sparsity_of(a @ b > 0))


def solved(square: Any, right: Any) -> Any:
    size, columns = square.size1(), np.flatnonzero(pattern(ca.sparsify(right)).any(axis=0)).tolist()
    if size == 1 or not columns:
        return right / square[0, 0]
    whole, system = ca.SX(*right.shape), by_rows(ca.horzcat(square, right[:, columns]))
    whole[:, columns] = from_rows(call(Solve(size, len(columns)), system), size, len(columns))
    return whole
