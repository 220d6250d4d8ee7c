"""Reach the library functions that do not ask their arguments what to do.

NumPy's dispatch never sees `np.array([x[0], 1.0])` or `np.max([a, b])`, and SciPy's `linalg` has none. While a model
that needs it is traced, its own look-ups of such functions give stand-ins. No library's dictionary changes, and other
threads and Numba, which knows functions by their identity, get the originals.
"""

import functools
import inspect
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import CodeType, FunctionType, ModuleType
from typing import Any

import casadi as ca
import numpy as np

from treeilqr.model import array_functions, casadi_calls, linear_algebra  # noqa: F401  (they register overrides)
from treeilqr.model.symbols import entries, for_casadi, holds_symbols, override_of, traced

_MODULES = ("numpy", "numpy.linalg", "scipy.linalg", "scipy.special", "casadi")
_LIBRARIES = ("numpy", "scipy", "casadi", "numba", "treeilqr.model")
_FILLERS = ("zeros", "ones", "empty", "full", "eye", "identity", "zeros_like", "ones_like", "empty_like")
_MOST_VISITED = 5000


@contextmanager
def quiet_casadi() -> Iterator[None]:
    mode = ca.GlobalOptions.getNumpyMode()
    ca.GlobalOptions.setNumpyMode(mode or -1)  # -1 is the default behaviour, without its notice
    try:
        yield
    finally:
        ca.GlobalOptions.setNumpyMode(mode)


class _StandIn:
    """A library's function, for arguments that hold symbols in lists or in plain arrays."""

    def __init__(self, function: Any, fills_arrays: bool) -> None:
        self._function, self._fills_arrays, self._thread = function, fills_arrays, threading.get_ident()

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._function, name)
        return _StandIn(value, False) if name in ("reduce", "accumulate", "outer") else value

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        function, name = self._function, getattr(self._function, "__name__", "")
        if not holds_symbols((arguments, tuple(keywords.values()))):
            result = function(*arguments, **keywords)
            is_filler = self._fills_arrays and name in _FILLERS and threading.get_ident() == self._thread
            return traced(entries(result)) if is_filler and result.dtype == float else result
        if _home(function) == "casadi":
            return function(*for_casadi(arguments), **keywords)
        if replacement := override_of(function):
            return traced(replacement(*arguments, **keywords))
        is_ufunc = isinstance(getattr(function, "__self__", function), np.ufunc)
        return traced(function(*(_for_numpy(argument, is_ufunc) for argument in arguments), **keywords))


def _for_numpy(value: Any, is_one_array: bool) -> Any:
    """A list of scalars is a vector. A list of arrays may be a sequence of them, as `np.hstack` takes."""
    if not holds_symbols(value):
        return value
    if isinstance(value, list | tuple) and not is_one_array and len({entries(part).shape for part in value}) > 1:
        return type(value)(_for_numpy(part, False) for part in value)
    return traced(entries(value))


def _home(value: Any) -> str:
    """The package that a function or a module comes from."""
    if isinstance(value, np.ufunc):
        return "numpy"
    name = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    return name.partition(".")[0] if isinstance(name, str) else ""


def _is_library_function(value: Any) -> bool:
    is_function = inspect.isroutine(value) or isinstance(value, np.ufunc | type(np.sum))
    return is_function and _home(value) in ("numpy", "scipy", "casadi")


@contextmanager
def intercepting(function: Callable[..., Any], fills_arrays: bool = False) -> Iterator[None]:
    """With `fills_arrays`, `np.zeros` and its like give arrays into which symbols can be assigned."""
    tracer = threading.get_ident()

    class Intercepted(ModuleType):
        def __getattribute__(self, name: str) -> Any:
            value, caller = super().__getattribute__(name), sys._getframe(1)
            if threading.get_ident() != tracer or caller.f_globals.get("__name__", "").startswith(_LIBRARIES):
                return value
            # A module that is being imported would keep the stand-in.
            is_wanted = caller.f_code.co_name != "<module>" and _is_library_function(value)
            return _StandIn(value, fills_arrays) if is_wanted else value

    with ExitStack() as undo:

        def replace(put: Callable[[Any], None], old: Any, new: Any) -> None:
            put(new)
            undo.callback(put, old)

        for value, put in list(_references(function)):
            if put and _is_library_function(value):
                replace(put, value, _StandIn(value, fills_arrays))
        for owner, name, wrap in _methods():
            replace(functools.partial(setattr, owner, name), vars(owner)[name], wrap(vars(owner)[name]))
        for module in (sys.modules[name] for name in _MODULES if name in sys.modules):
            replace(functools.partial(setattr, module, "__class__"), type(module), Intercepted)
        yield


def _methods() -> Iterator[tuple[type, str, Callable[[Any], Any]]]:
    """Those that refuse symbols, each with what mends it."""

    def made_dense(product: Any) -> Any:
        return lambda self, other: (
            self.toarray() @ traced(entries(other)) if holds_symbols(other) else product(self, other)
        )

    yield ca.Function, "call", casadi_calls.with_plain_solves
    if sparse := sys.modules.get("scipy.sparse"):
        for owner, name in ((sparse.csr_array, "__matmul__"), (sparse.csr_matrix, "__mul__")):
            yield next(base for base in owner.__mro__ if name in vars(base)), name, made_dense


def mentions_casadi(function: Callable[..., Any]) -> bool:
    return any("casadi" in (_home(value), _home(type(value))) for value, _ in _references(function))


def _references(root: Any) -> Iterator[tuple[Any, Callable[[Any], None] | None]]:
    """What the user's code refers to, directly or through more of it; and for a variable, how to set it."""
    seen: dict[int, Any] = {}
    waiting = [root]
    while waiting and len(seen) < _MOST_VISITED:
        holder = waiting.pop()
        if id(holder) not in seen:
            seen[id(holder)] = holder
            for value, put in _held_by(holder):
                yield value, put
                waiting.append(value)


def _held_by(holder: Any) -> Iterator[tuple[Any, Callable[[Any], None] | None]]:
    if isinstance(holder, FunctionType):
        # Of a library's functions, only a wrapper's closure can lead back to the user's code.
        is_library = (holder.__module__ or "").startswith(_LIBRARIES)
        for cell in holder.__closure__ or ():
            if cell != type(cell)():
                yield cell.cell_contents, None if is_library else functools.partial(setattr, cell, "cell_contents")
        names = set() if is_library else _names(holder.__code__)
        for name in names & holder.__globals__.keys():
            yield (value := holder.__globals__[name]), functools.partial(holder.__globals__.__setitem__, name)
            if isinstance(value, ModuleType) and not value.__name__.startswith(_LIBRARIES):
                yield from ((vars(value)[attribute], None) for attribute in names & vars(value).keys())
    elif isinstance(holder, functools.partial):
        yield from ((value, None) for value in (holder.func, *holder.args, *holder.keywords.values()))
    elif inspect.ismethod(holder):
        yield from ((holder.__func__, None), (holder.__self__, None))
    elif type(holder) in (list, tuple, dict):
        yield from (
            (value, None) for value in (holder.values() if isinstance(holder, dict) else holder) if callable(value)
        )
    elif not isinstance(holder, ModuleType | type) and _home(type(holder)) not in (*_LIBRARIES, "builtins"):
        for owner in (holder, *type(holder).__mro__[:-1]):
            yield from ((value, None) for value in list(getattr(owner, "__dict__", {}).values()) if callable(value))


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)))
