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
    Slopes,
)
from treeilqr.backend.kernels import Array, Scalar
from treeilqr.ilqr.keeping import Keeper
from treeilqr.ilqr.line_search import LineSearch
from treeilqr.ilqr.state import Policy, Progress, State
from treeilqr.options import Options
from treeilqr.status import Status


class _Damping(NamedTuple):
    """The rule of Levenberg and Marquardt."""

    tiny_step: float
    """Below this, the damping grows."""
    first: float
    growth: float
    of_inputs: float
    """Relative to that of the states."""
    standing: float


# The standing damping makes a flat direction convex, so that a need for repair is a sign of a saddle.
_SCALED = _Damping(tiny_step=0.1, first=1e-3, growth=10, of_inputs=1, standing=1e-10)
# Without scales, inputs come in any units, so they are damped mostly through their effect on the states.
_UNSCALED = _Damping(tiny_step=0.01, first=1e-4, growth=100, of_inputs=1e-6, standing=0)

_GROWTH_AFTER_NO_STEP = 100
_LEAST_DAMPING, _MOST_DAMPING = 1e-8, 1e18
_REPAIR_GROWTH, _LEAST_REPAIR = 10.0, 1e-3
_GOOD_STEP = 0.4
_STALLED, _NOT_FINITE, _NOT_CONVEX = int(Status.STALLED), int(Status.NOT_FINITE), int(Status.NOT_CONVEX)


class _Attempt(NamedTuple):
    lqr: LQRData
    result: LQRResult
    repair: Scalar


class Solved(NamedTuple):
    is_solved: Scalar
    policy: Policy
    """The last one, if this tree LQR has no solution."""
    repair: Scalar
    slopes: Slopes

    @property
    def curvature(self) -> Scalar:
        """`δ'Hδ`, which the LQR's optimality conditions give without a product with `H`."""
        return self.slopes.defect - self.slopes.gradient


class Newton:
    def __init__(
        self,
        backend: Backend,
        kernels: NodeKernels,
        lqr: LQRKernel,
        options: Options,
        zero_state: Array,
        keeper: Keeper | None,
    ) -> None:
        self._backend, self._kernels, self._lqr, self._options = backend, kernels, lqr, options
        self._zero_state, self._keeper = zero_state, keeper
        self._damping = _SCALED if options.adaptive else _UNSCALED
        self._line_search = LineSearch(backend, kernels, options, keeper)

    def damping(self, progress: Progress) -> tuple[Scalar, Scalar]:
        """Of the states, and of the inputs."""
        rule = self._damping
        return progress.damping + rule.standing, rule.of_inputs * progress.damping + rule.standing

    def solve(self, instance: Instance, state: State, model: Linearisation) -> Solved:
        backend, s, progress = self._backend, self._backend.scalars, state.progress
        # A full step under repair suggests that the repair held it back, so the next tries with less.
        is_held_back = (progress.step == 1) & (progress.repair > 0) & self._options.adaptive
        first_repair = s.where(
            is_held_back,
            s.maximum(progress.repair / _REPAIR_GROWTH, _LEAST_REPAIR),
            s.where(progress.repair > 0, progress.repair, 1.0),
        )
        floor = self._options.eigenvalue_floor
        _, result, repair = self._solve(instance, model.lqr, state.policy, floor, first_repair)
        is_solved = (result.nonconvex_node < 0) & result.finite
        policy = backend.cond(is_solved, lambda: Policy(Direction(*result[:3]), result.gains), lambda: state.policy)
        return Solved(is_solved, policy, repair, self._kernels.slopes(instance, model.lqr, policy.direction))

    def step(
        self, instance: Instance, state: State, model: Linearisation, solved: Solved, residual: Scalar
    ) -> tuple[Point, Array, Scalar, Progress]:
        """Gives the estimates too, which move for kept bounds, and how far the predicted multipliers are off them."""
        backend, s, point, progress = self._backend, self._backend.scalars, state.point, state.progress
        is_solved, (direction, _), repair, slopes = solved
        search = self._line_search(instance, state, model, direction, slopes)
        step = s.where(is_solved, search.step, 0.0)

        def moved() -> tuple[Point, Array, Scalar]:
            new = self._kernels.advance(instance, point, model.evaluation, direction, step)
            if self._keeper is None:
                return new._replace(duals=point.duals), state.relaxation.estimates, 0.0
            new = new._replace(duals=backend.cond(step > 0, lambda: new.duals, lambda: point.duals))
            return self._keeper.settled(
                instance, point, new, state.relaxation, model.evaluation, direction, step, state.is_guarded
            )

        rule = self._damping
        raised = s.minimum(
            s.maximum(s.where(step > 0, rule.growth, _GROWTH_AFTER_NO_STEP) * progress.damping, rule.first),
            _MOST_DAMPING,
        )
        damping = s.where(
            step < rule.tiny_step, raised, s.where(step > _GOOD_STEP, progress.damping / 10, progress.damping)
        )
        is_idle = (residual > 0.9 * progress.best_residual) & s.logical_not(search.measurable)
        progress = Progress(
            iterations=progress.iterations + 1,
            step=step,
            decrease=s.where(is_solved, search.decrease, 0.0),
            gain=s.where(is_solved, progress.gain + step * search.decrease, progress.gain),
            short_steps=progress.short_steps + (step < _GOOD_STEP),
            repair=repair,
            blocked=s.where(is_solved, search.blocked, 0.0),
            merit_penalty=s.where(is_solved, search.merit_penalty, progress.merit_penalty),
            damping=s.where(damping < _LEAST_DAMPING, 0.0, damping),
            best_residual=s.minimum(residual, progress.best_residual),
            idle_steps=s.where(is_idle, progress.idle_steps + 1, 0),
            failure=s.where(is_solved, s.where(search.blocked > 0, _NOT_FINITE, _STALLED), _NOT_CONVEX),
        )
        return *backend.cond(is_solved, moved, lambda: (point, state.relaxation.estimates, 0.0)), progress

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
