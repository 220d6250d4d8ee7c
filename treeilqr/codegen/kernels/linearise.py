"""One sweep that evaluates the model, its penalties and their derivatives, and writes the tree LQR.

Only entries that can be nonzero are computed and written. The workspace starts as zeros.
"""

import math
from collections.abc import Iterator, Mapping
from functools import reduce

import numpy as np

from treeilqr.backend import Evaluation, Instance, LQRData, NodeProgram, Point, Relaxation, TapedFunction
from treeilqr.codegen.group import Group
from treeilqr.codegen.kernel import NodeLoop
from treeilqr.codegen.kernels.hessian import Entry, Hessian, lower_triangle
from treeilqr.codegen.kernels.lagrangian import Lagrangian, n_model_rows, node_functions
from treeilqr.codegen.records import Rows
from treeilqr.codegen.tape import Lowering, is_zero, nonzeros, reads
from treeilqr.codegen.values import Pointer, Value

_MOST_UNROLLED_SLOPES = 6
"""A row with more gets a loop, since its curvature has their square."""


def linearise(
    program: NodeProgram,
    loop: NodeLoop,
    instance: Instance,
    point: Point,
    relaxation: Relaxation,
    damping: tuple[Value, Value],
    negligible: Value,
    lqr: LQRData,
    evaluation: Evaluation,
) -> None:
    for group in loop.groups():
        lagrangian, z = Lagrangian(loop, program, group, instance), group.entries(point.x, point.u)
        views = Evaluation._make(map(group.view, evaluation))
        row_weights = lagrangian.add_node(z, relaxation, point.duals, views)
        for rows, view in zip(evaluation, views, strict=True):
            group.write(rows, view)

        derivatives = _Derivatives(lagrangian, point, lqr, z)
        derivatives.begin(damping, views)
        for function, holds in node_functions(loop, program, group):
            derivatives.add_node(function, holds, views, row_weights)
        for children in group.children(loop.links):
            derivatives.add_edges(children, negligible)
        derivatives.finish()

    with loop.code.when(loop.task.first.equals(0)):  # the root's state is given, so a singular derivative does no harm
        root = loop.task.first
        for rows in (lqr.Q, lqr.M, lqr.q):
            _clear_non_finite(loop, rows, root)
        for child in loop.links.children_of(loop.code, root):
            _clear_non_finite(loop, lqr.A, child)


class _Derivatives:
    """Of the Lagrangian. They are summed in their views, since large ones would not fit the registers."""

    def __init__(self, lagrangian: Lagrangian, point: Point, lqr: LQRData, z: list[Value]) -> None:
        self._lagrangian, self._point, self._lqr, self._z = lagrangian, point, lqr, z
        self._loop, self._program, self._group = lagrangian.loop, lagrangian.program, lagrangian.group
        self._code, self._nx, self._nu = self._loop.code, point.x.size, point.u.size
        self._q, self._r = self._group.view(lqr.q), self._group.view(lqr.r)
        self._gradient = [self._q + i for i in range(self._nx)] + [self._r + i for i in range(self._nu)]
        self._hessian = Hessian(self._group, lqr, self._program.blocks)
        self._in_blocks, self._slopes = set(self._hessian.entries), self._loop.take(len(z))
        self._written: set[Entry] = set()
        self._is_below_root = self._group.where(lambda node: node > 0)

    def begin(self, damping: tuple[Value, Value], evaluation: Evaluation) -> None:
        """The costate, the damping and the bounds. All else that the last repair may have filled is cleared."""
        program, share, (_, _, multipliers, curvatures) = self._program, self._lagrangian.share, evaluation
        gradient = [-costate for costate in self._group.entries(self._point.costates)] + [0] * self._nu
        diagonal = [damping[0] * share] * self._nx + [damping[1] * share] * self._nu
        for lower, i in enumerate(program.bounded.tolist(), start=n_model_rows(program)):
            upper = lower + len(program.bounded)
            gradient[i] += multipliers[upper] - multipliers[lower]
            diagonal[i] += curvatures[upper] + curvatures[lower]
        for i, place in enumerate(self._gradient):
            place.value, self._hessian[i, i].value = gradient[i], diagonal[i]
            self._written.add((i, i))
        for place, mirror in self._hessian.each([(i, j) for i, j in self._hessian.entries if i != j]):
            place.value = mirror.value = 0

    def add_node(self, function: TapedFunction, holds: Value, evaluation: Evaluation, row_weights: Pointer) -> None:
        """The cost and the model's rows."""
        code, program, weight = self._code, self._program, self._lagrangian.weight
        weights = [weight, *(row_weights[row] if program.exact else 0 for row in range(n_model_rows(program)))]
        tape = Lowering(code, function.derivatives, self._z, self._lagrangian.params, weights)
        cost_slopes, *row_slopes = map(nonzeros, tape[1])
        steepest = code.value(0, code.vector_type)
        for i, slope in cost_slopes.items():
            self._gradient[i].value += code.select(holds, weight * slope, 0)
            size = code.select(self._is_below_root, abs(slope), 0) if i < self._nx else abs(slope)
            steepest = code.larger(size, steepest)
        self._loop.gather(holds, cost_slope=weight * steepest)

        for row, slopes in enumerate(row_slopes):
            multiplier, curvature = evaluation.multipliers[row], evaluation.curvatures[row]
            # An idle row may have a slope that is not finite.
            is_felt = holds & (multiplier.differs(0) | curvature.differs(0))
            slopes = {i: code.select(is_felt, slope, 0) for i, slope in slopes.items()}
            for i, slope in slopes.items():
                self._gradient[i].value += multiplier * slope
            self._add_outer_product(curvature, slopes)
        self._add_hessian(tape.stream(2), holds)

    def add_edges(self, children: Group, negligible: Value) -> None:
        """Costates below `negligible` times their share leave the dynamics' second derivatives out."""
        code, nx, nu, lqr, instance = self._code, self._nx, self._nu, self._lqr, self._lagrangian.instance
        derivatives, costates = self._program.dynamics.derivatives, children.entries(self._point.costates)
        tape = Lowering(code, derivatives, self._z, children.read(instance.params, reads(1, derivatives)), costates)
        A, B, c = map(children.view, (lqr.A, lqr.B, lqr.c))
        pulls: dict[int, Value] = {}
        for _, index, slope in tape.stream(1):
            i, j = divmod(index, nx + nu)
            if not is_zero(slope):
                (A + i * nx if j < nx else B + (i * nu - nx))[j] = slope
                # A slope that is not finite shows in the gradient, even with a costate of zero.
                pulls[j] = pulls[j] + costates[i] * slope if j in pulls else costates[i] * slope
        for j, pull in pulls.items():
            self._gradient[j].value += code.select(children.is_busy, pull, 0)
        defects = self._lagrangian.add_edges(children, tape[0], children.entries(self._point.x), costates)
        for i, defect in enumerate(defects):
            c[i] = defect
        largest, worst = (reduce(code.larger, map(abs, vector)) for vector in (costates, defects))
        self._loop.gather(children.is_busy, defect=worst, costate=largest)

        if self._program.exact and derivatives.outputs[2].any():
            is_curved = children.is_busy & (largest >= negligible * children.read(instance.share).value)
            with code.when(is_curved.any()):
                self._add_hessian(tape.stream(2), is_curved)
        pattern = derivatives.outputs[1]
        for rows, view, slots in ((lqr.A, A, pattern[:, :nx]), (lqr.B, B, pattern[:, nx:]), (lqr.c, c, np.ones(nx))):
            children.write(rows, view, np.flatnonzero(slots).tolist())

    def finish(self) -> None:
        """Mirror the Hessian, gather what it and the gradient say, and write them."""
        code, group, nx = self._code, self._group, self._nx
        is_inner = group.where(self._loop.links.has_children)
        for place in self._gradient[nx:]:
            place.value = code.select(is_inner, place.value, 0)
        for part, counts in ((range(nx), self._is_below_root), (range(nx, nx + self._nu), group.is_busy)):
            total, slopes = code.variable(code.vector_type), [self._gradient[i].value for i in part]
            for place, mirror in self._hessian.each(sorted((i, j) for i, j in self._written if j in part)):
                value = mirror.value = place.value
                total.value += value
            self._loop.gather(
                counts, stationarity=reduce(code.larger, map(abs, slopes)), everything=sum(slopes, total.value)
            )
        self._loop.gather(group.is_busy, everything=sum(self._z[1:], self._z[0]))
        self._hessian.write()
        group.write(self._lqr.q, self._q)
        group.write(self._lqr.r, self._r)

    def _add_hessian(self, entries: Iterator[tuple[int, int, Value]], holds: Value) -> None:
        """Under Gauss-Newton, what lies between the blocks has a weight of zero."""
        for _, index, value in entries:
            if (entry := divmod(index, self._nx + self._nu)) in self._in_blocks and not is_zero(value):
                self._hessian[entry].value += self._code.select(holds, value, 0)
                self._written.add(entry)

    def _add_outer_product(self, factor: Value, slopes: Mapping[int, Value]) -> None:
        entries = lower_triangle(slopes)
        self._written.update(entries)
        if len(slopes) <= _MOST_UNROLLED_SLOPES:
            scaled = {i: factor * slope for i, slope in slopes.items()}
            for i, j in entries:
                self._hessian[i, j].value += scaled[i] * slopes[j]
            return
        with self._code.when(factor.differs(0).any()):
            for i, slope in slopes.items():
                self._slopes[i] = slope
            for place, _, i, j in self._hessian.each([(i, j, i, j) for i, j in entries]):
                place.value += factor * self._slopes[i] * self._slopes[j]


def _clear_non_finite(loop: NodeLoop, rows: Rows, node: Value) -> None:
    code, row = loop.code, rows[node]
    for index in code.range(0, rows.size):
        row[index] = code.select(abs(row[index]) < math.inf, row[index], 0)
