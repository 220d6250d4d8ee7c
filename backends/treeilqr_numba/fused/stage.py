"""A stand-in for the backend, whose control flow writes branches and loops."""

from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np

from treeilqr.backend import Formula, Structure, map_nested
from treeilqr_numba.formula import CompiledFormula
from treeilqr_numba.fused.memory import Handle, StagedRuntime
from treeilqr_numba.fused.numbers import Number, scalars, truth
from treeilqr_numba.llvm.code import Code
from treeilqr_numba.llvm.values import ADDRESS, DOUBLE, Pointer, Value

T = TypeVar("T")


def leaves(nest: Any) -> list[Any]:
    return [leaf for part in nest for leaf in leaves(part)] if isinstance(nest, tuple) else [nest]


def wrapped(value: Value) -> Number | Handle:
    return Number(value) if value.type == DOUBLE else Handle(value)


class Stage:
    def __init__(self, code: Code, dtype: np.dtype, runtime: StagedRuntime, n_threads: int) -> None:
        self._code, self.dtype, self.runtime, self._n_threads = code, dtype, runtime, n_threads
        self.scalars = scalars(code)
        self.xp = SimpleNamespace(asarray=lambda array, copy: runtime.copy(array))

    def formula_kernel(self, structure: Structure, formula: Formula) -> CompiledFormula:
        return CompiledFormula(structure, formula, self.runtime, self._n_threads)

    def cond(self, condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
        variables = None
        for holds in self._code.either(truth(self._code, condition)):
            variables = self._store((if_true if holds else if_false)(), variables)
        return self._load(variables)

    def first_true(self, branches: Sequence[tuple[Any, Callable[[], T]]], otherwise: Callable[[], T]) -> T:
        return self.cond(*branches[0], lambda: self.first_true(branches[1:], otherwise)) if branches else otherwise()

    def while_loop(self, keep_going: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
        variables = self._store(state)
        with self._code.repeat() as only_while:
            state = self._load(variables)
            # An inner loop's arrays are replaced whole by each pass, so only the outermost state is protected.
            self.runtime.carried = self.runtime.carried or [leaf for leaf in leaves(state) if isinstance(leaf, Handle)]
            only_while(truth(self._code, keep_going(state)))
            self._store(body(state), variables)
        return self._load(variables)

    def first_accepted(self, attempt: Callable[[Any], tuple[Any, Any]], steps: Sequence[float]) -> tuple[Any, Any]:
        code = self._code
        table, chosen, blocked = code.array(DOUBLE, len(steps) + 1), code.variable(DOUBLE), code.variable(DOUBLE)
        for index, size in enumerate([*steps, 0]):
            table[index] = size
        place = code.variable(ADDRESS, table.address)
        with code.repeat() as only_while:
            row = Pointer(place.value, DOUBLE)
            step = chosen.value = row[0]
            only_while(step > 0)
            accepted, finite = (truth(code, answer) for answer in attempt(Number(step)))
            only_while(~accepted)
            blocked.value, place.value = code.select(finite, blocked.value, step), (row + 1).address
        return Number(chosen.value), Number(blocked.value)

    def _store(self, nest: Any, variables: Any = None) -> Any:
        values = map_nested(self.runtime.value, nest)
        if variables is None:
            return map_nested(lambda value: self._code.variable(value.type, value), values)
        for variable, value in zip(leaves(variables), leaves(values), strict=True):
            variable.value = value
        return variables

    def _load(self, variables: Any) -> Any:
        return map_nested(lambda variable: wrapped(variable.value), variables)
