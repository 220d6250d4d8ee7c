"""Keep do-mpc's `data` as its own `make_step` would."""

import math
from typing import Any, NamedTuple

import numpy as np

from treeilqr.backend import NumpyBackend
from treeilqr.backend.segments import tape_kernel
from treeilqr.dompc.feed import Feed
from treeilqr.dompc.translation import Translation
from treeilqr.solver import Solver
from treeilqr.status import Status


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

    def __init__(self, translation: Translation, solver: Solver) -> None:
        self._translation, self._source, tree = translation, translation.source, translation.tree
        self._feed, self._is_real_time, widths = translation.feed(), solver.options.real_time, self._source.widths
        self._host = solver.backend if solver.backend.xp is np and solver.backend.dtype == float else NumpyBackend()
        self._records, self._first_z = (
            tape_kernel(self._host, tape) for tape in (translation.records(), translation.first_z())
        )
        self._place = np.arange(tree.n_nodes) - (np.cumsum(widths) - widths)[tree.stage]
        # do-mpc takes `aux` with a node's last child, and fills a narrow stage up with its last node.
        nodes = np.minimum(np.arange(widths[-1]), widths[:-1, None] - 1)
        self._aux_edges = np.cumsum(widths[:-1])[:, None] - 2 + (nodes + 1) * (widths[1:] // widths[:-1])[:, None]
        self._z_first = self._source.n_points * translation.nx
        self._aux_first = self._z_first + max(self._source.n_points, 1) * translation.nz

    def first_z(self, x: np.ndarray, u: np.ndarray, feed: Feed) -> np.ndarray:
        """`z` at the root; or if there is none, its guess."""
        with self._host.context():
            z = self._first_z(np.asarray(x[:1], float), np.asarray(u[:1], float), feed.params[1:2])[0][0]
        return z if math.isfinite(z.sum()) else feed.z

    def intervals(self, x: np.ndarray, u: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """A row for each edge; or if the plan is only a root, for those out of it."""
        self._feed.numbers[:] = numbers
        self._feed.gathered()
        edges = slice(1, None if len(x) > 1 else 1 + self._source.widths[1])
        parents = self._translation.tree.parents[edges]
        with self._host.context():
            return self._records(x[parents].astype(float), u[parents].astype(float), self._feed.params[edges])[0]

    def statistics(self, step: Step) -> dict[str, Any]:
        return {
            "success": step.code == Status.CONVERGED or (self._is_real_time and not step.fell_back),
            "return_status": str(Status(step.code)),
            "iter_count": step.iterations,
            "t_wall_total": step.seconds,
        }

    def rows(self, step: Step) -> dict[str, Any]:
        """What the step adds to each field of `data`."""
        intervals, feed, settings = self.intervals(step.x, step.u, step.numbers), self._feed, self._source.settings
        (_, _, nz, n_tvp, n_p), statistics = self._source.sizes, self.statistics(step)
        rows: dict[str, Any] = {
            "_time": step.time,
            "_x": feed.x,
            "_u": step.input,
            "_z": intervals[0, self._z_first :][:nz],
            "_tvp": feed.tvp[:n_tvp],
            "_p": feed.p[:n_p],
            "_aux": intervals[self._aux_edges[0, 0], self._aux_first :],
            "opt_p_num": step.numbers[: len(step.numbers) - nz],
        }
        if len(step.x) > 1:
            rows["_opt_x_num"], rows["_opt_aux_num"] = self.whole(step.x, step.u, intervals)
        if settings.store_lagr_multiplier:
            rows["_lam_g_num"] = np.nan
        return rows | {name: statistics.get(name, np.nan) for name in settings.store_solver_stats}

    def whole(self, x: np.ndarray, u: np.ndarray, intervals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`opt_x_num_unscaled` and `opt_aux_num`. The slacks are left at zero."""
        source, translation, stage, place = self._source, self._translation, self._translation.tree.stage, self._place
        horizon, most, nx = source.settings.n_horizon, source.widths[-1], translation.nx
        states = np.zeros((horizon + 1, most, self._z_first + nx))
        states[stage, place, -nx:], states[stage[1:], place[1:], :-nx] = x[:, :nx], intervals[:, : self._z_first]
        algebraic = np.zeros((horizon, most, self._aux_first - self._z_first))
        algebraic[stage[1:] - 1, place[1:]] = intervals[:, self._z_first : self._aux_first]
        inputs = np.zeros((horizon, most, translation.nu))
        inputs[stage[:-most], place[:-most]] = u[:-most, : translation.nu]
        slacks = np.zeros((1 if source.settings.nl_cons_single_slack else horizon) * most * len(source.slack_prices))
        plan = np.concatenate([states.ravel(), algebraic.ravel(), inputs.ravel(), slacks])
        return plan, intervals[self._aux_edges, self._aux_first :].ravel()


class History:
    """do-mpc copies each field whole at every step. Here a field is the start of an array with room to grow."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._rooms: dict[str, np.ndarray] = {}
        self._shown: dict[str, np.ndarray] = {}

    def append(self, data: Any, step: Step) -> None:
        for name, row in self._recorder.rows(step).items():
            old = getattr(data, name)
            count = len(old)
            if old is not self._shown.get(name) or count == len(self._rooms[name]):
                self._rooms[name] = np.empty((2 * count + 16, old.shape[1]), object if isinstance(row, str) else float)
                self._rooms[name][:count] = old
            self._rooms[name][count] = row
            self._shown[name] = self._rooms[name][: count + 1]
            setattr(data, name, self._shown[name])
