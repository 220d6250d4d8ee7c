"""Turn what people pass into arrays of a known shape, or say what is wrong with it."""

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

Shape = tuple[int, ...]


def count(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value.lower() not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}")
    return value.lower()


def real_array(name: str, value: Any) -> np.ndarray:
    """`value` as float64. It may share memory with `value`, so never write to it."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from error
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, got {value!r:.80}")
    return array.astype(np.float64, copy=False)


def broadcast(name: str, array: Any, shape: Shape, axes: str, xp: Any = np) -> Any:
    """`array` with the given shape, whose axes the error message spells as `axes`."""
    given = tuple(array.shape)
    if given == shape:
        return array
    if len(given) > len(shape) or any(a not in (1, b) for a, b in zip(given[::-1], shape[::-1], strict=False)):
        raise ValueError(f"{name} must broadcast to {axes} = {shape}, got shape {given}")
    return xp.broadcast_to(array, shape)


def state_vector(name: str, array: Any, size: int, batched: bool = False) -> Any:
    """A vector, or one per batch member, which may have come as a column."""
    given = tuple(array.shape)
    if given[batched:] == (size,):
        return array
    if given[batched:] == (size, 1):
        return array[..., 0]
    if size == 1 and len(given) == batched:
        return array[..., None]
    expected = f"(batch, {size})" if batched else f"({size},)"
    raise ValueError(f"{name} must have shape {expected}, got {given}")


def pair(name: str, value: Any, parts: str) -> tuple[Any, Any]:
    try:
        first, second = value
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a pair {parts}, got {value!r:.80}") from None
    return first, second


def ordered_bounds(name: str, lower: np.ndarray, upper: np.ndarray) -> None:
    """Refuse bounds of equal shape that no number can meet."""
    valid = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    if not valid.all():
        index = tuple(int(i) for i in np.argwhere(~valid)[0])
        place = f"entry {index[-1]}" + (f" of node {index[-2]}" if len(index) > 1 else "")
        raise ValueError(
            f"{name} must have lower <= upper, got lower {lower[index]} and upper {upper[index]} at {place}. "
            "Give (lower, upper), with -inf or inf where there is no bound."
        )
