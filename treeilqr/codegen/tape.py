"""Lower a tape to operations, on scalars or on vectors."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from treeilqr.backend import Tape
from treeilqr.backend.operations import ARITHMETIC, COMPARISONS, ELEMENTARY
from treeilqr.codegen.values import Recorder, Value


def stream(code: Recorder, tape: Tape, *inputs: Any) -> Iterator[tuple[int, int, Value]]:
    """`(output, flat index, value)` of every entry, each as soon as it is known. That frees its register early.

    An input is anything indexable. Scalars and vectors may be mixed, unless the tape calls the C library.
    """
    operations, places = _operations(code, inputs), defaultdict(list)
    for output, table in enumerate(tape.outputs):
        for index, slot in enumerate(table.ravel().tolist()):
            places[slot].append((output, index))
    slots: list[Value] = []
    for name, *operands in tape.instructions:
        value = operations[name](*(operands if name in ("input", "constant") else [slots[slot] for slot in operands]))
        for output, index in places.get(len(slots), ()):
            yield output, index, value
        slots.append(value)


def lower(code: Recorder, tape: Tape, *inputs: Any) -> list[np.ndarray]:
    """Each output as an array of values."""
    outputs = [np.empty(slots.size, dtype=object) for slots in tape.outputs]
    for output, index, value in stream(code, tape, *inputs):
        outputs[output][index] = value
    return [values.reshape(slots.shape) for values, slots in zip(outputs, tape.outputs, strict=True)]


def nonzeros(row: np.ndarray) -> dict[int, Value]:
    """The entries of a lowered vector that can be other than zero, by their places."""
    return {i: value for i, value in enumerate(row) if value.operation != "constant" or value.operands[0] != 0}


def _operations(code: Recorder, inputs: tuple[Any, ...]) -> dict[str, Callable[..., Value]]:
    real, tests = code.real, COMPARISONS | {"equal": Value.equals, "not_equal": Value.differs}
    return {
        **ARITHMETIC,
        **{name: lambda a, b, test=test: test(a, b).cast(real.element) for name, test in tests.items()},
        **{name: partial(code.math, function.c) for name, function in ELEMENTARY.items()},
        "input": lambda argument, index: code.value(inputs[argument][index], real),
        "constant": lambda number: code.value(number, real),
        "when": lambda condition, a: code.select(condition.differs(0), a, 0),
        # What C lacks. As in NumPy, a NaN on either side gives NaN.
        "minimum": lambda a, b: code.select(a.differs(a), a, code.smaller(a, b)),
        "maximum": lambda a, b: code.select(a.differs(a), a, code.larger(a, b)),
        "sign": lambda a: code.select(a > 0, 1, code.select(a < 0, -1, a)),
        "log": lambda a: _vector_log(a) if a.type.lanes > 1 else code.math("log", a),
    }


def _vector_log(x: Value) -> Value:
    """For positive normal numbers. The C library would take the lanes one at a time.

    With `x = 2^e m` and `m` within a factor √2 of 1, `log m = 2 atanh((m - 1) / (m + 1))`.
    """
    real = x.type.element
    integer, fraction_bits, half_root, n_terms = (
        ("int64", 52, 0x3FE6A09E667F3BCD, 10) if real == "float64" else ("int32", 23, 0x3F3504F3, 5)
    )
    bits = x.cast(integer, "reinterpret")
    exponent = (bits - half_root) >> fraction_bits
    mantissa = (bits - (exponent << fraction_bits)).cast(real, "reinterpret")
    ratio = (mantissa - 1) / (mantissa + 1)
    square, series = ratio * ratio, x.code.value(2 / (2 * n_terms - 1), x.type)
    for term in reversed(range(n_terms - 1)):
        series = series * square + 2 / (2 * term + 1)
    return exponent.cast("int32").cast(real) * math.log(2) + ratio * series
