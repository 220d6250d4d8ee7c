"""Implicit steps, for stiff models and for those with algebraic states."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from treeilqr import checks
from treeilqr.model import tracing
from treeilqr.model.calls import TRACING, column, part
from treeilqr.model.integrators import Function, Step, check_rates
from treeilqr.model.loops import repeated
from treeilqr.model.lowering import from_tape
from treeilqr.model.roots import evaluated, numbers, root_of, traced_at
from treeilqr.model.symbols import entries, flattened, matrix, traced

_HIGHEST_DEGREE = 9

System = Callable[[Any], Any]
"""From the column `(x, z)` to that of the rates and the algebraic residuals."""


def radau(
    rates: Callable[..., Any],
    dt: Step,
    steps: int = 1,
    degree: int = 3,
    *,
    algebraic: Callable[..., Any] | None = None,
    z_guess: Any = None,
) -> Function:
    """Like `rk4`, by implicit Radau IIA collocation of order `2 * degree - 1`. It suits any stiff model.

    Args:
        algebraic: `(x, z, u, p)` -> residuals that fix the algebraic states `z`. `rates` then takes the same.
        z_guess: where the search for `z` starts.
    """
    steps = check_rates(rates, dt, steps)
    if checks.count("degree", degree) > _HIGHEST_DEGREE:
        raise ValueError(f"degree must be at most {_HIGHEST_DEGREE}, got {degree}. For more accuracy, raise steps.")
    if (algebraic is None) != (z_guess is None) or not (algebraic is None or callable(algebraic)):
        raise TypeError("a DAE needs both algebraic, a function of (x, z, u, p), and z_guess, with a number for each z")
    guess = checks.real_array("z_guess", [] if z_guess is None else z_guess).ravel().copy()
    if not np.isfinite(guess).all() or (algebraic and not guess.size):
        raise ValueError(f"z_guess must have a finite number for each algebraic state, got {z_guess!r:.80}")
    label, nodes = tracing.describe("treeilqr.radau", rates), ca.collocation_points(int(degree), "radau")

    def advance(system: System, x: Any, h: Any) -> Any:
        def step(state: Any) -> Any:
            return _array(collocated(system, matrix(state), x.numel(), h, nodes, label)[-1])

        return matrix(repeated(step, _array(consistent(system, x, ca.SX(guess), label)), steps))[: x.numel()]

    def dynamics(x: Any, u: Any, p: Any) -> Any:
        start = entries(x) if TRACING.is_symbolic else numbers(label, "x", x)
        h, nx = (dt(p) if callable(dt) else dt) / steps, start.size

        def both(state: Any) -> Any:
            parts = (state[:nx], state[nx:])[: 1 + bool(algebraic)]
            results = [flattened(function(*parts, u, p)) for function in filter(None, (rates, algebraic))]
            for name, result, size in zip(("rates", "algebraic"), results, (nx, guess.size), strict=False):
                if result.size != size:
                    raise ValueError(f"{name} must return {size} numbers, got {result.size}")
            return np.concatenate(results)

        if TRACING.is_symbolic:
            convert = ca.SX if isinstance(x, ca.SX) else _array
            following = advance(lambda state: matrix(both(convert(state))), matrix(start.ravel()), matrix(h))
            return following if isinstance(x, ca.SX) else _array(following).reshape(start.shape)
        with TRACING:
            tape, step = traced_at(label, both, np.append(start, guess)), numbers(label, "dt", h).item()
            following = evaluated(lambda at: advance(lambda state: from_tape(tape, state), at, step), start.ravel())
        return following.reshape(start.shape)

    dynamics.__name__ = getattr(rates, "__name__", "<lambda>")
    return dynamics


def consistent(system: System, x: Any, guess: Any, label: str) -> Any:
    """`(x, z)`, with the `z` that meets the algebraic equations."""
    if not guess.numel():
        return x
    return column([x, root_of(lambda z: system(column([x, matrix(z)]))[x.numel() :], guess, label)])


def collocated(system: System, start: Any, nx: int, h: Any, nodes: list[float], label: str) -> list[Any]:
    """`(x, z)` at each node of a step, where a polynomial through `x` has the slope that the rates give."""
    times, size = np.array([0, *nodes]), start.numel()
    powers = np.arange(len(times))
    slopes = powers * times[1:, None] ** np.maximum(powers - 1, 0) @ np.linalg.inv(np.vander(times, increasing=True))

    def residuals(unknowns: Any) -> Any:
        states = ca.reshape(matrix(unknowns), size, len(nodes))
        rises = (states[:nx, :] - start[:nx]) @ slopes[:, 1:].T
        values = [system(state) for state in ca.horzsplit(states)]
        return column(column([rises[:, k] - h * v[:nx], part(v, slice(nx, None))]) for k, v in enumerate(values))

    return ca.vertsplit(root_of(residuals, ca.repmat(start, len(nodes)), label), size)


def _array(vector: Any) -> Any:
    return traced(entries(vector).ravel())
