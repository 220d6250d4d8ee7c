"""The stand-in for the backend, with memory and kernel launches on top of its control flow."""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from treeilqr.backend import Formula, FormulaKernel, Structure
from treeilqr_cupy import source
from treeilqr_cupy.staging.code import Handle, Launch, Recipe
from treeilqr_cupy.staging.control import Control
from treeilqr_cupy.staging.numbers import Candidate, Number, Row

_WARP, _ITEM_THREADS, _REDUCE_THREADS = 32, 64, 256

Kernel = Callable[[range], None]
"""Launch for these items."""


class Stage(Control):
    def __init__(self, backend: Any, structure: Structure) -> None:
        super().__init__(backend)
        self.xp = SimpleNamespace(asarray=lambda array, copy: self.copy(array, self.new(*array.shape)))
        self.model = ""
        """The source of the tapes that the kernels call."""
        self._nx, self._nu, self._files = structure.nx, structure.nu, ["member"]
        self._namespaces: dict[str, str] = {}
        self._per_step: list[Handle] = []

    def include(self, *files: str) -> None:
        self._files += [name for name in files if name not in self._files]

    def source(self) -> str:
        program = "\n".join([*self._namespaces.values(), str(self.code)])
        return source.assemble(self._nx, self._nu, self.dtype, self.model, self._files, program)

    def formula_kernel(self, structure: Structure, formula: Formula) -> FormulaKernel:
        n, n_totals, namespace = structure.n_nodes, formula.tape.outputs[-1].size, f"tape_{formula.tape.digest[:16]}"
        self._namespaces[namespace] = source.formula_source(namespace, formula)
        parents = self._backend.indices(np.maximum(structure.parents, 0))

        def launch(*arguments: Any) -> list[Any]:
            parts = self.workspace(n_totals, n, double=True)
            given = [float(part) if isinstance(part, int) else part for part in arguments]
            if steps := [part for part in given if isinstance(part, Candidate)]:
                return at_every_step(steps[0], given, parts)
            arrays = [self.new(n, *shape) for shape in formula.new_shapes]
            self.per_thread(f"{namespace}::formula", n, n, parents, *given, *arrays, parts)
            return [*arrays, *(self.reduce(parts, formula.n_sums) if n_totals else ())]

        def at_every_step(step: Candidate, given: list[Any], parts: Handle) -> list[Any]:
            """The first candidate of a line search makes the arrays of them all, one after the other."""
            assert not n_totals
            count = step.steps.size * n
            buffers = [self.workspace(count, *shape) for shape in formula.new_shapes]
            own = step.steps[Number(self.code, f"((first + own_thread()) / (Index){self.staged(n)})")]
            with self.code.block(f"if ({step.index} == 0)"):
                numbers = [own if part is step else part for part in given]
                self.per_thread(f"{namespace}::formula", count, n, parents, *numbers, *buffers, parts)
            self._per_step += buffers
            return [Handle(buffer.buffer, (n, *buffer.shape[1:])) for buffer in buffers]

        return launch

    def rows_per_step(self, array: Any) -> Number:
        """How many rows apart the versions of `array` for a line search's steps lie, or 0 if it has only one."""
        handle = self.staged(array)
        assert isinstance(handle, Handle)
        has_versions = " || ".join(f"{handle.buffer} == {other.buffer}" for other in self._per_step) or "false"
        return Number(self.code, f"(Index)({has_versions} ? {self.staged(handle.shape[0])} : 0)")

    def workspace(self, *shape: int, double: bool = False) -> Handle:
        """It lasts until the same call is reached again."""
        return Handle(str(self.code.buffer(Recipe(shape, double))), shape, "double" if double else "real")

    def new(self, *shape: int) -> Handle:
        """Whichever of two workspaces the loop's state does not hold."""
        first = self.workspace(*shape)
        holders = [f"{handle.buffer} == {first.buffer}" for handle in self._carried]
        if not holders:
            return first
        second = self.workspace(*shape)
        return Handle(self.code.assign(f"{' || '.join(holders)} ? {second.buffer} : {first.buffer}"), shape)

    def row(self, size: int) -> Row:
        return Row(self.code, self.code.slots(size), size)

    def per_thread(self, function: str, count: int, *arguments: Any) -> None:
        """Launch with a thread for each of `count` items."""
        name = self.code.wrap(function, "own_thread()", list(map(self._spelled, arguments)))
        self.code.launch(Launch(name, range(count), -(-count // _ITEM_THREADS), _ITEM_THREADS, 0))

    def per_block(self, function: str, *arguments: Any) -> Kernel:
        """A kernel with a block for each item. Scratch memory that outgrows shared memory is global instead."""
        code, words = self.code, source.scratch_words(self._nx, self._nu)[function]
        shared_bytes, scratch = words * self.dtype.itemsize, "(real*)shared_memory"
        overflow = code.buffer(Recipe((0,))) if shared_bytes > self._backend.shared_bytes else None
        if overflow is not None:
            shared_bytes, scratch = 0, f"m.array<real>({overflow}) + (Index)blockIdx.x * {words}"
        name = code.wrap(function, "blockIdx.x", [scratch, *map(self._spelled, arguments)])
        # Small nodes get one warp, and larger ones a thread for every few entries.
        n_threads = _WARP * min(max((self._nx + self._nu) ** 2 // 128, 1), 8)

        def launch(items: range) -> None:
            if overflow is not None:
                code.buffers[overflow] = max(code.buffers[overflow], Recipe((len(items) * words,)))
            code.launch(Launch(name, items, len(items), n_threads, shared_bytes))

        return launch

    def reduce(self, parts: Handle, n_sums: int) -> Row:
        """The sums of the first `n_sums` rows of `parts`, and the maxima of the others."""
        count, length = parts.shape
        totals, n_threads = self.row(count), _REDUCE_THREADS if length > _REDUCE_THREADS else _WARP
        name = self.code.wrap("reduce", "blockIdx.x", list(map(self._spelled, (parts, length, n_sums, totals))))
        self.code.launch(Launch(name, range(count), count, n_threads, 8 * n_threads))
        return totals

    def copy(self, array: Handle, target: Handle) -> Handle:
        self.per_thread("copy", math.prod(array.shape), array, target)
        return target

    def _spelled(self, argument: Any) -> str:
        """A tuple fills a struct, and a Python integer is an `Index`."""
        if isinstance(argument, tuple):
            return f"{{{', '.join(map(self._spelled, argument))}}}"
        if isinstance(argument, Row):
            return str(argument)
        return f"{'(Index)' * isinstance(argument, int)}{self.staged(argument)}"
