"""The CUDA node kernels, as `NodeKernels`."""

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
from treeilqr_cupy.program import Program
from treeilqr_cupy.source import model_source
from treeilqr_cupy.staging.numbers import Candidate, Number, Row
from treeilqr_cupy.staging.stage import Stage


class CudaNodeKernels:
    """They are staged into the driver's loop. Called from the host, each is a program of its own."""

    def __init__(self, backend: Any, program: NodeProgram) -> None:
        self._program, structure = program, program.structure
        self._tree = backend.indices(structure.starts), backend.indices(structure.children), structure.n_nodes

        def alone(name: str) -> Any:
            return Program(backend, structure, lambda stage: getattr(self.on(stage), name))

        self.linearise, self.repair, self.slopes = alone("linearise"), alone("repair"), alone("slopes")
        self.trial, self.advance = alone("trial"), alone("advance")

    def on(self, stage: Stage) -> "StagedNodeKernels":
        stage.model = model_source(self._program)
        stage.include("lagrangian", "linearise", "steps", "repair")
        return StagedNodeKernels(stage, self._program, self._tree)


class StagedNodeKernels:
    def __init__(self, stage: Stage, program: NodeProgram, tree: tuple[Any, ...]) -> None:
        structure, self._n_bounds = program.structure, 2 * len(program.bounded)
        self._nz = structure.nx + structure.nu
        self._stage, self._tree, self._n, nx, nu = stage, tree, structure.n_nodes, structure.nx, structure.nu
        self._lqr_shapes = (nx, nx), (nx, nu), (nx, nx), (nu, nu), (nx,), (nu, nx), (nx,), (nu,)

    def linearise(self, instance: Instance, point: Point, relaxation: Relaxation, damping: Any) -> Linearisation:
        stage, n = self._stage, self._n
        lqr = LQRData(*(stage.workspace(n, *shape) for shape in self._lqr_shapes))
        evaluation = Evaluation(stage.workspace(n), *(stage.workspace(*instance.caps.shape) for _ in range(3)))
        parts = stage.workspace(10, n, double=True)
        results = lqr, evaluation, stage.workspace(n, 1 + instance.caps.shape[1] - self._n_bounds, self._nz), parts
        stage.per_thread("linearise", n, self._tree, instance, point, relaxation, *damping, *results)
        lagrangian, squares, magnitude, everything, cost_slope, *residuals = stage.reduce(parts, n_sums=5)
        merit, finite = Merit(lagrangian, squares, magnitude), stage.scalars.isfinite(lagrangian + squares + everything)
        return Linearisation(lqr, evaluation, merit, Residuals(*residuals), cost_slope, finite)

    def repair(self, instance: Instance, lqr: LQRData, floor: Number, part: Number) -> LQRData:
        self._stage.per_block("repair", instance.share, lqr, floor, part)(range(self._n))
        return lqr

    def slopes(self, instance: Instance, lqr: LQRData, direction: Direction) -> Slopes:
        parts = self._stage.workspace(3, self._n, double=True)
        self._stage.per_thread("slopes", self._n, self._n, instance.share, lqr, direction, parts)
        return Slopes(*self._stage.reduce(parts, n_sums=3))

    def trial(
        self, instance: Instance, point: Point, relaxation: Relaxation, direction: Direction, step: Number
    ) -> Merit:
        """The first candidate of a line search tries them all."""
        stage = self._stage
        steps, index = (step.steps, step.index) if isinstance(step, Candidate) else (Row.of(step), 0)
        parts = stage.workspace(3 * steps.size, self._n, double=True)
        with stage.code.block(f"if ({stage.staged(index)} == 0)"):
            strides = map(stage.rows_per_step, point[:2])
            arguments = self._tree, instance, point, *strides, relaxation, direction, steps, parts
            stage.per_thread("trial", steps.size * self._n, *arguments)
            totals = stage.reduce(parts, n_sums=3 * steps.size)
        return Merit(*(totals[3 * index + part] for part in range(3)))

    def advance(
        self, instance: Instance, point: Point, evaluation: Evaluation, direction: Direction, step: Number
    ) -> Point:
        moved = Point(*(self._stage.new(*array.shape) for array in point))
        self._stage.per_thread("advance", self._n, self._tree, instance, point, evaluation, direction, step, moved)
        return moved
