"""Step the driver from the host, to read the clock and report each iteration."""

import time
from collections.abc import Callable
from typing import NamedTuple

from treeilqr.backend import Backend, Instance
from treeilqr.ilqr.driver import Driver
from treeilqr.ilqr.state import Start, State
from treeilqr.options import Options
from treeilqr.status import Status

_HEADER = "iter           cost  stationarity     defect  violation   penalty  smoothing   damping      step"
_LINE = "{:4d} {:14.7g} {:13.2e} {:10.2e} {:10.2e} {:9.1e} {:10.1e} {:9.1e} {:9.3g}"


class Iteration(NamedTuple):
    """Where an iteration started, in scaled units, and the step that it took."""

    iteration: int
    cost: float
    """Without the penalties of soft constraints."""
    stationarity: float
    defect: float
    violation: float
    penalty: float
    smoothing: float
    damping: float
    step: float


class Watch:
    def __init__(self, backend: Backend, driver: Driver, options: Options) -> None:
        self._backend, self._driver, self._options = backend, driver, options
        self._init, self._step = backend.jit(driver.init), backend.jit(driver.step)
        self._is_compiled = False

    @staticmethod
    def is_needed(options: Options) -> bool:
        return options.verbose or options.history or options.max_seconds is not None

    def run(
        self, instance: Instance, start: Start, began: float, finish: Callable[[Instance, State], object]
    ) -> tuple[State, list[Iteration]]:
        options, driver = self._options, self._driver
        if not self._is_compiled:  # a deadline is for solving, not for compiling
            finish(instance, self._step(instance, start, self._step(instance, start, self._init(instance, start))))
            self._is_compiled, began = True, time.perf_counter()
        if options.verbose:
            print(_HEADER)
        history: list[Iteration] = []
        state = self._init(instance, start)
        while not driver.done(state):
            before = state
            is_late = options.max_seconds is not None and time.perf_counter() - began >= options.max_seconds
            if is_late and state.progress.iterations > 0:
                state = self._step(instance, start, state._replace(limit=state.progress.iterations))
                if state.status == Status.MAX_ITERATIONS and state.progress.iterations < options.max_iterations:
                    state = state._replace(status=state.status + (Status.TIME_LIMIT - Status.MAX_ITERATIONS))
            else:
                state = self._step(instance, start, state)
            if (options.verbose or options.history) and (
                driver.done(state) or state.progress.iterations > before.progress.iterations
            ):
                history.append(self._record(instance, before, state))
                if options.verbose:
                    print(_LINE.format(*history[-1]))
        return state, history

    def _record(self, instance: Instance, before: State, after: State) -> Iteration:
        evaluation, _, residuals, _ = after.report
        figures = (
            self._backend.xp.sum(instance.weight * evaluation.costs),
            residuals.stationarity,
            residuals.defect,
            residuals.violation,
            before.relaxation.penalty,
            before.relaxation.smoothing,
            before.progress.damping,
            0.0 if self._driver.done(after) else after.progress.step,
        )
        return Iteration(int(before.progress.iterations), *map(float, figures))
