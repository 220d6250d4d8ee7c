"""The tree scan as an `LQRKernel` on a stage with vectors: a call for each half round of the contraction."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from treeilqr.backend import LQRData, LQRResult, Structure
from treeilqr.backend.contraction import MOST_PASSES, TOLERANCE_EXPONENT, Removal, removals
from treeilqr.codegen.kernel import Kernel, NodeLoop
from treeilqr.codegen.kernels import scan
from treeilqr.codegen.kernels.riccati import Riccati, Stretch
from treeilqr.codegen.records import NUMBER, Field, Plan, Records, Rows
from treeilqr.codegen.staging import Stage


class StagedScan:
    def __init__(self, stage: Stage, structure: Structure) -> None:
        n, nx, nz = structure.n_nodes, structure.nx, structure.nx + structure.nu
        self._stage, self._n, self._records = stage, n, Records(nx, structure.nu)
        lqr, plan, fields = self._records.lqr, self._records.plan, scan.Work.fields(n, nx, structure.nu)
        self._work, self._P = [stage.zeros((n, *field.shape)) for field in fields], stage.zeros((n, nx, nx))

        def bind(body: Callable[..., None], count: int, *signature: Any, **rest: Any) -> Callable[..., Any]:
            sizes: dict[str, Any] = {"operations": nz**3, "scratch": 40 * (nz + 1) ** 2}
            return stage.bind(Kernel(body.__name__, body, signature, **sizes | rest), structure, count)

        self._pack, self._settle = bind(scan.pack, n, lqr, fields, sums=["size"]), bind(scan.settle, n, fields, NUMBER)
        self._verify = bind(scan.verify, n, fields, plan, NUMBER, maxima=["error", "after_nonconvex"])
        # A processor has too few cores to gain from composing the maps, so the states follow node by node.
        self._forward = bind(_forward, n, lqr, plan, Field((), nx), maxima=["has_overflowed"], operations=0, scratch=0)

        table, half_rounds = removals(structure.parents)
        self._down: list[Any] = []
        self._up: list[Any] = []
        for items, is_splice in half_rounds:
            signature, rows = (fields, Field((len(Removal._fields),))), table[items].astype(stage.dtype)
            remove = bind(scan.splice if is_splice else scan.rake, len(items), *signature, NUMBER)
            self._down.append((remove, rows, bool(self._up)))
            if is_splice:
                self._up.insert(0, (bind(scan.unwind, len(items), *signature), rows))

    def solve(self, data: LQRData, x0: Any) -> LQRResult:
        stage, work, precision = self._stage, self._work, np.finfo(self._stage.dtype)
        plan = Plan._make([*(stage.new((self._n, *field.shape)) for field in self._records.plan[:-1]), self._P])

        def refine(state: tuple[Any, ...]) -> tuple[Any, ...]:
            for kernel, *arguments in (*self._down, *self._up):
                kernel(*work, *arguments)
            self._settle(*work, 0.0)
            return state[0] + 1, *self._verify(*work, *plan, float(precision.tiny))

        typical = self._pack(*data, *work)[0] / self._n
        self._settle(*work, stage.scalars.where(typical > 0, typical, 1))
        tolerance = float(precision.eps) ** TOLERANCE_EXPONENT
        *_, after_nonconvex = stage.while_loop(
            lambda state: (state[1] > tolerance) & (state[0] < MOST_PASSES), refine, (0, math.inf, 0)
        )
        (has_overflowed,) = self._forward(*data, *plan, x0)
        return LQRResult(plan.x, plan.u, plan.costates, plan.K, after_nonconvex - 1, has_overflowed == 0)


def _forward(loop: NodeLoop, lqr: LQRData, plan: Plan, x0: Rows) -> None:
    code, every_node = loop.code, Stretch(loop.task.first, loop.task.end, lambda place: place)
    has_overflowed = Riccati(code, loop.links, lqr, plan).forward(every_node, x0[0])
    loop.gather(None, has_overflowed=has_overflowed.cast(code.real.element))
