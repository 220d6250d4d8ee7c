"""The layout of a node's constraint rows: the model's own, then the lower bounds, then the upper."""

import numpy as np

from treeilqr.model.definition import KINDS
from treeilqr.model.nodes import Nodes, RowGroup


class Rows:
    """Every entry of the user's `x` and `u` has two bound rows, so that new bounds need no recompile."""

    def __init__(self, nodes: Nodes) -> None:
        nx, nu = nodes.own_nx, nodes.nu
        self.groups = nodes.groups + [
            RowGroup(f"{name}_{side}", f"the {side} {name}_bounds", KINDS[keyword], np.full(size, np.inf))
            for side in ("lower", "upper")
            for name, keyword, size in (("x", "state_constraints", nx), ("u", "constraints", nu))
        ]
        self._hidden_inputs = nodes.hidden_inputs
        sizes = [len(group.penalty) for group in self.groups]
        self.group = np.repeat(np.arange(len(sizes)), sizes)
        self.size = len(self.group)
        self.penalty = np.concatenate([group.penalty for group in self.groups])
        _, self.at_inner_nodes, self.at_leaves, self.is_equality = np.array([group.kind for group in self.groups])[
            self.group
        ].T

        self.bounded = np.concatenate([np.arange(nx), nodes.nx + np.arange(nu)])
        self.n_model = self.size - 2 * len(self.bounded)
        self.lower = slice(self.n_model, self.n_model + len(self.bounded))
        self.upper = slice(self.lower.stop, self.size)
        self.at_root = self.at_inner_nodes & np.concatenate([nodes.uses_input, *[self.bounded >= nx] * 2])
        self.scale_places = np.concatenate([nodes.nx + nu + np.arange(self.n_model), self.bounded, self.bounded])
        """Where each row's scale is among all the scales."""
        self.uses_state = np.concatenate([nodes.uses_state, *[self.bounded < nx] * 2])
        self.is_input_bound = np.concatenate([np.zeros(self.n_model, dtype=bool), *[self.bounded >= nx] * 2])

        like_cost = np.zeros(nodes.nx + nu + self.n_model, bool) if nodes.is_like_cost is None else nodes.is_like_cost
        self.has_units = ~like_cost[np.append(self.scale_places, np.arange(nodes.nx))]
        """Per row and then per defect, whether its violation counts in the user's units, as well as scaled."""

    def holds(self, is_leaf: np.ndarray) -> np.ndarray:
        """`(n_nodes, n_rows)`. No input can change a row that does not depend on `u` at the root."""
        holds = (is_leaf[:, None] & self.at_leaves) | (~is_leaf[:, None] & self.at_inner_nodes)
        holds[0] &= self.at_root & ~is_leaf[0]
        return holds

    def named(self, name: str) -> np.ndarray:
        groups = [index for index, group in enumerate(self.groups) if group.name == name]
        if not groups:
            names = ", ".join(dict.fromkeys(repr(group.name) for group in self.groups))
            raise ValueError(f"name must be one of {names}, got {name!r}")
        return np.flatnonzero(np.isin(self.group, groups))

    def describe(self, row: int) -> str:
        first, *others = np.flatnonzero(self.group == self.group[row])
        if self.is_input_bound[row] and (from_end := first + len(others) - row) < len(self._hidden_inputs):
            return f"a bound of {self._hidden_inputs[-1 - from_end]}"
        return self.groups[self.group[row]].label + (f", entry {row - first}" if others else "")
