"""sLQR: the Riccati recursion, stage by stage, with the nodes of a stage side by side."""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from treeilqr.backend import Backend, LQRData, LQRResult, Structure
from treeilqr.backend.contract import map_nested
from treeilqr.backend.kernels import Array
from treeilqr.lqr.blocks import Blocks, Elimination
from treeilqr.lqr.gather import Merge, SumInto, Take, padded_sources, with_zero_row

_MOST_PADDED_CHILDREN = 8


class _Run:
    """Consecutive stages of one width, which share a loop so that a compiler sees their step once."""

    def __init__(self, backend: Backend, nodes: np.ndarray, parents: np.ndarray, width_above: int) -> None:
        """`nodes` is `(stages, width)`, and `parents` gives each one's place in the stage above."""
        self.shape = nodes.shape
        self.take = Take(backend, nodes.ravel())
        self.sum_into_above = SumInto(backend, parents[0], width_above)
        self.take_from_above = Take(backend, parents[0])

        length, width = self.shape
        self.has_siblings = not (parents[1:] == np.arange(width)).all()
        self.children: tuple[Array, ...] = ()
        self.parents: tuple[Array, ...] = ()
        if self.has_siblings:
            # The loop does not pass through the run's first stage's parents, nor its last stage's children.
            targets = (parents[1:] + width * np.arange(length - 1)[:, None]).ravel()
            counts = np.bincount(targets, minlength=nodes.size)
            (table,) = padded_sources(targets, counts, [np.arange(nodes.size)])
            table = np.where(table < len(targets), table % width, width).reshape(length, width, -1)
            table[-1, :, 0] = np.arange(width)
            self.children = (backend.constant(table),)
            self.parents = (backend.constant(np.vstack([np.arange(width), parents[1:]])),)


class Riccati(Blocks):
    """The array API kernel for `method="riccati"`."""

    def solve(self, data: LQRData, x0: Array) -> LQRResult:
        xp = self.xp
        runs, merge = self._schedule
        cost, edge = self.pack(data)

        def by_stage(run: _Run, array: Array) -> Array:
            return xp.reshape(run.take(array), run.shape + array.shape[1:])

        def by_node(*arrays: Array) -> Array:
            return merge(*(xp.reshape(array, (-1, *array.shape[2:])) for array in arrays))

        edges = [by_stage(run, edge) for run in runs]
        eliminated: list[Elimination] = []
        folded = None
        for run, run_edges in zip(runs[::-1], edges[::-1], strict=True):
            run_costs = by_stage(run, cost)
            folded = xp.zeros_like(run_costs[0, ...]) if folded is None else folded
            folded, nodes = self._backward(run, folded, run_costs, run_edges)
            folded = run.sum_into_above(folded)
            eliminated.insert(0, nodes)

        # The root is given an edge from a parent at zero, so that it needs no case of its own.
        root_edge = xp.concat([edges[0][0, 0, :, :-1], x0[:, None]], axis=-1)
        edges[0] = xp.concat([xp.reshape(root_edge, (1, 1, *root_edge.shape)), edges[0][1:, ...]], axis=0)
        z, states = xp.zeros_like(cost[:1, :, 0]), []
        for run, run_edges, nodes in zip(runs, edges, eliminated, strict=True):
            z, x = self._forward(run, run.take_from_above(z), run_edges, nodes.policy)
            states.append(x)
        return self.result(by_node(*states), map_nested(by_node, *eliminated))

    def _backward(self, run: _Run, below: Array, costs: Array, edges: Array) -> tuple[Array, Elimination]:
        xp = self.xp

        def stage(folded: Array, row: Any) -> tuple[Array, Elimination]:
            cost, edge, *children = row
            for table in children:
                gathered = xp.take(with_zero_row(xp, folded), xp.reshape(table, (-1,)), axis=0)
                folded = xp.sum(xp.reshape(gathered, table.shape + folded.shape[1:]), axis=1)
            nodes = self.eliminate(cost + folded)
            return self.fold(nodes.value, edge), nodes

        return self.backend.scan(stage, below, (costs, edges, *run.children), reverse=True)

    def _forward(self, run: _Run, above: Array, edges: Array, policies: Array) -> tuple[Array, Array]:
        xp = self.xp

        def stage(z: Array, row: Any) -> tuple[Array, Array]:
            edge, policy, *parents = row
            x = self.apply(edge, xp.take(z, parents[0], axis=0) if parents else z)
            return xp.concat([x, self.apply(policy, x)], axis=-1), x

        return self.backend.scan(stage, above, (edges, policies, *run.parents), reverse=False)

    @cached_property
    def _schedule(self) -> tuple[list[_Run], Merge]:
        """Built on first use, since a plugin may never call the default kernel."""
        return _plan_runs(self.backend, self.structure)


def _plan_runs(backend: Backend, structure: Structure) -> tuple[list[_Run], Merge]:
    stage = structure.stage
    order = np.argsort(stage, kind="stable")
    widths = np.bincount(stage)
    starts = np.concatenate([[0], np.cumsum(widths)])
    place = np.empty_like(order)
    place[order] = np.arange(len(order)) - starts[stage[order]]
    parent_place = place[np.maximum(structure.parents, 0)]
    most_children = np.maximum.reduceat(np.diff(structure.starts)[order], starts[:-1])

    breaks = (widths[1:] != widths[:-1]) | (most_children[:-1] > _MOST_PADDED_CHILDREN)
    bounds = np.concatenate([[0], 1 + np.flatnonzero(breaks), [len(widths)]])
    runs = []
    for first, end in pairwise(bounds):
        nodes = order[starts[first] : starts[end]].reshape(end - first, -1)
        runs.append(_Run(backend, nodes, parent_place[nodes], widths[max(first - 1, 0)]))
    return runs, Merge(backend, order)
