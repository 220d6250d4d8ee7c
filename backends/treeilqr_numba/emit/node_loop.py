"""The frame that the node kernels share: chunks of nodes as tasks, and totals over them.

The chunks depend on the problem alone and their totals are combined in order, so that the number of threads
changes no bit of a result.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from treeilqr_numba.llvm.calls import OWN, Arguments, PerNode, Signature
from treeilqr_numba.llvm.code import Module
from treeilqr_numba.llvm.threads import run_tasks
from treeilqr_numba.llvm.values import ADDRESS, DOUBLE, INDEX, Pointer, Type, Value

SHARED = ("totals", "partials", "pool", "chunks", "starts", "children")
"""The last arguments of every node kernel."""
MOST_TOTALS = 16


class NodeLoop:
    """Writes the function `name`. Its totals are `sums` and then `maxima`, which must not be negative."""

    def __init__(
        self, module: Module, name: str, signature: Signature, sums: Sequence[str] = (), maxima: Sequence[str] = ()
    ) -> None:
        signature = {**signature, **dict.fromkeys(SHARED, OWN)}
        self.code = code = module.function(f"{name}_task", ADDRESS, INDEX)
        self.arguments = arguments = Arguments(code, signature)
        self.arrays = {name: arguments.rows(name) for name, kind in signature.items() if isinstance(kind, PerNode)}
        self._starts, self._children = arguments.own("starts"), arguments.own("children")
        self._sums, self._names = sums, [*sums, *maxima]
        # Scalars and vectors are gathered apart, and meet once per chunk. Sums are doubles in any precision.
        self._totals: Mapping[tuple[str, bool], Pointer] = {
            (name, lanes > 0): code.variable(Type("double" if name in sums else code.real.element, lanes))
            for name in self._names
            for lanes in (0, module.lanes)
        }
        self._emit_entry(module, name, signature)

    def nodes(self, step: int = 1) -> Iterator[Value]:
        chunk, chunks = self.code.parameters[1], self.arguments.own("chunks")
        self.end = chunks[chunk + 1]
        yield from self.code.range(chunks[chunk], self.end, step)
        partials = self.arguments.own("partials", DOUBLE) + chunk * MOST_TOTALS
        for index, name in enumerate(self._names):
            total, vector = self._totals[name, False].value, self._totals[name, True].value
            for lane in range(vector.type.lanes):
                total = self._combine(name, total, vector[lane])
            partials[index] = total.cast("double")

    def children(self, node: Value) -> Iterator[Value]:
        for place in self.code.range(self._starts[node], self._starts[node + 1]):
            yield self._children[place]

    def has_children(self, node: Value) -> Value:
        return self._starts[node] < self._starts[node + 1]

    def gather(self, **values: Any) -> None:
        """Add scalars or vectors to the totals of these names. Names that the kernel lacks are dropped."""
        for name, value in values.items():
            if name in self._names:
                total = self._totals[name, value.type.lanes > 0]
                value = value.resized(total.type.lanes).cast(total.type.element)
                total.value = self._combine(name, total.value, value)

    def _combine(self, name: str, total: Value, value: Value) -> Value:
        return total + value if name in self._sums else total.code.larger(value, total)

    def _emit_entry(self, module: Module, name: str, signature: Signature) -> None:
        code = module.function(name, ADDRESS)
        arguments = Arguments(code, signature)
        arguments.check(arguments.length("starts") - 1)
        n_chunks = arguments.length("chunks") - 1
        run_tasks(code, arguments.own("pool"), self.code, n_chunks)
        totals, partials = arguments.own("totals", DOUBLE), arguments.own("partials", DOUBLE)
        for index in range(len(self._names)):
            totals[index] = 0
        for chunk in code.range(0, n_chunks):
            for index, total in enumerate(self._names):
                totals[index] = self._combine(total, totals[index], partials[chunk * MOST_TOTALS + index])
