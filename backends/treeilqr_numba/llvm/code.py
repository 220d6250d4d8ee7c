"""Modules, functions and control flow, written as LLVM's text."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from treeilqr_numba.llvm.target import Target
from treeilqr_numba.llvm.values import ADDRESS, BOOL, INDEX, Pointer, Type, Value


class Module:
    def __init__(self, target: Target, dtype: str = "float64") -> None:
        self.target = target
        self.real = Type("double" if dtype == "float64" else "float")
        self.lanes = target.vector_bytes // (8 if dtype == "float64" else 4)
        self.declarations: dict[str, str] = {}
        self.functions: dict[str, Code] = {}

    def function(self, name: str, *parameters: Type) -> "Code":
        """A new function. It returns an integer, which is 0 unless it says otherwise."""
        self.functions[name] = Code(self, name, parameters)
        return self.functions[name]

    def __str__(self) -> str:
        return "\n".join([*self.declarations.values(), *map(str, self.functions.values())])


class Code:
    """One function, written from top to bottom. Variables live on the stack, and LLVM makes registers of them."""

    def __init__(self, module: Module, name: str, parameters: Sequence[Type]) -> None:
        self.module, self.target, self.real, self.name = module, module.target, module.real, name
        self.parameters = [Value(self, kind, f"%p{index}") for index, kind in enumerate(parameters)]
        self._numbers = itertools.count()
        self._stack: list[str] = []
        self._entry: list[str] = []
        self._lines: list[str] = []

    def __str__(self) -> str:
        bits = 8 * self.target.vector_bytes
        attributes = f'noinline nounwind "min-legal-vector-width"="{bits}" "prefer-vector-width"="{bits}"'
        head = f"define i64 @{self.name}({', '.join(map(str, self.parameters))}) {attributes} {{"
        return "\n".join([head, *self._stack, *self._entry, *self._lines, "ret i64 0", "}"])

    def write(self, line: str) -> None:
        self._lines.append(line)

    def assign(self, kind: Type, instruction: str) -> Value:
        name = f"%v{next(self._numbers)}"
        self._lines.append(f"{name} = {instruction}")
        return Value(self, kind, name)

    @contextmanager
    def at_entry(self) -> Iterator[None]:
        """Write at the top of the function, so that the values can be used in any branch."""
        lines, self._lines = self._lines, self._entry
        yield
        self._lines = lines

    # Values

    def value(self, value: Any, kind: Type) -> Value:
        """A number, a scalar or a vector as a value of type `kind`."""
        if not isinstance(value, Value):
            return Value(self, kind, kind.literal(value))
        if kind.lanes and not value.type.lanes:
            return Value(self, kind, "poison").with_lane(0, value).shuffle([0] * kind.lanes)
        return value

    def matched(self, *values: Any) -> list[Value]:
        kind = max((value.type for value in values if isinstance(value, Value)), key=lambda kind: kind.lanes)
        return [self.value(value, kind) for value in values]

    def vector(self, scalars: Sequence[Value | None], width: int) -> Value:
        """Zero where there is no scalar."""
        vector = self.value(0, Type(self.real.element, width))
        for lane, scalar in enumerate(scalars):
            vector = vector if scalar is None else vector.with_lane(lane, scalar)
        return vector

    def constants(self, numbers: Sequence[float]) -> Value:
        """A full vector that starts with these numbers."""
        return self.vector([self.value(number, self.real) for number in numbers], self.module.lanes)

    def select(self, condition: Value, if_true: Any, if_false: Any) -> Value:
        a, b = self.matched(if_true, if_false)
        a, b = (self.value(part, a.type._replace(lanes=a.type.lanes or condition.type.lanes)) for part in (a, b))
        return self.assign(a.type, f"select {condition}, {a}, {b}")

    def larger(self, a: Any, b: Any) -> Value:
        """`b` if either is NaN, which makes it one instruction."""
        return self.select(a > b, a, b)

    def smaller(self, a: Any, b: Any) -> Value:
        return self.select(a < b, a, b)

    def array(self, kind: Type, size: int) -> Pointer:
        name = f"%v{next(self._numbers)}"
        self._stack.append(f"{name} = alloca [{size} x {kind}], align 64")
        return Pointer(Value(self, ADDRESS, name), kind)

    def variable(self, kind: Type, initial: Any = 0) -> Pointer:
        name = f"%v{next(self._numbers)}"
        self._stack.append(f"{name} = alloca {kind}")
        variable = Pointer(Value(self, ADDRESS, name), kind)
        variable.value = initial
        return variable

    def table(self, numbers: Sequence[int]) -> Pointer:
        name = f"@table{len(self.module.declarations)}"
        content = ", ".join(f"i64 {number}" for number in numbers)
        self.module.declarations[name] = f"{name} = private constant [{len(numbers)} x i64] [{content}]"
        return Pointer(Value(self, ADDRESS, name), INDEX)

    # Calls

    def call(self, result: Type | None, callee: str | Value, *arguments: Any, pure: bool = False) -> Any:
        """Call a function of this module, of the C library, or at an address. Python integers are indices."""
        values = [self.value(argument, INDEX) for argument in arguments]
        if isinstance(callee, str) and callee not in self.module.functions:
            signature = f"{result or 'void'} @{callee}({', '.join(str(value.type) for value in values)})"
            self.module.declarations[callee] = f"declare {signature}" + " nounwind willreturn memory(none)" * pure
        name = f"@{callee}" if isinstance(callee, str) else callee.name
        instruction = f"call {result or 'void'} {name}({', '.join(map(str, values))})"
        return self.write(instruction) if result is None else self.assign(result, instruction)

    def intrinsic(self, name: str, *arguments: Any) -> Value:
        values = self.matched(*arguments)
        return self.call(values[0].type, f"llvm.{name}.{values[0].type.suffix}", *values)

    def address_of(self, function: "Code") -> Value:
        return Value(self, ADDRESS, f"@{function.name}")

    # Control flow

    def leave(self, result: Any = 0) -> None:
        self.write(f"ret {self.value(result, INDEX)}")
        self.write(f"{self._label()}:")

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        inside, after = self._label(), self._label()
        self.write(f"br {condition}, label %{inside}, label %{after}\n{inside}:")
        yield
        self.write(f"br label %{after}\n{after}:")

    def either(self, condition: Value) -> Iterator[bool]:
        """Yields `True` and then `False`, for the body to write each branch."""
        first, second, after = self._label(), self._label(), self._label()
        self.write(f"br {condition}, label %{first}, label %{second}\n{first}:")
        yield True
        self.write(f"br label %{after}\n{second}:")
        yield False
        self.write(f"br label %{after}\n{after}:")

    @contextmanager
    def repeat(self) -> Iterator[Any]:
        """A loop. It gives a function that leaves the loop unless its argument holds."""
        top, after = self._label(), self._label()

        def only_while(condition: Value) -> None:
            inside = self._label()
            self.write(f"br {condition}, label %{inside}, label %{after}\n{inside}:")

        self.write(f"br label %{top}\n{top}:")
        yield only_while
        self.write(f"br label %{top}\n{after}:")

    def range(self, first: Any, end: Any, step: int = 1, unroll: int = 0) -> Iterator[Any]:
        """A counted loop for a `for` statement. A known count of at most `unroll` is written out."""
        if isinstance(first, int) and isinstance(end, int) and len(range(first, end, step)) <= unroll:
            yield from range(first, end, step)
            return
        counter = self.variable(INDEX, first)
        with self.repeat() as only_while:
            index = counter.value
            only_while(index < end if step > 0 else index > end)
            yield index
            counter.value = index + step

    def true(self) -> Value:
        return self.value(1, BOOL)

    def _label(self) -> str:
        return f"b{next(self._numbers)}"
