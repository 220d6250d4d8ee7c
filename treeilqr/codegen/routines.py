"""The routines of a tape, each as one function with loops. backend/segments.py defines what they compute."""

from collections.abc import Callable, Iterable

import numpy as np

from treeilqr.backend import Tape
from treeilqr.backend.routines import Lookup, Loop, Product, Routine, Search, Solve, Subroutine, Sweep
from treeilqr.codegen.ir import Code, Module
from treeilqr.codegen.matrices import Stack
from treeilqr.codegen.values import INDEX, Pointer, Value

Lower = Callable[[Code, Tape, Pointer], Iterable[tuple[int, int, Value]]]

_MOST_SUMS = 10


def function_of(module: Module, routine: Routine, lower: Lower) -> str:
    """Its name. It takes the address of the arguments, which it may overwrite, and that of the results."""
    name = f"routine_{routine.digest[:16]}"
    if name not in module.functions:
        vectors = module.machine.vector_type(module.dtype).address
        _Writer(module.function(name, vectors, vectors), lower).write(routine)
    return name


class _Writer:
    def __init__(self, code: Code, lower: Lower) -> None:
        self._code, self._lower, (self._given, self._results) = code, lower, code.arguments

    def write(self, routine: Routine) -> None:
        code, given, results = self._code, self._given, self._results
        match routine:
            case Loop():
                self._loop(routine)
            case Sweep():
                self._sweep(routine)
            case Subroutine(body):
                for _, index, value in self._lower(code, body, given):
                    results[index] = value
            case Product():
                self._product(routine)
            case Solve(size, columns):
                (system := Stack.of(code, given, size, size + columns)).solve(swaps_rows=True)
                Stack.of(code, results, size, columns).assign(system[:, size:])
            case Search(breaks):
                table = code.table(breaks.tolist(), code.real)
                for lane in code.range(0, code.lanes):
                    x, count = given.of(code.real)[lane], code.value(0, INDEX)
                    for bit in reversed(range(len(breaks).bit_length())):
                        further = code.smaller(count + (1 << bit), len(breaks))
                        count = code.select(table[further - 1] <= x, further, count)
                    results.of(code.real)[lane] = count.cast(code.real.element)
            case Lookup(values, offsets):
                table, shifts = code.table(values.tolist(), code.real), code.table(offsets.tolist())
                for lane in code.range(0, code.lanes):
                    row = table + given.of(code.real)[lane].cast("int64")
                    for index in code.range(0, len(offsets)):
                        results.of(code.real)[lane + index * code.lanes] = row[shifts[index]]

    def _run(self, tape: Tape, results: Pointer) -> None:
        self._code.call(function_of(self._code.module, Subroutine(tape), self._lower), self._given, results)

    def _copy(self, source: Pointer, target: Pointer, size: int, where: Value | None = None) -> None:
        for index in self._code.range(0, size):
            target[index] = source[index] if where is None else self._code.select(where, source[index], target[index])

    def _loop(self, loop: Loop) -> None:
        code, given, results, passes = self._code, self._given, self._results, self._code.variable(INDEX)
        with code.repeat() as only_while:
            only_while(passes.value < loop.count)
            if (is_running := given[0].differs(0) if loop.ends_early else None) is not None:
                only_while(is_running.any())
            self._run(loop.body, results)
            self._copy(results, given, loop.n_results, is_running)
            passes.value += 1
        self._copy(given, results, loop.n_results)

    def _sweep(self, sweep: Sweep) -> None:
        code, given, size, count = self._code, self._given, sweep.loop.n_results, sweep.loop.count
        stack = code.array(given.type, count * size)
        self._copy(given, stack, size)
        for step in code.range(1, count):
            self._run(sweep.loop.body, stack + step * size)
            self._copy(stack + step * size, given, size)
        for step in code.range(count - 1, -1, -1):
            self._copy(stack + step * size, given, size)
            self._run(sweep.back, self._results)
            self._copy(self._results, given + sweep.n_forward, sweep.n_results)

    def _product(self, product: Product) -> None:
        """In tiles whose sums stay in registers."""
        code, (n_rows, depth, n_columns), is_given = self._code, product.shape, product.left is None
        left = self._given if product.left is None else code.table(product.left.ravel().tolist(), code.real)
        right, most = self._given + n_rows * depth * is_given, _MOST_SUMS if code.lanes > 1 else 4
        for columns in np.array_split(range(n_columns), -(-n_columns // most)):
            tall = most // len(columns)
            for first, end, height in ((0, n_rows // tall * tall, tall), (n_rows // tall * tall, n_rows, 1)):
                for i in code.range(first, end, height):
                    sums = [{j: code.variable(right.type) for j in columns.tolist()} for _ in range(height)]
                    for k in code.range(0, depth):
                        row, column = right + k * n_columns, left + (i * depth + k)
                        for offset, totals in enumerate(sums):
                            factor = code.value(column[offset * depth], right.type)
                            for j, total in totals.items():
                                total.value += factor * row[j]
                    for offset, totals in enumerate(sums):
                        for j, total in totals.items():
                            (self._results + i * n_columns)[offset * n_columns + j] = total.value
