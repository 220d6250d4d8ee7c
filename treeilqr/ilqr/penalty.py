"""What one constraint row adds to the cost. Each function gives `(term, y⁺, curvature)`.

They run on arrays in the default kernels, and are traced into tapes for the plugins.
"""

from typing import Any

from treeilqr.backend.kernels import Array


def sharp(xp: Any, g: Array, y: Array, rho: Array, floor: Array, cap: Array) -> tuple[Array, Array, Array]:
    """Powell, Hestenes and Rockafellar's penalty. The multiplier stays between `floor` and `cap`."""
    t = y + rho * g
    multiplier = xp.minimum(xp.maximum(t, floor), cap)
    return _term(g, y, rho, multiplier), multiplier, xp.where((floor < t) & (t < cap), rho, 0.0)


def rounded(xp: Any, g: Array, y: Array, rho: Array, kappa: Array, cap: Array) -> tuple[Array, Array, Array]:
    """The same for an inequality, with its kink rounded so that a step feels the row before crossing it."""
    t = y + rho * g
    root = xp.sqrt(t * t + 4 * rho * kappa)
    larger = (xp.abs(t) + root) / 2
    uncapped = xp.where(t > 0, larger, rho * kappa / larger)  # (t + root) / 2 would cancel for t < 0
    multiplier = xp.minimum(uncapped, cap)
    term = _term(g, y, rho, multiplier) + kappa * xp.log(multiplier)
    return term, multiplier, xp.where(uncapped < cap, rho * multiplier / root, 0.0)


def _term(g: Array, y: Array, rho: Array, multiplier: Array) -> Array:
    change = multiplier - y
    return multiplier * g - change * change / (2 * rho)
