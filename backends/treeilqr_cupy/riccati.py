"""The CUDA Riccati pass, as an `LQRKernel`: two launches per level of branching."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from treeilqr.backend import LQRData, LQRResult, Structure
from treeilqr_cupy.launch import Kernels

_MOST_MEMBERS = 65_535  # of a grid's second axis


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


class CudaRiccati:
    def __init__(self, backend: Any, structure: Structure) -> None:
        self._backend, self._structure = backend, structure
        self._kernels = Kernels(backend, structure, ("riccati",))
        runs = plan_runs(structure)
        self._levels = runs.levels
        *self._runs, self._parents = self._kernels.indices(*runs[:4], structure.parents)

    def solve(self, data: LQRData, x0: Any) -> LQRResult:
        arrays, flags = self.launch(data, x0)
        return result(arrays, self._backend.to_numpy(flags).tolist())

    def solve_batch(self, data: LQRData, x0: Any) -> LQRResult:
        xp, size = self._backend.xp, x0.shape[0]
        if size > _MOST_MEMBERS:
            halves = [
                self.solve_batch(LQRData(*(a[part, ...] for a in data)), x0[part, :])
                for part in (slice(size // 2), slice(size // 2, size))
            ]
            return LQRResult(*map(xp.concat, zip(*halves, strict=True)))
        arrays, flags = self.launch(data, x0)
        return LQRResult._make([*arrays, flags[::2], flags[1::2] == 0])

    def launch(self, data: LQRData, x0: Any) -> tuple[tuple[Any, ...], Any]:
        """The result's arrays, and per member the node that is not convex and whether it overflowed."""
        kernels, batch, n_runs = self._kernels, x0.shape[:-1], self._levels[-1]
        n, nx, nu, size = self._structure.n_nodes, self._structure.nx, self._structure.nu, batch[0] if batch else 1
        data = LQRData(*map(self._backend.cupy.ascontiguousarray, data))  # once, not at every level
        x, u, costates, K, P = (kernels.empty(*batch, n, *shape) for shape in ((nx,), (nu,), (nx,), (nu, nx), (nx, nx)))
        folded, flags = kernels.empty(size, n_runs, nx + nu, nx + nu + 1), kernels.empty(2 * size, n_runs, double=True)
        levels = list(pairwise(self._levels))
        for first, end in reversed(levels):
            kernels.per_block(
                "backward", (end - first, size), *data, u, costates, K, P, folded, flags, *self._runs, n, n_runs, first
            )
        arguments = data.A, data.B, data.c, x0, K, P, x, u, costates, flags, *self._runs[:2], self._parents, n, n_runs
        for first, end in levels:
            kernels.per_block("forward", (end - first, size), *arguments, first)
        return (x, u, costates, K), kernels.reduce(flags, n_sums=0, period=1)


def result(arrays: tuple[Any, ...], flags: list[float]) -> LQRResult:
    return LQRResult._make([*arrays, int(flags[0]), flags[1] == 0])
