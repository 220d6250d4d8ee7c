"""The terms of the augmented Lagrangian at one node, which `linearise` and `trial` share."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from treeilqr.backend import Evaluation, Instance, NodeProgram, Relaxation
from treeilqr.codegen.ir import Code
from treeilqr.codegen.kernel import NodeLoop
from treeilqr.codegen.kernels.dense import Matrix, pieces
from treeilqr.codegen.records import Rows
from treeilqr.codegen.tape import lower
from treeilqr.codegen.values import Pointer, Value


def n_model_rows(program: NodeProgram) -> int:
    return len(program.is_equality) - 2 * len(program.bounded)


def equalities(code: Code, program: NodeProgram, start: Any) -> Value:
    """Which of the rows in the vector from `start` on are equalities."""
    if not program.is_equality.any():
        return code.value(0, code.real._replace(lanes=code.lanes)) > 0
    flags = code.table([*map(float, program.is_equality), *[0.0] * (code.lanes - 1)], code.real)
    return (flags + start).load(code.lanes, code.lanes) > 0


class Lagrangian(NamedTuple):
    """It gathers the totals of `Merit`, and those of `Residuals` that concern the rows."""

    loop: NodeLoop
    program: NodeProgram
    instance: Instance
    relaxation: Relaxation
    duals: Rows

    def add_node(self, node: Value, z: Sequence[Value], evaluation: Evaluation | None = None) -> Pointer:
        """The cost and the penalties. Gives the weight of each row's own Hessian."""
        loop, program, instance, code = self.loop, self.program, self.instance, self.loop.code
        variables = [code.variable(code.real, None) for _ in range(1 + n_model_rows(program))]
        for is_inner in code.either(loop.links.has_children(node)):
            (values,) = lower(code, (program.inner if is_inner else program.leaf).values, z, instance.params[node])
            for variable, value in zip(variables, values, strict=True):
                variable.value = value
        cost, *rows = (variable.value for variable in variables)
        weighted = instance.weight[node].value * cost
        loop.gather(lagrangian=weighted, magnitude=abs(weighted))
        if evaluation:
            evaluation.costs[node].value = cost

        bounded, limits = program.bounded.tolist(), instance.limits[node]
        rows += [limits[place] - z[i] for place, i in enumerate(bounded)]
        rows += [z[i] - limits[place] for place, i in enumerate(bounded, start=len(bounded))]
        return self._add_rows(node, Matrix.of_scalars(code, rows), evaluation)

    def add_edge(self, child: Value, following: Any, x: Sequence[Value], costates: Sequence[Value]) -> list[Value]:
        """Gives the defect."""
        defects = [value - state for value, state in zip(following, x, strict=True)]
        self.loop.gather(
            lagrangian=_dot(costates, defects),
            defect_squares=self.instance.share[child].value * _dot(defects, defects),
            magnitude=_dot([abs(value) for value in costates], [abs(value) for value in x]),
        )
        return defects

    def _add_rows(self, node: Value, rows: Matrix, evaluation: Evaluation | None) -> Pointer:
        """With a row in each vector lane. Each row's value is replaced by its weight, to spare a GPU's stack."""
        loop, code, width, share = self.loop, self.loop.code, rows.width, self.instance.share[node].value
        rho, kappa = self.relaxation.penalty * share, self.relaxation.smoothing * share
        per_rho = 1 / rho
        for v, start, count in pieces(code, self.duals.size, width):
            cap = (self.instance.caps[node] + start).load(width, count)
            is_on = cap > 0
            g, multiplier, curvature, weight = (code.variable(rows.type) for _ in range(4))
            with code.when(is_on.any()):
                g.value, is_equality = code.select(is_on, rows[0, v], 0), equalities(code, self.program, start)
                y, w = ((field[node] + start).load(width, count) for field in (self.relaxation.estimates, self.duals))
                parts = self._penalty(is_equality, (g.value, y, w, rho), kappa, code.select(is_on, cap, 1))
                term, multiplier.value, curvature.value, weight.value = (code.select(is_on, part, 0) for part in parts)
                loop.gather(
                    lagrangian=term + g.value * 0,
                    magnitude=abs(term),
                    shift=abs(multiplier.value - y) * per_rho,
                    violation=code.select(cap.equals(math.inf), code.select(is_equality, abs(g.value), g.value), 0),
                )
            if evaluation:
                rows[0, v] = weight.value
                for field, variable in zip(evaluation[1:], (g, multiplier, curvature), strict=True):
                    (field[node] + start).store(variable.value, count)
        return rows.row(0)

    def _penalty(self, is_equality: Value, row: tuple[Value, ...], kappa: Value, cap: Value) -> list[Value]:
        """The tapes of ilqr/penalty.py: rounded for an inequality while `κ > 0`, and else sharp."""
        code, program, is_rounded = self.loop.code, self.program, kappa > 0
        parts = [code.variable(cap.type) for _ in range(4)]
        with code.when(~is_rounded | is_equality.any()):
            (sharp,) = lower(code, program.sharp_penalty, [*row, code.select(is_equality, -cap, 0), cap])
            for part, value in zip(parts, sharp, strict=True):
                part.value = value
        with code.when(is_rounded):
            (rounded,) = lower(code, program.rounded_penalty, [*row, kappa, cap])
            for part, value in zip(parts, rounded, strict=True):
                part.value = code.select(is_equality, part.value, value)
        return [part.value for part in parts]


def _dot(a: Sequence[Value], b: Sequence[Value]) -> Value:
    return sum((x * y for x, y in zip(a[1:], b[1:], strict=True)), a[0] * b[0])
