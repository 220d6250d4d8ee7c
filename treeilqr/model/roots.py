"""Roots within a model, by Newton's method. Their derivatives come from the rule in derivatives.py."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from treeilqr import checks
from treeilqr.backend import NumpyBackend, Tape
from treeilqr.backend.routines import Loop
from treeilqr.backend.segments import tape_kernel
from treeilqr.model import tracing
from treeilqr.model.calls import TRACING, call, column, part, refuse_foreign, solved
from treeilqr.model.derivatives import Derivatives, Root
from treeilqr.model.lowering import from_tape, lifted, slots_of, to_tape
from treeilqr.model.symbols import entries, flattened, matrix, symbols, traced

_MOST_EVALUATIONS = 100
_FORETELLING_STEP = 1e-5
_PRECISIONS = (1e-14, 1e-8, 1e-11), (1e-6, 1e-4, 1e-6)
"""In float64 and in float32: a residual that is only rounding, a step after which none is needed, and an entry of the
root that is as good as zero beside the largest."""


def root(f: Callable[[Any], Any], guess: Any) -> Any:
    """The `z` with `f(z) == 0` that Newton's method finds from `guess`, or NaN if it finds none.

    Call it inside a model's function, where `f` may use `x`, `u` and `p`. `z` has the shape of `guess`.
    """
    if not callable(f):
        raise TypeError(f"f must be a function of z, got {f!r:.80}")
    label = tracing.describe("treeilqr.root", f)
    first = entries(guess) if TRACING.is_symbolic else numbers(label, "guess", guess)
    if not first.size:
        raise ValueError(f"{label} needs a guess with at least one entry")

    def shaped(z: Any) -> Any:
        return ca.SX(matrix(z)) if isinstance(guess, ca.SX) else z.reshape(first.shape)[()]

    if TRACING.is_symbolic:
        return shaped(traced(entries(root_of(lambda z: f(shaped(z)), matrix(first.ravel()), label)).ravel()))
    with TRACING:
        residual = traced_at(label, lambda z: f(shaped(z)), first.ravel())
        return shaped(evaluated(lambda z: root_of(lambda at: from_tape(residual, matrix(at)), z, label), first.ravel()))


def root_of(f: Callable[[Any], Any], guess: Any, label: str) -> Any:
    """Between columns of expressions. `f` gets an array of symbols."""
    z, since = symbols(guess.numel()), len(TRACING.calls)
    residual = matrix(flattened(f(z.copy())))
    if residual.numel() != guess.numel():
        raise ValueError(f"{label} needs an equation for each of {guess.numel()} unknowns, got {residual.numel()}")
    refuse_foreign(label, ca.vertcat(residual, guess))
    tape, others = lifted(residual, matrix(z), since)
    return call(root_finder(tape, guess.numel() + others.numel(), label), guess, others)


def root_finder(residual: Tape, n_arguments: int, label: str) -> Root:
    """Each pass evaluates one point. It goes on from there, or if that is no better, from half as far."""
    n = residual.outputs[0].size
    if _is_affine(residual):
        return _affine_root(residual, n_arguments, label)
    given, (_, is_found, length, last_norm) = ca.SX.sym("a", n_arguments), (flags := ca.SX.sym("f", 4)).elements()
    z, last_step, reach = given[:n], ca.SX.sym("d", n), ca.SX.sym("r", n)
    slots = slots_of(residual, given)
    values = column(slots[slot] for slot in residual.outputs[0])
    jacobian = Derivatives(values, z).jacobian()
    step, slopes = ca.densify(solved(jacobian, -values)), ca.fabs(jacobian)

    is_single = flags[0] + 1e-10 * flags[0] == flags[0]
    noise, tolerance, nothing = (ca.if_else(is_single, *pair[::-1]) for pair in zip(*_PRECISIONS, strict=True))
    size = ca.fabs(z) + nothing * ca.mmax(ca.fabs(z))
    is_noise = ca.fabs(values) <= noise * (_magnitudes(residual, slots) + slopes @ size)
    is_finite = ca.sum1(ca.fabs(step)) < ca.inf
    # The steps shrink quadratically, so two in a row foretell the next.
    per_size = 1 / (size + 1e-30)
    now, before = (ca.mmax(ca.fabs(each) * per_size) for each in (step, last_step))
    is_last = (length == 1) * (now <= _FORETELLING_STEP) * (now**3 <= 0.1 * noise * ca.fmin(before, 1) ** 2)
    is_close = ca.logic_or(is_last, ca.sum1(ca.fabs(step) <= tolerance * size) == n)
    is_found = is_finite * ca.logic_or(ca.sum1(is_noise) == n, is_close)

    def norm(vector: Any, scales: Any) -> Any:
        return ca.sumsqr(ca.if_else(scales > 0, vector / scales, 0))

    # Residuals count beside `reach`, which is what the last step could do to them. Along a curved valley of a stiff
    # system they rise though the steps shrink, and that is progress too.
    spans, own_reach = size + ca.fabs(last_step), ca.densify(slopes @ (size + ca.fabs(step)))
    is_contracting = (norm(step, spans) < norm(last_step, spans)) * (norm(values, reach) < 1)
    is_better = is_finite * ca.logic_or(length == 0, ca.logic_or(norm(values, reach) < last_norm, is_contracting))
    onward = column([1, norm(values, own_reach), step, own_reach, z + step])
    back = column([length / 2, last_norm, last_step, reach, z - length / 2 * last_step])
    is_running = ca.logic_not(is_found) * ca.logic_or(is_finite, length > 0)
    following = column([is_running, is_found, ca.if_else(ca.logic_or(is_better, is_found), onward, back)])
    body = to_tape([column([flags, last_step, reach, given])], [following], vectors=1)

    last = call(Loop(body, _MOST_EVALUATIONS, ends_early=True), 1, ca.SX.zeros(3 + 2 * n), given)
    return Root(to_tape([given], [last[-n:] + ca.sqrt(last[1] - 1)], vectors=1), residual, label)


def _is_affine(residual: Tape) -> bool:
    """In the unknowns, which are its first inputs."""
    degrees: list[int] = []
    for name, *operands in residual.instructions:
        own = [] if name in ("input", "constant") else [degrees[operand] for operand in operands]
        if name == "input":
            degrees.append(int(operands[1] < residual.outputs[0].size))
        elif name in ("add", "subtract", "negative") or (name == "divide" and not own[1]):
            degrees.append(max(own))
        else:
            degrees.append(min(sum(own), 2) if name == "multiply" else 2 * any(own))
    return max(degrees[slot] for slot in residual.outputs[0]) < 2


def _affine_root(residual: Tape, n_arguments: int, label: str) -> Root:
    """One step from zero is exact, whatever the guess."""
    n, given = residual.outputs[0].size, ca.SX.sym("a", n_arguments)
    jacobian = Derivatives(from_tape(residual, given), given[:n]).jacobian()
    z = ca.densify(solved(jacobian, -from_tape(residual, column([ca.SX.zeros(n), part(given, slice(n, None))]))))
    return Root(to_tape([given], [z + ca.sqrt((ca.sum1(ca.fabs(z)) < ca.inf) - 1)], vectors=1), residual, label)


def _magnitudes(tape: Tape, slots: Sequence[Any]) -> Any:
    """Of the terms behind each output, which bound its rounding error."""
    sizes: list[Any] = []
    for (name, *operands), value in zip(tape.instructions, slots, strict=True):
        if name in ("add", "subtract", "negative"):
            sizes.append(sum(sizes[operand] for operand in operands))
        elif name in ("multiply", "divide"):
            a, b = operands
            sizes.append(sizes[a] * sizes[b] if name == "multiply" else sizes[a] / ca.fabs(slots[b]))
        else:
            sizes.append(None if isinstance(value, list) else ca.fabs(value))
    return column(sizes[slot] for slot in tape.outputs[0])


def numbers(label: str, name: str, value: Any) -> np.ndarray:
    if isinstance(value, ca.SX | ca.MX):
        refuse_foreign(label, value)
    try:
        return checks.real_array(name, value)
    except ValueError as error:
        if hasattr(value, "aval"):
            raise TypeError(
                f"{label} cannot run on JAX's symbols. Write it with NumPy, and leave autodiff out."
            ) from error
        raise


def traced_at(label: str, function: Callable[[Any], Any], at: np.ndarray) -> Tape:
    """The tape of a function of one vector, checked against what it gives on numbers near `at`."""
    samples = at * np.array([[1], [1.01], [0.98]]) + np.array([[0], [0], [0.01]])
    return tracing.trace(label, lambda z, p: function(z), [samples], np.empty((len(samples), 0)), {})


def evaluated(build: Callable[[Any], Any], at: np.ndarray) -> np.ndarray:
    """What `build` makes of a column of symbols, at these numbers."""
    with TRACING.mode(keeps_structure=True), np.errstate(all="ignore"):
        given = matrix(symbols(at.size))
        return tape_kernel(_OneRow(), to_tape([given], [build(given)], vectors=1))(at[None])[0][0]


class _OneRow(NumpyBackend):
    """On a single row, CasADi runs a plain tape far faster than NumPy does."""

    def tape_kernel(self, tape: Tape) -> Callable[..., Sequence[np.ndarray]]:
        @cache
        def function(*sizes: int) -> Any:
            inputs = [ca.SX.sym("a", size) for size in sizes]
            slots = slots_of(tape, *inputs)
            return ca.Function("row", inputs, [column(slots[slot] for slot in output) for output in tape.outputs])

        return lambda *rows: [out.full().T for out in function(*(row.size for row in rows)).call([r.T for r in rows])]
