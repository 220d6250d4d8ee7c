"""Keep a function that is applied many times as one routine, where writing it out would make the tape long."""

from collections.abc import Callable
from typing import Any

from treeilqr.backend.routines import Loop, Product, Subroutine
from treeilqr.model.calls import TRACING, behind, call
from treeilqr.model.kinks import Kinked
from treeilqr.model.lowering import lifted
from treeilqr.model.symbols import Symbols, entries, matrix, symbols, traced

_MOST_WRITTEN_OUT = 800
"""Operations, over all passes. Written out they run faster."""
_MOST_KINKED_PASSES = 10
"""Written out, each kink has a dual of its own, which saves iterations."""
_MOST_PASSES = 256
"""Of one loop. The second derivatives keep the state of each on the stack."""

Function = Callable[[Any], Any]


def repeated(step: Function, x: Any, count: int) -> Any:
    """`step(step(... x))`."""
    if count > 2 and isinstance(x, Symbols) and TRACING.keeps_structure:
        if count > _MOST_PASSES:
            x = repeated(lambda at: repeated(step, at, _MOST_PASSES), x, count // _MOST_PASSES)
            return repeated(step, x, count % _MOST_PASSES)
        own, since = symbols(x.size), len(TRACING.calls)
        tape, others = lifted(matrix(step(own.reshape(x.shape).copy()).ravel()), matrix(own), since)
        is_short = count * len(tape.instructions) <= _MOST_WRITTEN_OUT and not tape.routines
        if not (is_short or (count <= _MOST_KINKED_PASSES and not tape.routines and Kinked(tape, range(x.size)).kinks)):
            return _called(Loop(tape, count), x, others)
    for _ in range(count):
        x = step(x)
    return x


def shared(function: Function, x: Any) -> Function:
    """`function`, from and to arrays like `x`. If it holds a network, all its calls share one routine."""
    if not (isinstance(x, Symbols) and TRACING.keeps_structure):
        return function
    own, since = symbols(x.size), len(TRACING.calls)
    values = matrix(function(own.reshape(x.shape).copy()).ravel())
    if not any(isinstance(found.routine, Product) for found in behind(values, lambda c: c.number >= since)[0]):
        return function
    tape, others = lifted(values, matrix(own), since)
    return function if Kinked(tape).kinks else lambda at: _called(Subroutine(tape), at, others)


def _called(routine: Subroutine, x: Any, others: Any) -> Any:
    return traced(entries(call(routine, matrix(x.ravel()), others)).reshape(x.shape))
