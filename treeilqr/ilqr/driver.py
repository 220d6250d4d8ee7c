"""A whole solve, as pure `init`, `step` and `done` functions over an immutable state.

Arrays only pass between kernels here, and decisions go through `backend.cond` and `backend.scalars`. So a
backend can compile the loop whole.
"""

import math
from collections.abc import Sequence

from treeilqr.backend import Backend, Direction, Evaluation, Instance, LQRKernel, NodeKernels, Point, Residuals
from treeilqr.backend.kernels import Array, Scalar
from treeilqr.ilqr.assembly import Kit
from treeilqr.ilqr.state import GUARDING, NUDGING, RESTARTING, RUNNING, Ending, Policy, Progress, Report, Start, State
from treeilqr.ilqr.stepper import Stepper
from treeilqr.options import Options
from treeilqr.status import Status

_RESTART_PENALTY_FACTOR = 100.0
_NUDGE = 0.02
"""In scaled units."""


class Driver:
    def __init__(self, backend: Backend, kernels: NodeKernels, lqr: LQRKernel, options: Options, kit: Kit) -> None:
        self._backend, self._options, self._kit = backend, options, kit
        self.stepper = Stepper(backend, kernels, lqr, options, kit)
        if options.adaptive:
            self._shake = backend.formula_kernel(kit.structure, kit.shaking)

    def run(self, instance: Instance, start: Start, limit: Scalar = None) -> Ending:
        """`limit` replaces `max_iterations`. A backend with a clock keeps to the deadline."""
        backend, s, first = self._backend, self._backend.scalars, self.init(instance, start)
        is_timed = self._options.max_seconds is not None and backend.clock is not None
        deadline = backend.clock() + start.seconds if is_timed else math.inf

        def step(state: State) -> State:
            if not is_timed:
                return self.step(instance, start, state)
            is_late = (backend.clock() >= deadline) & (state.progress.iterations > 0)
            return self.step(instance, start, state._replace(is_late=is_late))

        first = first if limit is None else first._replace(limit=limit)
        return self.ending(instance, backend.while_loop(lambda state: s.logical_not(self.done(state)), step, first))

    def iterate(self, instance: Instance, start: Start, first: State) -> State:
        """Step until an iteration is counted, or the solve is done."""
        return self._backend.while_loop(
            lambda state: (state.status == RUNNING) & (state.progress.iterations == first.progress.iterations),
            lambda state: self.step(instance, start, state),
            first,
        )

    def init(self, instance: Instance, start: Start) -> State:
        options, kit = self._options, self._kit
        relaxation, targets = self.stepper.outer.start(start)
        point = start.point if options.adaptive else start.point._replace(duals=kit.duals)
        # These only hold the places of the first step's results.
        policy = Policy(Direction(*point[:3]), kit.gains)
        evaluation = Evaluation(instance.weight, kit.duals, kit.duals, kit.duals)
        report = Report(evaluation, kit.rest.x, Residuals(*[math.inf] * 5), math.inf, math.inf, 0.0, 0.0, 0.0)
        return State(
            status=RUNNING,
            point=point,
            relaxation=relaxation,
            caps=instance.caps,
            kink_duals=kit.kink_duals,
            targets=targets,
            progress=Progress(iterations=start.spent, failure=int(Status.STALLED)),
            policy=policy,
            report=report,
            limit=float(options.max_iterations),
            may_restart=options.adaptive,
            negligible=start.negligible,
        )

    def step(self, instance: Instance, start: Start, state: State) -> State:
        state = self.stepper.step(instance, state)
        if not self._options.adaptive:
            return state
        branches = [
            (
                (state.status == RESTARTING) | (state.status == GUARDING),
                lambda: self._restarted(instance, start, state),
            ),
            (state.status == NUDGING, lambda: self._nudged(instance, state)),
        ]
        return self._backend.first_true(branches, lambda: state)

    def done(self, state: State) -> Scalar:
        return state.status != RUNNING

    def ending(self, instance: Instance, state: State) -> Ending:
        s, progress, report = self._backend.scalars, state.progress, state.report
        x, costs, rows, defects = self.stepper.rounder.as_written(instance, state.point, *report[:2])
        is_blocked = (state.status == int(Status.NOT_FINITE)) & progress.is_blocked & (progress.idle_steps > 0)
        return Ending(
            status=state.status,
            iterations=progress.iterations,
            point=state.point._replace(x=x),
            policy=state.policy,
            evaluation=report.evaluation._replace(costs=costs, rows=rows),
            defects=defects,
            kkt_residual=report.kkt_residual,
            penalty=state.targets.penalty,
            smoothing=state.relaxation.smoothing,
            width=self.stepper.rounder.width(state),
            step_to_nan=s.where(is_blocked, progress.blocked - progress.step, 0.0),
        )

    def _restarted(self, instance: Instance, start: Start, state: State) -> State:
        """One more try before a verdict of failure, from a guess that has lost any symmetry.

        A weak penalty can let a plan slip to the wrong side of an obstacle, so the new one is strong. A solve that
        failed in another way may have left the model's domain, so the new one keeps the states in their bounds.
        """
        options, kit, s, is_guarded = self._options, self._kit, self._backend.scalars, state.status == GUARDING
        x, u, caps = self._shaken(instance, start.point, kit.duals)
        penalty = s.minimum(_RESTART_PENALTY_FACTOR * start.penalty, options.max_penalty)
        cold = start._replace(point=Point(x, u, kit.rest.x, kit.duals), penalty=penalty, smoothing=options.smoothing)
        fresh = self.init(instance, cold)
        return fresh._replace(
            caps=self._backend.cond(is_guarded, lambda: caps, lambda: instance.caps),
            progress=fresh.progress._replace(iterations=state.progress.iterations),
            policy=state.policy,
            report=state.report,
            limit=state.limit,
            may_restart=False,
            negligible=0.0,
            is_guarded=is_guarded,
        )

    def _nudged(self, instance: Instance, state: State) -> State:
        """The last tree LQR was not convex, so the plan may be a saddle. From a little aside, the steps leave one."""
        x, u, _ = self._shaken(instance, state.point, state.report.evaluation.multipliers)
        progress = state.progress.afresh()
        point = state.point._replace(x=x, u=u)
        return state._replace(status=RUNNING, point=point, progress=progress, nudged_at=state.report.lagrangian)

    def _shaken(self, instance: Instance, point: Point, multipliers: Array) -> Sequence[Array]:
        """`x` and `u` with a little noise, and the caps that would keep `x` within its bounds."""
        return self._shake(point.x, point.u, self._kit.noise, instance.limits, instance.caps, multipliers, _NUDGE)
