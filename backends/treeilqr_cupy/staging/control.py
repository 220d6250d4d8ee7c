"""A stand-in for the backend's control flow, which writes branches and loops."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from treeilqr.backend import map_nested
from treeilqr_cupy.staging.code import Code, Handle
from treeilqr_cupy.staging.numbers import Candidate, Number, Row, scalars, spelled

T = TypeVar("T")


def leaves(nest: Any) -> list[Any]:
    found: list[Any] = []
    map_nested(found.append, nest)
    return found


class Control:
    def __init__(self, backend: Any) -> None:
        self._backend, self.dtype = backend, backend.dtype
        self.code = Code()
        self.scalars = scalars(self.code)
        self._carried: list[Handle] = []
        """The arrays of the outermost loop's state, which a new array must not overwrite."""

    def staged(self, leaf: Any) -> Number | Handle:
        """A Python number becomes a constant, and a device array a buffer that all members share."""
        if isinstance(leaf, Number | Handle):
            return leaf
        if not self._backend.owns(leaf):
            return Number(self.code, spelled(self.code, leaf))
        kind = "Index" if leaf.dtype == self._backend.xp.int64 else "real"
        return Handle(str(self.code.buffer(leaf)), tuple(leaf.shape), kind)

    def cond(self, condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
        with self.code.block(f"if ({self.staged(condition)})"):
            variables = self._copied(if_true())
        with self.code.block("else"):
            map_nested(self._assigned, if_false(), variables)
        return variables

    def first_true(self, branches: Sequence[tuple[Any, Callable[[], T]]], otherwise: Callable[[], T]) -> T:
        if not branches:
            return otherwise()
        (condition, branch), *rest = branches
        return self.cond(condition, branch, lambda: self.first_true(rest, otherwise))

    def while_loop(self, keep_going: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
        variables = self._copied(state)
        with self.code.block("while (true)"):
            state = self._copied(variables)  # or one variable's new value could spoil the next one's
            self._carried = self._carried or [leaf for leaf in leaves(state) if isinstance(leaf, Handle)]
            self.code.line(f"if (!{self.staged(keep_going(state))}) break;")
            map_nested(self._assigned, body(state), variables)
        return variables

    def first_accepted(self, attempt: Callable[[Any], tuple[Any, Any]], steps: Sequence[float]) -> tuple[Any, Any]:
        row, where = Row(self.code, self.code.table(steps), len(steps)), self.scalars.where

        def try_next(search: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
            index, _, blocked = search
            accepted, finite = attempt(step := Candidate(row, index))
            return index + 1, where(accepted, step, 0), where(accepted | finite, blocked, step)

        return self.while_loop(lambda search: (search[0] < row.size) & (search[1] == 0), try_next, (0, 0, 0))[1:]

    def _copied(self, nest: T) -> T:
        return map_nested(self._assigned, nest)

    def _assigned(self, leaf: Any, variable: Any = "") -> Number | Handle:
        """To `variable`, or else to a new one. An array is assigned by its buffer's number, and is not copied."""
        value = self.staged(leaf)
        if isinstance(value, Handle):
            return dataclasses.replace(value, buffer=self.code.assign(value.buffer, variable and variable.buffer))
        return Number(self.code, self.code.assign(str(value), str(variable)))
