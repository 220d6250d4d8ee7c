"""The CUDA algebra of the scan, as `ScanKernels`."""

from typing import Any

from treeilqr.backend import Element, Structure
from treeilqr_cupy.launch import Kernels


class CudaElements:
    def __init__(self, backend: Any, structure: Structure) -> None:
        self._kernels, self._nx = Kernels(backend, structure, ("scan",)), structure.nx

    def element(self, cost: Any, edge: Any) -> Element:
        return self._new_element("element", cost, edge)

    def combine(self, first: Element, second: Element) -> Element:
        return self._new_element("combine", *first, *second)

    def unwind(self, element: Element, value: Any) -> Any:
        before = self._kernels.empty(*value.shape)
        self._kernels.per_block("unwind", (value.shape[0], 1), *element, value, before)
        return before

    def _new_element(self, kernel: str, *arguments: Any) -> Element:
        n, nx = arguments[0].shape[0], self._nx
        element = Element(*(self._kernels.empty(n, nx, columns) for columns in (nx + 1, nx, nx + 1)))
        self._kernels.per_block(kernel, (n, 1), *arguments, *element)
        return element
