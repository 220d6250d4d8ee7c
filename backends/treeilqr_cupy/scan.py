"""The CUDA scan, as an `LQRKernel`: a launch per half round of the contraction, in each direction."""

import math
from typing import Any

import numpy as np

from treeilqr.backend import LQRData, Structure
from treeilqr.codegen import MOST_PASSES, SHIFT_FACTOR, TOLERANCE_EXPONENT, Handle, Number, Plan, removals
from treeilqr_cupy.lqr import CudaLQR
from treeilqr_cupy.stage import CudaStage


class CudaScan(CudaLQR):
    def __init__(self, backend: Any, structure: Structure) -> None:
        super().__init__(backend, structure)
        table, self._half_rounds = removals(structure.parents)
        self._splices = [items for items, is_splice in self._half_rounds if is_splice]
        self._removals, self._parents = backend.indices(table), backend.indices(structure.parents)
        self._tree = backend.indices(structure.starts), backend.indices(structure.children), structure.n_nodes

    def write(self, stage: CudaStage, data: LQRData, x0: Handle, plan: Plan) -> tuple[Number, Number]:
        stage.include("blocks", "elements", "scan")
        n, nx, nz = self.structure.n_nodes, self.structure.nx, self.structure.nx + self.structure.nu
        value, cost, element = (nx, nx + 1), (nz, nz + 1), (nx, 3 * nx + 2)
        work = self._removals, *(stage.scratch(n, *shape) for shape in (value, value, cost, cost, element, element))
        return self._backward(stage, data, plan, work), self._forward(stage, data, x0, plan, work)

    def _backward(self, stage: CudaStage, data: LQRData, plan: Plan, work: tuple[Any, ...]) -> Any:
        n, precision = self.structure.n_nodes, np.finfo(stage.dtype)
        sizes, flags = stage.scratch(1, n, double=True), stage.scratch(2, n, double=True)
        rake, splice = (stage.per_block(name, self._tree, data, work) for name in ("rake", "splice"))
        unwind, settle = stage.per_block("unwind", work), stage.per_block("settle", data, work)
        verify = stage.per_block("verify", self._tree, data, work, plan, float(precision.tiny), flags)

        def refine(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
            for items, is_splice in self._half_rounds:
                (splice if is_splice else rake)(items)
            for items in reversed(self._splices):
                unwind(items)
            settle(range(n))
            verify(range(n))
            nonconvex_node, error = stage.reduce(flags, n_sums=0)
            return state[0] + 1, error, nonconvex_node

        def is_rough(state: tuple[Any, Any, Any]) -> Any:
            count, error, _ = state
            return (error > float(precision.eps) ** TOLERANCE_EXPONENT) & (count < MOST_PASSES)

        stage.per_thread("measure", n, data, sizes)
        typical = stage.reduce(sizes, n_sums=1)[0] / n
        stage.per_thread("guess", n, work, sizes, stage.scalars.where(typical > 0, typical, 1), SHIFT_FACTOR)
        settle(range(n))
        *_, nonconvex_node = stage.while_loop(is_rough, refine, (0, math.inf, -1))
        return nonconvex_node

    def _forward(self, stage: CudaStage, data: LQRData, x0: Handle, plan: Plan, work: tuple[Any, ...]) -> Number:
        n, nx = self.structure.n_nodes, self.structure.nx
        maps, has_overflowed = stage.scratch(n, nx, nx + 1), stage.scratch(1, n, double=True)
        compose, descend = stage.per_block("compose", work, maps), stage.per_block("descend", work, maps, x0, plan.x)
        stage.per_block("close_loop", data, plan, self._parents, maps)(range(1, n))
        for items in self._splices:
            compose(items)
        for items, _ in reversed(self._half_rounds):
            descend(items)
        stage.per_thread("conclude", n, plan, has_overflowed)
        return stage.reduce(has_overflowed, n_sums=0)[0]
