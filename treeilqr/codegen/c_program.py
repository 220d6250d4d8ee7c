"""A staged program as one C file, with its kernels and its Riccati pass, for one thread."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from treeilqr.backend import LQRData, LQRResult, Structure, map_nested
from treeilqr.codegen.c import CPrinter
from treeilqr.codegen.ir import Code, Module
from treeilqr.codegen.kernel import Kernel, Links
from treeilqr.codegen.kernels.riccati import MOST_UNROLLED, NOT_FINITE, SOLVED, Riccati, Stretch, lqr_result
from treeilqr.codegen.kernels.riccati_node import scratch_size
from treeilqr.codegen.numbers import Number
from treeilqr.codegen.records import Plan, Records, Rows, leaves
from treeilqr.codegen.staging import Handle, Stage
from treeilqr.codegen.values import DOUBLE, INDEX, Machine, Pointer, Value


class CStage(Stage):
    """It writes `Index run(Index* addresses)`, which takes the address of each buffer and returns 0."""

    def __init__(self, structure: Structure, dtype: np.dtype, code: Code | None = None) -> None:
        super().__init__(code or Module(Machine(), dtype.name).function("run", INDEX.address, is_exported=True), dtype)
        self._functions = cache(lambda kernel: kernel.function(self.code.module))
        self._links = [np.array(table, np.int64) for table in Links.of(structure)]

    def source(self) -> str:
        return CPrinter().module(self.code.module)

    def links(self) -> list[Pointer]:
        return list(map(self.pointer, self._links))

    def _address(self, buffer: int) -> Value:
        return self.code.arguments[0][buffer]

    def _launcher(self, kernel: Kernel, structure: Structure, count: int) -> Callable[..., Sequence[Number]]:
        code = self.code
        scratch = self.zeros((kernel.n_vectors(code.lanes) * code.lanes,))

        def launch(*arguments: Any) -> list[Number]:
            given = [
                self.pointer(part) if isinstance(part, Handle) else self.scalars.double(part) for part in arguments
            ]
            totals = code.array(DOUBLE, kernel.n_totals)
            task = 0, self.count(count), totals, 1, self.pointer(scratch)
            code.call(self._functions(kernel), *task, *self.links(), *given)
            return [self.number(totals[index]) for index in range(kernel.n_totals)]

        return launch


class CRiccati:
    """An `LQRKernel` for the driver on a `CStage`."""

    def __init__(self, stage: CStage, structure: Structure) -> None:
        self._stage, self._n, self._records = stage, structure.n_nodes, Records(structure.nx, structure.nu)
        nx, nu, lanes = structure.nx, structure.nu, stage.code.lanes
        self._scratch = stage.zeros((scratch_size(nx, nu, lanes) * (lanes > 1 and nx + nu > MOST_UNROLLED),))
        self._function, self._P = self._write(stage.code), stage.zeros((self._n, *self._records.plan.P.shape))

    def solve(self, data: LQRData, x0: Any) -> LQRResult:
        stage = self._stage
        plan = Plan._make([*(stage.new((self._n, *field.shape)) for field in self._records.plan[:-1]), self._P])
        arrays = map(stage.pointer, (x0, self._scratch, *data, *plan))
        outcome = stage.code.call(self._function, stage.count(self._n), *stage.links(), *arrays)
        return lqr_result(plan, stage.number(outcome))

    def _write(self, caller: Code) -> Code:
        fields = self._records.lqr, self._records.plan
        arrays = [caller.real.address] * (2 + len(leaves(fields)))
        code = caller.module.function("riccati", INDEX, *[INDEX.address] * len(Links._fields), *arrays)
        n_nodes, parents, starts, children, x0, scratch, *rest = code.arguments
        code.is_compact |= self._scratch.shape != (0,)
        given = iter(rest)
        riccati = Riccati(code, Links(parents, starts, children), *map_nested(lambda f: Rows(next(given), f), fields))
        every_node = Stretch(0, n_nodes, lambda place: place)
        riccati.backward(every_node, scratch=None if self._scratch.shape == (0,) else scratch)
        code.leave(code.select(riccati.forward(every_node, x0), code.value(NOT_FINITE, INDEX), SOLVED))
        return code
