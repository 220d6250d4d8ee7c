"""Typed values and pointers, whose Python operators record operations."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple


class Type(NamedTuple):
    element: str
    """NumPy's name for it."""
    lanes: int = 1
    is_address: bool = False
    """Whether it is a pointer to such elements."""

    @property
    def is_real(self) -> bool:
        return self.element.startswith("float")

    @property
    def address(self) -> "Type":
        return Type(self.element, self.lanes, True)


INDEX, BOOL, DOUBLE = Type("int64"), Type("bool"), Type("float64")


class Machine(NamedTuple):
    """What the kernels are shaped for."""

    vector_bytes: int = 0
    """0 for a target whose own compiler unrolls and vectorises. It gets scalars, and short code."""
    registers: int = 16
    has_masks: bool = False
    """Whether loads and stores of part of a vector are as cheap as whole ones."""

    def lanes(self, dtype: str) -> int:
        return max(self.vector_bytes // (8 if dtype == "float64" else 4), 1)

    def vector_type(self, dtype: str) -> Type:
        return Type(dtype, self.lanes(dtype))


def _arithmetic(name: str, is_swapped: bool = False) -> Any:
    def operator(self: "Value", other: Any) -> "Value":
        a, b = self.code.matched(other, self) if is_swapped else self.code.matched(self, other)
        return self.code.record(name, a.type, a, b)

    return operator


def _comparison(name: str) -> Any:
    def operator(self: "Value", other: Any) -> "Value":
        a, b = self.code.matched(self, other)
        return self.code.record(name, Type("bool", a.type.lanes), a, b)

    return operator


class Value:
    """One operation, and its result: a scalar or a vector. Python numbers and scalars broadcast against it."""

    __slots__ = "code", "number", "operands", "operation", "type"

    def __init__(self, code: "Recorder", operation: str, kind: Type, operands: tuple[Any, ...]) -> None:
        self.code, self.operation, self.type, self.operands = code, operation, kind, operands
        self.number = -1 if operation == "constant" else next(code.numbers)

    __add__ = __radd__ = _arithmetic("+")
    __mul__ = __rmul__ = _arithmetic("*")
    __and__ = __rand__ = _arithmetic("&")
    __or__ = __ror__ = _arithmetic("|")
    __sub__, __rsub__ = _arithmetic("-"), _arithmetic("-", is_swapped=True)
    __truediv__, __rtruediv__ = _arithmetic("/"), _arithmetic("/", is_swapped=True)
    __floordiv__, __lshift__, __rshift__ = map(_arithmetic, ("/", "<<", ">>"))
    __lt__, __le__, __gt__, __ge__, equals, differs = map(_comparison, ("<", "<=", ">", ">=", "==", "!="))

    @property
    def parts(self) -> tuple[Any, ...]:
        """For a printer to match."""
        return self.operation, *self.operands

    def __bool__(self) -> bool:
        raise TypeError("a value is not known while its code is written: use Code.when or Code.select")

    def __neg__(self) -> "Value":
        return self.code.record("negative", self.type, self)

    def __invert__(self) -> "Value":
        return self.equals(0)

    def __abs__(self) -> "Value":
        return self.code.math("fabs", self)

    def cast(self, element: str, operation: str = "convert") -> "Value":
        """The same number in another type; or with `"reinterpret"`, the same bits."""
        target = Type(element, self.type.lanes)
        return self if target == self.type else self.code.record(operation, target, self)

    def pointer(self, kind: Type) -> "Pointer":
        """To the address that this integer holds."""
        return Pointer(self.code.record("to_address", kind.address, self))

    # A scalar is a vector of one lane, so a target without vectors never meets the operations below.

    def __getitem__(self, lane: int) -> "Value":
        return self if self.type.lanes == 1 else self.code.record("lane", Type(self.type.element), self, lane)

    def with_lane(self, lane: int, scalar: "Value") -> "Value":
        return scalar if self.type.lanes == 1 else self.code.record("with_lane", self.type, self, scalar, lane)

    def shuffle(self, lanes: Sequence[int], other: Any = 0) -> "Value":
        """Lanes picked from this vector followed by `other`."""
        kind = Type(self.type.element, len(lanes))
        return self.code.record("shuffle", kind, self, self.code.value(other, self.type), tuple(lanes))

    def resized(self, lanes: int, first_lane: int = 0) -> "Value":
        """Moved up to `first_lane`, and cut short or padded with zeros."""
        own = self.type.lanes
        if own == lanes and not first_lane:
            return self
        if 1 in (own, lanes):
            return self.code.value(0, Type(self.type.element, lanes)).with_lane(first_lane, self[0])
        return self.shuffle([i - first_lane if 0 <= i - first_lane < own else own for i in range(lanes)])

    def any(self) -> "Value":
        return self if self.type.lanes == 1 else self.code.record("any", BOOL, self)


class Pointer:
    """A place in an array of one type. Offsets count its elements."""

    __slots__ = "_base", "_offset", "code", "type"

    def __init__(self, base: Value, offset: int = 0) -> None:
        self._base, self._offset, self.code = base, offset, base.code
        self.type = Type(base.type.element, base.type.lanes)

    @property
    def address(self) -> Value:
        base = self._base
        return self.code.record("offset", base.type, base, self._index(0)) if self._offset else base

    def __add__(self, offset: Any) -> "Pointer":
        if isinstance(offset, Value):
            return Pointer(self.code.record("offset", self._base.type, self._base, offset), self._offset)
        return Pointer(self._base, self._offset + int(offset))

    def __getitem__(self, offset: Any) -> Value:
        return self.code.record("load", self.type, self._base, self._index(offset))

    def __setitem__(self, offset: Any, value: Any) -> None:
        self.code.record("store", self.type, self._base, self._index(offset), self.code.value(value, self.type))

    @property
    def value(self) -> Value:
        return self[0]

    @value.setter
    def value(self, value: Any) -> None:
        self[0] = value

    def of(self, kind: Type) -> "Pointer":
        return self if kind == self.type else Pointer(self.code.record("retype", kind.address, self.address))

    def load(self, width: int, count: int, first_lane: int = 0) -> Value:
        """`count` elements, in a vector of `width` lanes that is zero elsewhere. It reads no further."""
        if self._needs_mask(count) or (first_lane and self.code.machine.has_masks):
            lanes = range(first_lane, first_lane + count)
            return self.code.record("load_lanes", Type(self.type.element, width), (self + -first_lane).address, lanes)
        return self.of(Type(self.type.element, count)).value.resized(width, first_lane)

    def store(self, vector: Value, count: int) -> None:
        """The first `count` lanes."""
        if self._needs_mask(count):
            self.code.record("store_lanes", vector.type, self.address, vector, range(count))
        else:
            self.of(Type(self.type.element, count)).value = vector.resized(count)

    def prefetch(self) -> None:
        self.code.record("prefetch", self.type, self.address)

    def _index(self, offset: Any) -> Value:
        if isinstance(offset, Value):
            return offset + self._offset if self._offset else offset
        return self.code.value(self._offset + offset, INDEX)

    def _needs_mask(self, count: int) -> bool:
        return self.code.machine.has_masks and count & (count - 1) != 0


Block = list[Value]


class Recorder:
    """Straight-line code. `block` is where the next operation goes."""

    def __init__(self, machine: Machine, dtype: str) -> None:
        self.machine, self.real, self.lanes = machine, Type(dtype), machine.lanes(dtype)
        self.vector_type = machine.vector_type(dtype)
        self.numbers = itertools.count()
        self.block: Block = []

    def record(self, operation: str, kind: Type, *operands: Any) -> Value:
        value = Value(self, operation, kind, operands)
        self.block.append(value)
        return value

    def value(self, value: Any, kind: Type) -> Value:
        """A number, a scalar or a vector as a value of type `kind`."""
        if not isinstance(value, Value):
            return Value(self, "constant", kind, (value,))
        return self.record("broadcast", kind, value) if kind.lanes > value.type.lanes else value

    def matched(self, *values: Any) -> list[Value]:
        kind = None
        for value in values:
            if isinstance(value, Value) and (kind is None or value.type.lanes > kind.lanes):
                kind = value.type
        return [self.value(value, kind or self.real) for value in values]

    def vector(self, scalars: Sequence[Value], width: int) -> Value:
        """Padded with zeros."""
        vector = self.value(0, Type(self.real.element, width))
        for lane, scalar in enumerate(scalars):
            vector = vector.with_lane(lane, scalar)
        return vector

    def select(self, condition: Value, if_true: Any, if_false: Any) -> Value:
        a, b = self.matched(if_true, if_false)
        kind = a.type if a.type.is_address else Type(a.type.element, max(a.type.lanes, condition.type.lanes))
        return self.record("select", kind, condition, self.value(a, kind), self.value(b, kind))

    def larger(self, a: Any, b: Any) -> Value:
        """`b` if either is NaN, which makes it one instruction."""
        return self.select(a > b, a, b)

    def smaller(self, a: Any, b: Any) -> Value:
        return self.select(a < b, a, b)

    def math(self, name: str, *arguments: Any) -> Value:
        """A function of C's `math.h`. Vectors serve only where processors have an instruction for it."""
        values = self.matched(*arguments)
        return self.record("math", values[0].type, name, *values)
