"""Keep do-mpc's `data` as its own `make_step` would."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from treeilqr.backend import Backend, NumpyBackend
from treeilqr.backend.segments import tape_kernel
from treeilqr.dompc.translation import Translation


class Recorder:
    """It works out what do-mpc's solution has and ours has not: the values within each interval, and `aux`."""

    def __init__(self, translation: Translation, backend: Backend) -> None:
        self._translation, self._source, tree = translation, translation.source, translation.tree
        self._host = backend if backend.xp is np else NumpyBackend()
        self._kernel, widths = tape_kernel(self._host, translation.records()), self._source.widths
        self._place = np.arange(tree.n_nodes) - (np.cumsum(widths) - widths)[tree.stage]
        # do-mpc takes `aux` with a node's last child, and fills a narrow stage up with its last node.
        nodes = np.minimum(np.arange(widths[-1]), widths[:-1, None] - 1)
        self._aux_edges = np.cumsum(widths[:-1])[:, None] - 2 + (nodes + 1) * (widths[1:] // widths[:-1])[:, None]
        self._z_first = self._source.n_points * translation.nx
        self._aux_first = self._z_first + max(self._source.n_points, 1) * translation.nz

    def intervals(self, x: np.ndarray, u: np.ndarray, params: np.ndarray, is_whole: bool) -> np.ndarray:
        """A row for each edge, or for those out of the root."""
        translation, end = self._translation, len(x) if is_whole else 1 + self._source.widths[1]
        parents = translation.tree.parents[1:end]
        given = x[parents, : translation.nx], u[parents, : translation.nu], params[1:end]
        with self._host.context():
            return self._kernel(*map(self._host.asarray, given))[0]

    def first(self, intervals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`z` and `aux` at the root."""
        z = intervals[0, self._z_first :][: self._translation.nz]
        return z.astype(float), intervals[self._aux_edges[0, 0], self._aux_first :]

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

    def __init__(self) -> None:
        self._rooms: dict[str, np.ndarray] = {}
        self._shown: dict[str, np.ndarray] = {}

    def append(self, data: Any, rows: Mapping[str, Any]) -> None:
        for name, row in rows.items():
            old = getattr(data, name)
            count = len(old)
            if old is not self._shown.get(name) or count == len(self._rooms[name]):
                self._rooms[name] = np.empty((2 * count + 16, old.shape[1]), object if isinstance(row, str) else float)
                self._rooms[name][:count] = old
            self._rooms[name][count] = row
            self._shown[name] = self._rooms[name][: count + 1]
            setattr(data, name, self._shown[name])
