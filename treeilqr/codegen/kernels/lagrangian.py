"""The terms of the augmented Lagrangian at a group of nodes, which `linearise` and `trial` share."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from treeilqr.backend import Evaluation, Instance, NodeProgram, Relaxation, TapedFunction
from treeilqr.codegen.group import Group
from treeilqr.codegen.kernel import NodeLoop
from treeilqr.codegen.records import Rows
from treeilqr.codegen.tape import Lowering, reads
from treeilqr.codegen.values import Pointer, Value


def n_model_rows(program: NodeProgram) -> int:
    return len(program.is_equality) - 2 * len(program.bounded)


def node_functions(loop: NodeLoop, program: NodeProgram, group: Group) -> Iterator[tuple[TapedFunction, Value]]:
    """A branch for the inner nodes and one for the leaves, each with the lanes that it holds for."""
    is_inner = group.where(loop.links.has_children)
    for function, holds in ((program.inner, is_inner), (program.leaf, group.is_busy & ~is_inner)):
        with loop.code.when(holds.any()):
            yield function, holds


class Lagrangian:
    """It gathers the totals of `Merit`, and those of `Residuals` that concern the rows."""

    def __init__(self, loop: NodeLoop, program: NodeProgram, group: Group, instance: Instance) -> None:
        self.loop, self.program, self.group, self.instance = loop, program, group, instance
        self.params = group.read(instance.params, reads(1, *program.inner, *program.leaf))
        self.weight, self.share = group.entries(instance.weight, instance.share)

    def add_node(
        self, z: Sequence[Value], relaxation: Relaxation, duals: Rows, evaluation: Evaluation | None = None
    ) -> Pointer:
        """The cost and the penalties. It fills the views in `evaluation`, and gives each row's Hessian weight."""
        loop, program, code = self.loop, self.program, self.loop.code
        cost, rows = code.variable(code.vector_type), loop.take(duals.size)
        for function, holds in node_functions(loop, program, self.group):
            for _, index, value in Lowering(code, function.values, z, self.params).stream(0):
                place = rows + (index - 1) if index else cost
                place.value = code.select(holds, value, place.value) if code.lanes > 1 else value
        loop.gather(self.group.is_busy, lagrangian=self.weight * cost.value, magnitude=abs(self.weight * cost.value))
        if evaluation:
            evaluation.costs.value = cost.value

        bounded, limits = program.bounded.tolist(), self.group.read(self.instance.limits)
        bounds = rows + n_model_rows(program)
        for lower, i in enumerate(bounded):
            upper = lower + len(bounded)
            bounds[lower], bounds[upper] = limits[lower] - z[i], z[i] - limits[upper]
        self._add_rows(rows, relaxation, duals, evaluation)
        return rows

    def add_edges(self, children: Group, following: Any, x: Sequence[Value], costates: Sequence[Value]) -> list[Value]:
        """Gives the defects."""
        defects = [value - state for value, state in zip(following, x, strict=True)]
        self.loop.gather(
            children.is_busy,
            lagrangian=_dot(costates, defects),
            defect_squares=children.read(self.instance.share).value * _dot(defects, defects),
            magnitude=_dot([abs(value) for value in costates], [abs(value) for value in x]),
        )
        return defects

    def _add_rows(self, rows: Pointer, relaxation: Relaxation, duals: Rows, evaluation: Evaluation | None) -> None:
        """Each row's value is replaced by its weight, to spare a GPU's stack."""
        loop, code = self.loop, self.loop.code
        caps, y, w = map(self.group.read, (self.instance.caps, relaxation.estimates, duals))
        rho, kappa = relaxation.penalty * self.share, relaxation.smoothing * self.share
        per_rho, equalities = 1 / rho, code.table(self.program.is_equality.tolist())
        for row in code.range(0, duals.size):
            is_on = (caps[row] > 0) & self.group.is_busy
            g, multiplier, curvature, weight = (code.variable(code.vector_type) for _ in range(4))
            with code.when(is_on.any()):
                g.value, cap = code.select(is_on, rows[row], 0), code.select(is_on, caps[row], 1)
                is_equality = equalities[row] > 0
                # The tapes of ilqr/penalty.py.
                for is_rounded in code.either((relaxation.smoothing > 0) & ~is_equality):
                    tape = self.program.rounded_penalty if is_rounded else self.program.sharp_penalty
                    fifth = kappa if is_rounded else code.select(is_equality, -cap, 0)
                    parts = Lowering(code, tape, [g.value, y[row], w[row], rho, fifth, cap])[0]
                    multiplier.value, curvature.value, weight.value = (code.select(is_on, p, 0) for p in parts[1:])
                    loop.gather(is_on, lagrangian=parts[0] + g.value * 0, magnitude=abs(parts[0]))
                loop.gather(is_on, shift=abs(multiplier.value - y[row]) * per_rho)
                loop.gather(cap.equals(math.inf), violation=code.select(is_equality, abs(g.value), g.value))
            if evaluation:
                rows[row] = weight.value
                for view, variable in zip(evaluation[1:], (g, multiplier, curvature), strict=True):
                    view[row] = variable.value


def _dot(a: Sequence[Value], b: Sequence[Value]) -> Value:
    return sum((x * y for x, y in zip(a[1:], b[1:], strict=True)), a[0] * b[0])
