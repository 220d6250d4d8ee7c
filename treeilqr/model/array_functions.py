"""Symbolic forms of the NumPy functions that would otherwise ask a symbol for its value."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from treeilqr.model.elementwise import root
from treeilqr.model.symbols import OVERRIDES, Symbol, TraceError, entries, expression, matrix, traced


def _overrides(*functions: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def register(replacement: Callable[..., Any]) -> Callable[..., Any]:
        OVERRIDES.update(dict.fromkeys(functions, replacement))
        return replacement

    return register


def _each(operation: Callable[..., Any], *values: Any) -> Any:
    apply = np.frompyfunc(lambda *a: Symbol(operation(*map(expression, a))), len(values), 1)
    return traced(apply(*map(entries, values)))


def _array(value: Any) -> Any:
    return traced(entries(value))


@_overrides(np.where)
def _where(condition: Any, if_true: Any, if_false: Any) -> Any:
    return _each(ca.if_else, condition, if_true, if_false)


@_overrides(np.select)
def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, choice, default)
    return default


@_overrides(np.clip)
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for operation, limit in ((ca.fmax, a_min), (ca.fmax, min), (ca.fmin, a_max), (ca.fmin, max)):
        a = a if limit is None else _each(operation, a, limit)
    return a


@_overrides(np.zeros_like, np.empty_like)
def _zeros_like(a: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    return _full_like(a, 0.0, shape=shape)


@_overrides(np.ones_like)
def _ones_like(a: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    return _full_like(a, 1.0, shape=shape)


@_overrides(np.full_like)
def _full_like(a: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    return np.broadcast_to(entries(fill_value), a.shape if shape is None else shape).copy()


@_overrides(np.dot)
def _dot(a: Any, b: Any) -> Any:
    return np.dot(entries(a), entries(b))


@_overrides(np.cross, np.linalg.cross)
def _cross(a: Any, b: Any) -> Any:
    a, b = _array(a), _array(b)
    if a.shape[-1] == b.shape[-1] == 2:
        return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    if a.shape[-1] != 3 or b.shape[-1] != 3:
        raise ValueError(f"np.cross needs vectors of 3 entries, got shapes {a.shape} and {b.shape}")
    return a[..., [1, 2, 0]] * b[..., [2, 0, 1]] - a[..., [2, 0, 1]] * b[..., [1, 2, 0]]


@_overrides(np.round, np.around)
def _round(a: Any, decimals: int = 0) -> Any:
    return np.rint(a * 10.0**decimals) / 10.0**decimals


@_overrides(np.sinc)
def _sinc(x: Any) -> Any:
    angle = np.pi * x
    is_small = np.abs(angle) < 1e-3
    safe = _where(is_small, 1.0, angle)
    return _where(is_small, 1 - angle**2 / 6 + angle**4 / 120, np.sin(safe) / safe)


@_overrides(np.polyval)
def _polyval(p: Any, x: Any) -> Any:
    value = 0 * _array(x)
    for coefficient in entries(p):
        value = value * x + coefficient
    return value


@_overrides(np.interp)
def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    knots, values = entries(xp), entries(fp)
    if knots.ndim != 1 or knots.shape != values.shape:
        raise ValueError(f"np.interp needs xp and fp of one length, got {knots.shape} and {values.shape}")
    result = _where(x < knots[0], values[0] if left is None else left, values[0])
    for start, end, first, last in zip(knots, knots[1:], values, values[1:], strict=False):
        result = _where(x >= start, first + (x - start) / (end - start) * (last - first), result)
    return _where(x > knots[-1], values[-1] if right is None else right, result)


@_overrides(np.linalg.norm)
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = _array(x)
    is_of_vectors = isinstance(axis, int) or x.ndim == 1
    if ord in (None, "fro") or (ord == 2 and is_of_vectors):
        return _each(root, np.sum(x * x, axis=axis, keepdims=keepdims))
    if not is_of_vectors or ord <= 0:
        raise TraceError(f"np.linalg.norm has no symbolic form for ord={ord!r} on shape {x.shape}.")
    if ord == np.inf:
        return np.max(np.abs(x), axis=axis, keepdims=keepdims)
    return np.sum(np.abs(x) ** ord, axis=axis, keepdims=keepdims) ** (1 / ord)


@_overrides(np.linalg.vector_norm)
def _vector_norm(x: Any, *, axis: Any = None, keepdims: bool = False, ord: Any = 2) -> Any:
    return _norm(np.ravel(x) if axis is None else x, ord, axis, keepdims)


def _square_matrix(a: Any) -> Any:
    shape = entries(a).shape
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"expected one square matrix, got shape {shape}")
    return ca.sparsify(matrix(a))


@_overrides(np.linalg.solve)
def _solve(a: Any, b: Any) -> Any:
    return entries(ca.solve(_square_matrix(a), matrix(b))).reshape(entries(b).shape)


@_overrides(np.linalg.inv)
def _inv(a: Any) -> Any:
    return _solve(a, np.eye(len(a)))


@_overrides(np.linalg.det)
def _det(a: Any) -> Any:
    return ca.det(_square_matrix(a))
