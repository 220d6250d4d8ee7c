"""The CUDA backend: raw kernels for each problem's sizes, launched through CuPy."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from treeilqr.backend import Backend, LQRKernel, NodeKernels, NodeProgram, ScanKernels, Structure
from treeilqr_cupy.device import load_cupy
from treeilqr_cupy.lookahead import Lookahead
from treeilqr_cupy.node_kernels import CudaNodeKernels
from treeilqr_cupy.riccati import CudaRiccati
from treeilqr_cupy.scan import CudaElements

__all__ = ["CupyBackend"]


class CupyBackend(Backend):
    """Config keys: `device`, the GPU's number; and `dtype`."""

    contract_version = 1
    on_accelerator = True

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

    def to_numpy(self, array: Any) -> np.ndarray:
        return self.cupy.asnumpy(array)

    def owns(self, value: Any) -> bool:
        return isinstance(value, self.cupy.ndarray)

    def lqr_kernel(self, structure: Structure, method: str, default: LQRKernel) -> LQRKernel:
        return CudaRiccati(self, structure) if method == "riccati" else default

    def scan_kernels(self, structure: Structure, default: ScanKernels) -> ScanKernels:
        return CudaElements(self, structure)

    def node_kernels(self, program: NodeProgram, default: NodeKernels) -> NodeKernels:
        return CudaNodeKernels(self, program)

    def fuse_loop(self, build: Callable[..., Any], kernels: NodeKernels, lqr: LQRKernel) -> Any:
        if not (isinstance(kernels, CudaNodeKernels) and isinstance(lqr, CudaRiccati)):
            return build(self, kernels, lqr)

        def loop(*arguments: Any) -> Any:
            both = Lookahead(self, kernels, lqr)
            return build(self, both, both)(*arguments)

        return loop
