"""What one constraint row adds to the cost, and how its multiplier moves.

These run on arrays in the default kernels, and are traced into tapes for the plugins. `w` is the multiplier
that the last Newton step predicted, or 0 for none. It shapes the Hessian only, never the cost or its gradient.
"""

from typing import Any, NamedTuple

from treeilqr.backend.kernels import Array

KEPT = 2.0**100
"""The cap of a hard bound that the iterates keep to. No multiplier reaches it, and float32 holds it exactly."""

_KEPT_STIFFNESS = 1e4
_LEAST_SHARE = 0.05


class Penalty(NamedTuple):
    term: Array
    multiplier: Array
    """`y⁺`: the term's slope in `g`."""
    curvature: Array
    weight: Array
    """Of the row's own Hessian."""


def sharp(xp: Any, g: Array, y: Array, w: Array, rho: Array, floor: Array, cap: Array) -> Penalty:
    """Powell, Hestenes and Rockafellar's penalty. The multiplier stays between `floor` and `cap`."""
    rho = _own_penalty(xp, rho, cap)
    t = y + rho * g
    multiplier = xp.minimum(xp.maximum(t, floor), cap)
    weight = xp.where(w == 0, multiplier, w)
    room, gap = xp.where(t > cap, cap - weight, weight), xp.abs(t - multiplier)
    curvature = xp.where(gap > 0, rho * room / (room + gap), xp.where(t == floor, 0.0, rho))
    return Penalty(_term(g, y, rho, multiplier), multiplier, curvature, weight)


def rounded(xp: Any, g: Array, y: Array, w: Array, rho: Array, kappa: Array, cap: Array) -> Penalty:
    """The same for an inequality, with its kink rounded so that a step feels the row before crossing it."""
    rho = _own_penalty(xp, rho, cap)
    t = y + rho * g
    # A soft row has a second kink at its cap, which is the mirror image of the first.
    is_mirrored = 2 * t > cap
    t = xp.where(is_mirrored, cap - t, t)
    larger = (xp.abs(t) + xp.sqrt(t * t + 4 * rho * kappa)) / 2
    smaller = rho * kappa / larger  # their difference is |t|, but subtracting would cancel
    inside, gap = xp.minimum(xp.where(t > 0, larger, smaller), cap / 2), xp.where(t > 0, smaller, larger)
    multiplier = xp.where(is_mirrored, cap - inside, inside)
    weight = xp.where(w == 0, multiplier, w)
    room = xp.where(w == 0, inside, xp.where(is_mirrored, cap - w, w))
    term = _term(g, y, rho, multiplier) + kappa * xp.log(inside)
    return Penalty(term, multiplier, rho * room / (room + gap), weight)


def next_dual(xp: Any, w: Array, predicted: Array, floor: Array, cap: Array) -> tuple[Array]:
    """`w` after a step. One step may take it only so near to its limits, as in an interior-point method."""
    lower = xp.where(floor < 0, floor, _LEAST_SHARE * w)
    return (xp.minimum(xp.maximum(predicted, lower), (1 - _LEAST_SHARE) * cap + _LEAST_SHARE * w),)


def _own_penalty(xp: Any, rho: Array, cap: Array) -> Array:
    return xp.where(cap == KEPT, _KEPT_STIFFNESS * rho, rho)


def _term(g: Array, y: Array, rho: Array, multiplier: Array) -> Array:
    change = multiplier - y
    return multiplier * g - change * change * (0.5 / rho)
