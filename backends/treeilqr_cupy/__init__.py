"""The CUDA backend: raw kernels for each problem's sizes, launched through CuPy."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from treeilqr.backend import Backend, LQRKernel, NodeKernels, NodeProgram, Structure
from treeilqr_cupy.device import load_cupy
from treeilqr_cupy.lqr import CudaLQR
from treeilqr_cupy.node_kernels import CudaNodeKernels
from treeilqr_cupy.program import DeviceProgram
from treeilqr_cupy.riccati import CudaRiccati
from treeilqr_cupy.scan import CudaScan

__all__ = ["CupyBackend"]

_SWEEPS_PER_READ = 4
"""An iteration takes a sweep, and one more for each update of the multipliers, repair and refinement."""


class CupyBackend(Backend):
    """Config keys: `device`, the GPU's number; and `dtype`."""

    contract_version = 1
    on_accelerator = True
    fuses_formulas = runs_routines = True
    survives_fork = False

    def __init__(self, device: str = "0", dtype: str = "float64") -> None:
        super().__init__(dtype)
        self.cupy, self.xp = load_cupy()
        count = self.cupy.cuda.runtime.getDeviceCount()
        if not (str(device).isdecimal() and int(device) < count):
            raise ValueError(f"device must be a GPU's number, from 0 to {count - 1}, got {device!r}")
        self._number = int(device)
        self.shared_bytes = self.cupy.cuda.Device(self._number).attributes["MaxSharedMemoryPerBlockOptin"]

    @contextlib.contextmanager
    def context(self) -> Iterator[None]:
        with self.cupy.cuda.Device(self._number), super().context():
            yield

    def indices(self, array: np.ndarray) -> Any:
        return self.asarray(np.ascontiguousarray(array, np.int64))

    def to_numpy(self, array: Any) -> np.ndarray:
        return self.cupy.asnumpy(array)

    def owns(self, value: Any) -> bool:
        return isinstance(value, self.cupy.ndarray)

    def lqr_kernel(self, structure: Structure, method: str, default: LQRKernel) -> LQRKernel:
        return CudaRiccati(self, structure) if method == "riccati" else CudaScan(self, structure)

    def node_kernels(self, program: NodeProgram, default: NodeKernels) -> NodeKernels:
        return CudaNodeKernels(self, program)

    def fuse_loop(self, build: Callable[..., Any], kernels: NodeKernels, lqr: LQRKernel) -> Any:
        if not (isinstance(kernels, CudaNodeKernels) and isinstance(lqr, CudaLQR)):
            return build(self, kernels, lqr)
        return DeviceProgram(
            self, lqr.structure, lambda stage: build(stage, kernels.on(stage), lqr.on(stage)), _SWEEPS_PER_READ
        )

    def batched(self, function: Callable[..., Any], n_nodes: int) -> Callable[..., Any]:
        return function.batch if isinstance(function, DeviceProgram) else super().batched(function, n_nodes)
