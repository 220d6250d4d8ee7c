"""Modules, functions and control flow, recorded as nested operations. A target is a printer of these.

The operations on numbers are in values.py. Those added here are:

    variable, array (size), table (number)    an address, declared once per function
    call (callee, *arguments)                 of a function of the module, a name, or an address in an integer
    if (condition, block, block)
    for (first, end, step, block)             its own value is the index
    loop (block), with break_unless (condition) directly inside
    return (index)
    cut                                       where a long block may be split, to compile faster
"""

import sys
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from treeilqr.codegen.values import INDEX, Block, Machine, Pointer, Recorder, Type, Value

ALL = sys.maxsize
"""For `unroll`."""

_WITHOUT_EFFECT = {
    *("+", "-", "*", "/", "&", "|", "<<", ">>", "<", "<=", ">", ">=", "==", "!=", "negative", "select", "math"),
    *("convert", "reinterpret", "to_address", "retype", "offset", "load", "variable", "array", "table"),
    *("broadcast", "lane", "with_lane", "shuffle", "any", "load_lanes"),
}


class Module:
    def __init__(self, machine: Machine, dtype: str) -> None:
        self.machine, self.dtype = machine, dtype
        self.functions: dict[str, Code] = {}
        self.tables: dict[tuple[Type, tuple[float, ...]], int] = {}

    def function(self, name: str, *parameters: Type, is_exported: bool = False) -> "Code":
        """A new function. It returns an index, which is 0 unless it says otherwise."""
        self.functions[name] = Code(self, name, parameters, is_exported)
        return self.functions[name]


class Code(Recorder):
    """One function, written from top to bottom. A value can be used in its own block, and in those within that."""

    def __init__(self, module: Module, name: str, parameters: Sequence[Type], is_exported: bool) -> None:
        super().__init__(module.machine, module.dtype)
        self.module, self.name, self.is_exported = module, name, is_exported
        self.parameters = [Value(self, "parameter", kind, ()) for kind in parameters]
        self.arguments: list[Any] = [Pointer(value) if value.type.is_address else value for value in self.parameters]
        self.is_compact = self.lanes == 1
        """Whether loops stay loops: without vectors, and for matrices that are too large to write out."""
        self._entry: Block = []
        self._body = self.block
        self._shared: dict[str, Pointer] = {}

    def operations(self, without: Container[Value] = ()) -> Block:
        """All that has an effect, and all that this needs."""
        return _pruned([*self._entry, *self._body], set(), without)

    def once(self, name: str, make: Callable[[], Pointer]) -> Pointer:
        """Memory that the whole function shares."""
        if name not in self._shared:
            self._shared[name] = make()
        return self._shared[name]

    # Memory

    def variable(self, kind: Type, initial: Any = 0) -> Pointer:
        """With `None`, it is left unset."""
        variable = self._declared("variable", kind)
        if initial is not None:
            variable.value = initial
        return variable

    def array(self, kind: Type, size: int) -> Pointer:
        return self._declared("array", kind, max(size, 1))

    def table(self, numbers: Sequence[float], kind: Type = INDEX) -> Pointer:
        tables = self.module.tables
        return self._declared("table", kind, tables.setdefault((kind, tuple(numbers)), len(tables)))

    def _declared(self, operation: str, kind: Type, *operands: int) -> Pointer:
        self._entry.append(Value(self, operation, kind.address, operands))
        return Pointer(self._entry[-1])

    # Control flow

    def call(self, callee: "Code | str | Value", *arguments: Any, result: Type = INDEX) -> Value:
        """Python integers are indices."""
        values = [part.address if isinstance(part, Pointer) else self.value(part, INDEX) for part in arguments]
        return self.record("call", result, callee.name if isinstance(callee, Code) else callee, *values)

    def leave(self, result: Any = 0) -> None:
        self.record("return", INDEX, self.value(result, INDEX))

    @contextmanager
    def inside(self, block: Block) -> Iterator[None]:
        outer, self.block = self.block, block
        yield
        self.block = outer

    def at_entry(self) -> AbstractContextManager[None]:
        """Write at the top of the function, so that the values can be used anywhere."""
        return self.inside(self._entry)

    def branch(self, condition: Value) -> tuple[Block, Block]:
        """The two blocks of a new `if`."""
        return self.record("if", INDEX, condition, [], []).operands[1:]

    def when(self, condition: Value) -> AbstractContextManager[None]:
        return self.inside(self.branch(condition)[0])

    def either(self, condition: Value) -> Iterator[bool]:
        """Yields `True` and then `False`, for the body of a `for` statement to write each branch."""
        for block, holds in zip(self.branch(condition), (True, False), strict=True):
            with self.inside(block):
                yield holds

    @contextmanager
    def repeat(self) -> Iterator[Callable[[Value], None]]:
        """A loop. It gives a function that leaves the loop unless its argument holds."""
        (body,) = self.record("loop", INDEX, []).operands

        def only_while(condition: Value) -> None:
            assert self.block is body, "a loop can only be left from its own block"
            self.record("break_unless", INDEX, condition)

        with self.inside(body):
            yield only_while

    def range(self, first: Any, end: Any, step: int = 1, unroll: int = 1) -> Iterator[Any]:
        """A counted loop for a `for` statement. Unless compact, a known count of at most `unroll` is written out."""
        is_known = isinstance(first, int) and isinstance(end, int)
        if is_known and len(range(first, end, step)) <= (1 if self.is_compact else max(unroll, 1)):
            yield from range(first, end, step)
            return
        index = self.record("for", INDEX, self.value(first, INDEX), self.value(end, INDEX), step, [])
        with self.inside(index.operands[-1]):
            yield index

    def each(self, rows: Sequence[tuple[int, ...]]) -> Iterator[tuple[Any, ...]]:
        """A loop over known rows of integers: written out if they are few, and else read from a table."""
        for index in self.range(0, len(rows), unroll=6):
            if isinstance(index, int):
                yield rows[index]
            else:
                row = self.table([number for row in rows for number in row]) + index * len(rows[0])
                yield tuple(row[column] for column in range(len(rows[0])))


def _pruned(block: Block, needed: set[Value], without: Container[Value]) -> Block:
    kept = []
    for value in reversed(block):
        if value in needed or (value.operation not in _WITHOUT_EFFECT and value not in without):
            for operand in value.operands:
                if type(operand) is Value:
                    needed.add(operand)
                elif type(operand) is list:
                    operand[:] = _pruned(operand, needed, without)
            kept.append(value)
    return kept[::-1]
