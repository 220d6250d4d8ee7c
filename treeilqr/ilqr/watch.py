"""Step the driver from the host, to read the clock and report each iteration."""

import time
from collections.abc import Callable
from typing import NamedTuple

from treeilqr.backend import Backend, Instance
from treeilqr.ilqr.driver import Driver
from treeilqr.ilqr.state import Ending, Start, State
from treeilqr.options import Options

_HEADER = "iter           cost  stationarity     defect  violation   penalty  smoothing   damping      step"
_LINE = "{:4d} {:14.7g} {:13.2e} {:10.2e} {:10.2e} {:9.1e} {:10.1e} {:9.1e} {:9.3g}"


class Iteration(NamedTuple):
    """Where an iteration started, in scaled units, and the step that it took."""

    iteration: int
    cost: float
    """In the user's unit, and without the penalties of soft constraints."""
    stationarity: float
    defect: float
    violation: float
    penalty: float
    smoothing: float
    damping: float
    step: float


class Watch:
    def __init__(self, backend: Backend, driver: Driver, iterate: Callable[..., State], options: Options) -> None:
        """`iterate` is the driver's, as the backend has fused it."""
        self._backend, self._driver, self._options = backend, driver, options
        self._init, self._iterate, self._ending = (
            backend.jit(driver.init),
            backend.jit(iterate),
            backend.jit(driver.ending),
        )
        self._is_compiled = False

    @staticmethod
    def is_needed(options: Options, backend: Backend) -> bool:
        return options.verbose or options.history or (options.max_seconds is not None and backend.clock is None)

    def run(
        self, instance: Instance, start: Start, cost_scale: float, began: float, finish: Callable[[Ending], object]
    ) -> tuple[Ending, list[Iteration]]:
        options, state = self._options, self._init(instance, start)
        if not self._is_compiled:  # a deadline is for solving, not for compiling
            finish(self._ending(instance, self._iterate(instance, start, self._iterate(instance, start, state))))
            self._is_compiled, began = True, time.perf_counter()
        if options.verbose:
            print(_HEADER)
        history: list[Iteration] = []
        while not self._driver.done(state):
            count = state.progress.iterations
            is_late = options.max_seconds is not None and time.perf_counter() - began >= options.max_seconds
            state = self._iterate(instance, start, state._replace(is_late=True) if is_late and count else state)
            if options.verbose or options.history:
                history.append(self._record(instance, cost_scale, int(count), state))
            if options.verbose:
                print(_LINE.format(*history[-1]))
        return self._ending(instance, state), history

    def _record(self, instance: Instance, cost_scale: float, number: int, state: State) -> Iteration:
        report = state.report
        figures = (
            cost_scale * self._backend.xp.sum(instance.weight * report.evaluation.costs),
            report.residuals.stationarity,
            report.residuals.defect,
            report.residuals.violation,
            report.penalty,
            report.smoothing,
            report.damping,
            0.0 if self._driver.done(state) else state.progress.step,
        )
        return Iteration(number, *map(float, figures))
