"""Turn what people pass into arrays of a known shape, or say what is wrong with it."""

import contextlib
import numbers
import sys
import warnings
from collections.abc import Collection, Mapping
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


def warn(message: str) -> None:
    """Of an argument with two readings. It points at the user's line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "treeilqr":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def real_array(name: str, value: Any) -> np.ndarray:
    """`value` as float64, with NaN where an entry is masked. It may share memory with `value`: never write to it."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    try:
        array = _unwrapped(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from error
    if array.dtype == object and not any(entry is None or isinstance(entry, str | bytes) for entry in array.flat):
        with contextlib.suppress(TypeError, ValueError):  # fractions, decimals and SymPy's numbers
            array = array.astype(np.float64)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, got {value!r:.80}")
    return array.astype(np.float64, copy=False)


def _unwrapped(value: Any) -> np.ndarray:
    if hasattr(value, "mask") and isinstance(value, np.ndarray):
        return np.where(np.ma.getmask(value), np.nan, np.asarray(value))
    if hasattr(value, "isna"):  # pandas, whose missing value is not always a float
        return np.where(value.isna(), np.nan, value.to_numpy())
    if hasattr(value, "toarray"):  # sparse matrices, and CasADi's
        return np.asarray(value.toarray())
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {float, int}:
        return np.array([_unwrapped(entry) for entry in value])
    return np.asarray(value)


def broadcast(name: str, array: Any, shape: Shape, axes: str, xp: Any = np) -> Any:
    """`array` with the given shape, whose axes the error message spells as `axes`."""
    given = tuple(array.shape)
    if given == shape:
        return array
    if len(given) > len(shape) or any(a not in (1, b) for a, b in zip(given[::-1], shape[::-1], strict=False)):
        raise ValueError(f"{name} must broadcast to {axes} = {shape}, got shape {given}")
    return xp.broadcast_to(array, shape)


def per_node(name: str, array: Any, lead: Shape, shape: Shape, axes: str, xp: Any = np) -> Any:
    """`array` with the shape `lead + shape`, where `lead` is the nodes, after the batch if there is one."""
    given, n = tuple(array.shape), lead[-1]
    if given == (*lead, *shape):
        return array
    if given == (n,) and shape == (1,):
        array = array[:, None]
    elif given == (*shape, 1) and len(shape) == 1 and shape[0] > 1:
        if n != shape[0]:
            array = array[:, 0]
        else:
            warn(f"{name} has shape {given}, and is read as a number per node. Pass one vector with shape {shape}.")
    elif given == (n, 1) and not shape and lead[:-1] != (n,):
        array = array[:, 0]
    return broadcast(
        name, array, (*lead, *shape), f"({'batch, ' * (len(lead) - 1)}n_nodes{', ' * bool(axes)}{axes})", xp
    )


def state_vector(name: str, array: Any, size: int, batched: bool = False) -> Any:
    """A vector, or one per batch member, which may have come as a column or a row."""
    given = tuple(array.shape)
    if given[batched:] == (size,):
        return array
    if given[batched:] == (size, 1):
        return array[..., 0]
    if given == (1, size) and not batched:
        return array[0, ...]
    if size == 1 and len(given) == batched:
        return array[..., None]
    expected = f"(batch, {size})" if batched else f"({size},)"
    raise ValueError(f"{name} must have shape {expected}, got {given}")


def named(name: str, value: Any, parts: str) -> Mapping[Any, Any]:
    """A dict, or a table with a column for each name."""
    if isinstance(value, Mapping):
        return value
    if hasattr(value, "isna"):  # pandas
        return dict(value.items())
    if isinstance(value, np.ndarray) and value.dtype.names:
        return {key: value[key] for key in value.dtype.names}
    raise TypeError(f"{name} must be a dict from names to {parts}, got {value!r:.80}")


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
        place = f"entry {index[-1]}" + ("" if (valid == valid[..., :1, :]).all() else f" of node {index[-2]}")
        raise ValueError(
            f"{name} must have lower <= upper, got lower {lower[index]} and upper {upper[index]} at {place}. "
            "Give (lower, upper), with -inf or inf where there is no bound."
        )
