"""The scan's elements: how they are made, combined and unwound. docs/method.md has the formulas."""

from typing import NamedTuple

import numpy as np

from treeilqr.backend.kernels import Array
from treeilqr.lqr.blocks import Blocks


class Element(NamedTuple):
    """The optimal passage over a stretch of single-child nodes, from its first state to the one after it."""

    transition: Array
    """`(n, nx, nx + 1)`: `[A, c]`."""
    C: Array
    """`(n, nx, nx)`."""
    value: Array
    """`(n, nx, nx + 1)`: `[P, p]`."""


class Elements(Blocks):
    def element(self, cost: Array, edge: Array) -> Element:
        """Of a node with this cost and only this edge."""
        nx = self.nx
        B, node = edge[..., nx:-1], self.eliminate(cost)
        spread, _ = self._solve_definite(cost[..., nx:, nx:-1], B.mT)
        return Element(self.closed_loop(edge, node.policy), self.backend.matmul(B, spread), node.value)

    def combine(self, first: Element, second: Element) -> Element:
        nx, matmul = self.nx, self.backend.matmul
        solved = self._meet(first, second.value, first.C)
        middle, A = solved[..., : nx + 1], second.transition[..., :-1]
        return Element(
            self.compose(second.transition, middle),
            matmul(matmul(A, solved[..., nx + 1 :]), A.mT) + second.C,
            self._value_through(first, second.value, middle),
        )

    def unwind(self, element: Element, value: Array) -> Array:
        """The value at an element's start, given that at its end."""
        return self._value_through(element, value, self._meet(element, value))

    def _meet(self, first: Element, value: Array, *more: Array) -> Array:
        """`(I + C P)⁻¹ [A, c - C p, *more]`. It begins with the optimal map to the state that has `value`."""
        product = self.backend.matmul(first.C, value)
        A, c = first.transition[..., :-1], first.transition[..., -1:]
        right = self.xp.concat([A, c - product[..., -1:], *more], axis=-1)
        return self.backend.solve(product[..., :-1] + self.backend.constant(np.eye(self.nx)), right)

    def _value_through(self, first: Element, value: Array, middle: Array) -> Array:
        return first.value + self.backend.matmul(first.transition[..., :-1].mT, self.compose(value, middle))
