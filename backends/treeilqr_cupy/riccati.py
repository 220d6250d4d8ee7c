"""The CUDA Riccati pass, as an `LQRKernel`: two launches per level of branching."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from treeilqr.backend import LQRData, Structure
from treeilqr.codegen import Handle, Number, Plan
from treeilqr_cupy.lqr import CudaLQR
from treeilqr_cupy.stage import CudaStage


class Runs(NamedTuple):
    """The longest stretches of single-child nodes, numbered by the branchings above them."""

    nodes: np.ndarray
    starts: np.ndarray
    child_starts: np.ndarray
    child_runs: np.ndarray
    levels: list[int]
    """The first run of each level, and then the number of runs."""


def plan_runs(structure: Structure) -> Runs:
    n, parents = structure.n_nodes, np.maximum(structure.parents, 0)
    is_top = np.diff(structure.starts)[parents] > 1
    level, top, ancestor = is_top * (np.arange(n) > 0) * 1, np.where(is_top, np.arange(n), 0), parents
    while ancestor.any():
        level, top, ancestor = level + level[ancestor], np.maximum(top, top[ancestor]), ancestor[ancestor]
    nodes = np.lexsort((top, level))
    starts = np.flatnonzero(nodes == top[nodes])
    tops, run = nodes[starts], np.empty(n, np.int64)
    run[tops] = np.arange(len(tops))
    parent_runs = run[top[parents[tops[1:]]]]
    child_starts = np.concatenate([[0], np.cumsum(np.bincount(parent_runs, minlength=len(tops)))])
    levels = np.concatenate([[0], np.cumsum(np.bincount(level[tops]))]).tolist()
    return Runs(nodes, np.append(starts, n), child_starts, np.argsort(parent_runs, kind="stable") + 1, levels)


class CudaRiccati(CudaLQR):
    def __init__(self, backend: Any, structure: Structure) -> None:
        super().__init__(backend, structure)
        runs = plan_runs(structure)
        self._levels = [range(first, end) for first, end in pairwise(runs.levels)]
        self._runs = *map(backend.indices, runs[:4]), runs.levels[-1]
        self._parents = backend.indices(structure.parents)

    def write(self, stage: CudaStage, data: LQRData, x0: Handle, plan: Plan) -> tuple[Number, Number]:
        stage.include("blocks", "riccati")
        n_runs, nz = self._levels[-1].stop, self.structure.nx + self.structure.nu
        folded, flags = stage.scratch(n_runs, nz, nz + 1), stage.scratch(2, n_runs, double=True)
        backward = stage.per_block("backward", data, plan, self._runs, folded, flags)
        forward = stage.per_block("forward", data, plan, self._runs, self._parents, x0, flags)
        for level in reversed(self._levels):
            backward(level)
        for level in self._levels:
            forward(level)
        nonconvex_node, has_overflowed = stage.reduce(flags, n_sums=0)
        return nonconvex_node, has_overflowed
