"""The node kernels: the generated ones, with a thread per node, and a repair that a whole block shares."""

from typing import Any

from treeilqr.backend import Instance, LQRData, NodeProgram
from treeilqr.codegen import CompiledNodeKernels
from treeilqr_cupy.program import DeviceProgram
from treeilqr_cupy.stage import CudaStage


class StagedNodeKernels(CompiledNodeKernels):
    def __init__(self, stage: CudaStage, program: NodeProgram) -> None:
        super().__init__(stage, program)
        self._stage = stage

    def repair(self, instance: Instance, lqr: LQRData, floor: Any, part: Any) -> LQRData:
        self._stage.include("repair")
        self._stage.per_block("repair", instance.share, lqr, floor, part)(range(self.program.structure.n_nodes))
        return lqr


class CudaNodeKernels:
    """They are staged into the driver's loop. Called from the host, each is a program of its own."""

    def __init__(self, backend: Any, program: NodeProgram) -> None:
        self._program = program

        def alone(name: str) -> Any:
            return DeviceProgram(backend, program.structure, lambda stage: getattr(self.on(stage), name))

        self.linearise, self.repair, self.slopes = alone("linearise"), alone("repair"), alone("slopes")
        self.trial, self.advance = alone("trial"), alone("advance")

    def on(self, stage: CudaStage) -> StagedNodeKernels:
        return StagedNodeKernels(stage, self._program)
