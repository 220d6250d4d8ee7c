"""stLQR: the tree LQR in O(log n) rounds, by tree contraction. docs/method.md has the formulas."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from treeilqr.backend import Backend, HalfRound, LQRData, LQRResult
from treeilqr.backend.contract import map_nested
from treeilqr.backend.contraction import MOST_PASSES, SHIFT_FACTOR, TOLERANCE_EXPONENT
from treeilqr.backend.kernels import Array, Scalar
from treeilqr.lqr.blocks import Elimination
from treeilqr.lqr.elements import Element, Elements
from treeilqr.lqr.gather import Merge, SumInto, Take


class _Nodes(NamedTuple):
    """The nodes left in the tree. `edge` leaves the parent, and `link` leads from its end to the node."""

    cost: Array
    edge: Array
    link: Element


class _HalfRound:
    """A rake or a splice, as gathers on the rows of the nodes that are left."""

    def __init__(self, backend: Backend, plan: HalfRound, before: np.ndarray, after: np.ndarray) -> None:
        self.is_splice = plan.children is not None
        removed, kept = np.searchsorted(before, plan.removed), np.searchsorted(before, after)
        parents = np.searchsorted(after, plan.parents)
        self.removed, self.kept, self.parents = Take(backend, removed), Take(backend, kept), Take(backend, parents)
        self.restore = Merge(backend, removed, kept)
        if plan.children is not None:
            children = np.searchsorted(after, plan.children)
            others = np.setdiff1d(np.arange(len(after)), children)
            self.children, self.others = Take(backend, children), Take(backend, others)
            self._merge = Merge(backend, children, others)
        else:
            self.sum_into_parents = SumInto(backend, parents, len(after))

    def replace_children(self, new: Array, old: Array) -> Array:
        return self._merge(new, self.others(old))


class _Pass(NamedTuple):
    count: Scalar
    estimate: Array
    nodes: Elimination
    error: Scalar


class Scan(Elements):
    """The array API kernel for `method="scan"`."""

    def solve(self, data: LQRData, x0: Array) -> LQRResult:
        cost, edge = self.pack(data)
        nodes = self._backward(cost, edge)
        parent_policy = Take(self.backend, np.maximum(self.structure.parents, 0))(nodes.policy)
        return self.result(self._forward(self.closed_loop(edge, parent_policy), x0), nodes)

    def _backward(self, cost: Array, edge: Array) -> Elimination:
        """Contract for the difference between the values and an estimate of them.

        Moving a positive definite estimate from each node to its parent leaves the optimum alone, and makes
        every element's `R` invertible. One Riccati step at all nodes then gives the policies, the convexity
        test of the Riccati pass, and the error. If that is large, the result is the next estimate.
        """
        xp, backend, nx = self.xp, self.backend, self.nx
        tolerance = float(np.finfo(backend.dtype).eps) ** TOLERANCE_EXPONENT

        def with_children(values: Array) -> Array:
            return cost + self._sum_children(self.fold(values, edge)[1:, ...])

        def refine(state: _Pass) -> _Pass:
            P, p = state.estimate[..., :nx], state.estimate[..., nx:]
            own = xp.concat([P, xp.zeros_like(cost[:, :nx, nx:-1]), p], axis=-1)
            own = xp.concat([own, xp.zeros_like(cost[:, nx:, :])], axis=-2)
            values = state.estimate + self._contract(with_children(state.estimate) - own, edge)
            nodes = self.eliminate(with_children(values))
            size = xp.max(xp.abs(values), axis=-2, keepdims=True) + float(np.finfo(backend.dtype).tiny)
            (error,) = backend.read(xp.max(xp.abs(nodes.value - values) / size))
            return _Pass(state.count + 1, values, nodes, error)

        estimate = self._first_estimate(cost)
        unset = Elimination(estimate, xp.zeros_like(cost[:, nx:, : nx + 1]), cost[:, 0, 0] > 0)
        return backend.while_loop(
            lambda state: (state.error > tolerance) & (state.count < MOST_PASSES),
            refine,
            _Pass(0, estimate, unset, math.inf),
        ).nodes

    def _first_estimate(self, cost: Array) -> Array:
        """A multiple of the identity at each node, as large as its state cost, or else a typical one."""
        xp, constant, nx = self.xp, self.backend.constant, self.nx
        size = xp.max(xp.abs(cost[:, :nx, :nx]), axis=(1, 2), keepdims=True)
        typical = xp.mean(size)
        size = xp.where(size > 0, size, xp.where(typical > 0, typical, xp.ones_like(typical)))
        return size * constant(SHIFT_FACTOR * np.eye(nx, nx + 1))

    def _contract(self, cost: Array, edge: Array) -> Array:
        """Every node's value."""
        xp = self.xp
        zero = xp.zeros_like(self.without_input(edge))
        identity = zero + self.backend.constant(np.eye(self.nx, self.nx + 1))
        nodes = _Nodes(cost, edge, Element(identity, zero[..., :-1], zero))
        has_links = False
        saved: list[Any] = []
        for step in self._schedule:
            removed, nodes = map_nested(step.removed, nodes), map_nested(step.kept, nodes)
            if step.is_splice:
                link = tail = self.element(removed.cost, step.children(nodes.edge))
                if has_links:
                    tail = self.combine(tail, map_nested(step.children, nodes.link))
                    link = self.combine(removed.link, tail)
                edge, link = map_nested(step.replace_children, (removed.edge, link), (nodes.edge, nodes.link))
                nodes, has_links = _Nodes(nodes.cost, edge, link), True
                saved.append(tail)
            else:
                value = self.eliminate(removed.cost).value
                folded = self.fold(self.unwind(removed.link, value) if has_links else value, removed.edge)
                nodes = nodes._replace(cost=nodes.cost + step.sum_into_parents(folded))
                saved.append(value)

        values = self.eliminate(nodes.cost).value
        for step, kept in zip(self._schedule[::-1], saved[::-1], strict=True):
            values = step.restore(self.unwind(kept, step.children(values)) if step.is_splice else kept, values)
        return values

    def _forward(self, maps: Array, x0: Array) -> Array:
        """Every node's state, from the affine maps that lead to each from its parent."""
        saved = []
        for step in self._schedule:
            saved.append(step.removed(maps))
            maps = step.kept(maps)
            if step.is_splice:
                maps = step.replace_children(self.compose(step.children(maps), saved[-1]), maps)
        x = x0[None, :]
        for step, removed in zip(self._schedule[::-1], saved[::-1], strict=True):
            x = step.restore(self.apply(removed, step.parents(x)), x)
        return x

    @cached_property
    def _schedule(self) -> list[_HalfRound]:
        schedule, nodes = [], np.arange(self.structure.n_nodes)
        for plan in self.structure.contraction():
            before, nodes = nodes, np.setdiff1d(nodes, plan.removed, assume_unique=True)
            schedule.append(_HalfRound(self.backend, plan, before, nodes))
        return schedule

    @cached_property
    def _sum_children(self) -> SumInto:
        return SumInto(self.backend, self.structure.parents[1:], self.structure.n_nodes)
