"""Put off a change to one of do-mpc's objects until something looks at it.

Filling in those objects takes far longer than a small plant's solve, and most loops look at them only at the end.
"""

from collections import deque
from collections.abc import Callable
from typing import Any


class Deferred:
    """While changes wait, the object has a subclass whose only deed is to make them and give the class back."""

    def __init__(self, apply: Callable[[Any, list[Any]], None], keeps_all: bool) -> None:
        """`apply` takes the object and the changes. Unless `keeps_all`, a change replaces those before it."""
        self._apply, self._changes = apply, deque[Any](maxlen=None if keeps_all else 1)
        self._target: Any = None
        self._waiting: Any = None

    def is_waiting(self, target: Any) -> bool:
        return type(target) is self._waiting

    def add(self, target: Any, change: Any) -> None:
        if type(target) is not self._waiting:
            self._catch_up()
            if self._waiting is None or self._waiting.__base__ is not target.__class__:
                self._waiting = self._subclass(target.__class__)
            self._target, target.__class__ = target, self._waiting
        self._changes.append(change)

    def _catch_up(self) -> None:
        if self._changes:
            object.__setattr__(self._target, "__class__", self._waiting.__base__)
            changes = list(self._changes)
            self._changes.clear()
            self._apply(self._target, changes)

    def _subclass(self, kind: type) -> type:
        def after_catching_up(access: Callable[..., Any]) -> Callable[..., Any]:
            def method(*arguments: Any) -> Any:
                self._catch_up()
                return access(*arguments)

            return method

        methods = {"__getattribute__": after_catching_up(getattr), "__setattr__": after_catching_up(setattr)}
        return type(kind.__name__, (kind,), methods)
