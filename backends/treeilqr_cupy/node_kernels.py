"""The CUDA node kernels, as `NodeKernels`. Each `launch_` method leaves its totals on the device."""

import math
from typing import Any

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
from treeilqr_cupy.launch import Kernels
from treeilqr_cupy.source import model_source

FILES = ("lagrangian", "linearise", "steps", "repair")


class CudaNodeKernels:
    def __init__(self, backend: Any, program: NodeProgram) -> None:
        self._backend, structure = backend, program.structure
        self._kernels = Kernels(backend, structure, FILES, model_source(program))
        self._n, nx, nu = structure.n_nodes, structure.nx, structure.nu
        self._tree = *self._kernels.indices(structure.starts, structure.children), self._n
        self._lqr_shapes = (nx, nx), (nx, nu), (nx, nx), (nu, nu), (nx,), (nu, nx), (nx,), (nu,)

    def linearise(self, instance: Instance, point: Point, relaxation: Relaxation, damping: Any) -> Linearisation:
        lqr, evaluation, totals = self.launch_linearise(instance, point, relaxation, damping)
        return linearisation(lqr, evaluation, self._read(totals))

    def repair(self, instance: Instance, lqr: LQRData, floor: float, part: float) -> LQRData:
        """In place, so `lqr` must come from `linearise`."""
        self._kernels.per_block("repair", (self._n, 1), instance.share, lqr.Q, lqr.R, lqr.M, float(floor), float(part))
        return lqr

    def slopes(self, instance: Instance, lqr: LQRData, direction: Direction) -> Slopes:
        return Slopes(*self._read(self.launch_slopes(instance, lqr, direction)))

    def trial(
        self, instance: Instance, point: Point, relaxation: Relaxation, direction: Direction, step: float
    ) -> Merit:
        return Merit(*self._read(self.launch_trials(instance, point, relaxation, direction, step, 1)))

    def advance(
        self, instance: Instance, point: Point, evaluation: Evaluation, direction: Direction, step: float
    ) -> Point:
        moved = Point(*(self._kernels.empty(*array.shape) for array in point))
        given = instance.params, instance.caps, *point, evaluation.multipliers, evaluation.curvatures, *direction
        self._kernels.per_node("advance", *given, float(step), *moved, self._tree[0], self._n)
        return moved

    def launch_linearise(
        self, instance: Instance, point: Point, relaxation: Relaxation, damping: Any
    ) -> tuple[LQRData, Evaluation, Any]:
        kernels, n = self._kernels, self._n
        lqr = LQRData(*(kernels.empty(n, *shape) for shape in self._lqr_shapes))
        evaluation = Evaluation(kernels.empty(n), *(kernels.empty(*instance.caps.shape) for _ in range(3)))
        parts, numbers = kernels.empty(10, n, double=True), map(float, (*relaxation[1:], *damping))
        kernels.per_node(
            "linearise", *instance, *point, relaxation.estimates, *numbers, *lqr, *evaluation, parts, *self._tree
        )
        return lqr, evaluation, kernels.reduce(parts, n_sums=5, period=10)

    def launch_slopes(self, instance: Instance, lqr: LQRData, direction: Direction) -> Any:
        parts = self._kernels.empty(3, self._n, double=True)
        self._kernels.per_node("slopes", instance.share, lqr.c, lqr.q, lqr.r, *direction, parts, self._n)
        return self._kernels.reduce(parts, n_sums=1, period=1)

    def launch_trials(
        self, instance: Instance, point: Point, relaxation: Relaxation, direction: Direction, longest: float, count: int
    ) -> Any:
        """The merits at `count` steps, each half the last."""
        parts = self._kernels.empty(3 * count, self._n, double=True)
        given = *instance, *point, relaxation.estimates, *map(float, relaxation[1:]), *direction, float(longest)
        self._kernels.per_node("trial", *given, parts, *self._tree, repeats=count)
        return self._kernels.reduce(parts, n_sums=1, period=1)

    def _read(self, totals: Any) -> list[float]:
        return self._backend.to_numpy(totals).tolist()


def linearisation(lqr: LQRData, evaluation: Evaluation, totals: list[float]) -> Linearisation:
    is_finite = math.isfinite(totals[0] + totals[1] + totals[3])
    return Linearisation(lqr, evaluation, Merit(*totals[:3]), Residuals(*totals[5:10]), totals[4], is_finite)
