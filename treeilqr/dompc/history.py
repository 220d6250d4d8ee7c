"""Keep do-mpc's `data` as its own `make_step` would."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from treeilqr.backend import NumpyBackend
from treeilqr.backend.segments import tape_kernel
from treeilqr.dompc.feed import Feed
from treeilqr.dompc.translation import Translation
from treeilqr.solver import Solver
from treeilqr.status import Status

_STEPS_AT_A_TIME = 64


class Step(NamedTuple):
    time: np.ndarray
    numbers: np.ndarray
    """Of the feed."""
    input: np.ndarray
    x: np.ndarray
    u: np.ndarray
    """The plan, or only its root."""
    code: int
    iterations: int
    fell_back: bool
    seconds: float


class Recorder:
    """It works out what do-mpc's solution has and ours has not: the values within each interval, and `aux`."""

    def __init__(self, translation: Translation, feed: Feed, solver: Solver) -> None:
        self._translation, self._source, tree = translation, translation.source, translation.tree
        self._feed, self._is_real_time, widths = feed, solver.options.real_time, self._source.widths
        self._host = solver.backend if solver.backend.xp is np and solver.backend.dtype == float else NumpyBackend()
        self._records = tape_kernel(self._host, translation.records())
        if translation.nz:
            self._first_z = tape_kernel(self._host, translation.first_z())
        self._place = np.arange(tree.n_nodes) - (np.cumsum(widths) - widths)[tree.stage]
        # do-mpc takes `aux` with a node's last child, and fills a narrow stage up with its last node.
        nodes = np.minimum(np.arange(widths[-1]), widths[:-1, None] - 1)
        self._aux_edges = np.cumsum(widths[:-1])[:, None] - 2 + (nodes + 1) * (widths[1:] // widths[:-1])[:, None]
        self._z_first = self._source.n_points * translation.nx
        self._aux_first = self._z_first + max(self._source.n_points, 1) * translation.nz

    def first_z(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """`z` at the root of the step that the feed holds; or if there is none, its guess."""
        with self._host.context():
            z = self._first_z(np.asarray(x[:1], float), np.asarray(u[:1], float), self._feed.params[1:2])[0][0]
        return z if math.isfinite(z.sum()) else self._feed.z

    def statistics(self, step: Step) -> dict[str, Any]:
        return {
            "success": step.code == Status.CONVERGED or (self._is_real_time and not step.fell_back),
            "return_status": str(Status(step.code)),
            "iter_count": step.iterations,
            "t_wall_total": step.seconds,
        }

    def rows(self, steps: Sequence[Step]) -> dict[str, Any]:
        """What the steps add to each field of `data`."""
        time, numbers, inputs, x, u = map(np.array, list(zip(*steps, strict=True))[:5])
        (nx, _, nz, n_tvp, n_p), settings = self._source.sizes, self._source.settings
        intervals, first_p = self._intervals(x, u, numbers), nx + len(self._feed.tvp)
        rows: dict[str, Any] = {
            "_time": time,
            "_x": numbers[:, :nx],
            "_u": inputs,
            "_z": intervals[:, 0, self._z_first : self._z_first + nz],
            "_tvp": numbers[:, nx : nx + n_tvp],
            "_p": numbers[:, first_p : first_p + n_p],
            "_aux": intervals[:, self._aux_edges[0, 0], self._aux_first :],
            "opt_p_num": numbers[:, : numbers.shape[1] - nz],
        }
        if x.shape[1] > 1:
            rows["_opt_x_num"] = self._plans(x, u, intervals)
            rows["_opt_aux_num"] = intervals[:, self._aux_edges, self._aux_first :].reshape(len(steps), -1)
        if settings.store_lagr_multiplier:
            rows["_lam_g_num"] = np.array(np.nan)
        statistics = list(map(self.statistics, steps))
        return rows | {
            name: np.array([[each.get(name, np.nan)] for each in statistics]) for name in settings.store_solver_stats
        }

    def plan(self, x: np.ndarray, u: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """`opt_x_num_unscaled` of one step."""
        return self._plans(x[None], u[None], self._intervals(x[None], u[None], numbers[None]))[0]

    def _intervals(self, x: np.ndarray, u: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """For each step, a row for each edge; or if the plans are only roots, for the edges out of those."""
        edges = slice(1, None if x.shape[1] > 1 else 1 + self._source.widths[1])
        parents = self._translation.tree.parents[edges]
        given = x[:, parents], u[:, parents], self._feed.params_of(numbers)[:, edges]
        with self._host.context():
            (found,) = self._records(*(np.ascontiguousarray(np.concatenate(part), float) for part in given))
        return found.reshape(len(x), len(parents), found.shape[1])

    def _plans(self, x: np.ndarray, u: np.ndarray, intervals: np.ndarray) -> np.ndarray:
        """The slacks are left at zero."""
        source, translation, stage, place = self._source, self._translation, self._translation.tree.stage, self._place
        horizon, most, nx, count = source.settings.n_horizon, source.widths[-1], translation.nx, len(x)
        states = np.zeros((count, horizon + 1, most, self._z_first + nx))
        states[:, stage, place, -nx:] = x[..., :nx]
        states[:, stage[1:], place[1:], :-nx] = intervals[..., : self._z_first]
        algebraic = np.zeros((count, horizon, most, self._aux_first - self._z_first))
        algebraic[:, stage[1:] - 1, place[1:]] = intervals[..., self._z_first : self._aux_first]
        inputs = np.zeros((count, horizon, most, translation.nu))
        inputs[:, stage[:-most], place[:-most]] = u[:, :-most, : translation.nu]
        slacks = np.zeros(
            (count, 1 if source.settings.nl_cons_single_slack else horizon, most, len(source.slack_prices))
        )
        return np.hstack([part.reshape(count, -1) for part in (states, algebraic, inputs, slacks)])


class History:
    """do-mpc copies each field whole at every step. Here a field is the start of an array with room to grow."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._rooms: dict[str, np.ndarray] = {}
        self._shown: dict[str, np.ndarray] = {}

    def extend(self, data: Any, steps: Sequence[Step]) -> None:
        for first in range(0, len(steps), _STEPS_AT_A_TIME):
            some = steps[first : first + _STEPS_AT_A_TIME]
            for name, rows in self._recorder.rows(some).items():
                old = getattr(data, name)
                start, end = len(old), len(old) + len(some)
                if old is not self._shown.get(name) or end > len(self._rooms[name]):
                    size = 2 * start + len(steps) - first
                    self._rooms[name] = np.empty((size, old.shape[1]), object if rows.dtype.kind == "U" else float)
                    self._rooms[name][:start] = old
                self._rooms[name][start:end] = rows
                self._shown[name] = self._rooms[name][:end]
                setattr(data, name, self._shown[name])
