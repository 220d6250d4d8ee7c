"""A node kernel: a body for one node, and the loop around it that every target shares."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from treeilqr.backend import Structure, map_nested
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
    """The vectors that a task needs, where they might overflow its stack."""

    @cached_property
    def fields(self) -> list[Field]:
        return leaves(self.signature)

    @property
    def n_totals(self) -> int:
        return len(self.sums) + len(self.maxima)

    def write(self, code: Code, task: Task, links: Links, arguments: Sequence[Any]) -> None:
        """`arguments` has a pointer or a double for each field."""
        given = (
            argument.cast(code.real.element) if field == NUMBER else Rows(argument, field)
            for field, argument in zip(self.fields, arguments, strict=True)
        )
        self.body(NodeLoop(code, self, task, links), *map_nested(lambda _: next(given), self.signature))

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
        self._sums, self._names = kernel.sums, [*kernel.sums, *kernel.maxima]
        # Scalars and vectors are gathered apart, and meet once per task. Sums are doubles in any precision.
        self._totals = {
            (name, lanes): code.variable(Type("float64" if name in kernel.sums else code.real.element, lanes))
            for name in self._names
            for lanes in sorted({1, code.lanes})
        }

    def nodes(self, step: int = 1) -> Iterator[Value]:
        code, task = self.code, self.task
        yield from code.range(task.first, task.end, step)
        for index, name in enumerate(self._names):
            total, vector = self._totals[name, 1].value, self._totals[name, code.lanes].value
            for lane in range(code.lanes) if code.lanes > 1 else ():
                total = self._combined(name, total, vector[lane])
            task.totals[index * task.stride] = total.cast("float64")

    def gather(self, **values: Value) -> None:
        """Add scalars or whole vectors to the totals of these names. Names that the kernel lacks are dropped."""
        for name, value in values.items():
            if name in self._names:
                total = self._totals[name, value.type.lanes]
                total.value = self._combined(name, total.value, value.cast(total.type.element))

    def _combined(self, name: str, total: Value, value: Value) -> Value:
        return total + value if name in self._sums else self.code.larger(value, total)
