"""A tape that is applied at every node: how the driver does arithmetic for which there is no kernel."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from treeilqr.backend.kernels import Array, Scalar, Structure
from treeilqr.backend.segments import tape_kernel
from treeilqr.backend.tape import Tape

OWN, PARENT, FIRST = "own", "parent", "first"


class Operand(NamedTuple):
    """An array that a formula reads."""

    shape: tuple[int, ...]
    """Of one row. The tape sees it flat."""
    row: str | int = OWN
    """Which one a node reads. The root is its own parent. An integer names an earlier array, of row numbers."""
    n_rows: int | None = None
    """Unless there is one per node."""


class Formula(NamedTuple):
    """The tape's inputs are a node's row of each array, and then the numbers that all nodes share.

    Its outputs are a row of each new array, and then terms. The first `n_sums` of those are summed over the nodes.
    Of the others, which are not negative, the largest is taken.
    """

    tape: Tape
    arrays: tuple[Operand, ...]
    n_numbers: int
    new_shapes: tuple[tuple[int, ...], ...]
    n_sums: int


class FormulaKernel(Protocol):
    def __call__(self, *arguments: Any) -> Sequence[Array | Scalar]:
        """From the arrays and then the numbers, to the new arrays and then the sums and maxima."""


class ArrayFormula:
    """The default `FormulaKernel`."""

    def __init__(self, backend: Any, structure: Structure, formula: Formula) -> None:
        self._backend, self._formula, self._n = backend, formula, structure.n_nodes
        self._tape = tape_kernel(backend, formula.tape)
        self._parents = backend.constant(np.maximum(structure.parents, 0))
        self._ones = backend.constant(np.ones((self._n, 1)))

    def __call__(self, *arguments: Any) -> Sequence[Array | Scalar]:
        xp, formula, n = self._backend.xp, self._formula, self._n
        inputs = [
            self._rows(operand, array, arguments) for operand, array in zip(formula.arrays, arguments, strict=False)
        ]
        numbers = xp.concat([self._ones * (1.0 * number) for number in (*arguments[len(inputs) :], 0)], axis=1)
        *rows, terms = self._tape(*inputs, numbers)
        arrays = [xp.reshape(row, (n, *shape)) for row, shape in zip(rows, formula.new_shapes, strict=True)]
        totals = [(xp.sum if index < formula.n_sums else xp.max)(terms[:, index]) for index in range(terms.shape[1])]
        return [*arrays, *(self._backend.read(*totals) if totals else ())]

    def _rows(self, operand: Operand, array: Array, arguments: Sequence[Array]) -> Array:
        xp, size = self._backend.xp, math.prod(operand.shape)
        if operand.row == FIRST:
            return xp.broadcast_to(xp.reshape(array, (1, size)), (self._n, size))
        if operand.row == PARENT:
            array = xp.take(array, self._parents, axis=0)
        elif isinstance(operand.row, int):
            array = xp.take(array, xp.astype(arguments[operand.row], self._parents.dtype), axis=0)
        return xp.reshape(array[: self._n, ...], (self._n, size))
