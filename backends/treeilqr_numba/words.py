"""How machine code is called: with one block of integers, so that a thread or a compiled loop can pass it on."""

from typing import Any, NamedTuple

import numpy as np

from treeilqr.codegen import DOUBLE, INDEX, Code, Pointer, Type, Value

PER_ARGUMENT = 3
"""An array's address or a number's bits; the stride from node to node; and that from member to member."""


class Argument(NamedTuple):
    dtype: np.dtype
    shape: tuple[int, ...] | None
    """`None` for a number."""
    n_strided: int = 0
    """The leading axes that need not be packed: that of the nodes, and before it that of a batch."""


class Native(NamedTuple):
    """A function that is set up for one tree. Its first argument is `plan`, and `arguments` are the others."""

    plan: np.ndarray
    """Integers. The first is the function's address."""
    arguments: list[Argument]
    tables: list[np.ndarray]
    """Those whose addresses are in the plan."""


def native(plan: tuple[Any, ...], arguments: list[Argument]) -> Native:
    """Arrays in the plan are tables of integers, and are replaced by their addresses."""
    parts = [np.ascontiguousarray(part, np.int64) if isinstance(part, np.ndarray) else part for part in plan]
    words = [part.ctypes.data if isinstance(part, np.ndarray) else part for part in parts]
    return Native(np.array(words, np.int64), arguments, [part for part in parts if isinstance(part, np.ndarray)])


class Words:
    """The block, as the function sees it. Arguments are counted from the one after the plan."""

    def __init__(self, block: Pointer) -> None:
        self.block, self._first = block, block + PER_ARGUMENT

    def plan(self, record: Any) -> Any:
        """As a named tuple of this class."""
        plan = self.block[0].pointer(INDEX)
        return record._make(plan[place] for place in range(len(record._fields)))

    def value(self, index: int) -> Value:
        return self._first[PER_ARGUMENT * index]

    def number(self, index: int) -> Value:
        return self.value(index).cast(DOUBLE.element, "reinterpret")

    def array(self, index: int, kind: Type) -> Pointer:
        return self.value(index).pointer(kind)

    def strides(self, index: int) -> tuple[Value, Value]:
        """Of the nodes, and of the members, in elements."""
        return self._first[PER_ARGUMENT * index + 1], self._first[PER_ARGUMENT * index + 2]

    def call(self, code: Code) -> Value:
        return code.call(self.block[0].pointer(INDEX)[0], self.block)
