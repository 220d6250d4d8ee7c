"""Compiled formulas and tapes."""

from typing import Any

import numpy as np

from treeilqr.backend import Formula, Structure, Tape
from treeilqr_numba.emit.formula import emit_formula, emit_tape
from treeilqr_numba.emit.node_loop import MOST_TOTALS
from treeilqr_numba.llvm import compiler
from treeilqr_numba.runtime import Runtime, indices
from treeilqr_numba.schedule import node_chunks


class CompiledFormula:
    def __init__(self, structure: Structure, formula: Formula, runtime: Any, n_threads: int) -> None:
        key = "formula", formula.tape.digest, formula[1:]
        library = compiler.load(lambda module: emit_formula(module, formula), runtime.dtype.name, key)
        self._function = library.function("formula")
        self._runtime, self._n_totals = runtime, formula.tape.outputs[-1].size
        self._shapes = [(structure.n_nodes, *shape) for shape in formula.new_shapes]
        pool, chunks = node_chunks(structure.n_nodes, len(formula.tape.instructions), n_threads)
        self._parents, *self._tree = indices(
            np.maximum(structure.parents, 0), pool, chunks, structure.starts, structure.children
        )

    def __call__(self, *arguments: Any) -> list[Any]:
        runtime = self._runtime
        arrays, (totals, partials) = list(map(runtime.new, self._shapes)), runtime.workspace(self._make_workspace)
        given = runtime.with_floats(arguments)
        runtime.call(self._function, (*given, *arrays, self._parents, totals, partials, *self._tree))
        return [*arrays, *runtime.read(totals, self._n_totals)[: self._n_totals]]

    def _make_workspace(self) -> tuple[Any, Any]:
        zeros = self._runtime.zeros
        return zeros((MOST_TOTALS,), np.float64), zeros((len(self._tree[1]), MOST_TOTALS), np.float64)


class CompiledTape:
    """Compiled at its first call, which shows the sizes and the precision of its inputs."""

    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        self._compiled: dict[np.dtype, tuple[Runtime, compiler.Function]] = {}

    def __call__(self, *inputs: np.ndarray) -> list[np.ndarray]:
        tape, n, dtype = self._tape, len(inputs[0]), inputs[0].dtype
        if dtype not in self._compiled:
            sizes = [array.shape[1] for array in inputs]
            library = compiler.load(
                lambda module: emit_tape(module, tape, sizes), dtype.name, "tape", tape.digest, sizes
            )
            self._compiled[dtype] = Runtime(dtype), library.function("tape")
        runtime, function = self._compiled[dtype]
        outputs = [runtime.new((n, *output.shape)) for output in tape.outputs]
        runtime.call(function, (*inputs, *outputs))
        return outputs
