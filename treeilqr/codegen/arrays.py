"""A stand-in for NumPy, on which small array code writes itself as loops. A call then costs no Python per operation.

It has what the search for scales needs. Every array is a matrix of reals, so a vector is a row and a truth is 0 or 1.
An elementwise result is only a recipe for its entries, until it has grown costly or is needed in memory.
"""

import operator
import weakref
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from treeilqr.backend import Structure, Tape
from treeilqr.codegen.ir import Code
from treeilqr.codegen.kernels.formula import tape_kernel
from treeilqr.codegen.staging import Handle, Recipe, Stage
from treeilqr.codegen.values import INDEX, Pointer, Value

_MOST_COST = 6


def _elementwise(operation: Callable[..., Value], is_swapped: bool = False) -> Any:
    return lambda self, *other: self.xp.apply(operation, *((*other, self) if is_swapped else (self, *other)))


class Array:
    __array_ufunc__ = None  # so that NumPy's arrays leave the operators to this class

    def __init__(self, xp: "Arrays", shape: tuple[int, int], entry: Callable[[Any, Any], Value], cost: int = 1) -> None:
        self.xp, self.shape, self.entry, self.cost = xp, shape, entry, cost
        self.address: Value | None = None

    __add__ = __radd__ = _elementwise(operator.add)
    __mul__ = __rmul__ = __and__ = __rand__ = _elementwise(operator.mul)
    __or__ = __ror__ = _elementwise(lambda a, b: a + b > 0)
    __sub__, __rsub__ = _elementwise(operator.sub), _elementwise(operator.sub, is_swapped=True)
    __truediv__, __neg__ = _elementwise(operator.truediv), _elementwise(operator.neg)
    __lt__, __gt__ = _elementwise(operator.lt), _elementwise(operator.gt)
    __eq__, __pow__ = _elementwise(Value.equals), _elementwise(lambda a, b: a.code.math("pow", a, b))

    def __matmul__(self, other: Any) -> "Array":
        return self.xp.matmul(self, other)

    def __rmatmul__(self, other: Any) -> "Array":
        return self.xp.matmul(other, self)

    def __getitem__(self, place: tuple[Any, slice] | tuple[Any, Any, slice]) -> "Array":
        """`[..., columns]` or `[..., rows, :]`."""
        axis, part = 1 - len(place), place[1]
        if not isinstance(part, slice):
            return self if part is None else self.take(part, axis)
        kept, (n_rows, n_columns), count = range(self.shape[axis])[part], self.shape, self.xp.stage.count
        if axis == -2:
            start = self.stored() + count(kept.start * n_columns * self.xp.stage.dtype.itemsize)
            return self.xp.at(start, (len(kept), n_columns), owner=self.entry)
        first = count(kept.start)
        return Array(self.xp, (n_rows, len(kept)), lambda i, j: self.entry(i, first + j), self.cost)

    @property
    def mT(self) -> "Array":
        return Array(self.xp, self.shape[::-1], lambda i, j: self.entry(j, i), self.cost)

    def take(self, indices: np.ndarray, axis: int) -> "Array":
        table = self.xp.stage.scalars.table(*indices.tolist())
        if axis == -1:
            return Array(
                self.xp,
                (self.shape[0], len(indices)),
                lambda i, j: self.entry(i, table[j].cast("int64")),
                self.cost + 1,
            )
        return Array(
            self.xp, (len(indices), self.shape[1]), lambda i, j: self.entry(table[i].cast("int64"), j), self.cost + 1
        )

    def stored(self) -> Value:
        """Its address, once it is in memory."""
        if self.address is None:
            copy = self.xp.concat([self], axis=-1)
            self.address, self.entry, self.cost = copy.address, copy.entry, copy.cost
        assert self.address is not None
        return self.address


class Arrays:
    """The namespace, on a stage in float64. Sizes are read from memory, so that the text suits most problems."""

    def __init__(self, stage: Stage, structure: Structure) -> None:
        self.stage, self._code, self._structure = stage, stage.code, structure
        self._memory, self._taken = stage.zeros((0,)), dict[int, int]()
        """From the first to the end of each block whose array lives."""
        code = self._code
        self.linalg = SimpleNamespace(solve=self._solve)
        self.abs = partial(self.apply, abs)
        self.sign = partial(self.apply, lambda a: code.select(a > 0, 1, code.select(a < 0, -1, a)))
        self.minimum = partial(self.apply, lambda a, b: code.select(a.differs(a), a, code.smaller(a, b)))
        self.maximum = partial(self.apply, lambda a, b: code.select(a.differs(a), a, code.larger(a, b)))
        self.where = partial(self.apply, lambda condition, a, b: code.select(condition.differs(0), a, b))
        self.exp, self.log = (partial(self.apply, partial(code.math, name), cost=_MOST_COST) for name in ("exp", "log"))

    def function(self, function: Callable[..., Array]) -> Callable[..., tuple[Handle]]:
        """As a function of the stage's own arrays."""

        def staged(*handles: Handle) -> tuple[Handle]:
            result = function(*(self.at(handle.address, (1, *handle.shape)[-2:]) for handle in handles))
            return (Handle(result.stored(), result.shape, self.stage.dtype),)

        return staged

    def tape_kernel(self, tape: Tape) -> Callable[..., list[Array]]:
        def call(*inputs: Array) -> list[Array]:
            n = inputs[0].shape[0]
            outputs = [self._new(n, slots.size) for slots in tape.outputs]
            kernel = tape_kernel(tape, [array.shape[1:] for array in inputs])
            handles = (Handle(array.stored(), array.shape, self.stage.dtype) for array in (*inputs, *outputs))
            self.stage.bind(kernel, self._structure, n)(*handles)
            return outputs

        return call

    def at(self, address: Value, shape: Any, owner: Any = None) -> Array:
        """`owner` lives for as long as anything can read the entries."""
        start, width = address.pointer(self._code.real), self.stage.count(shape[1])
        array = Array(self, shape, lambda i, j, _=owner: start[i * width + j])  # type: ignore[misc]
        array.address = address
        return array

    def asarray(self, given: Any) -> Array:
        if isinstance(given, Array):
            return given
        if np.ndim(given) == 0:
            return Array(self, (1, 1), lambda i, j: self._code.value(given, self._code.real), 0)
        matrix = np.atleast_2d(given)
        return self.at(self.stage.staged(np.ascontiguousarray(matrix, float)).address, matrix.shape)

    def apply(self, operation: Callable[..., Value], *operands: Any, cost: int = 1) -> Array:
        arrays = list(map(self.asarray, operands))
        shape: Any = np.broadcast_shapes(*(array.shape for array in arrays))
        for array in arrays:
            if array.shape != shape and array.cost > 1:
                array.stored()  # or it would be computed again for every row

        def entry(i: Any, j: Any) -> Value:
            values = (array.entry(i if array.shape[0] > 1 else 0, j if array.shape[1] > 1 else 0) for array in arrays)
            return operation(*values).cast(self._code.real.element)

        result = Array(self, shape, entry, cost + sum(array.cost for array in arrays))
        if result.cost > _MOST_COST:
            result.stored()
        return result

    def concat(self, parts: Sequence[Any], axis: int) -> Array:
        assert axis == -1
        arrays, first = list(map(self.asarray, parts)), 0
        result = self._new(arrays[0].shape[0], sum(array.shape[1] for array in arrays))
        for array in arrays:
            start, width = self._pointer(result) + self.stage.count(first), self.stage.count(result.shape[1])
            for i, j in self._places(array):
                start[i * width + j] = array.entry(i, j)
            first += array.shape[1]
        return result

    def any(self, array: Array, axis: int, keepdims: bool) -> Array:
        assert axis == -2 and keepdims  # noqa: PT018
        return np.ones(array.shape[0]) @ array > 0

    def matmul(self, left: Any, right: Any) -> Array:
        a, b = self.asarray(left), self.asarray(right)
        result, sizes = self._new(a.shape[0], b.shape[1]), map(self.stage.count, (*a.shape, b.shape[1]))
        self._call(_write_product, *map(self._pointer, (result, a, b)), *sizes)
        return result

    def _solve(self, matrix: Array, right: Array) -> Array:
        """Of a positive definite matrix, and one column."""
        system = self.concat([matrix, right], axis=-1)
        self._call(_write_elimination, self._pointer(system), self.stage.count(matrix.shape[0]))
        return system[..., -1:]

    def _call(self, write: Callable[[Code], None], *arguments: Any) -> None:
        module, name = self._code.module, write.__name__.removeprefix("_write_")
        if name not in module.functions:
            write(
                module.function(name, *(one.type.address if isinstance(one, Pointer) else INDEX for one in arguments))
            )
        self._code.call(name, *arguments)

    def _new(self, n_rows: int, n_columns: int) -> Array:
        """In the first gap that fits. The code runs in the order of its writing, so what Python frees is free."""
        stage, memory, size, offset = self.stage, self._memory.buffer or 0, max(n_rows * n_columns, 1), 0
        for first, end in sorted(self._taken.items()):
            if first - offset >= size:
                break
            offset = end
        self._taken[offset] = offset + size
        stage.buffers[memory] = Recipe((max(*stage.buffers[memory].shape, offset + size),), stage.dtype)
        address = self._memory.address + stage.count(offset * stage.dtype.itemsize)
        array = self.at(address, (n_rows, n_columns))
        weakref.finalize(array.entry, self._taken.pop, offset)
        return array

    def _pointer(self, array: Array) -> Pointer:
        return array.stored().pointer(self._code.real)

    def _places(self, array: Array) -> Iterator[tuple[Any, Any]]:
        rows, columns = (self.stage.count(extent) if extent != 1 else 1 for extent in array.shape)
        return ((i, j) for i in self._code.range(0, rows) for j in self._code.range(0, columns))


def _add_multiple(code: Code, target: Pointer, factor: Value, source: Pointer, size: Value) -> None:
    """A factor of zero costs nothing, which serves the sparse matrices."""
    with code.when(factor.differs(0)):
        whole = size // code.lanes * code.lanes
        for j in code.range(0, whole, code.lanes):
            (target + j).of(code.vector_type).value += factor * (source + j).of(code.vector_type).value
        for j in code.range(whole, size):
            target[j] += factor * source[j]


def _write_product(code: Code) -> None:
    result, left, right, n_rows, depth, n_columns = code.arguments
    for place in code.range(0, n_rows * n_columns):
        result[place] = 0
    for i in code.range(0, n_rows):
        for k in code.range(0, depth):
            _add_multiple(code, result + i * n_columns, left[i * depth + k], right + k * n_columns, n_columns)


def _write_elimination(code: Code) -> None:
    """Gauss-Jordan on `[matrix, right]`."""
    system, size = code.arguments
    for k in code.range(0, size):
        pivot_row = system + k * (size + 1)
        pivot = pivot_row[k]
        for j in code.range(k, size + 1):
            pivot_row[j] /= pivot
        for i in code.range(0, size):
            row = system + i * (size + 1)
            _add_multiple(code, row + k, code.select(i.equals(k), 0, -row[k]), pivot_row + k, size + 1 - k)
