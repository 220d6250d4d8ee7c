"""What the two CUDA methods for the tree LQR share."""

from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

from treeilqr.backend import LQRData, LQRResult, Structure
from treeilqr_cupy.program import Program
from treeilqr_cupy.staging.code import Handle
from treeilqr_cupy.staging.numbers import Number
from treeilqr_cupy.staging.stage import Stage


class Plan(NamedTuple):
    x: Handle
    u: Handle
    costates: Handle
    K: Handle
    P: Handle


class CudaLQR:
    """An `LQRKernel` that is a program of its own, and can also be staged into the driver's."""

    def __init__(self, backend: Any, structure: Structure) -> None:
        self.structure = structure
        self._program = Program(backend, structure, lambda stage: self.on(stage).solve)

    def solve(self, data: LQRData, x0: Any) -> LQRResult:
        return _with_truth(self._program(data, x0))

    def solve_batch(self, data: LQRData, x0: Any) -> LQRResult:
        return _with_truth(self._program.batch(data, x0))

    def on(self, stage: Stage) -> Any:
        return SimpleNamespace(solve=partial(self._staged_solve, stage))

    def write(self, stage: Stage, data: LQRData, x0: Handle, plan: Plan) -> tuple[Number, Number]:
        """Stage the launches that fill `plan`. Gives the node that is not convex, and whether `plan` overflowed."""
        raise NotImplementedError

    def _staged_solve(self, stage: Stage, data: LQRData, x0: Handle) -> LQRResult:
        n, nx, nu = self.structure.n_nodes, self.structure.nx, self.structure.nu
        x, u, costates, K = stage.new(n, nx), stage.new(n, nu), stage.new(n, nx), stage.new(n, nu, nx)
        nonconvex_node, has_overflowed = self.write(
            stage, data, x0, Plan(x, u, costates, K, stage.workspace(n, nx, nx))
        )
        return LQRResult(x, u, costates, K, nonconvex_node, has_overflowed == 0)


def _with_truth(result: LQRResult) -> LQRResult:
    """A program gives every scalar as a float."""
    return result._replace(finite=result.finite > 0)
