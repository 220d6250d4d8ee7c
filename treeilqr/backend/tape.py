"""A straight-line program of scalar operations, and its evaluation over arrays of nodes."""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from treeilqr.backend.operations import ARITHMETIC, COMPARISONS, ELEMENTARY

FUNCTIONS = tuple(name for name, function in ELEMENTARY.items() if not function.on_arrays)
"""Operations with the name and meaning of an array API function."""


@dataclass(frozen=True, eq=False)
class Tape:
    """Instruction `i` defines slot `i`. It holds numbers only, never a user's names or text.

    An instruction is `("input", argument, index)`, `("constant", value)` or `(operation, *slots)`. The
    operations are those of operations.py, and `when(c, a)`, which is `a` where `c` is not 0 and else 0. Each output is
    an array of slots. Slot 0 is the constant 0, so an output's nonzero entries are its sparsity pattern.

    For a backend that `runs_routines`, an operation may also be one of routines.py, whose slot holds a list; or an
    integer, which picks from such a list.
    """

    instructions: tuple[tuple[Any, ...], ...]
    outputs: tuple[np.ndarray, ...]

    @cached_property
    def digest(self) -> str:
        """A hash of the content, to key compile caches."""
        content = repr((self.instructions, [slots.tolist() for slots in self.outputs]))
        return hashlib.sha256(content.encode()).hexdigest()

    @cached_property
    def routines(self) -> list[Any]:
        return [name for name, *_ in self.instructions if not isinstance(name, str | int)]

    def replay(self, operations: Mapping[str, Callable[..., Any]]) -> list[Any]:
        """Run the tape on any type of value, and give the slots that the outputs name.

        `operations` also maps `"input"` and `"constant"`, and `"call"` of a routine and its arguments. This is how
        a backend lowers a tape: its values may be arrays, compiler instructions or lines of source.
        """
        slots: list[Any] = []
        for (name, *arguments), expired in zip(self.instructions, self._expiring, strict=True):
            if name != "input" and name != "constant":
                arguments = [slots[slot] for slot in arguments]
            slots.append(operations[name](*arguments) if type(name) is str else apply(operations, name, arguments))
            for slot in expired:
                slots[slot] = None  # a slot may be an array over a million nodes
        return slots

    @cached_property
    def _expiring(self) -> list[list[int]]:
        """For each instruction, the slots that nothing reads after it."""
        needed = {int(slot) for slots in self.outputs for slot in slots.flat}
        expiring = []
        for name, *arguments in reversed(self.instructions):
            last_reads = set() if name in ("input", "constant") else set(arguments) - needed
            needed |= last_reads
            expiring.append(list(last_reads))
        return expiring[::-1]

    @cached_property
    def _columns(self) -> list[tuple[list[int], list[int], np.ndarray]]:
        """For each output: its distinct varying slots, its constant ones, and each entry's place in both."""
        columns = []
        for slots in self.outputs:
            distinct = np.unique(slots).tolist()
            constant = [slot for slot in distinct if self.instructions[slot][0] == "constant"]
            varying = [slot for slot in distinct if self.instructions[slot][0] != "constant"]
            place = {slot: column for column, slot in enumerate(varying + constant)}
            columns.append((varying, constant, np.array([place[slot] for slot in slots.flat], dtype=np.int64)))
        return columns

    def evaluate(self, xp: Any, constant: Callable[[np.ndarray], Any], *inputs: Any) -> Iterator[Any]:
        """Each output at every node, from inputs of shape `(n, size)`. `constant` moves arrays into `xp`."""
        n = inputs[0].shape[0]
        slots = self.replay(array_operations(xp, constant, inputs))
        for output, (varying, fixed, places) in zip(self.outputs, self._columns, strict=True):
            numbers = constant(np.array([self.instructions[slot][1] for slot in fixed], dtype=float))
            table = xp.broadcast_to(numbers, (n, len(fixed)))
            if varying:
                table = xp.concat([xp.stack([slots[slot] for slot in varying], axis=1), table], axis=1)
            yield xp.reshape(xp.take(table, constant(places), axis=1), (n, *output.shape))


def apply(operations: Mapping[str, Callable[..., Any]], name: Any, arguments: Sequence[Any]) -> Any:
    """Any one instruction."""
    if isinstance(name, str):
        return operations[name](*arguments)
    return arguments[0][name] if isinstance(name, int) else operations["call"](name, *arguments)


def array_operations(xp: Any, constant: Callable[[np.ndarray], Any], inputs: Sequence[Any]) -> dict[str, Any]:
    """What `Tape.replay` needs to run on columns of the `(n, size)` inputs."""
    dtype = inputs[0].dtype
    zero = constant(np.array(0.0))

    def as_number(compare: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
        return lambda a, b: xp.astype(compare(a, b), dtype)

    return {
        **ARITHMETIC,
        **{name: partial(f.on_arrays, xp) if f.on_arrays else getattr(xp, name) for name, f in ELEMENTARY.items()},
        **{name: as_number(compare) for name, compare in COMPARISONS.items()},
        "input": lambda argument, index: inputs[argument][:, index],
        "constant": lambda value: constant(np.array(value)),
        "when": lambda condition, value: xp.where(condition != 0, value, zero),
    }
