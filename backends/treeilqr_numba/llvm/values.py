"""Typed values and pointers whose Python operators write instructions."""

import struct
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from treeilqr_numba.llvm.code import Code

_BYTES = {"double": 8, "float": 4, "i64": 8, "i32": 4, "i8": 1, "ptr": 8}
_COMPARISONS = {"lt": "olt", "le": "ole", "gt": "ogt", "ge": "oge", "eq": "oeq", "ne": "une"}


class Type(NamedTuple):
    element: str
    lanes: int = 0
    """0 for a scalar."""

    def __str__(self) -> str:
        return f"<{self.lanes} x {self.element}>" if self.lanes else self.element

    @property
    def is_real(self) -> bool:
        return self.element in ("double", "float")

    @property
    def suffix(self) -> str:
        """How the name of an intrinsic spells this type."""
        return f"v{self.lanes}" * bool(self.lanes) + {"double": "f64", "float": "f32"}.get(self.element, self.element)

    def literal(self, number: float) -> str:
        if self.element == "float" and abs(number) < 3.4e38:
            (number,) = struct.unpack("f", struct.pack("f", number))
        elif self.element == "float":
            number *= float("inf")
        text = "0x" + struct.pack(">d", number).hex() if self.is_real else str(int(number))
        return "<" + ", ".join([f"{self.element} {text}"] * self.lanes) + ">" if self.lanes else text


INDEX, BOOL, ADDRESS, DOUBLE = Type("i64"), Type("i1"), Type("ptr"), Type("double")


def _arithmetic(real: str, integer: str, swap: bool = False) -> Any:
    def operator(self: "Value", other: Any) -> "Value":
        a, b = self.code.matched(*((other, self) if swap else (self, other)))
        return self.code.assign(a.type, f"{real if a.type.is_real else integer} {a}, {b.name}")

    return operator


def _comparison(name: str) -> Any:
    def operator(self: "Value", other: Any) -> "Value":
        a, b = self.code.matched(self, other)
        test = f"fcmp {_COMPARISONS[name]}" if a.type.is_real else f"icmp {'s' * (name not in ('eq', 'ne'))}{name}"
        return self.code.assign(Type("i1", a.type.lanes), f"{test} {a}, {b.name}")

    return operator


class Value:
    """A scalar or a vector. Python numbers and scalars broadcast against it."""

    def __init__(self, code: "Code", kind: Type, name: str) -> None:
        self.code, self.type, self.name = code, kind, name

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    # `contract` allows fused multiply-adds, and nothing that would lose a NaN.
    __add__ = __radd__ = _arithmetic("fadd contract", "add")
    __mul__ = __rmul__ = _arithmetic("fmul contract", "mul")
    __sub__, __rsub__ = _arithmetic("fsub contract", "sub"), _arithmetic("fsub contract", "sub", swap=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv", ""), _arithmetic("fdiv", "", swap=True)
    __floordiv__, __lshift__, __rshift__ = (_arithmetic("", "sdiv"), _arithmetic("", "shl"), _arithmetic("", "ashr"))
    __and__ = __rand__ = _arithmetic("", "and")
    __or__ = __ror__ = _arithmetic("", "or")
    __lt__, __le__, __gt__, __ge__, equals, differs = map(_comparison, _COMPARISONS)

    def __bool__(self) -> bool:
        raise TypeError("a value is not known while its code is written: use Code.when or Code.select")

    def __neg__(self) -> "Value":
        return self.code.assign(self.type, f"fneg {self}")

    def __invert__(self) -> "Value":
        return self.equals(0)

    def __abs__(self) -> "Value":
        return self.code.intrinsic("fabs", self)

    def __getitem__(self, lane: int) -> "Value":
        return self.code.assign(Type(self.type.element), f"extractelement {self}, i32 {lane}")

    def with_lane(self, lane: int, scalar: "Value") -> "Value":
        return self.code.assign(self.type, f"insertelement {self}, {scalar}, i32 {lane}")

    def shuffle(self, lanes: Sequence[int], other: "Value | None" = None) -> "Value":
        """Lanes picked from this vector followed by `other`, which is zero by default."""
        mask = ", ".join(f"i32 {lane}" for lane in lanes)
        second = "zeroinitializer" if other is None else other.name
        return self.code.assign(
            Type(self.type.element, len(lanes)),
            f"shufflevector {self}, {self.type} {second}, <{len(lanes)} x i32> <{mask}>",
        )

    def resized(self, lanes: int) -> "Value":
        """Cut short, or padded with zeros."""
        return self if lanes == self.type.lanes else self.shuffle([min(i, self.type.lanes) for i in range(lanes)])

    def cast(self, element: str, how: str = "") -> "Value":
        """To another real type, unless `how` names the instruction."""
        target = Type(element, self.type.lanes)
        if target == self.type:
            return self
        how = how or {"double": "fptrunc", "float": "fpext", "i1": "uitofp"}.get(self.type.element, "sitofp")
        return self.code.assign(target, f"{how} {self} to {target}")

    def any(self) -> "Value":
        return self.code.call(BOOL, f"llvm.vector.reduce.or.{self.type.suffix}", self)


class Pointer:
    """The address of an array of one type. Offsets count its elements."""

    def __init__(self, address: Value, kind: Type) -> None:
        self.address, self.type, self.code = address, kind, address.code

    def __add__(self, offset: Any) -> "Pointer":
        if isinstance(offset, int) and offset == 0:
            return self
        offset = self.code.value(offset, INDEX)
        return Pointer(self.code.assign(ADDRESS, f"getelementptr {self.type}, {self.address}, {offset}"), self.type)

    def __getitem__(self, offset: Any) -> Value:
        return self.code.assign(self.type, f"load {self.type}, {(self + offset).address}, {self._alignment}")

    def __setitem__(self, offset: Any, value: Any) -> None:
        self.code.write(f"store {self.code.value(value, self.type)}, {(self + offset).address}, {self._alignment}")

    @property
    def value(self) -> Value:
        return self[0]

    @value.setter
    def value(self, value: Any) -> None:
        self[0] = value

    def of(self, kind: Type) -> "Pointer":
        return Pointer(self.address, kind)

    def load(self, width: int, count: int, first_lane: int = 0) -> Value:
        """`count` elements, in a vector of `width` lanes that is zero elsewhere. It reads no further."""
        vector = Type(self.type.element, width)
        if self._needs_mask(count) or (first_lane and self.code.target.has_masks):
            arguments = (
                (self + -first_lane).address,
                self.code.value(1, Type("i32")),
                self._mask(width, count, first_lane),
            )
            return self.code.call(
                vector, f"llvm.masked.load.{vector.suffix}.p0", *arguments, self.code.value(0, vector)
            )
        part = self.of(Type(self.type.element, count)).value
        if count == width:
            return part
        return part.shuffle([i - first_lane if 0 <= i - first_lane < count else count for i in range(width)])

    def store(self, vector: Value, count: int) -> None:
        """The first `count` lanes."""
        if self._needs_mask(count):
            arguments = (vector, self.address, self.code.value(1, Type("i32")), self._mask(vector.type.lanes, count, 0))
            self.code.call(None, f"llvm.masked.store.{vector.type.suffix}.p0", *arguments)
        else:
            self.of(Type(self.type.element, count)).value = vector.resized(count)

    def prefetch(self) -> None:
        read, into_second_level, data = (self.code.value(flag, Type("i32")) for flag in (0, 2, 1))
        self.code.call(None, "llvm.prefetch.p0", self.address, read, into_second_level, data)

    @property
    def _alignment(self) -> str:
        return f"align {_BYTES.get(self.type.element, 1)}"

    def _needs_mask(self, count: int) -> bool:
        return self.code.target.has_masks and count & (count - 1) != 0

    def _mask(self, width: int, count: int, first_lane: int) -> Value:
        bits = ", ".join(f"i1 {int(0 <= lane - first_lane < count)}" for lane in range(width))
        return Value(self.code, Type("i1", width), f"<{bits}>")
