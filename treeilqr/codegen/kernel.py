"""A node kernel: a body for one node, and the loop around it that every target shares."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

from treeilqr.backend import Structure, map_nested
from treeilqr.codegen.group import Group
from treeilqr.codegen.ir import Code, Module
from treeilqr.codegen.records import NUMBER, Field, Rows, leaves
from treeilqr.codegen.values import DOUBLE, INDEX, Pointer, Type, Value


class Links(NamedTuple):
    """The tree, as in `Structure`."""

    parents: Any
    starts: Any
    children: Any

    @classmethod
    def of(cls, structure: Structure) -> "Links":
        return cls(structure.parents, structure.starts, structure.children)

    def children_of(self, code: Code, node: Value) -> Iterator[Value]:
        for place in code.range(self.starts[node], self.starts[node + 1]):
            yield self.children[place]

    def has_children(self, node: Value) -> Value:
        return self.starts[node] < self.starts[node + 1]


class Task(NamedTuple):
    """One call's share of a kernel's work: a run of nodes on a processor, or a single node on a GPU."""

    first: Value
    end: Value
    totals: Pointer
    stride: Any
    """From one of its totals to the next."""
    scratch: Pointer


@dataclass(frozen=True, eq=False)
class Kernel:
    name: str
    body: Callable[..., None]
    """It takes a `NodeLoop`, and then the signature with `Rows` and numbers in place of its fields."""
    signature: tuple[Any, ...]
    key: Any = ()
    """All that the body depends on, besides the signature. It keys compile caches."""
    sums: Sequence[str] = ()
    maxima: Sequence[str] = ()
    """The totals over the nodes. Maxima must not be negative."""
    operations: int = 1
    """Per node, roughly. It decides how finely the work is shared out."""
    scratch: int = 0
    """The vectors that a task needs besides its views."""

    @cached_property
    def fields(self) -> list[Field]:
        return leaves(self.signature)

    @property
    def n_totals(self) -> int:
        return len(self.sums) + len(self.maxima)

    @property
    def largest(self) -> int:
        return max(field.size for field in self.fields)

    def n_vectors(self, lanes: int) -> int:
        """Of scratch memory. A field has a few views at most, and a large one has one."""
        views = sum(field.size * (1 if len(field.shape or ()) > 1 else 3) for field in self.fields) + self.largest + 1
        return self.scratch + views * (lanes > 1)

    def write(self, code: Code, task: Task, links: Links, arguments: Sequence[Any]) -> None:
        """`arguments` has a pointer or a double for each field."""
        given = (
            argument.cast(code.real.element) if field == NUMBER else Rows(argument, field)
            for field, argument in zip(self.fields, arguments, strict=True)
        )
        signature, loop = map_nested(lambda _: next(given), self.signature), NodeLoop(code, self, task, links)
        self.body(loop, *signature)
        loop.finish()

    def function(self, module: Module) -> Code:
        """A new function of the fields of a `Task`, of `Links` and of the signature."""
        array = Type(module.dtype).address
        task, links = (INDEX, INDEX, DOUBLE.address, INDEX, array), [INDEX.address] * len(Links._fields)
        fields = [DOUBLE if field == NUMBER else array for field in self.fields]
        code = module.function(f"{self.name}{len(module.functions)}", *task, *links, *fields)
        given = iter(code.arguments)
        self.write(code, Task(*(next(given) for _ in task)), Links(*(next(given) for _ in links)), list(given))
        return code


class NodeLoop:
    def __init__(self, code: Code, kernel: Kernel, task: Task, links: Links) -> None:
        self.code, self.task, self.links = code, task, links
        self._sums, self._n_free = kernel.sums, kernel.n_vectors(code.lanes)
        # Sums are doubles in any precision.
        self._totals = {
            name: code.variable(Type("float64" if name in kernel.sums else code.real.element, code.lanes))
            for name in (*kernel.sums, *kernel.maxima)
        }
        self._scratch = task.scratch.of(code.vector_type)
        self.dump = self.take(kernel.largest // code.lanes + 1).of(code.real)

    def take(self, n_vectors: int, is_large: bool = False) -> Pointer:
        """Without vectors, the stack serves for all but large arrays. A GPU has no other memory."""
        if self.code.lanes == 1 and not is_large:
            return self.code.array(self.code.real, n_vectors)
        self._n_free -= n_vectors
        assert self._n_free >= 0, "the kernel needs more scratch memory than it declares"
        return self._scratch + self._n_free

    def nodes(self) -> Iterator[Value]:
        return self.code.range(self.task.first, self.task.end)

    def groups(self) -> Iterator[Group]:
        code, end = self.code, self.task.end
        for first in code.range(self.task.first, end, code.lanes):
            others = (code.select(first + lane < end, first + lane, -1) for lane in range(1, code.lanes))
            yield Group(self, [first, *others])

    def gather(self, counts: Value | None, **values: Value) -> None:
        """Add the lanes that count to the totals of these names. Names that the kernel lacks are dropped."""
        for name, value in values.items():
            if total := self._totals.get(name):
                value = value if counts is None else self.code.select(counts, value, 0)
                total.value = self._combined(name, total.value, value.cast(total.type.element))

    def finish(self) -> None:
        for index, (name, variable) in enumerate(self._totals.items()):
            vector = variable.value
            total = reduce(partial(self._combined, name), (vector[lane] for lane in range(self.code.lanes)))
            self.task.totals[index * self.task.stride] = total.cast("float64")

    def _combined(self, name: str, total: Value, value: Value) -> Value:
        return total + value if name in self._sums else self.code.larger(value, total)
