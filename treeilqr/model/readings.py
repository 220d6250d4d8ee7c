"""What a user's function gives on plain numbers, and whether a tape gives the same."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from treeilqr.backend import NumpyBackend
from treeilqr.backend.segments import ArrayRoutines
from treeilqr.backend.tape import Tape, array_operations
from treeilqr.model.definition import Params, mapped
from treeilqr.model.interception import mentions_casadi

_FAR_OUT = 30
_NOISE, _MARGIN = 1e-7, 100
"""A difference counts if it is far more than this much rounding in every operation would cause."""


class Reading(NamedTuple):
    """A function's values at the samples, on one kind of array. They are NaN where it raised an error."""

    name: str
    inputs: list[np.ndarray]
    values: np.ndarray


def readings(
    function: Callable[..., Any], samples: Sequence[np.ndarray], params: np.ndarray, shapes: Mapping[str, Any]
) -> tuple[list[Reading], Exception | None]:
    """Those that exist, the most natural first; and the error, if the function cannot run on NumPy's arrays."""
    kinds = [
        ("NumPy's arrays", np.array, np.array),
        ("CasADi's columns", ca.DM, np.array),
        ("CasADi's matrices, parameters included", ca.DM, ca.DM),
    ]
    found: list[Reading] = []
    failure = None
    for name, as_vector, as_param in kinds:
        results: list[Any] = []
        for *vectors, flat in zip(*samples, params, strict=True):
            p = Params(shapes, flat)
            try:
                with warnings.catch_warnings(), np.errstate(all="ignore"):
                    warnings.simplefilter("ignore")
                    result = function(*map(as_vector, vectors), p if as_param is np.array else mapped(p, as_param))
                    results.append(_as_numbers(result))
            except Exception as error:
                results.append(error)
        sizes = {result.size for result in results if isinstance(result, np.ndarray)}
        if len(sizes) == 1 and (not found or sizes == {found[0].values.shape[1]}):
            gap = np.full(sizes.pop(), np.nan)
            values = np.array([result if isinstance(result, np.ndarray) else gap for result in results])
            found.append(Reading(name, [*samples, params], values))
            # Only code that calls CasADi has a second meaning to compare with.
            if len(found) == 2 or (as_vector is np.array and not mentions_casadi(function)):
                break
        elif as_vector is np.array and not sizes:
            failure = results[0]
    return found, failure


def _as_numbers(result: Any) -> np.ndarray:
    if isinstance(result, list | tuple):
        return np.concatenate([np.empty(0), *map(_as_numbers, result)])
    if isinstance(result, ca.SX | ca.MX):
        result = ca.evalf(result)
    if result is None:
        raise TypeError("it returned None")
    array = np.asarray(result.toarray() if hasattr(result, "toarray") else result)
    if array.dtype == object and array.ndim:
        return _as_numbers(array.ravel().tolist())
    return array.astype(float, casting="unsafe" if array.dtype == object else "same_kind").ravel()


def disagreement(tape: Tape, reading: Reading) -> str:
    """A sample at which the tape gives other values, in words, or else nothing."""
    expected = reading.values
    if tape.outputs[0].size != expected.shape[1]:
        return f"the trace has {tape.outputs[0].size} entries, and the result on numbers {expected.shape[1]}"
    with np.errstate(all="ignore"):
        actual, spread = _with_spread(tape, reading.inputs)
        sizes = np.abs(np.hstack(reading.inputs)).max(axis=1, keepdims=True, initial=0)
        allowed = _MARGIN * (spread + _NOISE * np.abs(expected)) + 1e-13 * sizes
        is_known = np.isfinite(expected)
        is_wrong = is_known & (np.abs(actual - expected) > allowed)
        # Far out in a tail, where one sample may lie, a function such as erfinv is only approximated.
        is_wrong &= (is_wrong.sum(axis=0) > 1) | (sizes < _FAR_OUT)
        # The two may overflow or leave a domain a little apart, but not at every sample.
        is_wrong |= is_known & ~(is_known & np.isfinite(actual)).any(axis=0) & (is_known.sum(axis=0) > 2)
    if not is_wrong.any():
        return ""
    sample, entry = np.argwhere(is_wrong)[0]
    place = ", ".join(np.array2string(vector[sample], precision=4, threshold=8) for vector in reading.inputs[:-1])
    return (
        f"at {place}, entry {entry} is {actual[sample, entry]:.6g} in the trace and {expected[sample, entry]:.6g} there"
    )


def _with_spread(tape: Tape, inputs: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The tape's values, and how far they move when every operation is disturbed a little."""
    n, copies, rng = len(inputs[0]), 5, np.random.default_rng(0)
    noise = 1 + _NOISE * rng.normal(size=(97, copies * n)) * (np.arange(copies * n) >= n)
    operations = array_operations(np, np.asarray, [np.tile(vector, (copies, 1)) for vector in inputs])
    for name in ("add", "subtract", "multiply", "divide", "input"):
        operations[name] = lambda *a, exact=operations[name]: exact(*a) * noise[rng.integers(len(noise))]
    routines = ArrayRoutines(NumpyBackend())
    operations["call"] = lambda routine, *a: (
        routines.of_routine(routine)(np.stack(np.broadcast_arrays(noise[0], *a)[1:], 1)).T
    )
    slots = tape.replay(operations)
    values = np.array([np.broadcast_to(slots[slot], copies * n) for slot in tape.outputs[0]])
    values = values.reshape(-1, copies, n).transpose(1, 2, 0)
    return values[0], np.abs(values[1:] - values[0]).max(axis=0)
