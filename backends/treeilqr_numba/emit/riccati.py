"""The Riccati pass over a tree, and over a batch of trees.

`order` lists the nodes in segments, each in ascending order. The last segment is the trunk, which holds the
root. The others are independent of each other, and each is one task.
"""

import math

from treeilqr_numba.emit.dense import affine, fitting_width, load_row
from treeilqr_numba.emit.riccati_node import BackwardStep
from treeilqr_numba.llvm.calls import OWN, Arguments, PerNode, Rows, Signature
from treeilqr_numba.llvm.code import Code, Module
from treeilqr_numba.llvm.threads import run_tasks
from treeilqr_numba.llvm.values import ADDRESS, INDEX, Type, Value

SOLVED, NOT_FINITE = -1, -2
"""What a solve returns, unless it returns the node that is not convex."""


def signature(nx: int, nu: int) -> Signature:
    inputs = {
        "A": (nx, nx),
        "B": (nx, nu),
        "Q": (nx, nx),
        "R": (nu, nu),
        "c": (nx,),
        "M": (nu, nx),
        "q": (nx,),
        "r": (nu,),
    }
    outputs = {"x": (nx,), "u": (nu,), "costates": (nx,), "gains": (nu, nx)}
    per_node = {name: PerNode(shape) for name, shape in (inputs | outputs).items()}
    own = dict.fromkeys(("results", "pool", "order", "segments", "parents", "starts", "children"), OWN)
    return {**per_node, "x0": OWN, "P": PerNode((nx, nx)), **own}


def emit(module: Module, nx: int, nu: int) -> None:
    declared = signature(nx, nu)
    for name, emit_pass in (("backward", _backward), ("forward", _forward)):
        # The tuple, the segment, the batch member, its workspace, and the node to stop at.
        emit_pass(module.function(name, ADDRESS, INDEX, INDEX, INDEX, INDEX), declared, nx, nu)
        code = module.function(f"{name}_task", ADDRESS, INDEX)
        arguments, segment = Arguments(code, declared), code.parameters[1]
        arguments.own("results")[segment] = code.call(INDEX, name, arguments.tuple, segment, 0, 0, -1)
    _solve_tree(module.function("solve_tree", ADDRESS, INDEX, INDEX, INDEX), declared)

    code = module.function("members_task", ADDRESS, INDEX)
    arguments, slot = Arguments(code, declared), code.parameters[1]
    size, n_slots = arguments.length("results"), arguments.length("P")
    for member in code.range(slot * size // n_slots, (slot + 1) * size // n_slots):
        arguments.own("results")[member] = code.call(INDEX, "solve_tree", arguments.tuple, member, slot, 0)

    for name in ("solve", "solve_batch"):
        code = module.function(name, ADDRESS)
        arguments = Arguments(code, declared)
        arguments.check(arguments.length("order"))
        if name == "solve":
            code.leave(code.call(INDEX, "solve_tree", arguments.tuple, 0, 0, 1))
        else:
            run_tasks(code, arguments.own("pool"), module.functions["members_task"], arguments.length("P"))


def _solve_tree(code: Code, declared: Signature) -> None:
    arguments = Arguments(code, declared)
    _, member, slot, may_share = code.parameters
    trunk = arguments.length("segments") - 2

    def branches(name: str) -> Value:
        """The largest result of a pass over every segment but the trunk."""
        largest = code.variable(INDEX, -1)
        for is_shared in code.either(may_share > 0):
            if is_shared:
                run_tasks(code, arguments.own("pool"), code.module.functions[f"{name}_task"], trunk)
            for segment in code.range(0, trunk):
                result = (
                    arguments.own("results")[segment]
                    if is_shared
                    else code.call(INDEX, name, arguments.tuple, segment, member, slot, -1)
                )
                largest.value = code.larger(largest.value, result)
        return largest.value

    # Nodes above a failed one cannot be judged, but later ones in the trunk can.
    failed = branches("backward")
    failed = code.larger(failed, code.call(INDEX, "backward", arguments.tuple, trunk, member, slot, failed))
    with code.when(failed >= 0):
        for name in ("x", "u", "costates", "gains"):
            shape = declared[name]
            assert isinstance(shape, PerNode)
            output = arguments.rows(name, member)[0]
            for index in code.range(0, arguments.length("order") * math.prod(shape.shape)):
                output[index] = math.nan
        code.leave(failed)
    overflowed = code.call(INDEX, "forward", arguments.tuple, trunk, member, slot, -1)
    code.leave(code.select(code.larger(overflowed, branches("forward")) > 0, code.value(NOT_FINITE, INDEX), SOLVED))


def _per_node(arguments: Arguments, declared: Signature, member: Value, slot: Value) -> dict[str, Rows]:
    names = [name for name, kind in declared.items() if isinstance(kind, PerNode)]
    return {name: arguments.rows(name, slot if name == "P" else member) for name in names}


def _backward(code: Code, declared: Signature, nx: int, nu: int) -> None:
    """Returns the first node that is not convex, or -1."""
    arguments = Arguments(code, declared)
    _, segment, member, slot, stop = code.parameters
    step = BackwardStep(code, nx, nu, _per_node(arguments, declared, member, slot))
    order, segments, starts, children = map(arguments.own, ("order", "segments", "starts", "children"))
    for place in code.range(segments[segment + 1] - 1, segments[segment] - 1, -1):
        node = order[place]
        with code.when(node <= stop):
            code.leave(-1)

        def fail(condition: Value, node: Value = node) -> None:
            with code.when(condition):
                code.leave(node)

        first = starts[node]
        n_children = starts[node + 1] - first
        for has_children in code.either(n_children > 0):
            if has_children:
                following = order[code.larger(place - 1, 0)]
                its_child = children[
                    code.smaller(starts[following], arguments.length("children") - 1)
                ]  # kept in range, as it may be a leaf
                step.inner(node, children + first, n_children, (following, its_child), fail)
            else:
                step.leaf(node)
    code.leave(-1)


def _forward(code: Code, declared: Signature, nx: int, nu: int) -> None:
    """Returns 1 if a result is not finite."""
    arguments = Arguments(code, declared)
    _, segment, member, slot, _ = code.parameters
    arrays = _per_node(arguments, declared, member, slot)
    order, segments, parents = map(arguments.own, ("order", "segments", "parents"))
    width = fitting_width(nx, code.module.lanes)
    poison = code.variable(Type(code.real.element, width))
    for place in code.range(segments[segment], segments[segment + 1]):
        node = order[place]
        A, B, c, P, K, x, u, costates = (
            arrays[name][node] for name in ("A", "B", "c", "P", "gains", "x", "u", "costates")
        )
        with code.when(node > 0):
            parent = parents[node]
            before = load_row(arrays["x"][parent], nx, width), load_row(arrays["u"][parent], nu, width)
            affine(c, [(A, nx, before[0]), (B, nu, before[1])], x, nx)
        with code.when(node.equals(0)):
            for index in code.range(0, nx):
                x[index] = arguments.own("x0", code.real)[member * nx + index]
        state = load_row(x, nx, width)
        for vector in affine(u, [(K, nx, state)], u, nu) + affine(costates, [(P, nx, state)], costates, nx):
            poison.value += vector * 0
    code.leave(poison.value.differs(0).any().cast("i64", "zext"))
