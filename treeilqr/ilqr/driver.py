"""A whole solve, as pure `init`, `step` and `done` functions over an immutable state.

Arrays only pass between kernels here, and decisions go through `backend.cond` and `backend.scalars`. So a
backend can compile the loop whole.
"""

import math
from typing import NamedTuple

import numpy as np

from treeilqr.backend import Backend, Direction, Evaluation, Instance, LQRKernel, NodeKernels, Residuals, Structure
from treeilqr.backend.kernels import Array, Scalar
from treeilqr.ilqr.bcl import OuterLoop
from treeilqr.ilqr.state import RESTARTING, RUNNING, Ending, Policy, Progress, Report, Start, State
from treeilqr.ilqr.stepper import Stepper
from treeilqr.options import Options
from treeilqr.status import Status

_RESTART_PENALTY_FACTOR = 100.0


class Zeros(NamedTuple):
    """The driver makes no array of its own, so it is given these."""

    state: Array
    costates: Array
    duals: Array
    gains: Array

    @classmethod
    def on(cls, backend: Backend, structure: Structure, n_rows: int) -> "Zeros":
        n, nx, nu = structure.n_nodes, structure.nx, structure.nu
        return cls(*(backend.constant(np.zeros(shape)) for shape in ((nx,), (n, nx), (n, n_rows), (n, nu, nx))))


class Driver:
    def __init__(self, backend: Backend, kernels: NodeKernels, lqr: LQRKernel, options: Options, zeros: Zeros) -> None:
        self._backend, self._options, self._zeros = backend, options, zeros
        self._outer = OuterLoop(backend, options)
        self._stepper = Stepper(backend, kernels, lqr, options, zeros.state)

    def run(self, instance: Instance, start: Start) -> Ending:
        last = self._backend.while_loop(
            lambda state: self._backend.scalars.logical_not(self.done(state)),
            lambda state: self.step(instance, start, state),
            self.init(instance, start),
        )
        return self.ending(last)

    def iterate(self, instance: Instance, start: Start, first: State) -> State:
        """Step until an iteration is counted, or the solve is done."""
        return self._backend.while_loop(
            lambda state: (state.status == RUNNING) & (state.progress.iterations == first.progress.iterations),
            lambda state: self.step(instance, start, state),
            first,
        )

    def init(self, instance: Instance, start: Start) -> State:
        options, zeros = self._options, self._zeros
        relaxation, targets = self._outer.start(start)
        point = start.point if options.adaptive else start.point._replace(duals=zeros.duals)
        # These only hold the places of the first step's results.
        policy = Policy(Direction(*point[:3]), zeros.gains)
        evaluation = Evaluation(instance.weight, zeros.duals, zeros.duals, zeros.duals)
        report = Report(evaluation, zeros.costates, Residuals(*[math.inf] * 5), math.inf, 0.0, 0.0, 0.0)
        progress = Progress(failure=int(Status.STALLED))
        return State(
            RUNNING, point, relaxation, targets, progress, policy, report, options.adaptive, options.max_iterations
        )

    def step(self, instance: Instance, start: Start, state: State) -> State:
        state = self._stepper.step(instance, state)
        return self._backend.cond(
            state.status == RESTARTING, lambda: self._restarted(instance, start, state), lambda: state
        )

    def done(self, state: State) -> Scalar:
        return state.status != RUNNING

    def ending(self, state: State) -> Ending:
        s, progress, report = self._backend.scalars, state.progress, state.report
        is_blocked = (state.status == int(Status.NOT_FINITE)) & (progress.blocked > 0) & (progress.idle_steps > 0)
        return Ending(
            status=state.status,
            iterations=progress.iterations,
            point=state.point,
            policy=state.policy,
            evaluation=report.evaluation,
            defects=report.defects,
            kkt_residual=report.kkt_residual,
            penalty=state.targets.penalty,
            smoothing=state.relaxation.smoothing / s.maximum(state.targets.cost_scale, 1.0),
            step_to_nan=s.where(is_blocked, progress.blocked - progress.step, 0.0),
        )

    def _restarted(self, instance: Instance, start: Start, state: State) -> State:
        """A weak penalty can let a plan slip to the wrong side of an obstacle. So before the verdict that
        there is no feasible plan, start once more with a strong one."""
        options = self._options
        cold = start.point._replace(costates=self._zeros.costates, duals=self._zeros.duals)
        penalty = min(_RESTART_PENALTY_FACTOR * options.penalty, options.max_penalty)
        fresh = self.init(instance, start._replace(point=cold, penalty=penalty, smoothing=options.smoothing))
        progress = fresh.progress._replace(iterations=state.progress.iterations)
        return fresh._replace(
            progress=progress, policy=state.policy, report=state.report, may_restart=False, limit=state.limit
        )
