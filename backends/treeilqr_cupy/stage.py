"""The stage whose calls are kernel launches. printer.py says how the program waits for them."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from treeilqr.backend import Structure
from treeilqr.codegen import (
    DOUBLE,
    RECORD,
    Candidate,
    Handle,
    Kernel,
    Links,
    Machine,
    Module,
    Number,
    Pointer,
    Recipe,
    Stage,
    Value,
)
from treeilqr_cupy import source
from treeilqr_cupy.printer import WRAPPER, CudaPrinter, DecidePrinter

_WARP, _ITEM_THREADS, _REDUCE_THREADS = 32, 64, 256


class Launch(NamedTuple):
    name: str
    items: range
    n_blocks: int
    n_threads: int
    shared_bytes: int = 0
    n_steps: int = 1
    """Of a line search, along the grid's second axis."""


class _Call(NamedTuple):
    name: str
    text: str
    reads: list[Value]


class CudaStage(Stage):
    def __init__(self, backend: Any, structure: Structure) -> None:
        super().__init__(Module(Machine(), backend.dtype.name).function("decide"), backend.dtype)
        self.sites: list[list[Launch]] = []
        self._files = ["member"]
        self._backend, self._nx, self._nu = backend, structure.nx, structure.nu
        self._links = tuple(map(backend.indices, Links.of(structure)))
        self._kernels, self._printer = Module(Machine(), backend.dtype.name), DecidePrinter()
        self._wrappers: dict[str, str] = {}
        self._numbers = itertools.count()
        self._candidate: Candidate | None = None
        self._per_step: list[Handle] = []
        assert self.scratch(0).buffer == source.STATE

    def include(self, *files: str) -> None:
        self._files += [name for name in files if name not in self._files]

    def source(self) -> str:
        """It completes the buffers too."""
        program = CudaPrinter().module(self._kernels), self._printer.program(self.code, self._wrappers.values())
        self.buffers[source.STATE] = Recipe((self._printer.n_words,), np.dtype("float64"))
        self.buffers[RECORD] = Recipe((1 + self.buffers[RECORD].shape[0],), np.dtype("float64"))
        return source.assemble(self._nx, self._nu, self.dtype, self._files, *program)

    def scratch(self, *shape: int, double: bool = False) -> Handle:
        """A workspace that starts with any content."""
        return self.buffer(Recipe(shape, np.dtype("float64") if double else self.dtype))

    def per_thread(self, function: str, count: int, *arguments: Any) -> None:
        """Launch with a thread for each of `count` items."""
        call = self._wrap(function, "own_thread()", function, "item", *arguments)
        self._launch(call, Launch(call.name, range(count), -(-count // _ITEM_THREADS), _ITEM_THREADS))

    def per_block(self, function: str, *arguments: Any) -> Callable[[range], None]:
        """A launcher with a block for each item. Scratch memory that outgrows shared memory is global instead."""
        words = source.scratch_words(self._nx, self._nu)[function]
        shared_bytes, overflow = words * self.dtype.itemsize, self.scratch(0)
        scratch: list[Any] = ["(real*)shared_memory"]
        if is_global := shared_bytes > self._backend.shared_bytes:
            shared_bytes, scratch = 0, [overflow, f" + (Index)blockIdx.x * {words}"]
        call = self._wrap(function, "blockIdx.x", function, "item", scratch, *arguments)
        # Small nodes get one warp, and larger ones a thread for every few entries.
        n_threads = _WARP * min(max((self._nx + self._nu) ** 2 // 128, 1), 8)

        def launch(items: range) -> None:
            if is_global and overflow.buffer is not None:
                needed = Recipe((len(items) * words,), self.dtype)
                self.buffers[overflow.buffer] = max(self.buffers[overflow.buffer], needed)
            self._launch(call, Launch(call.name, items, len(items), n_threads, shared_bytes))

        return launch

    def reduce(self, parts: Handle, n_sums: int) -> list[Number]:
        """The sums of the first `n_sums` rows of `parts`, and the maxima of the others."""
        totals = self._reduced(parts, n_sums)
        return [self.number(totals[row]) for row in range(parts.shape[0])]

    def copy(self, source: Handle, target: Handle) -> Handle:
        self.per_thread("copy", math.prod(source.shape), source, target)
        return target

    # A line search tries all its steps at once: its first pass launches for them all, and each pass reads its own.

    def _attempted(self, attempt: Callable[[Any], tuple[Any, Any]], candidate: Candidate) -> tuple[Any, Any]:
        self._candidate = candidate
        answer = attempt(candidate.step)
        self._candidate, self._per_step = None, []
        return answer

    def new(self, shape: tuple[int, ...]) -> Handle:
        if self._candidate is None:
            return super().new(shape)
        self._per_step.append(Handle(self.scratch(self._candidate.n_steps, *shape).address, shape, self.dtype))
        return self._per_step[-1]

    def _launcher(self, kernel: Kernel, structure: Structure, count: int) -> Callable[..., Sequence[Number]]:
        code, n, n_totals = self.code, count, kernel.n_totals
        function = cache(lambda: kernel.function(self._kernels).name)

        def launch_all(arguments: Sequence[Any], n_steps: int) -> Pointer:
            parts = self.scratch(n_steps, n_totals, n, double=True)
            task = "item", "item + 1", [parts, " + item + blockIdx.y * ", n_totals * n], n, "nullptr"
            call = self._wrap(kernel.name, "own_thread()", function(), *task, *self._links, *arguments)
            self._launch(call, Launch(call.name, range(n), -(-n // _ITEM_THREADS), _ITEM_THREADS, 0, n_steps))
            return self._reduced(parts, len(kernel.sums))

        def launch(*arguments: Any) -> list[Number]:
            if (candidate := self._candidate) is None:
                totals = launch_all(arguments, 1)
            else:
                with code.when(candidate.number.equals(0)):
                    totals = launch_all([self._of_own_step(part, candidate) for part in arguments], candidate.n_steps)
                totals += candidate.number * n_totals
            return [self.number(totals[index]) for index in range(n_totals)]

        return launch

    def _of_own_step(self, argument: Any, candidate: Candidate) -> Any:
        if argument is candidate.step:
            return [candidate.steps, "[blockIdx.y]"]
        text = [argument]
        for array in self._per_step:
            if isinstance(argument, Handle) and argument.shape == array.shape:
                text += [" + (", argument, " == ", array, ") * blockIdx.y * ", math.prod(array.shape)]
        return text

    def _reduced(self, parts: Handle, n_sums: int) -> Pointer:
        *_, n_totals, length = parts.shape
        count, n_threads = math.prod(parts.shape[:-1]), _REDUCE_THREADS if length > _REDUCE_THREADS else _WARP
        totals = self.code.array(DOUBLE, count)
        if count:
            call = self._wrap(
                "reduce", "blockIdx.x", "reduce", "item", parts, length, f"item % {n_totals} < {n_sums}", totals
            )
            self._launch(call, Launch(call.name, range(count), count, n_threads, 8 * n_threads))
        return totals

    def _address(self, buffer: int) -> Value:
        address = self.code.call("m.address", buffer)
        return address + 8 if buffer == RECORD else address  # past the site

    def _wrap(self, name: str, item: str, function: str, *arguments: Any) -> _Call:
        """A tuple fills a struct, a list is joined, a string stands as it is, and an integer is an `Index`."""
        name, reads = f"{name}_{next(self._numbers)}", []

        def spelled(argument: Any) -> str:
            if isinstance(argument, tuple):
                return f"{{{', '.join(map(spelled, argument))}}}"
            if isinstance(argument, list | str):
                return argument if isinstance(argument, str) else "".join(map(spelled, argument))
            with self.code.at_entry():  # so that nothing comes between two launches
                if isinstance(argument, Pointer):
                    cast, value = "(double*)", argument.address
                elif isinstance(argument, int):
                    cast, value = "", self.count(argument)
                elif isinstance(leaf := self.staged(argument), Handle):
                    cast, value = f"({self._printer.type(DOUBLE._replace(element=leaf.dtype.name))}*)", leaf.address
                else:
                    cast, value = "", leaf.value
            reads.append(value)
            return f"({cast}{self._printer.spell(value)})"

        text = f"{function}({', '.join(map(spelled, arguments))})"
        return _Call(name, WRAPPER.format(name=name, item=item, call=text), reads)

    def _launch(self, call: _Call, launch: Launch) -> None:
        """Launches with no decision between them share a site."""
        block, self._wrappers[call.name] = self.code.block, call.text
        if not (block and block[-1].operation == "wait"):
            self.sites.append([])
            self.code.record("wait", DOUBLE, len(self.sites))
        block[-1].operands += tuple(call.reads)
        self.sites[block[-1].operands[0] - 1].append(launch)
