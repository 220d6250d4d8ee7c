"""Run a long tape as a loop over groups of like operations.

Written out, a tape of some thousand operations is very slow for XLA to compile. As a table that one short
loop reads, it takes the same second whatever its length.
"""

import heapq
from collections import Counter, defaultdict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from treeilqr.backend import Tape, array_operations

_WIDTH = 16
_COMMON = {"add": 1.0, "subtract": -1.0, "multiply": 0.0, "negative": 2.0}
"""These share a group, and are told apart by this code."""


def _operands(instruction: tuple[Any, ...]) -> tuple[int, ...]:
    return () if instruction[0] in ("input", "constant") else instruction[1:]


def _groups(tape: Tape) -> list[tuple[str, list[int]]]:
    """A list schedule: always the kind of the ready instruction with the longest way still to go."""
    instructions = tape.instructions
    readers, height = defaultdict(list), [0] * len(instructions)
    for slot in reversed(range(len(instructions))):
        for operand in set(_operands(instructions[slot])):
            readers[operand].append(slot)
            height[operand] = max(height[operand], height[slot] + 1)
    waiting = [len(set(_operands(instruction))) for instruction in instructions]
    ready: dict[str, list[tuple[int, int]]] = defaultdict(list)
    groups: list[tuple[str, list[int]]] = []
    done = [slot for slot, count in enumerate(waiting) if not count]
    while True:
        for reader in (reader for slot in done for reader in readers[slot]):
            waiting[reader] -= 1
            if not waiting[reader]:
                name = instructions[reader][0]
                heapq.heappush(ready["common" if name in _COMMON else name], (-height[reader], reader))
        if not any(ready.values()):
            return groups
        kind = min((queue[0], kind) for kind, queue in ready.items() if queue)[1]
        done = [heapq.heappop(ready[kind])[1] for _ in range(min(_WIDTH, len(ready[kind])))]
        groups.append((kind, done))


class TapeLoop:
    """Values live in the rows of one table, and a row is used again once its last reader has run."""

    def __init__(self, tape: Tape) -> None:
        instructions, groups = tape.instructions, _groups(tape)
        sources = [slot for slot, instruction in enumerate(instructions) if not _operands(instruction)]
        self._inputs = [instructions[slot][1:] for slot in sources if instructions[slot][0] == "input"]
        self._constants = np.array([instructions[slot][1] for slot in sources if instructions[slot][0] == "constant"])
        sources.sort(key=lambda slot: instructions[slot][0] != "input")
        self._kinds = sorted({kind for kind, _ in groups})
        self._is_binary = {instruction[0]: len(instruction) == 3 for instruction in instructions}

        unread = Counter(operand for instruction in instructions for operand in _operands(instruction))
        unread.update(int(slot) for output in tape.outputs for slot in output.flat)
        row, self._n_rows = {slot: index for index, slot in enumerate(sources)}, len(sources)
        free: list[int] = []
        steps = []
        for _, slots in groups:
            for operand in (operand for slot in slots for operand in _operands(instructions[slot])):
                unread[operand] -= 1
                if not unread[operand]:
                    free.append(row[operand])
            for slot in slots:
                row[slot] = free.pop() if free else self._n_rows
                self._n_rows = max(self._n_rows, row[slot] + 1)
            # A short group repeats its last instruction.
            padded = [(slot, *instructions[slot]) for slot in slots + slots[-1:] * (_WIDTH - len(slots))]
            steps.append([(row[to], row[of[0]], row[of[-1]], _COMMON.get(str(name), 0)) for to, name, *of in padded])
        kinds = [self._kinds.index(kind) for kind, _ in groups]
        self._steps = np.array(kinds, np.int32), *np.array(steps, np.int32).transpose(2, 0, 1)
        self._outputs = [np.vectorize(row.get, otypes=[np.int32])(output) for output in tape.outputs]
        self._run = jax.jit(self._evaluate)

    def __call__(self, *inputs: Any) -> list[Any]:
        return self._run(*inputs)

    def _evaluate(self, *inputs: Any) -> list[Any]:
        n, dtype = inputs[0].shape[0], inputs[0].dtype
        operations = array_operations(jnp, lambda value: jnp.asarray(value, dtype), inputs) | {"erf": jax.lax.erf}

        def branch(kind: str) -> Any:
            if kind == "common":
                return lambda a, b, code: jnp.where(code == 0, a * b, jnp.where(code == 2, -a, a + code * b))
            return lambda a, b, code: operations[kind](*(a, b)[: 1 + self._is_binary[kind]])

        def step(table: Any, group: Any) -> tuple[Any, None]:
            kind, targets, first, second, code = group
            a, b = (table.at[rows].get(mode="promise_in_bounds") for rows in (first, second))
            values = jax.lax.switch(kind, list(map(branch, self._kinds)), a, b, code[:, None].astype(dtype))
            return table.at[targets].set(values, mode="promise_in_bounds"), None

        rest = np.zeros(self._n_rows - len(self._inputs), dtype)
        rest[: len(self._constants)] = self._constants
        offsets = np.cumsum([0] + [array.shape[1] for array in inputs])
        given = jnp.concat(inputs, axis=1)[:, np.array([offsets[argument] + index for argument, index in self._inputs])]
        table = jnp.concat([given.T, jnp.broadcast_to(rest[:, None], (len(rest), n))])
        table, _ = jax.lax.scan(step, table, self._steps)
        return [jnp.moveaxis(table[rows], -1, 0) for rows in self._outputs]
