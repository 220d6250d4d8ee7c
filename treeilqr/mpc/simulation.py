"""Run a controller against a simulated plant, once or in a campaign."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from treeilqr import checks, transport
from treeilqr.mpc.controller import Controller
from treeilqr.solution import Solution
from treeilqr.solver import Solver

T = TypeVar("T")

_QUIET_SECONDS = 2.0


@dataclass(frozen=True)
class Episode:
    """The world of one closed-loop run."""

    x0: ArrayLike
    plant: Callable[[np.ndarray, np.ndarray, int], ArrayLike]
    """`(x, u, step)` -> the next state."""
    steps: int
    arguments: Callable[[np.ndarray, int], Mapping[str, Any]] | None = None
    """`(x, step)` -> the keywords for `Controller.step`, such as forecasts."""
    measure: Callable[[np.ndarray, int], ArrayLike] | None = None
    """`(x, step)` -> what the controller sees. By default the state itself."""


@dataclass(frozen=True, eq=False)
class Run:
    """What happened, with one row per step. `x` has one more."""

    x: np.ndarray
    u: np.ndarray
    status: np.ndarray
    iterations: np.ndarray
    seconds: np.ndarray
    """The time that each `Controller.step` took."""
    fell_back: np.ndarray
    plans: list[Solution] = field(default_factory=list, repr=False)
    """With `keep_plans=True`."""


def simulate(
    controller: Controller, episode: Episode, *, keep_plans: bool = False, progress: bool | None = None
) -> Run:
    """Run `controller` on from its present state. By default a long run shows a progress bar in a terminal."""
    if not isinstance(controller, Controller) or not isinstance(episode, Episode):
        raise TypeError(f"simulate takes a Controller and an Episode, got {controller!r:.40} and {episode!r:.40}")
    problem, steps = controller.solver.problem, checks.count("steps", episode.steps)
    status, iterations, seconds, fell_back = (np.empty(steps, kind) for kind in (object, int, float, bool))
    run = Run(np.empty((steps + 1, problem.nx)), np.empty((steps, problem.nu)), status, iterations, seconds, fell_back)
    run.x[0] = checks.state_vector("x0", checks.real_array("x0", episode.x0), problem.nx)
    for step in _with_progress(range(steps), steps, progress):
        x = run.x[step].copy()
        measured = np.asarray(episode.measure(x.copy(), step)) if episode.measure else x
        arguments = episode.arguments(measured, step) if episode.arguments else {}
        began = time.perf_counter()
        u = run.u[step] = controller.step(measured, **arguments)
        run.seconds[step] = time.perf_counter() - began
        solution = controller.solution
        assert solution is not None
        run.status[step], run.iterations[step], run.fell_back[step] = (
            solution.status,
            solution.iterations,
            controller.fell_back,
        )
        if keep_plans:
            run.plans.append(solution.to_numpy())
        following = checks.real_array("the plant's result", episode.plant(x, u, step))
        run.x[step + 1] = checks.state_vector("the plant's result", following, problem.nx)
    return run


def simulate_many(
    solver: Solver, episodes: Iterable[Episode], *, executor: Executor | None = None, progress: bool | None = None
) -> list[Run]:
    """Run each episode with a new controller, on any `concurrent.futures` executor or Dask client."""
    episodes = list(episodes)
    return list(_with_progress(transport.spread(executor, _simulate_one, solver, episodes), len(episodes), progress))


def _simulate_one(solver: Solver, episode: Episode) -> Run:
    return simulate(Controller(solver), episode, progress=False)


def _with_progress(items: Iterable[T], total: int, wanted: bool | None) -> Iterator[T]:
    if wanted is None and not sys.stderr.isatty():
        wanted = False
    next_shown, is_shown = time.monotonic() + (0 if wanted else _QUIET_SECONDS), False
    for done, item in enumerate(items, start=1):
        yield item
        if wanted is not False and (time.monotonic() >= next_shown or (is_shown and done == total)):
            print(
                f"\r[{'#' * (30 * done // total):30}] {done}/{total}",
                end="\n" * (done == total),
                file=sys.stderr,
                flush=True,
            )
            next_shown, is_shown = time.monotonic() + 0.1, True
