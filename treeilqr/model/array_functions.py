"""Symbolic forms of the NumPy and SciPy functions that would otherwise ask a symbol for its value."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from treeilqr.model.calls import TRACING, TraceError, behind, product
from treeilqr.model.symbols import Symbol, array, entries, expression, holds_symbols, matrix, overrides, traced
from treeilqr.model.tables import linear_table

_LEAST_PRODUCT, _WIDEST_WRITTEN_OUT = 256, 40
_MOST_HINGES = 64


def _each(operation: Callable[..., Any], *values: Any) -> Any:
    apply = np.frompyfunc(lambda *a: Symbol(operation(*map(expression, a))), len(values), 1)
    return traced(apply(*map(entries, values)))


@overrides(np.array, np.asarray, np.asanyarray, np.ascontiguousarray)
def _array(object: Any, dtype: Any = None, *, copy: Any = None, ndmin: int = 0, device: Any = None) -> Any:
    made = np.array(entries(object), ndmin=ndmin)
    return traced(made) if dtype is None else traced(made).astype(dtype)


@overrides(np.where)
def _where(condition: Any, if_true: Any, if_false: Any) -> Any:
    return _each(ca.if_else, condition, if_true, if_false)


@overrides(np.select)
def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, choice, default)
    return default


@overrides(np.clip)
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for operation, limit in ((np.maximum, a_min), (np.maximum, min), (np.minimum, a_max), (np.minimum, max)):
        a = a if limit is None else operation(array(a), array(limit))
    return a


@overrides(np.zeros_like, np.empty_like)
def _zeros_like(a: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    return _full_like(a, 0.0, shape=shape)


@overrides(np.ones_like)
def _ones_like(a: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    return _full_like(a, 1.0, shape=shape)


@overrides(np.full_like)
def _full_like(a: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    return np.broadcast_to(entries(fill_value), a.shape if shape is None else shape).copy()


@overrides(np.dot)
def _dot(a: Any, b: Any) -> Any:
    a, b = entries(a), entries(b)
    return _matmul(a, b) if {a.ndim, b.ndim} <= {1, 2} else np.dot(a, b)


@overrides(np.matmul)
def _matmul(a: Any, b: Any) -> Any:
    """A layer of a network stays a product. Other products are written out, since their derivatives are constants."""
    a, b = entries(a), entries(b)
    if {a.ndim, b.ndim} <= {1, 2} and a.shape[-1] == b.shape[0] and TRACING.keeps_structure:
        if b.size > a.size:
            return _matmul(b.T, a.T).T
        if a.ndim == 2 and a.size >= _LEAST_PRODUCT and b.size:
            right = matrix(b)
            calls, ends = behind(right)
            if calls or max(a.shape) > _WIDEST_WRITTEN_OUT or (ends.numel() and not ca.is_linear(right, ends)):
                left = matrix(a) if holds_symbols(a) else ca.DM(a.astype(float))
                columns = [product(left, vector, is_large=True) for vector in ca.horzsplit(right)]
                return entries(ca.horzcat(*columns)).reshape(a.shape[:1] + b.shape[1:])
    return np.matmul(a, b)


@overrides(np.cross, np.linalg.cross)
def _cross(a: Any, b: Any) -> Any:
    a, b = array(a), array(b)
    if a.shape[-1] == b.shape[-1] == 2:
        return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    if a.shape[-1] != 3 or b.shape[-1] != 3:
        raise ValueError(f"np.cross needs vectors of 3 entries, got shapes {a.shape} and {b.shape}")
    return a[..., [1, 2, 0]] * b[..., [2, 0, 1]] - a[..., [2, 0, 1]] * b[..., [1, 2, 0]]


@overrides(np.round, np.around)
def _round(a: Any, decimals: int = 0) -> Any:
    return np.rint(a * 10.0**decimals) / 10.0**decimals


@overrides(np.sinc)
def _sinc(x: Any) -> Any:
    angle = np.pi * x
    is_small = np.abs(angle) < 1e-3
    safe = _where(is_small, 1.0, angle)
    return _where(is_small, 1 - angle**2 / 6 + angle**4 / 120, np.sin(safe) / safe)


@overrides(np.polyval)
def _polyval(p: Any, x: Any) -> Any:
    value = 0 * array(x)
    for coefficient in entries(p):
        value = value * x + coefficient
    return value


@overrides(np.interp)
def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    """A sum of hinges, so that each knot is a kink that the solver knows. A long table knows the nearest."""
    x, knots, values = array(x), entries(xp), entries(fp)
    if knots.ndim != 1 or knots.shape != values.shape:
        raise ValueError(f"np.interp needs xp and fp of one length, got {knots.shape} and {values.shape}")
    if period is not None:
        x, period, left, right = array(x % abs(period)), abs(period), None, None
        order = np.argsort(knots % period)
        knots, values = (knots % period)[order], values[order]
        knots, values = np.r_[knots[-1] - period, knots, knots[0] + period], np.r_[values[-1], values, values[0]]
    is_long = len(knots) > _MOST_HINGES and not holds_symbols((knots, values)) and TRACING.keeps_structure
    if is_long and left is None and right is None and (np.diff(knots) > 0).all():
        return linear_table(knots.astype(float), values.astype(float))(x)
    gaps, rises = (np.diff(entries(list(map(Symbol, map(expression, row))))) for row in (knots, values))
    if any(gap.value.is_constant() and gap < 0 for gap in gaps):
        raise TraceError("np.interp needs xp in rising order. Sort the table.")
    slopes = np.where(traced(gaps) > 0, rises, 0) / np.where(traced(gaps) > 0, gaps, 1)
    offsets = x[..., None] - knots
    # max(t, 0) is (t + |t|) / 2, and the halves of t sum to a constant, since the table is flat at both ends.
    jumps = np.where(traced(gaps) > 0, 0, rises)
    result = np.abs(offsets) @ np.diff(slopes, prepend=0, append=0) / 2 + (values[0] + values[-1]) / 2
    result = result + ((offsets[..., 1:] >= 0) - 0.5) @ jumps
    result = result if left is None else _where(x < knots[0], left, result)
    return result if right is None else _where(x > knots[-1], right, result)


@overrides(np.nan_to_num)
def _nan_to_num(x: Any, copy: bool = True, nan: float = 0.0) -> Any:
    return _where(np.isnan(array(x)), nan, x)


@overrides(np.sort)
def _sort(a: Any, axis: int = -1) -> Any:
    rows = np.moveaxis(array(a).copy(), axis, 0)
    for end in range(len(rows) - 1, 0, -1):
        for i in range(end):
            rows[i], rows[i + 1] = np.minimum(rows[i], rows[i + 1]), np.maximum(rows[i], rows[i + 1])
    return np.moveaxis(rows, 0, axis)


@overrides("scipy.logsumexp")
def _log_sum_exp(a: Any, axis: Any = None, *, keepdims: Any = False) -> Any:
    return np.logaddexp.reduce(array(a), axis=axis, keepdims=keepdims)


@overrides("scipy.log_softmax")
def _log_softmax(x: Any, axis: Any = None) -> Any:
    return array(x) - _log_sum_exp(x, axis, keepdims=True)


@overrides("scipy.softmax")
def _softmax(x: Any, axis: Any = None) -> Any:
    return np.exp(_log_softmax(x, axis))


@overrides("scipy.softplus")
def _softplus(x: Any) -> Any:
    return np.logaddexp(array(x), 0)
