"""Run a user's function on symbols, and keep the tape only if it gives what the function gives on numbers."""

import math
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from treeilqr import checks
from treeilqr.backend import Tape
from treeilqr.backend.operations import COMPARISONS
from treeilqr.model.calls import TRACING, TraceError, behind, hashes
from treeilqr.model.definition import Params, mapped
from treeilqr.model.interception import intercepting, mentions_casadi, quiet_casadi
from treeilqr.model.lowering import to_tape
from treeilqr.model.readings import Reading, disagreement, readings
from treeilqr.model.symbols import flattened, matrix, symbols

Shapes = Mapping[str, tuple[int, ...]]


class OnColumns(NamedTuple):
    """A function of our own making, from CasADi's columns to one. Its last argument is the flat parameters."""

    build: Callable[..., Any]

    def __call__(self, *columns: Any) -> Any:
        return self.build(*columns)


def trace(
    name: str, function: Callable[..., Any], samples: Sequence[np.ndarray], params: np.ndarray, shapes: Shapes
) -> Tape:
    """The tape of `function(*vectors, p)`, or an error that names it. `samples` and `params` have a row per trial."""
    if isinstance(function, OnColumns):
        columns = [matrix(symbols(sample.shape[1])) for sample in (*samples, params)]
        with quiet_casadi(), TRACING.mode(keeps_structure=True):
            return to_tape(columns, [ca.densify(ca.SX(function(*columns)))], vectors=1, is_users=True)
    # CasADi can raise a floating-point flag as it simplifies, and NumPy would blame the user's line for it.
    with quiet_casadi(), np.errstate(all="ignore"):
        # Numbers come first, so that whatever the function compiles or imports meets the real NumPy.
        with TRACING.mode(None):
            meanings, failure = readings(function, samples, params, shapes)
        try:
            tape = _first_faithful(function, samples, params, shapes, meanings, failure)
        except Exception as error:
            cause = error.__cause__ if isinstance(error.__cause__, TraceError) else error
            kind = "" if isinstance(cause, TraceError) else f"{type(cause).__name__}: "
            category = TypeError if isinstance(cause, TypeError) else ValueError
            raise category(f"{describe(name, function)} cannot be traced: {kind}{cause}{_hint(error)}") from error
    if doubt := _ambiguity(function, tape, meanings, failure):
        checks.warn(f"{describe(name, function)} {doubt}")
    return tape


def describe(name: str, function: Callable[..., Any]) -> str:
    own_name = getattr(function, "__name__", "<lambda>")
    return name if own_name in ("<lambda>", name) else f"{name} (function {own_name})"


def refuse_comparisons(name: str, function: Callable[..., Any], tape: Tape) -> None:
    def is_truth(slot: int) -> bool:
        operation, *operands = tape.instructions[slot]
        return operation in COMPARISONS or (operation in ("when", "maximum") and all(map(is_truth, operands)))

    if any(map(is_truth, tape.outputs[0].tolist())):
        raise ValueError(
            f"{describe(name, function)} returns the truth of a comparison. A constraint returns the number that "
            "must be at most zero, or zero: write x[0] - 1, not x[0] <= 1."
        )


def _first_faithful(
    function: Callable[..., Any],
    samples: Sequence[np.ndarray],
    params: np.ndarray,
    shapes: Shapes,
    meanings: list[Reading],
    failure: Exception | None,
) -> Tape:
    vectors, flat = [symbols(sample.shape[1]) for sample in samples], symbols(params.shape[1])
    complaint: Exception | None = None
    for attempt, (context, arguments) in enumerate(_attempts(function, vectors, Params(shapes, flat), failure)):
        try:
            n_calls = len(TRACING.calls)
            with context, TRACING.mode(keeps_structure=bool(meanings)):
                result = function(*arguments)
            if not meanings and len(TRACING.calls) > n_calls:
                raise TraceError(f"with a root or a table in it, it must run on plain numbers too, where: {failure}")
            tape = _recorded(result, [*vectors, flat])
            if meanings and (difference := disagreement(tape, meanings[0])):
                raise TraceError(
                    f"on symbols it does not mean what it means on numbers: {difference}. Look for a function or a "
                    "keyword that docs/modelling.md does not list, a random number, or state kept between calls."
                )
            return tape
        except Exception as error:
            # The second attempt is the best informed of those that read the code as NumPy.
            complaint = error if attempt < 2 else complaint
    assert complaint is not None
    raise complaint


def _attempts(
    function: Callable[..., Any], vectors: Sequence[Any], p: Params, failure: Exception | None
) -> Iterator[tuple[AbstractContextManager[Any], list[Any]]]:
    """The gentlest first: most models need nothing but NumPy's own dispatch."""
    for context in (nullcontext(), intercepting(function), intercepting(function, fills_arrays=True)):
        yield context, [*(vector.copy() for vector in vectors), p]
    # A model written for CasADi may use what only its matrices have, such as x.size1() or x[:2, 0].
    if failure is None or not _passes_through(failure, "numpy.matrixlib"):
        for params in (p, mapped(p, matrix)):
            yield intercepting(function), [*map(matrix, vectors), params]


def _recorded(result: Any, inputs: Sequence[Any]) -> Tape:
    columns, values = list(map(matrix, inputs)), matrix(flattened(result))
    given = set(hashes(ca.vertcat(*columns)))
    if foreign := [symbol.name() for symbol in behind(values)[1].elements() if symbol.element_hash() not in given]:
        raise TraceError(f"it uses symbols of its own ({', '.join(foreign)}). Pass them in params.")
    tape = to_tape(columns, [values], vectors=1, is_users=True)
    if any(instruction[0] == "constant" and math.isnan(instruction[1]) for instruction in tape.instructions):
        raise TraceError(
            "it holds a NaN constant. CasADi gives one for math.sin(x[0]) and float(x[0]): use np.sin. "
            "Otherwise look for a NaN in its own data."
        )
    return tape


def _ambiguity(function: Callable[..., Any], tape: Tape, meanings: list[Reading], failure: Exception | None) -> str:
    remedy = "Index with two axes, and write products with casadi.mtimes, np.outer or np.sum, so that both agree."
    if len(meanings) > 1 and (difference := disagreement(tape, meanings[1])):
        first, second = (meaning.name for meaning in meanings[:2])
        return f"is read as on {first}, but means something else on {second}: {difference}. {remedy}"
    is_shape_error = isinstance(failure, ValueError | IndexError) and "too many indices" not in str(failure)
    if meanings and is_shape_error and not mentions_casadi(function):
        return f"fails on NumPy's arrays ({failure}), so it is read as on {meanings[0].name}. Check its shapes."
    return ""


def _passes_through(error: BaseException, module: str) -> bool:
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_globals.get("__name__", "").startswith(module) for frame, _ in frames)


def _hint(error: BaseException) -> str:
    if "jax" in f"{type(error).__module__} {error}".lower() or "abstract array" in str(error):
        return " For a jax.numpy model, pass autodiff='jax'."
    if "positional argument" in str(error):
        return ". A function takes (x, u, p), or (x, p) if it is terminal or a state constraint."
    if _passes_through(error, "scipy.interpolate"):
        return " SciPy's interpolators need numbers: outside the function, write f = treeilqr.table(interpolator)."
    if _passes_through(error, "scipy.stats"):
        return " SciPy's distributions need numbers: use scipy.special.ndtr and ndtri."
    return ""
