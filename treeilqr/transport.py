"""Send a solver to other threads and processes, so that each process compiles it once."""

import pickle
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

T = TypeVar("T")

_MOST_KEPT = 8
_MOST_TASKS = 64
_arrived: OrderedDict[str, Any] = OrderedDict()
_parcels: WeakKeyDictionary[Any, tuple[str, bytes]] = WeakKeyDictionary()
_lock = threading.Lock()


def parcel(built: Any, build: Callable[..., Any], *arguments: Any) -> tuple[Any, ...]:
    """`__reduce__` for an object that is slow to build and has no state, so that its copies can be one."""
    if built not in _parcels:
        _parcels[built] = uuid.uuid4().hex, pickle.dumps((build, arguments))
    return _unpack, _parcels[built]


def _unpack(label: str, packed: bytes) -> Any:
    with _lock:
        if label not in _arrived:
            build, arguments = pickle.loads(packed)
            _arrived[label] = build(*arguments)
            _parcels[_arrived[label]] = label, packed
            if len(_arrived) > _MOST_KEPT:
                _arrived.popitem(last=False)
        _arrived.move_to_end(label)
        return _arrived[label]


def spread(executor: Any, function: Callable[[Any, Any], T], solver: Any, items: Sequence[Any]) -> Iterator[T]:
    """`function(solver, item)` for each item, in order."""
    if executor is None:
        yield from (function(solver, item) for item in items)
        return
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures executor or a Dask client, got {executor!r:.80}")
    context = getattr(executor, "_mp_context", None)
    if context and context.get_start_method() == "fork" and not solver.backend.survives_fork:
        raise ValueError(
            f"executor forks its workers, and backend {solver.backend.name!r} does not survive a fork. Use "
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")), or threads.'
        )
    size = max(1, -(-len(items) // _MOST_TASKS))
    tasks = [_Task(function, solver, items[first : first + size]) for first in range(0, len(items), size)]
    futures = [executor.submit(_run, task) for task in tasks]
    try:
        for future in futures:
            yield from future.result()
    finally:
        for future in futures:
            future.cancel()


class _Task:
    """One opaque argument. Dask would search plain tuples and lists for tasks of its own."""

    def __init__(self, function: Callable[[Any, Any], Any], solver: Any, items: Sequence[Any]) -> None:
        self.parts = function, solver, items

    def __reduce__(self) -> tuple[Any, ...]:
        """It arrives as bytes. Dask's scheduler unpickles each task too, and must not build the solver."""
        try:
            import cloudpickle as pickler  # the items may hold lambdas, which only it can send
        except ImportError:
            pickler = pickle
        try:
            return bytes, (pickler.dumps(self.parts),)
        except (pickle.PicklingError, AttributeError) as error:
            raise TypeError(f"{error}. To send lambdas to other processes: pip install cloudpickle") from error


def _run(task: _Task | bytes) -> list[Any]:
    function, solver, items = task.parts if isinstance(task, _Task) else pickle.loads(task)
    return [function(solver, item) for item in items]
