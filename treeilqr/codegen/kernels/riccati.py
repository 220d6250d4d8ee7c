"""The two Riccati passes, over a stretch of a list of nodes in which each parent comes before its children."""

from collections.abc import Callable
from typing import Any, NamedTuple

from treeilqr.backend import LQRData, LQRResult
from treeilqr.codegen.ir import Code
from treeilqr.codegen.kernel import Links
from treeilqr.codegen.kernels.dense import Matrix, affine, fitting_width
from treeilqr.codegen.kernels.riccati_node import BackwardStep
from treeilqr.codegen.records import Plan
from treeilqr.codegen.values import Pointer, Type, Value

SOLVED, NOT_FINITE = -1, -2
"""The outcome of a solve, unless that is the node which is not convex."""
MOST_UNROLLED = 48
"""Beyond this `nx + nu`, code that is written out is slow to compile, and its matrices outgrow the stack."""


class Stretch(NamedTuple):
    first: Any
    end: Any
    node_at: Callable[[Value], Value]


class Riccati(NamedTuple):
    code: Code
    links: Links
    lqr: LQRData
    plan: Plan

    def backward(self, stretch: Stretch, stop: Any = -1, scratch: Pointer | None = None) -> None:
        """The function returns the first node that is not convex; or `SOLVED`, on reaching a node up to `stop`."""
        code, step = self.code, BackwardStep(*self, scratch)
        for place in code.range(stretch.end - 1, stretch.first - 1, -1):
            node = stretch.node_at(place)
            with code.when(node <= stop):
                code.leave(SOLVED)
            for is_inner in code.either(self.links.has_children(node)):
                if is_inner:
                    step.inner(node, next_node=stretch.node_at(code.larger(place - 1, 0)))
                else:
                    step.leaf(node)

    def forward(self, stretch: Stretch, x0: Pointer) -> Value:
        """Gives whether a result is not finite."""
        code, links, lqr, plan = self
        nx, nu = plan.x.size, plan.u.size
        width = fitting_width(nx, code.lanes)
        poison = code.variable(Type(code.real.element, width))

        def vector(source: Pointer, size: int) -> Matrix:
            return Matrix.of_memory(code, source, size, width)

        for place in code.range(stretch.first, stretch.end):
            node = stretch.node_at(place)
            x, u, costates, K, P = (rows[node] for rows in plan)
            for is_root in code.either(node.equals(0)):
                if is_root:
                    vector(x0, nx).store_row(0, x, nx)
                else:
                    parent = links.parents[node]
                    terms = (lqr.A[node], nx, vector(plan.x[parent], nx)), (lqr.B[node], nu, vector(plan.u[parent], nu))
                    list(affine(code, x, nx, lqr.c[node], *terms))
            state = vector(x, nx)
            for result, size, gain in ((u, nu, K), (costates, nx, P)):
                for piece in affine(code, result, size, result, (gain, nx, state)):
                    poison.value += piece * 0
        return poison.value.differs(0).any()


def lqr_result(plan: Plan, outcome: Any) -> LQRResult:
    return LQRResult(plan.x, plan.u, plan.costates, plan.K, outcome + (outcome == NOT_FINITE), outcome == SOLVED)
