"""What a model sees while it is traced: NumPy arrays whose entries are CasADi expressions.

Indexing, broadcasting and reshaping are NumPy's own. CasADi's functions read both types through `__SX__`.
"""

import numbers
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from treeilqr.model.calls import TRACING, TraceError, hashes
from treeilqr.model.elementwise import ELEMENTWISE

_OVERRIDES: dict[Any, Callable[..., Any]] = {}


def overrides(*functions: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Register the symbolic form of functions that need numbers. SciPy's, which may be absent, go by name."""

    def register(replacement: Callable[..., Any]) -> Callable[..., Any]:
        _OVERRIDES.update(dict.fromkeys(functions, replacement))
        return replacement

    return register


def override_of(function: Any) -> Callable[..., Any] | None:
    is_scipys = (getattr(function, "__module__", None) or "").startswith(("scipy.linalg", "scipy.special"))
    return _OVERRIDES.get(f"scipy.{function.__name__}" if is_scipys else function)


class _Traced:
    """NumPy's dispatch protocols, for one expression and for an array of them."""

    __array_priority__ = 2000.0  # above CasADi's matrices
    __pandas_priority__ = 5000  # and above a DataFrame

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **keywords: Any) -> Any:
        arrays = [entries(value) for value in inputs]
        if keywords.pop("where", True) is not True:
            raise TraceError(f"np.{ufunc.__name__} cannot take the keyword where. Write np.where(condition, a, b).")
        if ufunc.__name__ in ELEMENTWISE:
            operation = ELEMENTWISE[ufunc.__name__]
            apply = np.frompyfunc(lambda *a: Symbol(operation(*map(expression, a))), ufunc.nin, 1)
            keywords.pop("dtype", None)
            if method == "reduce" and ufunc.identity is not None and arrays[0].size == 0:
                keywords["initial"] = ufunc.identity
            if method == "reduce" and keywords.get("axis", 0) is None:
                arrays, keywords["axis"] = [arrays[0].reshape(-1, *[1] * (arrays[0].ndim - 1))], 0
                result = apply.reduce(*arrays, **keywords)
                return traced(result if keywords.get("keepdims") else np.ravel(result)[0])
            result = getattr(apply, method)(*arrays, **keywords)
        elif ufunc in _OVERRIDES and method == "__call__" and not keywords:
            result = _OVERRIDES[ufunc](*arrays)
        elif ufunc.signature:
            result = getattr(ufunc, method)(*arrays, **keywords)
        else:
            raise TraceError(f"np.{ufunc.__name__} has no symbolic form. Write it with other functions.")
        if out is None:
            return traced(result)
        if out[0].dtype != object:
            raise TraceError(_NEEDS_NUMBER)
        out[0][...] = result
        return out[0]

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        if replacement := override_of(function):
            return traced(replacement(*arguments, **keywords))
        return traced(function._implementation(*_as_arrays(arguments), **keywords))

    def __array_namespace__(self, *, api_version: str | None = None) -> Any:
        return np


_NEEDS_NUMBER = (
    "a symbol was used as a plain number. Write np.sin(x[0]), not math.sin(x[0]) or float(x[0]). "
    "To fill an array, make it inside the function, as in np.zeros_like(x), or return np.array([...])."
)


class Symbol(_Traced, NDArrayOperatorsMixin):
    """One scalar expression."""

    shape, ndim, size, dtype, device = (), 0, 1, np.dtype(object), "cpu"

    def __init__(self, value: Any) -> None:
        self.value = ca.SX(value)

    def __SX__(self) -> Any:
        return self.value

    def __bool__(self) -> bool:
        if self.value.is_constant():
            return bool(float(self.value))
        raise TraceError(
            "a branch depends on the value of a symbol. Write np.where(x[0] > 0, a, b), np.maximum or "
            "np.clip, not `if`, `and`, `or`, max() or min()."
        )

    def __float__(self) -> float:
        if self.value.is_constant():
            return float(self.value)
        raise TraceError(_NEEDS_NUMBER)

    def __index__(self) -> int:
        raise TraceError("a symbol was used as an integer. Select with np.where, or pass the value as a parameter.")

    def __getattr__(self, name: str) -> Any:
        if name in ELEMENTWISE:  # how NumPy applies a function to a plain array of objects
            return lambda *others: getattr(np, name)(self, *others)
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"a scalar has no attribute {name!r}")
        return getattr(entries(self).view(Symbols), name)

    def __repr__(self) -> str:
        return f"Symbol({self.value})"


# Like a float, a symbol never changes in place: `a += b` falls back on `a + b`.
for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor"):
    setattr(Symbol, f"__i{_name}__", lambda self, other: NotImplemented)


class Symbols(_Traced, np.ndarray):
    """An array of `Symbol`s and numbers."""

    _is_row = False

    @property
    def T(self) -> "Symbols":
        """CasADi reads a vector as a column, and its transpose as a row."""
        transposed = self.transpose()
        transposed._is_row = self.ndim == 1 and not self._is_row
        return transposed

    def __SX__(self) -> Any:
        return matrix(self).T if self._is_row else matrix(self)

    def __setitem__(self, index: Any, value: Any) -> None:
        given = entries(value)
        super().__setitem__(_checked_index(index), given if given.ndim else given.item())

    def __getitem__(self, index: Any) -> Any:
        return super().__getitem__(_checked_index(index))

    def astype(self, dtype: Any, *arguments: Any, **keywords: Any) -> Any:
        kind = np.dtype(dtype).kind
        return np.trunc(self) if kind in "iu" else self != 0 if kind == "b" else self.copy()

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return np.dot(self, other)


def _checked_index(index: Any) -> Any:
    if isinstance(index, _Traced):
        raise TraceError("an index depends on the value of a symbol. Select with np.where(condition, a, b).")
    return index


def expression(value: Any) -> Any:
    """One entry as a CasADi scalar."""
    if isinstance(value, Symbol):
        return value.value
    if isinstance(value, numbers.Real | np.bool_) or getattr(value, "is_number", False) is True:  # SymPy's
        return ca.SX(float(value))
    if isinstance(value, ca.SX | ca.DM | np.ndarray) and entries(value).size == 1:
        return expression(entries(value).item())
    raise TypeError(f"expected a real number, got {value!r:.80}")


def entries(value: Any) -> np.ndarray:
    """Anything array-like as a plain array of objects. CasADi's vectors lose their second axis."""
    if isinstance(value, np.ndarray):
        return value.view(np.ndarray).astype(object, copy=False)
    if isinstance(value, ca.MX):
        raise TraceError("an MX expression cannot be mixed in. Wrap it in a casadi.Function and call that.")
    if isinstance(value, ca.SX | ca.DM):
        flat = np.empty(value.numel(), dtype=object)
        flat[:] = [Symbol(entry) for entry in ca.densify(ca.SX(value).T).elements()]
        return flat.reshape([size for size in value.shape if size != 1])
    if isinstance(value, list | tuple):
        parts = [entries(part) for part in value]
        return np.stack(parts) if parts else np.empty(0, dtype=object)
    if hasattr(value, "toarray"):  # a SciPy sparse matrix
        return entries(value.toarray())
    if hasattr(value, "to_casadi"):  # CasADi's own array type
        return entries(value.to_casadi()).reshape(value.shape)
    if hasattr(value, "to_numpy"):  # pandas
        return entries(value.to_numpy())
    if getattr(value, "is_Matrix", False):  # SymPy
        return entries(value.tolist())
    if isinstance(value, range):
        return entries(list(value))
    scalar = np.empty((), dtype=object)
    scalar[()] = value
    return scalar


def matrix(value: Any) -> Any:
    """An array of at most two axes as a CasADi matrix. A vector becomes a column."""
    given = entries(value)
    column = ca.vertcat(ca.SX(0, 1), *map(expression, given.flat))
    return ca.reshape(column, given.shape[::-1]).T if given.ndim == 2 else column


def symbols(size: int) -> Any:
    """A vector of new symbols, for a user's function."""
    made = ca.SX.sym("s", size)
    TRACING.arguments |= dict.fromkeys(hashes(made), made)
    return traced(entries(made).reshape(size))


def flattened(result: Any) -> np.ndarray:
    """What a user's function has returned."""
    if result is None:
        raise TraceError("it returned None. Add a return statement.")
    if isinstance(result, list | tuple):
        return np.concatenate([np.empty(0, dtype=object), *map(flattened, result)])
    return entries(result).ravel()


def array(value: Any) -> Any:
    """Anything array-like as `Symbols`."""
    return entries(value).view(Symbols)


def traced(value: Any) -> Any:
    """Give results the types that keep NumPy dispatching to this module."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(Symbols)
    if isinstance(value, ca.SX):
        given = entries(value)
        return traced(given) if given.ndim else given.item()
    return type(value)(map(traced, value)) if type(value) in (list, tuple) else value


def _as_arrays(value: Any) -> Any:
    if isinstance(value, Symbol | ca.SX):
        return array(value)
    return type(value)(map(_as_arrays, value)) if type(value) in (list, tuple) else value


def holds_symbols(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(holds_symbols, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return isinstance(value, Symbols) or any(map(holds_symbols, value.flat))
    return isinstance(value, _Traced | ca.SX)


def for_casadi(value: Any) -> Any:
    """An argument of one of CasADi's functions, with matrices in place of our arrays."""
    if isinstance(value, list | tuple):
        return type(value)(map(for_casadi, value))
    if isinstance(value, ca.SX) or not holds_symbols(value):
        return value
    return value.__SX__() if isinstance(value, Symbols) else matrix(value)
