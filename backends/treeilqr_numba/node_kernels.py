"""The compiled node kernels, as `NodeKernels`."""

import copy
from typing import Any

import numpy as np

from treeilqr.backend import (
    Direction,
    Evaluation,
    Instance,
    Linearisation,
    LQRData,
    Merit,
    NodeProgram,
    Point,
    Relaxation,
    Residuals,
    Slopes,
)
from treeilqr.backend.kernels import Scalar
from treeilqr_numba.emit import linearise, repair, steps
from treeilqr_numba.emit.node_loop import MOST_TOTALS
from treeilqr_numba.emit.signatures import signatures
from treeilqr_numba.llvm import compiler
from treeilqr_numba.llvm.calls import PerNode
from treeilqr_numba.llvm.code import Module
from treeilqr_numba.llvm.target import host
from treeilqr_numba.runtime import Runtime, indices
from treeilqr_numba.schedule import node_chunks

_EMITTERS = {
    "linearise": linearise.emit,
    "repair": repair.emit,
    "slopes": steps.emit_slopes,
    "trial": steps.emit_trial,
    "advance": steps.emit_advance,
}
_OPERATIONS_PER_ROW = 15


def emit(module: Module, program: NodeProgram) -> None:
    for name, signature in signatures(program).items():
        _EMITTERS[name](module, program, signature)


class CompiledNodeKernels:
    def __init__(self, program: NodeProgram, dtype: np.dtype, n_threads: int) -> None:
        structure, self._runtime = program.structure, Runtime(dtype)
        tapes = (
            *program.dynamics,
            *program.inner,
            *program.leaf,
            program.sharp_penalty,
            program.rounded_penalty,
            program.next_dual,
        )
        sizes = structure.nx, structure.nu, program.n_params, program.is_equality.tolist(), program.bounded.tolist()
        key = [tape.digest for tape in tapes], sizes, program.blocks, program.exact
        library = compiler.load(lambda module: emit(module, program), dtype.name, key)
        self._linearise, self._repair, self._slopes, self._trial, self._advance = map(library.function, _EMITTERS)

        operations = sum(len(function.derivatives.instructions) for function in (program.dynamics, program.inner))
        operations += _OPERATIONS_PER_ROW * len(program.is_equality)
        self.operations = structure.n_nodes * operations
        pool, chunks = node_chunks(structure.n_nodes, operations, n_threads)
        self._tree = pool, *indices(chunks, structure.starts, structure.children)
        self._scratch_size = repair.scratch_size(program, host().vector_bytes // dtype.itemsize)
        declared = signatures(program)["linearise"].items()
        self._shapes = {name: (structure.n_nodes, *kind.shape) for name, kind in declared if isinstance(kind, PerNode)}

    def on(self, runtime: Any) -> "CompiledNodeKernels":
        kernels = copy.copy(self)
        kernels._runtime = runtime
        return kernels

    def linearise(
        self, instance: Instance, point: Point, relaxation: Relaxation, damping: tuple[Scalar, Scalar]
    ) -> Linearisation:
        lqr, evaluation, _ = self._runtime.workspace(self._make_workspace)
        totals = self._call(self._linearise, *instance, *point, *relaxation, *damping, *lqr, *evaluation)
        is_finite = (totals[0] + totals[1] + totals[3]) * 0 == 0
        return Linearisation(lqr, evaluation, Merit(*totals[:3]), Residuals(*totals[5:10]), totals[4], is_finite)

    def repair(self, instance: Instance, lqr: LQRData, floor: Scalar, part: Scalar) -> LQRData:
        """In place, so `lqr` must come from `linearise`."""
        scratch = self._runtime.workspace(self._make_scratch)
        self._call(self._repair, instance.share, lqr.Q, lqr.R, lqr.M, floor, part, scratch)
        return lqr

    def slopes(self, instance: Instance, lqr: LQRData, direction: Direction) -> Slopes:
        return Slopes(*self._call(self._slopes, instance.share, lqr.c, lqr.q, lqr.r, *direction)[:3])

    def trial(
        self, instance: Instance, point: Point, relaxation: Relaxation, direction: Direction, step: Scalar
    ) -> Merit:
        return Merit(*self._call(self._trial, *instance, *point, *relaxation, *direction, step)[:3])

    def advance(
        self, instance: Instance, point: Point, evaluation: Evaluation, direction: Direction, step: Scalar
    ) -> Point:
        moved = Point(*[self._runtime.new(self._shapes[name]) for name in Point._fields])
        self._call(self._advance, *instance, *point, *evaluation, *direction, *moved, step)
        return moved

    def _call(self, function: compiler.Function, *arguments: Any) -> list[Scalar]:
        _, _, shared = self._runtime.workspace(self._make_workspace)
        self._runtime.call(function, (*self._runtime.with_floats(arguments), *shared))
        return self._runtime.read(shared[0], MOST_TOTALS)

    def _make_scratch(self) -> Any:
        return self._runtime.zeros((len(self._tree[1]) - 1, self._scratch_size))

    def _make_workspace(self) -> tuple[LQRData, Evaluation, tuple[Any, ...]]:
        zeros, n_chunks = self._runtime.zeros, len(self._tree[1])
        lqr, evaluation = ([zeros(self._shapes[name]) for name in record._fields] for record in (LQRData, Evaluation))
        totals, partials = zeros((MOST_TOTALS,), np.float64), zeros((n_chunks, MOST_TOTALS), np.float64)
        return LQRData(*lqr), Evaluation(*evaluation), (totals, partials, *self._tree)
