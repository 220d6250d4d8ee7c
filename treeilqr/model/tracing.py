"""Run a function on symbols, and record it and its derivatives as tapes."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from treeilqr.backend import Tape, TapedFunction
from treeilqr.model import array_functions  # noqa: F401  (registers the overrides)
from treeilqr.model.lowering import to_tape
from treeilqr.model.symbols import TRACING_LOCK, TraceError, dispatching_constructors, entries, matrix, traced


def symbols(size: int) -> Any:
    """A vector of new symbols."""
    return traced(entries(ca.SX.sym("s", size)).reshape(size))


def call(name: str, function: Callable[..., Any], vectors: Sequence[Any], params: Any) -> Any:
    """A user's function of `(*vectors, params)` as a vector of symbols, or an error that names it."""
    try:
        result = _flattened(_run(function, vectors, params))
        column = matrix(result)
        arguments = ca.vertcat(*map(matrix, vectors), matrix(params._flat))
        _check_recordable(column, ca.symvar(arguments))
    except Exception as error:
        cause = error.__cause__ if isinstance(error.__cause__, TraceError) else error
        kind = "" if isinstance(cause, TraceError) else f"{type(cause).__name__}: "
        category = TypeError if isinstance(cause, TypeError) else ValueError
        raise category(f"{describe(name, function)} cannot be traced: {kind}{cause}{_hint(cause)}") from error
    return traced(result)


def describe(name: str, function: Callable[..., Any]) -> str:
    own_name = getattr(function, "__name__", "<lambda>")
    return name if own_name in ("<lambda>", name) else f"{name} (function {own_name})"


def _hint(error: BaseException) -> str:
    if "jax" in f"{type(error).__module__} {error}".lower() or "abstract array" in str(error):
        return " For a jax.numpy model, pass autodiff='jax'."
    if "positional argument" in str(error):
        return ". A function takes (x, u, p), or (x, p) if it is terminal or a state constraint."
    return ""


def _run(function: Callable[..., Any], vectors: Sequence[Any], params: Any) -> Any:
    try:
        with dispatching_constructors():
            return function(*(vector.copy() for vector in vectors), params)
    except TraceError:
        raise
    except Exception as error:
        if isinstance(error.__cause__, TraceError):
            raise
        # A model written for CasADi may use what only its matrices have, such as x.size1() or x[:2, 0].
        try:
            with dispatching_constructors():
                return function(*map(matrix, vectors), params._mapped(matrix))
        except Exception:
            raise error from None


def _flattened(result: Any) -> np.ndarray:
    if result is None:
        raise TraceError("it returned None. Add a return statement.")
    if isinstance(result, list | tuple):
        return np.concatenate([np.empty(0, dtype=object), *map(_flattened, result)])
    return entries(result).ravel()


def _check_recordable(column: Any, inputs: list[Any]) -> None:
    function = ca.Function("check", inputs, [column], {"allow_free": True})
    if function.has_free():
        raise TraceError(f"it uses symbols of its own ({', '.join(function.get_free())}). Pass them in params.")
    for instruction in to_tape([ca.vertcat(ca.SX(0, 1), *inputs)], [column]).instructions:
        if instruction[0] == "constant" and math.isnan(instruction[1]):
            raise TraceError(
                "it holds a NaN constant. CasADi gives one for math.sin(x[0]), float(x[0]) and assignment into "
                "np.zeros(n): use np.sin and np.zeros_like(x). Otherwise look for a NaN in its own data."
            )


def record(z: Any, params: Any, values: Any) -> TapedFunction:
    """The tapes of `values`, which are expressions of the symbol vectors `z` and `params`."""
    z, params, values = matrix(z), matrix(params), matrix(values)
    weights = ca.SX.sym("w", values.numel())
    hessian, _ = ca.hessian(ca.dot(weights, values), z)
    return TapedFunction(
        to_tape([z, params], [values], vectors=1),
        to_tape([z, params, weights], [values, ca.jacobian(values, z), ca.triu2symm(ca.triu(hessian))], vectors=1),
    )


def record_scalar_function(function: Callable[..., Sequence[Any]], n_arguments: int) -> Tape:
    """The tape of an array API function of scalars, whose first argument is the namespace."""
    with TRACING_LOCK:
        arguments = symbols(n_arguments)
        return to_tape([matrix(arguments)], [matrix(list(function(np, *arguments)))], vectors=1)
