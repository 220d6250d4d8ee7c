"""A whole solve, as pure `init`, `step` and `done` functions over an immutable state."""

import math

import numpy as np

from treeilqr.backend import Backend, Direction, Evaluation, Instance, LQRKernel, NodeKernels, Residuals, Structure
from treeilqr.backend.kernels import Scalar
from treeilqr.ilqr.bcl import OuterLoop
from treeilqr.ilqr.rows import Rows
from treeilqr.ilqr.state import RESTARTING, RUNNING, Policy, Progress, Report, Start, State
from treeilqr.ilqr.stepper import Stepper
from treeilqr.options import Options
from treeilqr.status import Status

_RESTART_PENALTY_FACTOR = 100.0


class Driver:
    def __init__(
        self, backend: Backend, kernels: NodeKernels, lqr: LQRKernel, options: Options, structure: Structure, rows: Rows
    ) -> None:
        self._backend, self._options = backend, options
        self._outer = OuterLoop(backend, options)
        self._is_inequality = backend.constant(1.0 - rows.is_equality)
        self._no_gains = backend.constant(np.zeros((structure.n_nodes, structure.nu, structure.nx)))
        zero_state = backend.constant(np.zeros(structure.nx))
        self._stepper = Stepper(backend, kernels, lqr, options, zero_state)
        self._loop = backend.fuse_loop(
            lambda on, nodes, tree: Stepper(on, nodes, tree, options, zero_state).loop, kernels, lqr
        )

    def run(self, instance: Instance, start: Start) -> State:
        """The same as calling `step` until `done`, but the backend may compile the steps as one loop."""
        return self._backend.while_loop(
            lambda state: state.status < 0,
            lambda state: self._loop(instance, self._resumed(instance, start, state)),
            self.init(instance, start),
        )

    def init(self, instance: Instance, start: Start) -> State:
        backend, xp, options, point = self._backend, self._backend.xp, self._options, start.point
        inequalities = xp.where(instance.caps > 0, instance.share[:, None] * self._is_inequality, 0.0)
        relaxation, targets = self._outer.start(start, *backend.read(xp.sum(instance.share), xp.sum(inequalities)))
        if not options.adaptive:
            point = point._replace(duals=xp.zeros_like(point.duals))
        # These only hold the places of the first step's results.
        policy = Policy(Direction(*point[:3]), self._no_gains)
        report = Report(Evaluation(instance.weight, *[point.duals] * 3), point.x, Residuals(*[math.inf] * 5), math.inf)
        progress = Progress(failure=int(Status.STALLED))
        return State(
            RUNNING, point, relaxation, targets, progress, policy, report, options.adaptive, options.max_iterations
        )

    def step(self, instance: Instance, start: Start, state: State) -> State:
        return self._stepper.step(instance, self._resumed(instance, start, state))

    def done(self, state: State) -> Scalar:
        return state.status >= 0

    def _resumed(self, instance: Instance, start: Start, state: State) -> State:
        """A weak penalty can let a plan slip to the wrong side of an obstacle. So before the verdict that
        there is no feasible plan, start once more with a strong one."""

        def restarted() -> State:
            options, zeros_like, point = self._options, self._backend.xp.zeros_like, start.point
            cold = point._replace(costates=zeros_like(point.costates), duals=zeros_like(point.duals))
            penalty = min(_RESTART_PENALTY_FACTOR * options.penalty, options.max_penalty)
            fresh = self.init(instance, Start(cold, penalty, options.smoothing))
            progress = fresh.progress._replace(iterations=state.progress.iterations)
            return fresh._replace(progress=progress, policy=state.policy, may_restart=False, limit=state.limit)

        return self._backend.cond(state.status == RESTARTING, restarted, lambda: state)
