"""The terms of the augmented Lagrangian at one node, which `linearise` and `trial` share."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from treeilqr.backend import NodeProgram, TapedFunction
from treeilqr_numba.emit.dense import pieces
from treeilqr_numba.emit.node_loop import NodeLoop
from treeilqr_numba.emit.tape import lower, or_zero
from treeilqr_numba.llvm.values import Type, Value

MERIT = ("lagrangian", "defect_squares", "magnitude")


class Penalised(NamedTuple):
    """Per row."""

    multipliers: list[Value]
    curvatures: list[Value]
    weights: list[Value]


def node_terms(
    loop: NodeLoop, program: NodeProgram, node: Value, function: TapedFunction, z: Sequence[Value]
) -> list[Value]:
    """Gather the node's cost, and give the values of the model's rows."""
    (values,) = lower(loop.code, function.values, z, loop.arrays["params"][node])
    cost, *rows = or_zero(loop.code, values.tolist())
    weighted = loop.arrays["weight"][node].value * cost
    loop.gather(lagrangian=weighted, magnitude=abs(weighted))
    if "costs" in loop.arrays:
        loop.arrays["costs"][node].value = cost
    return rows


def row_terms(
    loop: NodeLoop, program: NodeProgram, node: Value, rows: Sequence[Value], z: Sequence[Value]
) -> Penalised:
    """Gather the penalties, with a row in each vector lane."""
    code, arrays, n_model = loop.code, loop.arrays, len(rows)
    width = code.module.lanes
    vector = Type(code.real.element, width)
    bounded = [z[index] for index in program.bounded]
    sources, signs = [*rows, *bounded, *bounded], [1] * n_model + [-1] * len(bounded) + [1] * len(bounded)
    rho, kappa = (loop.arguments.number(name) * arrays["share"][node].value for name in ("penalty", "smoothing"))
    per_rho = 1 / rho

    penalised = Penalised([], [], [])
    for start, count in pieces(len(sources), width):
        cap = (arrays["caps"][node] + start).load(width, count)
        is_on = cap > 0
        g, multiplier, curvature, weight = (code.variable(vector) for _ in range(4))
        with code.when(is_on.any()):
            values = code.vector(sources[start : start + count], width)
            first_bound = max(start, n_model)
            if first_bound < start + count:
                limits = arrays["limits"][node] + (first_bound - n_model)
                values = values - limits.load(width, start + count - first_bound, first_bound - start)
            g.value = code.select(is_on, values * code.constants(signs[start : start + count]), 0)
            y, w = ((arrays[name][node] + start).load(width, count) for name in ("estimates", "duals"))
            is_equality = program.is_equality[start : start + count]
            parts = _penalty(loop, program, is_equality.tolist(), g.value, y, w, rho, kappa, code.select(is_on, cap, 1))
            term, multiplier.value, curvature.value, weight.value = (code.select(is_on, part, 0) for part in parts)
            excess = code.larger(g.value * code.constants((-1 * is_equality).tolist()), g.value)
            loop.gather(
                lagrangian=term + g.value * 0,
                magnitude=abs(term),
                shift=abs(multiplier.value - y) * per_rho,
                violation=code.select(cap.equals(math.inf), excess, 0),
            )
        if "rows" in arrays:
            (arrays["rows"][node] + start).store(g.value, count)
            (arrays["multipliers"][node] + start).store(multiplier.value, count)
            (arrays["curvatures"][node] + start).store(curvature.value, count)
        for lanes, values in zip(penalised, (multiplier.value, curvature.value, weight.value), strict=True):
            lanes.extend(values[lane] for lane in range(count))
    return penalised


def edge_terms(
    loop: NodeLoop, child: Value, following: Any, x: Sequence[Value], costates: Sequence[Value]
) -> list[Value]:
    """Gather the terms of the edge into `child`, and give its defect."""
    defects = [value - state for value, state in zip(or_zero(loop.code, following), x, strict=True)]
    loop.gather(
        lagrangian=dot(costates, defects),
        defect_squares=loop.arrays["share"][child].value * dot(defects, defects),
        magnitude=dot([abs(value) for value in costates], [abs(value) for value in x]),
    )
    return defects


def dot(a: Sequence[Value], b: Sequence[Value]) -> Value:
    return sum((x * y for x, y in zip(a[1:], b[1:], strict=True)), a[0] * b[0])


def _penalty(
    loop: NodeLoop,
    program: NodeProgram,
    is_equality: list[bool],
    g: Value,
    y: Value,
    w: Value,
    rho: Value,
    kappa: Value,
    cap: Value,
) -> list[Value]:
    code = loop.code
    equalities = code.constants(is_equality) > 0

    def sharp() -> Any:
        return lower(code, program.sharp_penalty, [g, y, w, rho, code.select(equalities, -cap, 0), cap])[0]

    results = [code.variable(g.type) for _ in range(4)]
    for is_rounded in code.either(kappa > 0):
        parts = lower(code, program.rounded_penalty, [g, y, w, rho, kappa, cap])[0] if is_rounded else sharp()
        if is_rounded and any(is_equality):
            parts = [code.select(equalities, a, b) for a, b in zip(sharp(), parts, strict=True)]
        for result, part in zip(results, parts, strict=True):
            result.value = part
    return [result.value for result in results]
