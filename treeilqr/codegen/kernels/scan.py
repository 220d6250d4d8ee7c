"""The kernels of the tree scan, with a node in each lane. lqr/scan.py defines the method, and these names.

Vectors ride along as a last column: a cost is `[[Q, M', q], [M, R, r]]`, an edge `[A, B, c]`, a value `[P, p]`, and an
element `[A, c, C, P, p]`.
"""

from functools import reduce
from typing import Any, NamedTuple

from treeilqr.backend import LQRData
from treeilqr.backend.contraction import SHIFT_FACTOR, Removal
from treeilqr.codegen.group import Group
from treeilqr.codegen.kernel import NodeLoop
from treeilqr.codegen.matrices import Stack
from treeilqr.codegen.records import Field, Plan, Rows
from treeilqr.codegen.values import Value


class Work(NamedTuple):
    """Each has a row per node."""

    costs: Any
    edges: Any
    estimates: Any
    changes: Any
    """The scan contracts for the change from an estimate of the values."""
    estimated: Any
    changed: Any
    """What each of those adds to the parent's cost, through the edge into this node."""
    links: Any
    tails: Any
    """Elements: from the node's top to it, and from it to its child."""

    @classmethod
    def fields(cls, n_nodes: int, nx: int, nu: int) -> "Work":
        shapes = (nx + nu, nx + nu + 1), (nx, nx + nu + 1), (nx, nx + 1), (nx, 3 * nx + 2)
        cost, edge, value, element = (Field(shape, n_nodes) for shape in shapes)
        return cls(cost, edge, value, value, cost, cost, element, element)


class _Algebra:
    """The operations of lqr/blocks.py and lqr/elements.py. Each result is a new matrix in scratch memory."""

    def __init__(self, loop: NodeLoop, work: Work) -> None:
        self.loop, self.work, self.code = loop, work, loop.code
        self.nx, self.nz = work.edges.shape[0], work.costs.shape[0]

    def new(self, n_rows: int, n_columns: int) -> Stack:
        return Stack.of(self.code, self.loop.take(n_rows * n_columns), n_rows, n_columns)

    def read(self, group: Group, rows: Rows) -> Stack:
        return Stack.of(self.code, group.read(rows), *(*rows.shape, 1)[:2])

    def joined(self, *parts: Stack) -> Stack:
        whole, first = self.new(parts[0].shape[0], sum(part.shape[1] for part in parts)), 0
        for part in parts:
            whole[:, first : (first := first + part.shape[1])].assign(part)
        return whole

    def product(self, left: Stack, right: Stack, plus: Stack | None = None, sign: int = 1) -> Stack:
        (result := self.new(left.shape[0], right.shape[1])).multiply(left, right, plus, sign)
        return result

    def compose(self, outer: Stack, inner: Stack) -> Stack:
        (result := self.product(outer[:, :-1], inner))[:, -1:].add(outer[:, -1:])
        return result

    def fold(self, value: Stack, edge: Stack) -> Stack:
        return self.product(edge[:, :-1].T, self.compose(value, edge))

    def without_input(self, block: Stack) -> Stack:
        return self.joined(block[:, : self.nx], block[:, -1:])

    def eliminate(self, cost: Stack, *more: Stack) -> tuple[Stack, Stack, Value]:
        """The value, `R⁻¹ [M, r, *more]`, and whether `R` is positive definite."""
        nx, nu = self.nx, self.nz - self.nx
        system = self.joined(cost[nx:, nx:-1], cost[nx:, :nx], cost[nx:, -1:], *more)
        is_convex, solution = system.solve(swaps_rows=False), system[:, nu:]
        value = self.without_input(cost[:nx, :])
        value.multiply(cost[:nx, nx:-1], solution[:, : nx + 1], value, sign=-1)
        value[:, :-1].symmetrise()
        return value, solution, is_convex

    def element(self, cost: Stack, edge: Stack) -> Stack:
        nx, B = self.nx, edge[:, self.nx : -1]
        value, solution, _ = self.eliminate(cost, B.T)
        element = self.joined(edge[:, :nx], edge[:, -1:], edge[:, :nx], value)
        element[:, : nx + 1].multiply(B, solution[:, : nx + 1], element, sign=-1)
        element[:, nx + 1 : 2 * nx + 1].multiply(B, solution[:, nx + 1 :])
        return element

    def unwind(self, first: Stack, value: Stack, n_more: int = 0) -> tuple[Stack, Stack]:
        """The value at an element's start; and `(I + C P)⁻¹ [A, c - C p]`, with `n_more` columns of `C`."""
        nx, C = self.nx, first[:, self.nx + 1 : 2 * self.nx + 1]
        system = self.new(nx, 2 * nx + 1 + n_more)
        system[:, :nx].fill(1)
        system[:, :nx].multiply(C, value[:, :-1], system)
        system[:, nx:].assign(first)
        system[:, 2 * nx : 2 * nx + 1].multiply(C, value[:, -1:], system[:, 2 * nx :], sign=-1)
        system.solve(swaps_rows=True)
        through = self.compose(value, system[:, nx : 2 * nx + 1])
        return self.product(first[:, :nx].T, through, first[:, 2 * nx + 1 :]), system[:, nx:]

    def combine(self, first: Stack, second: Stack) -> None:
        """In the place of `second`."""
        nx, A, C = self.nx, second[:, : self.nx], second[:, self.nx + 1 : 2 * self.nx + 1]
        value, solved = self.unwind(first, second[:, 2 * nx + 1 :], nx)
        C.multiply(self.product(A, solved[:, nx + 1 :]), A.T, C)
        second[:, : nx + 1].assign(self.compose(second[:, : nx + 1], solved[:, : nx + 1]))
        second[:, 2 * nx + 1 :].assign(value)

    def with_children(self, nodes: Group) -> Stack:
        cost = self.read(nodes, self.work.costs)
        for children in nodes.children(self.loop.links):
            cost.add(self.read(children, self.work.estimated), where=children.is_busy)
        return cost

    def left_over(self, nodes: Group, skipped: Group | None = None) -> Stack:
        """The cost of nodes that are being removed, less their own estimates."""
        nx, cost, estimate = self.nx, self.with_children(nodes), self.read(nodes, self.work.estimates)
        cost[:nx, :nx].add(estimate, -1)
        cost[:nx, -1:].add(estimate[:, -1:], -1)
        for children in nodes.children(self.loop.links):
            is_done = children.differs(skipped) if skipped else children.is_busy
            with self.code.when(is_done.any()):
                cost.add(self.read(children, self.work.changed), where=is_done)
        return cost


def pack(loop: NodeLoop, lqr: LQRData, work: Work) -> None:
    """A leaf gets the input cost `½u'u`, and the root no edge. Its total is the sum of the sizes of the state costs."""
    do, code = _Algebra(loop, work), loop.code
    for nodes in loop.groups():
        A, B, Q, R, c, M, q, r = (do.read(nodes, rows) for rows in lqr)
        is_inner, nx = nodes.where(loop.links.has_children), do.nx
        for part in (M, R, r):
            part.assign(part, is_inner)
        for a in code.range(0, R.shape[0]):
            R.at(a, a).value = code.select(is_inner, R.at(a, a).value, 1)
        Q.symmetrise()
        R.symmetrise()
        cost, edge = do.new(do.nz, do.nz + 1), do.joined(A, B, c)
        cost[:nx, :].assign(do.joined(Q, M.T, q))
        cost[nx:, :].assign(do.joined(M, R, r))
        edge.assign(edge, nodes.where(lambda node: node > 0))
        nodes.write(work.costs, cost.start)
        nodes.write(work.edges, edge.start)
        loop.gather(nodes.is_busy, size=_largest(Q))


def settle(loop: NodeLoop, work: Work, typical: Value) -> None:
    """Add the changes to the estimates. With a `typical` size, start those instead, as multiples of the identity."""
    do, code = _Algebra(loop, work), loop.code
    for nodes in loop.groups():
        estimate, identity = do.read(nodes, work.estimates), do.new(do.nx, 3 * do.nx + 2)
        for is_first in code.either(typical > 0):
            if is_first:
                size = _largest(do.read(nodes, work.costs)[: do.nx, : do.nx])
                estimate.fill(SHIFT_FACTOR * code.select(size > 0, size, typical))
            else:
                estimate.add(do.read(nodes, work.changes))
        identity[:, : do.nx].fill(1)
        nodes.write(work.links, identity.start)
        nodes.write(work.estimates, estimate.start)
        nodes.write(work.estimated, do.fold(estimate, do.read(nodes, work.edges)).start)


def rake(loop: NodeLoop, work: Work, removals: Rows, has_links: Value) -> None:
    do = _Algebra(loop, work)
    for items in loop.groups():
        nodes, tops = _groups(items, removals, "node", "top")
        value, _, _ = do.eliminate(do.left_over(nodes))
        nodes.write(work.changes, value.start)
        with loop.code.when(has_links > 0):
            value.assign(do.unwind(do.read(nodes, work.links), value)[0])
        tops.write(work.changed, do.fold(value, do.read(tops, work.edges)).start)


def splice(loop: NodeLoop, work: Work, removals: Rows, has_links: Value) -> None:
    do = _Algebra(loop, work)
    for items in loop.groups():
        nodes, children, child_tops = _groups(items, removals, "node", "child", "child_top")
        element = do.element(do.left_over(nodes, skipped=child_tops), do.read(child_tops, work.edges))
        for is_linked in loop.code.either(has_links > 0):
            tail = do.read(children, work.links) if is_linked else element
            if is_linked:
                do.combine(element, tail)
            nodes.write(work.tails, tail.start)
            if is_linked:
                do.combine(do.read(nodes, work.links), tail)
            children.write(work.links, tail.start)


def unwind(loop: NodeLoop, work: Work, removals: Rows) -> None:
    do = _Algebra(loop, work)
    for items in loop.groups():
        nodes, children = _groups(items, removals, "node", "child")
        nodes.write(work.changes, do.unwind(do.read(nodes, work.tails), do.read(children, work.changes))[0].start)


def verify(loop: NodeLoop, work: Work, plan: Plan, tiny: Value) -> None:
    """One Riccati step from the children's estimates gives the policy, and tells how good the node's estimate is."""
    do, code = _Algebra(loop, work), loop.code
    for nodes in loop.groups():
        (value, solution, is_convex), nx = do.eliminate(do.with_children(nodes)), do.nx
        (policy := do.new(*solution.shape)).fill()
        policy.add(solution, -1)
        for rows, part in zip(plan[1:], (policy[:, -1:], value[:, -1:], policy[:, :nx], value[:, :nx]), strict=True):
            nodes.write(rows, do.joined(part).start)
        estimate = do.read(nodes, work.estimates)
        value.add(estimate, -1)
        for j in code.range(0, nx + 1):
            error, size = (
                reduce(code.larger, (abs(part.at(i, j).value) for i in range(nx))) for part in (value, estimate)
            )
            loop.gather(nodes.is_busy, error=error / (size + tiny))
        numbers = code.vector([(node + 1).cast(code.real.element) for node in nodes.nodes], code.lanes)
        loop.gather(nodes.is_busy & ~is_convex, after_nonconvex=numbers)


def _groups(items: Group, removals: Rows, *names: str) -> list[Group]:
    columns = map(Removal._fields.index, names)
    return [items.moved(lambda item, j=column: removals[item][j].cast("int64")) for column in columns]  # type: ignore[misc]


def _largest(matrix: Stack) -> Value:
    largest = matrix.code.variable(matrix.start.type)
    for i, j in matrix.places():
        largest.value = matrix.code.larger(abs(matrix.at(i, j).value), largest.value)
    return largest.value
