"""The exported controller's step: which solves to make, and what to do if they fail. `Controller` is the host's."""

from typing import Any

import numpy as np

from treeilqr.border.records import SMOOTHING_KEPT
from treeilqr.codegen import DOUBLE, Machine, Type
from treeilqr.engine import PRICE_OF_VIOLATION
from treeilqr.exporting.memory import Procedure
from treeilqr.exporting.solving import Solving
from treeilqr.model.calls import TRACING
from treeilqr.model.formulas import FormulaWriter
from treeilqr.mpc.controller import has_failed
from treeilqr.mpc.shifting import Plan, Shifting
from treeilqr.planner import Planner
from treeilqr.status import Status

_CONVERGED, _INFEASIBLE, _NOT_FINITE = int(Status.CONVERGED), int(Status.INFEASIBLE), int(Status.NOT_FINITE)


class Stepping(Solving):
    """It adds `Index control(workspace, x, params, has_params, u, report)`. A workspace of zeros is a fresh controller.

    `report` gets the status, the iterations and whether it fell back.
    """

    def __init__(self, planner: Planner, machine: Machine) -> None:
        super().__init__(planner, machine)
        memory, (n, nx) = self.workspace, self.guess[0].shape
        self._share, self._usual, self._jump = memory.slot(n), memory.slot(1, nx), memory.slot(1, nx)
        self._has_plan, self._age, self._is_sound, self._failures, self._has_jumped = (memory.slot() for _ in range(5))
        self._input = memory.slot(planner.statement.nu, dtype=float)
        self._write_advance(self.procedure("advance"))
        self._write_resume(self.procedure("resume"))
        self._write_decide(self.procedure("decide"))
        real = Type(memory.dtype.name).address
        self._write_control(self.procedure("control", real, real, Type("bool"), real, DOUBLE.address))

    def _write_advance(self, stage: Procedure) -> None:
        """The plan one step on."""
        plan, nx = self.plan, self.guess[0].shape[1]
        shifting = Shifting(stage, self.planner, self.prepared.backend)  # type: ignore[arg-type]
        with TRACING:
            writer = FormulaWriter()
            writer.array()
            gather = writer.formula(writer.array(plan.gains.shape[1:], row=0))
        x_scale = self.workspace.slot(1, nx)
        stage.each(x_scale, lambda scale: scale, plan.scales)
        old = Plan._make(stage[slot] for slot in (*plan[:4], self._share, self._usual))
        shifted = shifting(old, stage[self.x0], stage[x_scale])
        (gains,) = stage.formula_kernel(self.prepared.structure, gather)(shifted.sources, stage[plan.gains])
        slots = *plan[:4], self._share, self._usual, plan.gains, self._jump, self._has_jumped, self._age
        values = *shifted.plan, gains, shifted.jump, shifted.has_jumped, stage[self._age] + 1
        for slot, value in zip(slots, values, strict=True):
            stage[slot] = value

    def _write_resume(self, stage: Procedure) -> None:
        """The guess is the plan, moved along with any jump."""
        plan, (n, nx) = self.plan, self.guess[0].shape
        for target, source in zip((*self.guess[1:], self.scales), (*plan[1:4], plan.scales), strict=True):
            stage[target] = stage[source]
        for node in stage.code.range(0, n):
            for index in stage.code.range(0, nx):
                moved = stage.entry(plan.x, node * nx + index) + stage.entry(self._jump, index)
                stage.set_entry(self.guess[0], node * nx + index, moved)
        stage[self.has_kept_scales], stage[self.is_real_time] = stage[self._is_sound], 0
        self.start_warm(stage, stage[plan.figure("penalty")], SMOOTHING_KEPT * stage[plan.figure("smoothing")])

    def _write_decide(self, stage: Procedure) -> None:
        """As `Controller._solve`."""
        s, options = stage.scalars, self.prepared.options
        with stage.when(stage[self.has_guess]):
            stage[self.has_guess] = 0
            for index in stage.code.range(0, self.planner.statement.nx):
                stage.set_entry(self.guess[0], index, stage.entry(self.x0, index))
            self.roll_out(stage, is_default=False)
            self.start_cold(stage)
            stage.call("solve")
            stage.code.leave()
        is_real_time = stage[self._is_sound] & options.real_time
        is_warm = stage[self._has_plan] & (s.logical_not(stage[self._has_jumped]) | is_real_time)
        with stage.when(is_warm):
            stage.call("resume")
            stage[self.is_real_time] = is_real_time
            stage.call("solve")
            warm = self.best.read(stage)
            is_in_doubt = has_failed(warm, options.tol) & (warm.code != _INFEASIBLE) & self.is_measured(stage)
            stage.leave_if(s.logical_not(is_in_doubt))
        stage.call("cold_guess")
        stage.call("solve")
        with stage.when(stage[self._has_plan] & s.logical_not(is_warm) & (self.best.read(stage).code != _CONVERGED)):
            stage.call("resume")
            stage.call("solve")

    def _write_control(self, stage: Procedure) -> None:
        s, code, tol, best = stage.scalars, stage.code, self.prepared.options.tol, self.best
        (x, params, has_params, u, report), users = stage.arguments, self.planner.statement
        code.is_exported = True
        for index in code.range(0, users.nx):
            stage.set_entry(self.x0, index, stage.number(x[index]))
        self._read_params(stage, params, has_params)
        stage[self._has_plan] &= stage[self._age] + 1 < max(int(users.tree.stage.max()), 2)
        with stage.when(stage[self._has_plan]):
            stage.call("advance")
        stage.call("decide")

        found, is_least = best.read(stage), code.variable(DOUBLE)
        with stage.when(has_failed(found, tol) & (found.code != _NOT_FINITE)):
            is_least.value = s.double(self._violate_least(stage, found))
        found = best.read(stage)
        fell_back = has_failed(found, tol)
        for has_no_plan in stage.either(fell_back & s.logical_not(stage.number(is_least.value))):
            (self._fall_back if has_no_plan else self._remember)(stage, found)
        self._admit(stage, u)
        for index, figure in enumerate((found.code, found.iterations, fell_back)):
            report[index] = s.double(figure)

    def _read_params(self, stage: Procedure, given: Any, has_params: Any) -> None:
        stage[self.params] = self.constant(self.later.plain.params)
        if (sources := self.planner.param_sources()).max(initial=-1) >= 0:
            table, own = stage.code.table(sources.ravel().tolist()), stage.pointer(stage[self.params])
            with stage.code.when(has_params):
                for index in stage.code.range(0, sources.size):
                    with stage.code.when(table[index] >= 0):
                        own[index] = given[table[index]]

    def _violate_least(self, stage: Procedure, failed: Any) -> Any:
        """As `Engine.violating_least`. Gives whether it has replaced `best`."""
        stage.call("cold_guess")
        with stage.when(failed.code == _INFEASIBLE):
            self.keep_finite(stage, self.guess, self.best)
        stage[self.price], stage[self.spent] = PRICE_OF_VIOLATION, 0
        stage.call("find_scales")
        stage.call("attempt")
        least = self.last.read(stage)
        with stage.when(is_found := least.code <= int(Status.TIME_LIMIT)):
            self.best.assign(stage, self.last)
            is_feasible = least.violation <= self.prepared.options.tol
            stage[self.best.figure("code")] = stage.scalars.where(is_feasible, least.code, _INFEASIBLE)
        return is_found

    def _remember(self, stage: Procedure, found: Any) -> None:
        """A plan that is not sound hands on no duals, as in `Answer.warm_start`."""
        plan = self.plan
        plan.assign(stage, self.best)
        stage.each(self._input, lambda entry: entry, plan.u)
        stage[self._share] = self.constant(self.later.plain.share)
        stage[self._has_plan], stage[self._age], stage[self._failures] = 1, 0, 0
        stage[self._is_sound] = found.code <= int(Status.TIME_LIMIT)
        with stage.when(stage.scalars.logical_not(stage[self._is_sound])):
            self.keep_finite(stage, plan[:2], plan)
            stage[plan.costates] = stage[plan.multipliers] = stage[plan.figure("penalty")] = 0

    def _fall_back(self, stage: Procedure, failed: Any) -> None:
        """As `Controller._fallback`."""
        s, code, plan, chosen, nx = stage.scalars, stage.code, self.plan, self._input, self.guess[0].shape[1]

        def use_unless(is_bad: Any, other: Any) -> None:
            is_lost = stage.is_any(chosen.shape[0], lambda index: s.logical_not(s.isfinite(stage.entry(chosen, index))))
            with stage.when(is_bad | is_lost):
                stage.each(chosen, lambda entry: entry, other)

        for has_plan in stage.either(stage[self._has_plan]):
            stage.each(chosen, lambda entry: entry, plan.u if has_plan else self.best.u)
            if not has_plan:
                use_unless(failed.code == _NOT_FINITE, self.u_prev)
                continue
            for row in code.range(0, chosen.shape[0]):
                for index in code.range(0, self.planner.statement.nx):
                    offset = stage.entry(self.x0, index) - stage.entry(plan.x, index)
                    stage.set_entry(
                        chosen, row, stage.entry(chosen, row) + stage.entry(plan.gains, row * nx + index) * offset
                    )
            use_unless(stage[self._failures] == 0, plan.u)
        stage[self._failures] += self.is_measured(stage)

    def _admit(self, stage: Procedure, u: Any) -> None:
        """As `ArgumentReader.admissible`."""
        s, users, limits = stage.scalars, self.planner.statement, self.later.users.limits
        first, later = (self.planner.reader.reach(asked.users) for asked in (self.first, self.later))
        reach = stage.cond(stage[self.has_u_prev], lambda: later, lambda: first)
        bounds = _inwards(np.stack([limits.lower[0, users.nx :], limits.upper[0, users.nx :]]), self.workspace.dtype)
        for index in stage.code.range(0, users.nu):
            value, previous = stage.entry(self._input, index), stage.entry(self.u_prev, index)
            for table, base in ((reach, previous), (bounds, 0)):
                lower, upper = (base + stage.entry(table, place) for place in (index, users.nu + index))
                value = s.minimum(s.maximum(value, lower), upper)
            stage.set_entry(self.u_prev, index, value)
            u[index] = s.double(value).cast(self.workspace.dtype.name)
        stage[self.has_u_prev] = 1


def _inwards(bounds: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """`(lower, upper)` in a lower precision, so that what keeps to those keeps to the user's."""
    rounded = bounds.astype(dtype)
    is_outside = np.stack([rounded[0] < bounds[0], rounded[1] > bounds[1]])
    return np.where(is_outside, np.nextafter(rounded, rounded[::-1]), rounded)
