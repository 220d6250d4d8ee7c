"""One sweep that evaluates the model, its penalties and their derivatives, and writes the tree LQR.

Only entries that can be nonzero are computed and written. The workspace starts as zeros.
"""

import math
from collections.abc import Sequence

import numpy as np

from treeilqr.backend import NodeProgram, TapedFunction
from treeilqr_numba.emit.lagrangian import MERIT, Penalised, edge_terms, node_terms, row_terms
from treeilqr_numba.emit.node_loop import NodeLoop
from treeilqr_numba.emit.signatures import hessian_places
from treeilqr_numba.emit.tape import lower
from treeilqr_numba.llvm.calls import Signature
from treeilqr_numba.llvm.code import Module
from treeilqr_numba.llvm.values import Pointer, Value


def emit(module: Module, program: NodeProgram, signature: Signature) -> None:
    """Its totals are the merit's parts, a sum that is finite if all is, the cost's slope, and the residuals."""
    residuals = ("stationarity", "defect", "shift", "violation", "costate")
    loop = NodeLoop(module, "linearise", signature, sums=(*MERIT, "everything", "cost_slope"), maxima=residuals)
    for node in loop.nodes():
        _Node(loop, program, node).emit()


class _Node:
    def __init__(self, loop: NodeLoop, program: NodeProgram, node: Value) -> None:
        self._loop, self._program, self._node = loop, program, node
        self._code = code = loop.code
        self._nx, self._nu = nx, nu = program.structure.nx, program.structure.nu
        self._z = _entries(loop.arrays["x"][node], nx) + _entries(loop.arrays["u"][node], nu)
        costates = _entries(loop.arrays["costates"][node], nx)
        self._gradient = [code.variable(code.real, -costates[i] if i < nx else 0) for i in range(nx + nu)]
        damping = [
            loop.arguments.number(f"{name}_damping") * loop.arrays["share"][node].value for name in ("state", "input")
        ]
        self._hessian = {
            (i, j): code.variable(code.real, damping[i >= nx] if i == j else 0)
            for block in program.blocks
            for i in block
            for j in block
            if j <= i
        }

    def emit(self) -> None:
        loop, program, node = self._loop, self._program, self._node
        for is_inner in self._code.either(loop.has_children(node)):
            function = program.inner if is_inner else program.leaf
            rows = node_terms(loop, program, node, function, self._z)
            penalised = row_terms(loop, program, node, rows, self._z)
            self._add_node(function, penalised, len(rows))
            if is_inner:
                for child in loop.children(node):
                    self._add_edge(child)
            else:
                for entry in self._gradient[self._nx :]:
                    entry.value = 0
        self._store()

    def _add_node(self, function: TapedFunction, penalised: Penalised, n_model: int) -> None:
        code, program, arrays = self._code, self._program, self._loop.arrays
        weight, (multipliers, curvatures, row_weights) = arrays["weight"][self._node].value, penalised
        weights = [weight, *(row_weights[:n_model] if program.exact else [0] * n_model)]
        _, jacobian, hessian = lower(code, function.derivatives, self._z, arrays["params"][self._node], weights)
        self._add_hessian(hessian)
        self._add_gradient(weight, jacobian[0])
        steepest = code.value(0, code.real)
        for i, slope in enumerate(jacobian[0]):
            if slope is not None:
                steepest = code.larger(abs(slope), steepest)
            if i == self._nx - 1:
                steepest = code.select(self._node > 0, steepest, 0)
        self._loop.gather(cost_slope=weight * steepest)
        for multiplier, curvature, row in zip(multipliers, curvatures, jacobian[1:], strict=False):
            is_idle = multiplier.equals(0) & curvature.equals(0)
            slopes = {i: code.select(is_idle, 0, slope) for i, slope in enumerate(row) if slope is not None}
            for i, slope in slopes.items():
                self._gradient[i].value += multiplier * slope
                scaled = curvature * slope
                for j in [j for j in slopes if j <= i]:
                    self._hessian[i, j].value += scaled * slopes[j]
        for lower_row, i in enumerate(program.bounded.tolist(), start=n_model):
            upper_row = lower_row + len(program.bounded)
            self._gradient[i].value += multipliers[upper_row] - multipliers[lower_row]
            self._hessian[i, i].value += curvatures[upper_row] + curvatures[lower_row]

    def _add_edge(self, child: Value) -> None:
        code, loop, nx, nu, arrays = self._code, self._loop, self._nx, self._nu, self._loop.arrays
        costates = _entries(arrays["costates"][child], nx)
        weights = costates if self._program.exact else [0] * nx
        following, jacobian, hessian = lower(
            code, self._program.dynamics.derivatives, self._z, arrays["params"][child], weights
        )
        defects = edge_terms(loop, child, following, _entries(arrays["x"][child], nx), costates)
        self._add_hessian(hessian)
        A, B, c = (arrays[name][child] for name in "ABc")
        for i, row in enumerate(jacobian):
            c[i] = defects[i]
            loop.gather(defect=abs(defects[i]), costate=abs(costates[i]))
            # A slope that is not finite shows in the gradient, even with a costate of zero.
            self._add_gradient(costates[i], row)
            for j, slope in enumerate(row):
                if slope is not None:
                    (A + i * nx if j < nx else B + (i * nu - nx))[j] = slope
        with code.when(self._node.equals(0)):
            self._clear_non_finite(A, nx * nx)

    def _add_gradient(self, factor: Value, row: np.ndarray) -> None:
        for entry, slope in zip(self._gradient, row, strict=True):
            if slope is not None:
                entry.value += factor * slope

    def _add_hessian(self, hessian: np.ndarray) -> None:
        for place, entry in self._hessian.items():
            if hessian[place] is not None:
                entry.value += hessian[place]

    def _store(self) -> None:
        code, loop, node, nx, nu = self._code, self._loop, self._node, self._nx, self._nu
        arrays = {name: loop.arrays[name][node] for name in "QRMqr"}
        gradient = [entry.value for entry in self._gradient]
        for i, value in enumerate(gradient):
            (arrays["q"] if i < nx else arrays["r"] + -nx)[i] = value
        for (i, j), entry in self._hessian.items():
            for name, offset in hessian_places(i, j, nx, nu):
                arrays[name][offset] = entry.value

        def gather(slopes: Sequence[Value], curvatures: Sequence[Value]) -> None:
            for slope in slopes:
                loop.gather(stationarity=abs(slope))
            loop.gather(everything=_total([*slopes, *curvatures]))

        gather(gradient[nx:], [*self._z, *(entry.value for (_, j), entry in self._hessian.items() if j >= nx)])
        for is_free in code.either(node > 0):
            if is_free:
                gather(gradient[:nx], [entry.value for (_, j), entry in self._hessian.items() if j < nx])
            else:  # the root's state is given, so a singular derivative there does no harm
                for name, size in (("Q", nx * nx), ("M", nu * nx), ("q", nx)):
                    self._clear_non_finite(arrays[name], size)

    def _clear_non_finite(self, array: Pointer, size: int) -> None:
        for index in self._code.range(0, size):
            array[index] = self._code.select(abs(array[index]) < math.inf, array[index], 0)


def _entries(row: Pointer, size: int) -> list[Value]:
    return [row[index] for index in range(size)]


def _total(values: Sequence[Value]) -> Value:
    """Pairwise, so that the additions do not wait for each other."""
    middle = len(values) // 2
    return _total(values[:middle]) + _total(values[middle:]) if middle else values[0]
