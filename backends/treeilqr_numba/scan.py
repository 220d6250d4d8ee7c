"""The scan as an `LQRKernel`: a compiled program of its own."""

from collections.abc import Callable
from typing import Any

import numpy as np

from treeilqr.backend import Backend, LQRData, LQRResult, Structure
from treeilqr.codegen import HostProgram, StagedScan
from treeilqr_numba.runners import LlvmStage


class CompiledScan:
    def __init__(self, backend: Backend, stage: LlvmStage, structure: Structure) -> None:
        self.structure = structure
        self._program = HostProgram(stage, StagedScan(stage, structure).solve)
        self.solve_batch: Callable[..., Any] = backend.batched(self.solve, structure.n_nodes)

    def solve(self, data: LQRData, x0: np.ndarray) -> LQRResult:
        result = self._program(data, x0)
        return result._replace(finite=result.finite > 0)
