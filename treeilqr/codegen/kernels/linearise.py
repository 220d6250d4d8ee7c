"""One sweep that evaluates the model, its penalties and their derivatives, and writes the tree LQR.

Only entries that can be nonzero are computed and written. The workspace starts as zeros.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from treeilqr.backend import Evaluation, Instance, LQRData, NodeProgram, Point, Relaxation, TapedFunction
from treeilqr.codegen.kernel import NodeLoop
from treeilqr.codegen.kernels.hessian import Entry, Hessian, lower_triangle
from treeilqr.codegen.kernels.lagrangian import Lagrangian, n_model_rows
from treeilqr.codegen.tape import lower, nonzeros
from treeilqr.codegen.values import Pointer, Value

_MOST_UNROLLED_SLOPES = 6
"""Without vectors, a row with more gets a loop, since its curvature has their square."""


def linearise(
    program: NodeProgram,
    loop: NodeLoop,
    instance: Instance,
    point: Point,
    relaxation: Relaxation,
    damping: tuple[Value, Value],
    lqr: LQRData,
    evaluation: Evaluation,
) -> None:
    code, lagrangian = loop.code, Lagrangian(loop, program, instance, relaxation, point.duals)
    for node in loop.nodes():
        z = point.x.entries(node) + point.u.entries(node)
        row_weights = lagrangian.add_node(node, z, evaluation)
        derivatives = _Derivatives(lagrangian, point, lqr, node, z)
        derivatives.begin(damping, evaluation)
        for is_inner in code.either(loop.links.has_children(node)):
            derivatives.add_node(program.inner if is_inner else program.leaf, evaluation, row_weights)
            if is_inner:
                for child in loop.links.children_of(code, node):
                    derivatives.add_edge(child)
            else:
                derivatives.drop_input()
        derivatives.finish()


class _Derivatives:
    """Of the Lagrangian at one node. The Hessian is summed in place, since a large one would not fit the registers."""

    def __init__(self, lagrangian: Lagrangian, point: Point, lqr: LQRData, node: Value, z: list[Value]) -> None:
        self._lagrangian, self._point, self._lqr, self._node, self._z = lagrangian, point, lqr, node, z
        self._loop, self._program, self._instance = lagrangian[:3]
        self._code, self._nx, self._nu = self._loop.code, point.x.size, point.u.size
        self._gradient = [self._code.variable(self._code.real) for _ in z]
        self._hessian = Hessian(self._code, lqr, node)
        self._written: set[Entry] = set()
        self._slopes = self._code.array(self._code.real, len(z))

    def begin(self, damping: tuple[Value, Value], evaluation: Evaluation) -> None:
        """The costate, the damping and the bounds. All else that the last repair may have filled is cleared."""
        node, program, share = self._node, self._program, self._instance.share[self._node].value
        gradient = [-costate for costate in self._point.costates.entries(node)] + [0] * self._nu
        diagonal = [damping[0] * share] * self._nx + [damping[1] * share] * self._nu
        multipliers, curvatures = evaluation.multipliers[node], evaluation.curvatures[node]
        for lower_row, i in enumerate(program.bounded.tolist(), start=n_model_rows(program)):
            upper_row = lower_row + len(program.bounded)
            gradient[i] += multipliers[upper_row] - multipliers[lower_row]
            diagonal[i] += curvatures[upper_row] + curvatures[lower_row]
        for i, variable in enumerate(self._gradient):
            variable.value, self._hessian[i, i].value = gradient[i], diagonal[i]
            self._written.add((i, i))
        coupled = [(i, j) for block in program.blocks for i, j in lower_triangle(block) if i != j]
        for place, mirror in self._hessian.each(coupled):
            place.value = mirror.value = 0

    def add_node(self, function: TapedFunction, evaluation: Evaluation, row_weights: Pointer) -> None:
        """The cost and the model's rows."""
        code, node, program = self._code, self._node, self._program
        weight = self._instance.weight[node].value
        weights = [weight, *(row_weights[row] if program.exact else 0 for row in range(n_model_rows(program)))]
        _, jacobian, hessian = lower(code, function.derivatives, self._z, self._instance.params[node], weights)
        self._add_gradient(weight, nonzeros(jacobian[0]))
        self._add_hessian(hessian)
        steepest = code.value(0, code.real)
        for i, slope in nonzeros(jacobian[0]).items():
            steepest = code.larger(code.select(node > 0, abs(slope), 0) if i < self._nx else abs(slope), steepest)
        self._loop.gather(cost_slope=weight * steepest)

        for row, slopes in enumerate(map(nonzeros, jacobian[1:])):
            multiplier, curvature = evaluation.multipliers[node][row], evaluation.curvatures[node][row]
            # An idle row may have a slope that is not finite.
            is_idle = multiplier.equals(0) & curvature.equals(0)
            slopes = {i: code.select(is_idle, 0, slope) for i, slope in slopes.items()}
            self._add_gradient(multiplier, slopes)
            self._add_outer_product(curvature, slopes)

    def add_edge(self, child: Value) -> None:
        code, nx, nu, program = self._code, self._nx, self._nu, self._program
        costates = self._point.costates.entries(child)
        inputs = self._z, self._instance.params[child], costates if program.exact else [0] * nx
        following, jacobian, hessian = lower(code, program.dynamics.derivatives, *inputs)
        defects = self._lagrangian.add_edge(child, following, self._point.x.entries(child), costates)
        self._add_hessian(hessian)
        A, B, c = self._lqr.A[child], self._lqr.B[child], self._lqr.c[child]
        for i, slopes in enumerate(map(nonzeros, jacobian)):
            c[i] = defects[i]
            self._loop.gather(defect=abs(defects[i]), costate=abs(costates[i]))
            # A slope that is not finite shows in the gradient, even with a costate of zero.
            self._add_gradient(costates[i], slopes)
            for j, slope in slopes.items():
                (A + i * nx if j < nx else B + (i * nu - nx))[j] = slope
        with code.when(self._node.equals(0)):
            self._clear_non_finite(A, nx * nx)

    def drop_input(self) -> None:
        for variable in self._gradient[self._nx :]:
            variable.value = 0

    def finish(self) -> None:
        """Store the gradient, mirror the Hessian, and gather what they say."""
        code, lqr, node, nx = self._code, self._lqr, self._node, self._nx
        gradient = [variable.value for variable in self._gradient]
        for i, slope in enumerate(gradient):
            (lqr.q[node] if i < nx else lqr.r[node] + -nx)[i] = slope
        self._gather(gradient[nx:], [*self._z, self._mirrored([(i, j) for i, j in self._written if j >= nx])])
        of_state = self._mirrored([(i, j) for i, j in self._written if j < nx])
        for is_free in code.either(node > 0):
            if is_free:
                self._gather(gradient[:nx], [of_state])
            else:  # the root's state is given, so a singular derivative there does no harm
                for rows in (lqr.Q, lqr.M, lqr.q):
                    self._clear_non_finite(rows[node], rows.size)

    def _add_gradient(self, factor: Value, slopes: Mapping[int, Value]) -> None:
        for i, slope in slopes.items():
            self._gradient[i].value += factor * slope

    def _add_hessian(self, hessian: np.ndarray) -> None:
        """Under Gauss-Newton, what lies between the blocks has a weight of zero."""
        for block in self._program.blocks:
            for i in block:
                for j, value in nonzeros(hessian[i, : i + 1]).items():
                    if j in block:
                        self._hessian[i, j].value += value
                        self._written.add((i, j))

    def _add_outer_product(self, factor: Value, slopes: Mapping[int, Value]) -> None:
        code, entries = self._code, lower_triangle(slopes)
        self._written.update(entries)
        if code.lanes > 1 or len(slopes) <= _MOST_UNROLLED_SLOPES:
            scaled = {i: factor * slope for i, slope in slopes.items()}
            for i, j in entries:
                self._hessian[i, j].value += scaled[i] * slopes[j]
            return
        for i, slope in slopes.items():
            self._slopes[i] = slope
        for place, _, i, j in self._hessian.each([(i, j, i, j) for i, j in entries]):
            place.value += factor * self._slopes[i] * self._slopes[j]

    def _mirrored(self, entries: list[Entry]) -> Value:
        """Gives their sum."""
        total = self._code.variable(self._code.real)
        for place, mirror in self._hessian.each(sorted(entries)):
            value = mirror.value = place.value
            total.value += value
        return total.value

    def _gather(self, slopes: Sequence[Value], others: Sequence[Value]) -> None:
        for slope in slopes:
            self._loop.gather(stationarity=abs(slope))
        self._loop.gather(everything=_total([*slopes, *others]))

    def _clear_non_finite(self, array: Pointer, size: int) -> None:
        for index in self._code.range(0, size):
            array[index] = self._code.select(abs(array[index]) < math.inf, array[index], 0)


def _total(values: Sequence[Value]) -> Value:
    """Pairwise, so that the additions do not wait for each other."""
    middle = len(values) // 2
    return _total(values[:middle]) + _total(values[middle:]) if middle else values[0]
