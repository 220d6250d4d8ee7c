"""What a model sees while it is traced: NumPy arrays whose entries are CasADi expressions.

Indexing, broadcasting and reshaping are NumPy's own. CasADi's functions read both types through `__SX__`.
"""

import numbers
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import casadi as ca
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from treeilqr.model.elementwise import ELEMENTWISE


class TraceError(TypeError):
    """A model did something that needs the value of a symbol."""


OVERRIDES: dict[Callable[..., Any], Callable[..., Any]] = {}
"""NumPy functions whose own implementation needs numbers. `array_functions` fills it."""


class _Traced:
    """NumPy's dispatch protocols, for one expression and for an array of them."""

    __array_priority__ = 2000.0  # above CasADi's matrices

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **keywords: Any) -> Any:
        arrays = [entries(value) for value in inputs]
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
        if function in OVERRIDES:
            return traced(OVERRIDES[function](*arguments, **keywords))
        return traced(function._implementation(*_as_arrays(arguments), **keywords))

    def __array_namespace__(self, *, api_version: str | None = None) -> Any:
        return np


_NEEDS_NUMBER = (
    "a symbol was used as a plain number. Write np.sin(x[0]), not math.sin(x[0]) or float(x[0]). "
    "To fill an array, start from np.zeros_like(x), not np.zeros(n), or return np.array([...])."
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
        array = entries(value)
        super().__setitem__(_checked_index(index), array if array.ndim else array.item())

    def __getitem__(self, index: Any) -> Any:
        return super().__getitem__(_checked_index(index))

    def astype(self, *arguments: Any, **keywords: Any) -> "Symbols":
        return self.copy()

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
    if isinstance(value, numbers.Real | np.bool_):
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
    scalar = np.empty((), dtype=object)
    scalar[()] = value
    return scalar


def matrix(value: Any) -> Any:
    """An array of at most two axes as a CasADi matrix. A vector becomes a column."""
    array = entries(value)
    column = ca.vertcat(ca.SX(0, 1), *map(expression, array.flat))
    return ca.reshape(column, array.shape[::-1]).T if array.ndim == 2 else column


def traced(value: Any) -> Any:
    """Give results the types that keep NumPy dispatching to this module."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(Symbols)
    if isinstance(value, ca.SX):
        array = entries(value)
        return traced(array) if array.ndim else array.item()
    return type(value)(map(traced, value)) if type(value) in (list, tuple) else value


def _as_arrays(value: Any) -> Any:
    if isinstance(value, Symbol | ca.SX):
        return entries(value).view(Symbols)
    return type(value)(map(_as_arrays, value)) if type(value) in (list, tuple) else value


def _holds_symbols(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_symbols, value))
    return isinstance(value, _Traced | ca.SX)


TRACING_LOCK = threading.RLock()
"""One trace at a time: it patches NumPy, and CasADi's symbols share state."""


@contextmanager
def dispatching_constructors() -> Iterator[None]:
    """Let `np.array([x[0], 1.0])` give `Symbols`. NumPy has no hook for its constructors.

    The stand-ins pass on every call that holds no symbol, so other threads notice nothing.
    """

    def dispatching(original: Any) -> Any:
        def construct(*arguments: Any, **keywords: Any) -> Any:
            if arguments and threading.get_ident() == tracer and _holds_symbols(arguments[0]):
                return original(entries(arguments[0]), **(keywords | {"dtype": object})).view(Symbols)
            return original(*arguments, **keywords)

        return construct

    tracer = threading.get_ident()
    with TRACING_LOCK:
        originals = {name: getattr(np, name) for name in ("array", "asarray")}
        mode = ca.GlobalOptions.getNumpyMode()
        try:
            for name, original in originals.items():
                setattr(np, name, dispatching(original))
            ca.GlobalOptions.setNumpyMode(mode or -1)  # -1 is the default behaviour, without its notice
            yield
        finally:
            ca.GlobalOptions.setNumpyMode(mode)
            for name, original in originals.items():
                setattr(np, name, original)
