"""A stand-in for the backend. The driver runs on it once, and so writes its own loop as code.

Arrays are never copied by an assignment, so each needs a rule for how long it lives:

- A *workspace* belongs to one kernel, whose next call overwrites it.
- A *new* array belongs to one call in the program's text. When a loop comes back to that call, the state may still
  hold the last result. So the call has two buffers, and takes the one that the outermost loop's state does not hold.

That rule is checked twice. A program returns `OVERWRITTEN` if the state holds both buffers. And an inner loop, whose
state is not protected, is refused if it reads an array that it also replaces.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import reduce
from operator import or_
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from treeilqr.backend import Formula, FormulaKernel, Structure, map_nested
from treeilqr.codegen.calls import compiled_formula
from treeilqr.codegen.ir import Code
from treeilqr.codegen.kernel import Kernel
from treeilqr.codegen.numbers import Number, Scalars
from treeilqr.codegen.records import leaves
from treeilqr.codegen.values import DOUBLE, INDEX, Pointer, Value

T = TypeVar("T")

CONSTANTS, NUMBERS, RECORD = range(3)
"""The first buffers, of doubles: the program's constants, and the numbers among its arguments and its results."""

OVERWRITTEN = 1


class Recipe(NamedTuple):
    """A buffer of which each running solve needs its own."""

    shape: tuple[int, ...]
    dtype: np.dtype
    is_zeroed: bool = False
    is_given: bool = False
    """Whether each call brings it, as an argument or for a result."""


class Handle:
    """An array while the program is written: an address in an integer."""

    def __init__(self, address: Value, shape: tuple[int, ...], dtype: np.dtype, buffer: int | None = None) -> None:
        self._address, self.shape, self.dtype = address, shape, dtype
        self.buffer = buffer
        """Its number, unless that is only known when the program runs."""
        self.is_new = self.was_read = False

    @property
    def address(self) -> Value:
        self.was_read = True
        return self._address


class Stage(ABC):
    """It has the part of `Backend` that `fuse_loop` names, and is a `Runner`. A target adds the calls."""

    clock: Any = None

    def __init__(self, code: Code, dtype: np.dtype) -> None:
        self.code, self.dtype = code, dtype
        self.buffers: list[Any] = [None] * 3
        """Each is a `Recipe`, or an array that all solves share."""
        self.scalars = Scalars(code, self.doubles(CONSTANTS))
        self.xp = SimpleNamespace(asarray=lambda array, copy: self.copy(array, self.new(array.shape)))
        self._shared: dict[int, Handle] = {}
        self._held: list[Handle] | None = None

    # What a target adds

    @abstractmethod
    def _address(self, buffer: int) -> Value: ...

    @abstractmethod
    def _launcher(self, kernel: Kernel, structure: Structure, count: int) -> Callable[..., Sequence[Number]]:
        """As `bind`, for arguments that are staged and checked."""

    def copy(self, source: Handle, target: Handle) -> Handle:
        size = self.count(math.prod(source.shape) * source.dtype.itemsize)
        self.code.call("memcpy", self.pointer(target), self.pointer(source), size, result=self.code.real.address)
        return target

    # Numbers and arrays

    def number(self, value: Value) -> Number:
        return Number(self.scalars, value.cast("float64"))

    def count(self, number: int) -> Value:
        return self.scalars.table(number).value.cast("int64")

    def doubles(self, buffer: int) -> Pointer:
        with self.code.at_entry():
            return self._address(buffer).pointer(DOUBLE)

    def pointer(self, array: Any) -> Pointer:
        handle = self.staged(array)
        return handle.address.pointer(DOUBLE._replace(element=handle.dtype.name))

    def staged(self, leaf: Any) -> Any:
        """A `Number` or a `Handle`, for a Python number or one of the backend's arrays too."""
        if isinstance(leaf, Number | Handle):
            return leaf
        if not getattr(leaf, "shape", ()):
            return self.number(self.scalars.double(leaf))
        if id(leaf) not in self._shared:
            self._shared[id(leaf)] = self.buffer(leaf)
        return self._shared[id(leaf)]

    def buffer(self, entry: Any) -> Handle:
        self.buffers.append(entry)
        with self.code.at_entry():
            address = self._address(len(self.buffers) - 1)
        # Not every library's types are NumPy's, but their names end alike.
        return Handle(address, tuple(entry.shape), np.dtype(str(entry.dtype).split(".")[-1]), len(self.buffers) - 1)

    def zeros(self, shape: tuple[int, ...], dtype: Any = None) -> Handle:
        return self.buffer(Recipe(shape, np.dtype(dtype or self.dtype), is_zeroed=True))

    def workspace(self, make: Callable[[Callable[..., Handle]], T]) -> Callable[[], T]:
        made = make(self.zeros)
        return lambda: made

    def new(self, shape: tuple[int, ...]) -> Handle:
        code, array = self.code, self.buffer(Recipe(shape, self.dtype))
        if held := [handle.address for handle in self._held or () if handle.shape == shape]:
            pair = array.address, self.buffer(Recipe(shape, self.dtype)).address
            is_held = [reduce(or_, (address.equals(own) for address in held)) for own in pair]
            with code.when(is_held[0] & is_held[1]):
                code.leave(OVERWRITTEN)
            array = Handle(code.select(is_held[0], pair[1], pair[0]), shape, self.dtype)
        array.is_new = True
        return array

    # Kernels

    def bind(self, kernel: Kernel, structure: Structure, count: int = 0) -> Callable[..., Sequence[Number]]:
        """With a `count`, it runs over that many items, which are not the nodes."""
        launch = self._launcher(kernel, structure, count := count or structure.n_nodes)
        expected = [field.full_shape(count) or False for field in kernel.fields]

        def call(*arguments: Any) -> Sequence[Number]:
            staged = list(map(self.staged, arguments))
            if (shapes := [isinstance(leaf, Handle) and leaf.shape for leaf in staged]) != expected:
                raise ValueError(f"the kernel {kernel.name} needs the shapes {expected}, got {shapes}")
            return launch(*staged)

        return call

    def formula_kernel(self, structure: Structure, formula: Formula) -> FormulaKernel:
        return compiled_formula(self, structure, formula)

    # Control flow

    def cond(self, condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
        code, results = self.code, []
        blocks = code.branch(self.scalars.truth(condition))
        for block, branch in zip(blocks, (if_true, if_false), strict=True):
            with code.inside(block):
                results.append(branch())

        def merged(*pair: Any) -> Any:
            if pair[0] is pair[1]:
                return pair[0]
            variable = _Variable(self)
            for block, leaf in zip(blocks, pair, strict=True):
                with code.inside(block):
                    variable.assign(leaf)
            return variable.read()

        return map_nested(merged, *results)

    def first_true(self, branches: Sequence[tuple[Any, Callable[[], T]]], otherwise: Callable[[], T]) -> T:
        return self.cond(*branches[0], lambda: self.first_true(branches[1:], otherwise)) if branches else otherwise()

    def while_loop(self, keep_going: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
        variables, outer = map_nested(lambda leaf: _Variable(self).assign(leaf), state), self._held
        with self.code.repeat() as only_while:
            state = map_nested(_Variable.read, variables)
            arrays = [leaf for leaf in leaves(state) if isinstance(leaf, Handle)]
            for array in arrays:
                array.is_new = False  # from here on, it means new within this loop
            self._held = arrays if outer is None else outer
            only_while(self.scalars.truth(keep_going(state)))
            following = body(state)
            map_nested(_Variable.assign, variables, following)
        self._held = outer
        pairs = zip(leaves(state), leaves(following), strict=True)
        if outer is not None and any(getattr(new, "is_new", False) and old.was_read for old, new in pairs):
            raise ValueError("an inner loop reads an array that it also replaces, which would overwrite it")
        return map_nested(_Variable.read, variables)

    def first_accepted(self, attempt: Callable[[Any], tuple[Any, Any]], steps: Sequence[float]) -> tuple[Any, Any]:
        table, where = self.scalars.table(*steps), self.scalars.where

        def try_next(search: tuple[Any, ...]) -> tuple[Any, ...]:
            count, _, blocked = search
            index = count.value.cast("int64")
            step = self.number(table[index])
            accepted, finite = self._attempted(attempt, Candidate(step, index, table, len(steps)))
            return count + 1, where(accepted, step, 0), where(accepted | finite, blocked, step)

        return self.while_loop(lambda search: (search[0] < len(steps)) & (search[1] == 0), try_next, (0, 0, 0))[1:]

    def _attempted(self, attempt: Callable[[Any], tuple[Any, Any]], candidate: "Candidate") -> tuple[Any, Any]:
        return attempt(candidate.step)


class Candidate(NamedTuple):
    """One step of a line search. It knows the others, so that a target can try them all at once."""

    step: Number
    number: Value
    steps: Pointer
    n_steps: int


class _Variable:
    """A number or an array that depends on the path taken."""

    def __init__(self, stage: Stage) -> None:
        self._stage = stage
        self._assigned: list[Any] = []

    def assign(self, leaf: Any) -> "_Variable":
        stage, leaf = self._stage, self._stage.staged(leaf)
        is_array = isinstance(leaf, Handle)
        if not self._assigned:
            self._memory = stage.code.variable(INDEX if is_array else DOUBLE, None)
        self._assigned.append(leaf)
        if len(shapes := {getattr(each, "shape", ()) for each in self._assigned}) > 1:
            raise ValueError(f"a branch or a loop must keep the shape of each result, got {sorted(shapes)}")
        self._memory.value = leaf.address if is_array else stage.scalars.double(leaf)
        return self

    def read(self) -> Number | Handle:
        first = self._assigned[0]
        if isinstance(first, Number):
            return self._stage.number(self._memory.value)
        array = Handle(self._memory.value, first.shape, first.dtype)
        array.is_new = any(each.is_new for each in self._assigned)
        return array
