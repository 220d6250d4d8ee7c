"""Run a tape that calls routines on any backend: its plain stretches as tapes of their own, the routines on arrays."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from treeilqr.backend.kernels import Array
from treeilqr.backend.routines import Lookup, Loop, Product, Routine, Search, Solve, Subroutine, Sweep
from treeilqr.backend.tape import Tape

Kernel = Callable[..., Sequence[Array]]


def tape_kernel(backend: Any, tape: Tape) -> Kernel:
    """The backend's own, unless the tape is more than that knows."""
    is_known = backend.runs_routines or not tape.routines
    return backend.tape_kernel(tape) if is_known else ArrayRoutines(backend).of_tape(tape)


class ArrayRoutines:
    """The definition of what each routine computes. Its arguments and results are `(n, size)`."""

    def __init__(self, backend: Any) -> None:
        self._backend, self._xp = backend, backend.xp
        self.of_routine = cache(self._of_routine)

    def of_tape(self, tape: Tape) -> Kernel:
        segments: list[Any] = [(self._backend.tape_kernel(plain), *rest) for plain, *rest in _segments(tape)]
        routines = {slot: self.of_routine(tape.instructions[slot][0]) for *_, calls in segments for slot in calls}

        def run(*inputs: Array) -> Sequence[Array]:
            arrays = {("input", index): array for index, array in enumerate(inputs)}
            for level, (kernel, sources, calls) in enumerate(segments):
                arrays["kept", level], *outputs = kernel(*map(arrays.get, sources))
                arrays |= {("call", slot): routines[slot](given) for slot, given in zip(calls, outputs, strict=False)}
            return outputs

        return run

    def _of_routine(self, routine: Routine) -> Callable[[Array], Array]:
        backend, xp = self._backend, self._xp
        match routine:
            case Loop():
                return self._loop(routine)
            case Sweep():
                return self._sweep(routine)
            case Subroutine(body):
                kernel = self.of_tape(body)
                return lambda given: kernel(given)[0]
            case Product((rows, depth, columns), left):
                matrix = None if left is None else backend.constant(left)

                def multiply(given: Array) -> Array:
                    n, right = given.shape[0], given[:, -depth * columns :]
                    a = xp.reshape(given[:, : rows * depth], (n, rows, depth)) if matrix is None else matrix
                    return xp.reshape(a @ xp.reshape(right, (n, depth, columns)), (n, rows * columns))

                return multiply
            case Solve(size, columns):

                def solve(given: Array) -> Array:
                    system = xp.reshape(given, (given.shape[0], size, size + columns))
                    solution = backend.solve(system[..., :size], system[..., size:])
                    return xp.reshape(solution, (given.shape[0], size * columns))

                return solve
            case Search(breaks):
                rising = backend.constant(breaks)
                return lambda given: xp.astype(xp.searchsorted(rising, given, side="right"), given.dtype)
            case Lookup(values, offsets):
                table, shifts = backend.constant(values), backend.constant(offsets)

                def look_up(given: Array) -> Array:
                    places = xp.astype(xp.round(given), shifts.dtype) + shifts
                    return xp.reshape(xp.take(table, xp.reshape(places, (-1,))), places.shape)

                return look_up
        raise NotImplementedError(type(routine).__name__)

    def _repeated(self, count: int, body: Callable[[Any], Any], state: Any, goes_on: Any = lambda state: True) -> Any:
        return self._backend.while_loop(
            lambda now: (now[0] < count) & goes_on(now[1]), lambda now: (now[0] + 1, body(now[1])), (0, state)
        )[1]

    def _pass(self, loop: Loop) -> Callable[[Array], Array]:
        xp, body = self._xp, self.of_routine(Subroutine(loop.body))
        return lambda given: xp.concat([body(given), given[:, loop.n_results :]], axis=1)

    def _loop(self, loop: Loop) -> Callable[[Array], Array]:
        xp, one_pass, size = self._xp, self._pass(loop), loop.n_results
        if not loop.ends_early:
            return lambda given: self._repeated(loop.count, one_pass, given)[:, :size]
        return lambda given: self._repeated(
            loop.count,
            lambda now: xp.where(now[:, :1] != 0, one_pass(now), now),
            given,
            lambda now: self._backend.read(xp.any(now[:, 0] != 0))[0] > 0,
        )[:, :size]

    def _sweep(self, sweep: Sweep) -> Callable[[Array], Array]:
        """The passes wait in a stack of fixed shape, as a compiled loop needs."""
        xp, count, size = self._xp, sweep.loop.count, sweep.n_results
        one_pass, back = self._pass(sweep.loop), self.of_routine(Subroutine(sweep.back))

        def push(stack: Array) -> Array:
            return xp.concat([one_pass(stack[0, ...])[None, ...], stack[:-1, ...]])

        def pop(state: tuple[Array, Array]) -> tuple[Array, Array]:
            return xp.roll(state[0], -1, axis=0), back(xp.concat([state[0][0, ...], state[1]], axis=1))

        def run(given: Array) -> Array:
            stack = self._repeated(count - 1, push, xp.stack([given[:, :-size]] * count))
            return self._repeated(count, pop, (stack, given[:, -size:]))[1]

        return run


def _segments(tape: Tape) -> list[tuple[Tape, list[tuple[str, int]], list[int]]]:
    """For each depth of calls: a plain tape, the arrays that it reads, and the calls that follow it.

    Its outputs are the slots to keep for later, and then the arguments of each call; or in the last, the tape's own.
    """
    instructions, homes = tape.instructions, {}
    levels: list[int] = []
    by_level, calls = defaultdict[int, list[int]](list), defaultdict[int, list[int]](list)
    kept = defaultdict[int, list[int]](lambda: [0])
    for slot, (name, *operands) in enumerate(instructions):
        is_source = name in ("input", "constant")
        levels.append(0 if is_source else max(levels[operand] for operand in operands) + isinstance(name, int))
        if name == "input" or isinstance(name, int):
            homes[slot] = (("input", operands[0]), operands[1]) if is_source else (("call", operands[0]), name)
        elif not is_source:
            (calls if isinstance(name, Routine) else by_level)[levels[-1]].append(slot)

    def home(slot: int) -> tuple[tuple[str, int], int]:
        if slot not in homes:
            homes[slot] = ("kept", levels[slot]), len(kept[levels[slot]])
            kept[levels[slot]].append(slot)
        return homes[slot]

    def segment(level: int, outputs: Sequence[np.ndarray]) -> tuple[Tape, list[tuple[str, int]], list[int]]:
        lines, places, sources = [instructions[0]], {0: 0}, {("input", 0): 0}

        def place(slot: int) -> int:
            if slot not in places:
                places[slot] = len(lines)
                array, column = (None, 0) if instructions[slot][0] == "constant" else home(slot)
                lines.append(
                    ("input", sources.setdefault(array, len(sources)), column) if array else instructions[slot]
                )
            return places[slot]

        for slot in by_level[level]:
            lines.append((instructions[slot][0], *map(place, instructions[slot][1:])))
            places[slot] = len(lines) - 1
        tables = [np.array([*map(place, slots.ravel().tolist())], np.int64).reshape(slots.shape) for slots in outputs]
        return Tape(tuple(lines), tuple(tables)), list(sources), calls[level]

    # From the last to the first, so that each knows what the later ones read.
    last = max(levels) + bool(calls[max(levels)])
    found = [segment(last, [np.zeros(1, np.int64), *tape.outputs])]
    for level in reversed(range(last)):
        found.append(segment(level, [np.array(kept[level]), *(np.array(instructions[s][1:]) for s in calls[level])]))
    return found[::-1]
