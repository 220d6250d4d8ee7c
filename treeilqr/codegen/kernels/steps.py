"""The kernels of the line search: slopes, the merit at a trial step, and the step itself."""

from treeilqr.backend import Direction, Evaluation, Instance, LQRData, NodeProgram, Point, Relaxation
from treeilqr.codegen.group import Group
from treeilqr.codegen.kernel import NodeLoop
from treeilqr.codegen.kernels.dense import pieces
from treeilqr.codegen.kernels.lagrangian import Lagrangian, n_model_rows, node_functions
from treeilqr.codegen.records import Rows
from treeilqr.codegen.tape import Lowering, nonzeros, reads
from treeilqr.codegen.values import Pointer, Value


def slopes(loop: NodeLoop, share: Rows, lqr: LQRData, direction: Direction) -> None:
    code, width = loop.code, loop.code.lanes
    for node in loop.nodes():
        for pair in ((lqr.q, direction.x), (lqr.r, direction.u)):
            for _, start, count in pieces(code, pair[0].size, width):
                slope, change = ((rows[node] + start).load(width, count) for rows in pair)
                loop.gather(None, gradient=slope * change)
        with code.when(node > 0):
            per_share = 1 / share[node].value
            for _, start, count in pieces(code, lqr.c.size, width):
                defect, change = ((rows[node] + start).load(width, count) for rows in (lqr.c, direction.costates))
                loop.gather(None, defect=defect * change, costate_squares=change * change * per_share)


def trial(
    program: NodeProgram,
    loop: NodeLoop,
    instance: Instance,
    point: Point,
    relaxation: Relaxation,
    direction: Direction,
    step: Value,
) -> None:
    def moved(group: Group, *names: str) -> list[Value]:
        starts, changes = (group.entries(*(getattr(record, name) for name in names)) for record in (point, direction))
        return [start + step * change for start, change in zip(starts, changes, strict=True)]

    for group in loop.groups():
        lagrangian, z, tape = (
            Lagrangian(loop, program, group, instance),
            moved(group, "x", "u"),
            program.dynamics.values,
        )
        lagrangian.add_node(z, relaxation, point.duals)
        for children in group.children(loop.links):
            following = Lowering(loop.code, tape, z, children.read(instance.params, reads(1, tape)))[0]
            lagrangian.add_edges(children, following, moved(children, "x"), moved(children, "costates"))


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

    for group in loop.groups():
        rises, equalities = (
            _rises(program, loop, group, instance, point, direction),
            code.table(program.is_equality.tolist()),
        )
        given = point.duals, evaluation.multipliers, evaluation.curvatures, instance.caps
        views, duals = list(map(group.read, given)), group.view(moved.duals)
        for row in code.range(0, moved.duals.size):
            w, multiplier, curvature, cap = (view[row] for view in views)
            predicted = multiplier + code.select(curvature > 0, curvature * rises[row], 0)
            inputs = code.select(w.equals(0), multiplier, w), predicted, code.select(equalities[row] > 0, -cap, 0), cap
            (duals[row],) = Lowering(code, program.next_dual, inputs)[0]
        group.write(moved.duals, duals)


def _rises(
    program: NodeProgram, loop: NodeLoop, group: Group, instance: Instance, point: Point, direction: Direction
) -> Pointer:
    """Of every row, to first order along the direction."""
    code, n_model, change = loop.code, n_model_rows(program), group.entries(direction.x, direction.u)
    rises = loop.take(len(program.is_equality))
    for row, i in enumerate(program.bounded.tolist(), start=n_model):
        rises[row], rises[row + len(program.bounded)] = -change[i], change[i]
    if n_model:
        tapes = program.inner.derivatives, program.leaf.derivatives
        inputs = group.entries(point.x, point.u), group.read(instance.params, reads(1, *tapes))
        for function, holds in node_functions(loop, program, group):
            for row, slopes in enumerate(map(nonzeros, Lowering(code, function.derivatives, *inputs)[1][1:])):
                rise = sum(code.select(change[i].equals(0), 0, slope) * change[i] for i, slope in slopes.items())
                rises[row] = code.select(holds, rise, rises[row]) if code.lanes > 1 else rise
    return rises
