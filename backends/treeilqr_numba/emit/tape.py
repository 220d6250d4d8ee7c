"""Lower a tape to LLVM instructions, on scalars or on vectors."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from treeilqr.backend import Tape
from treeilqr.backend.tape import ARITHMETIC, FUNCTIONS
from treeilqr_numba.llvm.code import Code
from treeilqr_numba.llvm.values import Value

_INTRINSICS = {"abs": "fabs", "round": "rint"} | {
    name: name for name in ("copysign", "floor", "ceil", "trunc", "sqrt", "pow", "exp", "log", "sin", "cos")
}
_COMPARISONS = {"less": Value.__lt__, "less_equal": Value.__le__, "equal": Value.equals, "not_equal": Value.differs}


def lower(code: Code, tape: Tape, *inputs: Any) -> list[np.ndarray]:
    """Each output as an array of values, with `None` for a structural zero. An input is anything indexable.

    Scalars and vectors may be mixed, unless the tape calls the C library.
    """
    kind = code.real

    def from_library(name: str) -> Any:
        if name in _INTRINSICS:
            return lambda *a: code.intrinsic(_INTRINSICS[name], *a)
        return lambda *a: code.call(kind, name + "f" * (kind.element == "float"), *a, pure=True)

    operations = {
        **ARITHMETIC,
        **{name: from_library(name) for name in (*FUNCTIONS, "erf")},
        **{name: lambda a, b, test=test: test(a, b).cast(kind.element) for name, test in _COMPARISONS.items()},
        "input": lambda argument, index: code.value(inputs[argument][index], kind),
        "constant": lambda number: code.value(number, kind),
        "when": lambda condition, a: code.select(condition.differs(0), a, 0),
        # As in NumPy, a NaN on either side gives NaN.
        "minimum": lambda a, b: code.select(a.differs(a), a, code.smaller(a, b)),
        "maximum": lambda a, b: code.select(a.differs(a), a, code.larger(a, b)),
        "log": lambda a: _vector_log(a) if a.type.lanes else code.intrinsic("log", a),
        "sign": lambda a: code.select(a > 0, 1, code.select(a < 0, -1, a)),
    }
    slots = tape.replay(operations)
    table = np.empty(len(slots), dtype=object)
    for slot, value in enumerate(slots[1:], start=1):
        table[slot] = value
    return [table[output] for output in tape.outputs]


def or_zero(code: Code, values: Sequence[Value | None]) -> list[Value]:
    return [code.value(0, code.real) if value is None else value for value in values]


def _vector_log(x: Value) -> Value:
    """For positive normal numbers. The C library would take the lanes one at a time.

    With `x = 2^e m` and `m` within a factor √2 of 1, `log m = 2 atanh((m - 1) / (m + 1))`.
    """
    real = x.type.element
    integer, fraction_bits, half_root, n_terms = (
        ("i64", 52, 0x3FE6A09E667F3BCD, 10) if real == "double" else ("i32", 23, 0x3F3504F3, 5)
    )
    bits = x.cast(integer, "bitcast")
    exponent = (bits - half_root) >> fraction_bits
    mantissa = (bits - (exponent << fraction_bits)).cast(real, "bitcast")
    ratio = (mantissa - 1) / (mantissa + 1)
    square, series = ratio * ratio, x.code.value(2 / (2 * n_terms - 1), x.type)
    for term in reversed(range(n_terms - 1)):
        series = series * square + 2 / (2 * term + 1)
    return exponent.cast("i32", "trunc").cast(real) * math.log(2) + ratio * series
