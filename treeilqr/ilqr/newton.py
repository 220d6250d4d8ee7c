"""One inner iteration: solve the tree LQR, search along its direction, and adjust the damping."""

from typing import NamedTuple

from treeilqr.backend import (
    Backend,
    Direction,
    Instance,
    Linearisation,
    LQRData,
    LQRKernel,
    LQRResult,
    NodeKernels,
    Point,
)
from treeilqr.backend.kernels import Array, Scalar
from treeilqr.ilqr.line_search import LineSearch
from treeilqr.ilqr.state import Policy, Progress, State
from treeilqr.options import Options
from treeilqr.status import Status

INPUT_DAMPING = 1e-6
"""Inputs come in any units, so they are damped mostly through their effect on the states."""

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-4, 1e-8, 1e18
_REPAIR_GROWTH, _LEAST_REPAIR = 10.0, 1e-3
_TINY_STEP, _GOOD_STEP = 0.01, 0.4
_STALLED, _NOT_FINITE, _NOT_CONVEX = int(Status.STALLED), int(Status.NOT_FINITE), int(Status.NOT_CONVEX)


class _Attempt(NamedTuple):
    lqr: LQRData
    result: LQRResult
    repair: Scalar


class Newton:
    def __init__(
        self, backend: Backend, kernels: NodeKernels, lqr: LQRKernel, options: Options, zero_state: Array
    ) -> None:
        self._backend, self._kernels, self._lqr, self._options = backend, kernels, lqr, options
        self._zero_state = zero_state
        self._line_search = LineSearch(backend, kernels, options)

    def step(
        self, instance: Instance, state: State, model: Linearisation, residual: Scalar
    ) -> tuple[Point, Progress, Policy]:
        backend, s, point, progress = self._backend, self._backend.scalars, state.point, state.progress
        cost_scale = state.targets.cost_scale
        # A full step under repair suggests that the repair held it back, so the next tries with less.
        is_held_back = (progress.step == 1) & (progress.repair > 0) & self._options.adaptive
        first_repair = s.where(
            is_held_back,
            s.maximum(progress.repair / _REPAIR_GROWTH, _LEAST_REPAIR),
            s.where(progress.repair > 0, progress.repair, 1.0),
        )
        floor = self._options.eigenvalue_floor * cost_scale
        _, result, repair = self._solve(instance, model.lqr, state.policy, floor, first_repair)
        direction = Direction(*result[:3])
        search = self._line_search(instance, point, state.relaxation, model, direction, progress.merit_penalty)
        is_solved = (result.nonconvex_node < 0) & result.finite
        step = s.where(is_solved, search.step, 0.0)

        def moved() -> Point:
            new = self._kernels.advance(instance, point, model.evaluation, direction, step)
            return new if self._options.adaptive else new._replace(duals=point.duals)

        raised = s.minimum(s.maximum(100 * progress.damping, _FIRST_DAMPING * cost_scale), _MOST_DAMPING)
        damping = s.where(
            step < _TINY_STEP, raised, s.where(step > _GOOD_STEP, progress.damping / 10, progress.damping)
        )
        is_idle = (residual > 0.9 * progress.best_residual) & s.logical_not(search.measurable)
        progress = Progress(
            iterations=progress.iterations + 1,
            step=step,
            decrease=s.where(is_solved, search.decrease, 0.0),
            gain=s.where(is_solved, progress.gain + step * search.decrease, progress.gain),
            repair=repair,
            blocked=s.where(is_solved, search.blocked, 0.0),
            merit_penalty=s.where(is_solved, search.merit_penalty, progress.merit_penalty),
            damping=s.where(damping < _LEAST_DAMPING, 0.0, damping),
            best_residual=s.minimum(residual, progress.best_residual),
            idle_steps=s.where(is_idle, progress.idle_steps + 1, 0),
            failure=s.where(is_solved, s.where(search.blocked > 0, _NOT_FINITE, _STALLED), _NOT_CONVEX),
        )
        policy = backend.cond(is_solved, lambda: Policy(direction, result.gains), lambda: state.policy)
        return backend.cond(step > 0, moved, lambda: point), progress, policy

    def _solve(self, instance: Instance, lqr: LQRData, last: Policy, floor: Scalar, first_repair: Scalar) -> _Attempt:
        """Repair only if the tree LQR is not convex without, and then no more than it needs."""
        backend, s = self._backend, self._backend.scalars

        def is_unsolved(attempt: _Attempt) -> Scalar:
            return ((attempt.result.nonconvex_node >= 0) | s.logical_not(attempt.result.finite)) & (attempt.repair < 1)

        def try_again(attempt: _Attempt) -> _Attempt:
            done = attempt.repair
            wanted = s.where(done < 0, 0.0, s.minimum(s.maximum(_REPAIR_GROWTH * done, first_repair), 1.0))
            data = backend.cond(
                done < 0,
                lambda: attempt.lqr,
                lambda: self._kernels.repair(instance, attempt.lqr, floor, (wanted - done) / (1 - done)),
            )
            return _Attempt(data, self._lqr.solve(data, self._zero_state), wanted)

        # The unrepaired attempt is the loop's first pass, so that a compiler sees the tree LQR only once.
        untried = LQRResult._make([*last.direction, last.gains, -1.0, False])
        return backend.while_loop(is_unsolved, try_again, _Attempt(lqr, untried, -1.0))
