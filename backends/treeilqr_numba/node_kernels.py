"""The compiled node kernels, as `NodeKernels`."""

import math
import threading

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
from treeilqr_numba.emit import linearise, repair, steps
from treeilqr_numba.emit.node_loop import MOST_TOTALS
from treeilqr_numba.emit.signatures import signatures
from treeilqr_numba.llvm import compiler, threads
from treeilqr_numba.llvm.calls import PerNode, call
from treeilqr_numba.llvm.code import Module
from treeilqr_numba.riccati import aligned

_EMITTERS = {
    "linearise": linearise.emit,
    "repair": repair.emit,
    "slopes": steps.emit_slopes,
    "trial": steps.emit_trial,
    "advance": steps.emit_advance,
}
_OPERATIONS_PER_CHUNK = 40_000
_OPERATIONS_PER_ROW = 15
_MOST_CHUNKS = 64


def emit(module: Module, program: NodeProgram) -> None:
    for name, signature in signatures(program).items():
        _EMITTERS[name](module, program, signature)


class _Workspace(threading.local):
    """Each calling thread gets its own, on its first call."""

    def __init__(self, program: NodeProgram, dtype: np.dtype, chunks: np.ndarray, pool: np.ndarray) -> None:
        structure, declared = program.structure, signatures(program)["linearise"]
        shapes = {
            name: (structure.n_nodes, *kind.shape)
            for name, kind in declared.items()
            if isinstance(kind, PerNode)
        }
        self.lqr = LQRData(*(aligned(shapes[name], dtype) for name in LQRData._fields))
        self.evaluation = Evaluation(*(aligned(shapes[name], dtype) for name in Evaluation._fields))
        self.totals = np.zeros(MOST_TOTALS)
        partials = aligned((len(chunks), MOST_TOTALS), self.totals.dtype)
        indices = (
            np.ascontiguousarray(array, np.int64) for array in (chunks, structure.starts, structure.children)
        )
        self.shared = (self.totals, partials, pool, *indices)
        self.outputs = self.lqr + self.evaluation + self.shared


class CompiledNodeKernels:
    def __init__(self, program: NodeProgram, dtype: np.dtype, n_threads: int) -> None:
        structure = program.structure
        tapes = (
            *program.dynamics,
            *program.inner,
            *program.leaf,
            program.sharp_penalty,
            program.rounded_penalty,
            program.next_dual,
        )
        layout = (
            structure.nx,
            structure.nu,
            program.n_params,
            program.is_equality.tolist(),
            program.bounded.tolist(),
        )
        library = compiler.load(
            lambda module: emit(module, program),
            dtype.name,
            [tape.digest for tape in tapes],
            layout,
            program.exact,
        )
        self._linearise, self._repair, self._slopes, self._trial, self._advance = map(
            library.function, _EMITTERS
        )

        operations = sum(
            len(function.derivatives.instructions) for function in (program.dynamics, program.inner)
        )
        operations += _OPERATIONS_PER_ROW * len(program.is_equality)
        n_chunks = int(
            np.clip(structure.n_nodes * operations // (2 * _OPERATIONS_PER_CHUNK) * 2, 1, _MOST_CHUNKS)
        )
        chunks = np.unique(np.linspace(0, structure.n_nodes, n_chunks + 1).astype(np.int64))
        self._workspace = _Workspace(
            program, dtype, chunks, threads.control_block(n_threads if len(chunks) > 2 else 1)
        )

    def linearise(
        self, instance: Instance, point: Point, relaxation: Relaxation, damping: tuple[float, float]
    ) -> Linearisation:
        workspace = self._workspace
        call(
            self._linearise,
            (
                *instance,
                *point,
                *relaxation[:2],
                float(relaxation.smoothing),
                *map(float, damping),
                *workspace.outputs,
            ),
        )
        totals = workspace.totals.tolist()
        finite = math.isfinite(totals[0] + totals[1] + totals[3])
        return Linearisation(
            workspace.lqr,
            workspace.evaluation,
            Merit(*totals[:3]),
            Residuals(*totals[5:10]),
            totals[4],
            finite,
        )

    def repair(self, instance: Instance, lqr: LQRData, floor: float, part: float) -> LQRData:
        Q, R, M = map(np.ascontiguousarray, (lqr.Q, lqr.R, lqr.M))
        call(self._repair, (instance.share, Q, R, M, float(floor), float(part), *self._workspace.shared))
        return lqr._replace(Q=Q, R=R, M=M)

    def slopes(self, instance: Instance, lqr: LQRData, direction: Direction) -> Slopes:
        shared = self._workspace.shared
        call(self._slopes, (instance.share, lqr.c, lqr.q, lqr.r, *direction, *shared))
        return Slopes(*shared[0].tolist()[:3])

    def trial(
        self, instance: Instance, point: Point, relaxation: Relaxation, direction: Direction, step: float
    ) -> Merit:
        shared = self._workspace.shared
        call(
            self._trial,
            (
                *instance,
                *point,
                *relaxation[:2],
                float(relaxation.smoothing),
                *direction,
                float(step),
                *shared,
            ),
        )
        return Merit(*shared[0].tolist()[:3])

    def advance(
        self, instance: Instance, point: Point, evaluation: Evaluation, direction: Direction, step: float
    ) -> Point:
        x, u, _, duals = point
        moved = Point(
            np.empty(x.shape, x.dtype),
            np.empty(u.shape, x.dtype),
            np.empty(x.shape, x.dtype),
            np.empty(duals.shape, x.dtype),
        )
        call(
            self._advance,
            (*instance, *point, *evaluation, *direction, *moved, float(step), *self._workspace.shared),
        )
        return moved
