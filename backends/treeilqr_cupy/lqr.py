"""What the two CUDA methods for the tree LQR share."""

from functools import partial
from types import SimpleNamespace
from typing import Any

from treeilqr.backend import LQRData, LQRResult, Structure
from treeilqr.codegen import Handle, Number, Plan, Records
from treeilqr_cupy.program import DeviceProgram
from treeilqr_cupy.stage import CudaStage


class CudaLQR:
    """An `LQRKernel` that is a program of its own, and can also be staged into the driver's."""

    def __init__(self, backend: Any, structure: Structure) -> None:
        self.structure = structure
        self._program = DeviceProgram(backend, structure, lambda stage: self.on(stage).solve)

    def solve(self, data: LQRData, x0: Any) -> LQRResult:
        return _with_truth(self._program(data, x0))

    def solve_batch(self, data: LQRData, x0: Any) -> LQRResult:
        return _with_truth(self._program.batch(data, x0))

    def on(self, stage: CudaStage) -> Any:
        return SimpleNamespace(solve=partial(self._staged_solve, stage))

    def write(self, stage: CudaStage, data: LQRData, x0: Handle, plan: Plan) -> tuple[Number, Number]:
        """Stage the launches that fill `plan`. Gives the node that is not convex, and whether `plan` overflowed."""
        raise NotImplementedError

    def _staged_solve(self, stage: CudaStage, data: LQRData, x0: Handle) -> LQRResult:
        n, (*results, P) = self.structure.n_nodes, Records(self.structure.nx, self.structure.nu).plan
        plan = Plan._make([*(stage.new((n, *field.shape)) for field in results), stage.scratch(n, *P.shape)])
        nonconvex_node, has_overflowed = self.write(stage, data, x0, plan)
        return LQRResult(plan.x, plan.u, plan.costates, plan.K, nonconvex_node, has_overflowed == 0)


def _with_truth(result: LQRResult) -> LQRResult:
    """A program gives every scalar as a float."""
    return result._replace(finite=result.finite > 0)
