"""The kernels of the line search: slopes, the merit at a trial step, and the step itself."""

from treeilqr.backend import Direction, Evaluation, Instance, LQRData, NodeProgram, Point, Relaxation
from treeilqr.codegen.kernel import NodeLoop
from treeilqr.codegen.kernels.dense import Matrix, pieces
from treeilqr.codegen.kernels.lagrangian import Lagrangian, equalities, n_model_rows
from treeilqr.codegen.records import Rows
from treeilqr.codegen.tape import lower, nonzeros
from treeilqr.codegen.values import Value


def slopes(loop: NodeLoop, share: Rows, lqr: LQRData, direction: Direction) -> None:
    code, width = loop.code, loop.code.lanes
    for node in loop.nodes():
        for pair in ((lqr.q, direction.x), (lqr.r, direction.u)):
            for _, start, count in pieces(code, pair[0].size, width):
                slope, change = ((rows[node] + start).load(width, count) for rows in pair)
                loop.gather(gradient=slope * change)
        with code.when(node > 0):
            per_share = 1 / share[node].value
            for _, start, count in pieces(code, lqr.c.size, width):
                defect, change = ((rows[node] + start).load(width, count) for rows in (lqr.c, direction.costates))
                loop.gather(defect=defect * change, costate_squares=change * change * per_share)


def trial(
    program: NodeProgram,
    loop: NodeLoop,
    instance: Instance,
    point: Point,
    relaxation: Relaxation,
    direction: Direction,
    step: Value,
) -> None:
    lagrangian = Lagrangian(loop, program, instance, relaxation, point.duals)

    def moved(name: str, node: Value) -> list[Value]:
        starts, changes = (getattr(record, name).entries(node) for record in (point, direction))
        return [start + step * change for start, change in zip(starts, changes, strict=True)]

    for node in loop.nodes():
        z = moved("x", node) + moved("u", node)
        lagrangian.add_node(node, z)
        for child in loop.links.children_of(loop.code, node):
            (following,) = lower(loop.code, program.dynamics.values, z, instance.params[child])
            lagrangian.add_edge(child, following, moved("x", child), moved("costates", child))


def advance(
    program: NodeProgram,
    loop: NodeLoop,
    instance: Instance,
    point: Point,
    evaluation: Evaluation,
    direction: Direction,
    step: Value,
    moved: Point,
) -> None:
    code, width = loop.code, loop.code.lanes
    for node in loop.nodes():
        for fields in zip(point, direction, moved, strict=False):
            for _, start, count in pieces(code, fields[0].size, width):
                old, change, new = (rows[node] + start for rows in fields)
                new.store(old.load(width, count) + step * change.load(width, count), count)

        rises = _rises(program, loop, node, instance, point, direction)
        for v, start, count in pieces(code, moved.duals.size, width):
            given = point.duals, evaluation.multipliers, evaluation.curvatures, instance.caps
            w, multiplier, curvature, cap = ((rows[node] + start).load(width, count) for rows in given)
            predicted = multiplier + code.select(curvature > 0, curvature * rises[0, v], 0)
            floor = code.select(equalities(code, program, start), -cap, 0)
            ((w,),) = lower(code, program.next_dual, [code.select(w.equals(0), multiplier, w), predicted, floor, cap])
            (moved.duals[node] + start).store(w, count)


def _rises(
    program: NodeProgram, loop: NodeLoop, node: Value, instance: Instance, point: Point, direction: Direction
) -> Matrix:
    """Of every row, to first order along the direction."""
    code = loop.code
    z, change = (record.x.entries(node) + record.u.entries(node) for record in (point, direction))
    rises = [code.variable(code.real) for _ in range(n_model_rows(program))]
    for is_inner in code.either(loop.links.has_children(node)):
        tape = (program.inner if is_inner else program.leaf).derivatives
        _, jacobian, _ = lower(code, tape, z, instance.params[node], [0] * (1 + len(rises)))
        for rise, row in zip(rises, jacobian[1:], strict=True):
            for i, slope in nonzeros(row).items():
                rise.value += code.select(change[i].equals(0), 0, slope) * change[i]
    bounded = [change[i] for i in program.bounded]
    return Matrix.of_scalars(code, [*(rise.value for rise in rises), *(-amount for amount in bounded), *bounded])
