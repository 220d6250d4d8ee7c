"""Call an MX `casadi.Function` on scalar symbols, though it holds a linear solver."""

from collections.abc import Callable
from typing import Any

import casadi as ca

from treeilqr.model.calls import TraceError
from treeilqr.model.symbols import for_casadi, holds_symbols


def with_plain_solves(call: Callable[..., Any]) -> Callable[..., Any]:
    """`Function.call`, which goes through the function node by node if CasADi cannot run it on symbols."""

    def mended(function: Any, arguments: Any, *flags: Any) -> Any:
        is_named = isinstance(arguments, dict)
        if not holds_symbols(list(arguments.values()) if is_named else arguments):
            return call(function, arguments, *flags)
        given = (
            function.convert_in(dict(zip(arguments, for_casadi(list(arguments.values())), strict=True)))
            if is_named
            else for_casadi(arguments)
        )
        try:
            results = call(function, given, *flags)
        except RuntimeError as error:
            if "eval_sx" not in str(error):
                raise
            if not function.is_a("MXFunction"):
                raise TraceError(
                    f"the casadi.Function {function.name()!r} has no scalar form. Build it from SX."
                ) from error
            results = _node_by_node(function, given)
        return function.convert_out(results) if is_named else results

    return mended


def _node_by_node(function: Any, arguments: Any) -> list[Any]:
    # A function that only passes its inputs on brings them into their declared shapes.
    symbols = [ca.SX.sym("a", function.sparsity_in(index)) for index in range(function.n_in())]
    inputs = [value.nonzeros() for value in ca.Function("inputs", symbols, symbols).call(list(map(ca.SX, arguments)))]
    nonzeros = [[ca.SX(0)] * function.nnz_out(index) for index in range(function.n_out())]
    work: dict[int, Any] = {}
    for index in range(function.n_instructions()):
        node, targets = function.instruction_MX(index), function.instruction_output(index)
        if node.op() == ca.OP_INPUT:
            place = node.info()
            entries = inputs[place["ind"]][place["offset"] :][: node.nnz()]
            work[targets[0]] = ca.SX(node.sparsity(), ca.vertcat(*entries))
            continue
        operands = [work[source] for source in function.instruction_input(index)]
        if node.op() == ca.OP_OUTPUT:
            place = node.info()
            nonzeros[place["ind"]][place["offset"] : place["offset"] + operands[0].nnz()] = operands[0].nonzeros()
        else:
            work |= zip(targets, _one_node(node, operands), strict=True)
    return [ca.SX(function.sparsity_out(index), ca.vertcat(*entries)) for index, entries in enumerate(nonzeros)]


def _one_node(node: Any, operands: list[Any]) -> list[Any]:
    if node.op() == ca.OP_CALL:
        return node.which_function().call(operands)
    if node.op() == ca.OP_SOLVE:
        right, square = operands
        return [ca.project(ca.solve(square.T if node.info()["tr"] else square, right), node.sparsity())]
    if node.op() == ca.OP_INVERSE:
        return [ca.project(ca.inv(operands[0]), node.sparsity())]
    symbols = [ca.MX.sym("a", node.dep(index).sparsity()) for index in range(node.n_dep())]
    return list(map(ca.SX, ca.Function("node", symbols, node.eval_mx(symbols)).call(operands)))
