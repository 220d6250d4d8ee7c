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
from treeilqr.ilqr.assembly import Kit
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

# Outside the tail of a risk whole scenarios are flat, and rounding errors would steer them.
_AT_RISK = _SCALED._replace(standing=1e-7)

_GROWTH_AFTER_NO_STEP = 100
_LEAST_DAMPING, _MOST_DAMPING = 1e-8, 1e18
_REPAIR_GROWTH, _LEAST_REPAIR = 10.0, 1e-3
_GOOD_STEP = 0.4
_STALLED, _NOT_FINITE, _NOT_CONVEX = int(Status.STALLED), int(Status.NOT_FINITE), int(Status.NOT_CONVEX)


class _Attempt(NamedTuple):
    """One pass of the loop that solves the tree LQR, with ever more repair."""

    lqr: LQRData
    result: LQRResult
    repair: Scalar = 0.0
    """The part of the eigenvalues' deficit that has been added to `lqr`."""
    is_tried: Scalar = True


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


class Moved(NamedTuple):
    point: Point
    estimates: Array
    """Those of kept bounds follow each step."""
    gap: Scalar
    """The most that the predicted multipliers are off the estimates."""
    progress: Progress


class Newton:
    def __init__(
        self, backend: Backend, kernels: NodeKernels, lqr: LQRKernel, options: Options, kit: Kit, keeper: Keeper | None
    ) -> None:
        self._backend, self._kernels, self._lqr, self._options = backend, kernels, lqr, options
        self._zero_state, self._keeper = kit.root_state, keeper
        self._damping = _UNSCALED if not options.adaptive else _AT_RISK if kit.with_smoothing else _SCALED
        self._line_search = LineSearch(backend, kernels, options, keeper)

    def damping(self, progress: Progress) -> tuple[Scalar, Scalar]:
        """Of the states, and of the inputs."""
        rule = self._damping
        return progress.damping + rule.standing, rule.of_inputs * progress.damping + rule.standing

    def solve(self, instance: Instance, state: State, model: Linearisation) -> Solved:
        attempt = self._solve_with_repair(instance, state, model.lqr)
        result, is_solved = attempt.result, _is_solved(attempt.result)
        direction = Direction(result.x, result.u, result.costates)
        policy = self._backend.cond(is_solved, lambda: Policy(direction, result.gains), lambda: state.policy)
        return Solved(is_solved, policy, attempt.repair, self._kernels.slopes(instance, model.lqr, policy.direction))

    def step(self, instance: Instance, state: State, model: Linearisation, solved: Solved, residual: Scalar) -> Moved:
        backend, s, point, direction = self._backend, self._backend.scalars, state.point, solved.policy.direction
        found = self._line_search(instance, state, model, direction, solved.slopes)
        # Without a direction of its own, the search ran along the last one, and counts for nothing.
        nothing = found._replace(step=0.0, blocked=0.0, decrease=0.0, merit_penalty=state.progress.merit_penalty)
        search = backend.cond(solved.is_solved, lambda: found, lambda: nothing)

        def moved() -> tuple[Point, Array, Scalar]:
            new = self._kernels.advance(instance, point, model.evaluation, direction, search.step)
            if self._keeper is None:
                return new._replace(duals=point.duals), state.relaxation.estimates, 0.0
            new = new._replace(duals=backend.cond(search.step > 0, lambda: new.duals, lambda: point.duals))
            return self._keeper.settled(
                instance, point, new, state.relaxation, model.evaluation, direction, search.step, state.is_guarded
            )

        last = state.progress
        is_idle = (residual > 0.9 * last.best_residual) & s.logical_not(search.measurable)
        progress = Progress(
            iterations=last.iterations + 1,
            step=search.step,
            decrease=search.decrease,
            gain=last.gain + search.step * search.decrease,
            steps=last.steps + 1,
            short_steps=last.short_steps + (search.step < _GOOD_STEP),
            repair=solved.repair,
            blocked=search.blocked,
            merit_penalty=search.merit_penalty,
            damping=self._next_damping(last.damping, search.step),
            best_residual=s.minimum(residual, last.best_residual),
            idle_steps=s.where(is_idle, last.idle_steps + 1, 0),
        )
        failure = s.where(solved.is_solved, s.where(progress.is_blocked, _NOT_FINITE, _STALLED), _NOT_CONVEX)
        outcome = backend.cond(solved.is_solved, moved, lambda: (point, state.relaxation.estimates, 0.0))
        return Moved(*outcome, progress._replace(failure=failure))

    def _next_damping(self, damping: Scalar, step: Scalar) -> Scalar:
        s, rule = self._backend.scalars, self._damping
        growth = s.where(step > 0, rule.growth, _GROWTH_AFTER_NO_STEP)
        raised = s.minimum(s.maximum(growth * damping, rule.first), _MOST_DAMPING)
        damping = s.where(step < rule.tiny_step, raised, s.where(step > _GOOD_STEP, damping / 10, damping))
        return s.where(damping < _LEAST_DAMPING, 0.0, damping)

    def _solve_with_repair(self, instance: Instance, state: State, lqr: LQRData) -> _Attempt:
        """Repair only if the tree LQR is not convex without, and then no more than it needs."""
        backend, s, last = self._backend, self._backend.scalars, state.progress
        # A full step under repair suggests that the repair held it back, so the next tries with less.
        is_held_back = (last.step == 1) & self._options.adaptive
        like_the_last = s.where(is_held_back, s.maximum(last.repair / _REPAIR_GROWTH, _LEAST_REPAIR), last.repair)
        first_repair = s.where(last.is_repaired, like_the_last, 1.0)

        def repaired(attempt: _Attempt) -> tuple[LQRData, Scalar]:
            repair = s.minimum(s.maximum(_REPAIR_GROWTH * attempt.repair, first_repair), 1.0)
            of_the_rest = (repair - attempt.repair) / (1 - attempt.repair)
            return self._kernels.repair(instance, attempt.lqr, self._options.eigenvalue_floor, of_the_rest), repair

        def try_again(attempt: _Attempt) -> _Attempt:
            data, repair = backend.cond(attempt.is_tried, lambda: repaired(attempt), lambda: (attempt.lqr, 0.0))
            return _Attempt(data, self._lqr.solve(data, self._zero_state), repair)

        def needs_more(attempt: _Attempt) -> Scalar:
            return s.logical_not(attempt.is_tried & _is_solved(attempt.result)) & (attempt.repair < 1)

        # The first try is a pass of the loop too, so that a compiler sees the tree LQR only once.
        placeholder = LQRResult._make([*state.policy.direction, state.policy.gains, 0.0, False])
        return backend.while_loop(needs_more, try_again, _Attempt(lqr, placeholder, is_tried=False))


def _is_solved(result: LQRResult) -> Scalar:
    return (result.nonconvex_node < 0) & result.finite
