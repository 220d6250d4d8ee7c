"""The kernels of the line search: slopes, the merit at a trial step, and the step itself."""

from treeilqr.backend import NodeProgram
from treeilqr_numba.emit.dense import load_row, pieces
from treeilqr_numba.emit.lagrangian import MERIT, edge_terms, node_terms, row_terms
from treeilqr_numba.emit.node_loop import NodeLoop
from treeilqr_numba.emit.tape import lower
from treeilqr_numba.llvm.calls import Signature
from treeilqr_numba.llvm.code import Module
from treeilqr_numba.llvm.values import Value


def emit_slopes(module: Module, program: NodeProgram, signature: Signature) -> None:
    loop = NodeLoop(module, "slopes", signature, sums=("gradient", "defect", "costate_squares"))
    nx, nu = program.structure.nx, program.structure.nu
    for node in loop.nodes():

        def pairs(first: str, second: str, size: int, node: Value = node) -> list[tuple[Value, Value]]:
            a, b = (load_row(loop.arrays[name][node], size, module.lanes) for name in (first, second))
            return list(zip(a, b, strict=True))

        for slope, change in pairs("q", "dx", nx) + pairs("r", "du", nu):
            loop.gather(gradient=slope * change)
        with loop.code.when(node > 0):
            per_share = 1 / loop.arrays["share"][node].value
            for defect, change in pairs("c", "dcostates", nx):
                loop.gather(defect=defect * change, costate_squares=change * change * per_share)


def emit_trial(module: Module, program: NodeProgram, signature: Signature) -> None:
    loop = NodeLoop(module, "trial", signature, sums=MERIT)
    nx, nu, step = program.structure.nx, program.structure.nu, loop.arguments.number("step")

    def moved(name: str, node: Value, size: int) -> list[Value]:
        start, change = loop.arrays[name][node], loop.arrays[f"d{name}"][node]
        return [start[index] + step * change[index] for index in range(size)]

    for node in loop.nodes():
        z = moved("x", node, nx) + moved("u", node, nu)
        for is_inner in loop.code.either(loop.has_children(node)):
            row_terms(
                loop, program, node, node_terms(loop, program, node, program.inner if is_inner else program.leaf, z), z
            )
            for child in loop.children(node) if is_inner else ():
                (following,) = lower(loop.code, program.dynamics.values, z, loop.arrays["params"][child])
                edge_terms(loop, child, following, moved("x", child, nx), moved("costates", child, nx))


def emit_advance(module: Module, program: NodeProgram, signature: Signature) -> None:
    loop = NodeLoop(module, "advance", signature)
    nx, nu, step = program.structure.nx, program.structure.nu, loop.arguments.number("step")
    for node in loop.nodes():
        for name, size in (("x", nx), ("u", nu), ("costates", nx)):
            for start, count in pieces(size, module.lanes):
                old, change, new = (loop.arrays[prefix + name][node] + start for prefix in ("", "d", "new_"))
                new.store(old.load(module.lanes, count) + step * change.load(module.lanes, count), count)
        _advance_duals(loop, program, node)


def _advance_duals(loop: NodeLoop, program: NodeProgram, node: Value) -> None:
    code, arrays, width = loop.code, loop.arrays, loop.code.module.lanes
    sizes = {"x": program.structure.nx, "u": program.structure.nu}
    z, change = ([arrays[prefix + name][node][i] for name in sizes for i in range(sizes[name])] for prefix in ("", "d"))
    row_rises = [code.variable(code.real) for _ in range(len(program.is_equality) - 2 * len(program.bounded))]
    for is_inner in code.either(loop.has_children(node)):
        tape = (program.inner if is_inner else program.leaf).derivatives
        _, jacobian, _ = lower(code, tape, z, arrays["params"][node], [0] * (1 + len(row_rises)))
        for rise, row in zip(row_rises, jacobian[1:], strict=True):
            for slope, amount in zip(row, change, strict=True):
                if slope is not None:
                    rise.value += code.select(amount.equals(0), 0, slope) * amount
    rises = (
        [rise.value for rise in row_rises]
        + [-change[i] for i in program.bounded]
        + [change[i] for i in program.bounded]
    )
    for start, count in pieces(len(rises), width):
        w, multiplier, curvature, cap = (
            (arrays[name][node] + start).load(width, count) for name in ("duals", "multipliers", "curvatures", "caps")
        )
        predicted = multiplier + code.select(
            curvature > 0, curvature * code.vector(rises[start : start + count], width), 0
        )
        floor = code.select(code.constants(program.is_equality[start : start + count].tolist()) > 0, -cap, 0)
        ((dual,),) = lower(code, program.next_dual, [code.select(w.equals(0), multiplier, w), predicted, floor, cap])
        (arrays["new_duals"][node] + start).store(dual, count)
