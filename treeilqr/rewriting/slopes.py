"""The slopes of a loss, to the plain problem and back."""

from typing import Any

import numpy as np

from treeilqr.backend import NumpyBackend
from treeilqr.backend.kernels import Array
from treeilqr.border.answer import Answer
from treeilqr.border.records import side_by_side
from treeilqr.lqr.gather import SumInto
from treeilqr.rewriting import free
from treeilqr.rewriting.translation import Translation

_NOTHING_AT_STAKE = 1e-4
"""Of a node's probability."""


class Slopes:
    def __init__(self, translation: Translation) -> None:
        self._translation, self._of, self.layout = translation, translation.rewritten, translation.layout
        self._draft, self._backend, self._choices = self._of.draft, self._of.backend, self._of.statement.choices
        self._sums: dict[bool, SumInto] = {}

    def lift_slopes(self, xp: Any, x: Array, u: Array, of_free: list[Array]) -> tuple[Array, Array]:
        """Those of a loss in the user's plan, as slopes in the plain one."""
        layout, draft, n = self.layout, self._draft, self.layout.tree.n_nodes
        of_inputs = {name: np.zeros((n, each.size)) for name, each in draft.inputs.items()}
        of_inputs["u"] = xp.where(layout.is_stage[:, None], u[..., layout.source, :], 0.0)
        if of_free:
            of_inputs[free.NAME] = layout.is_root[:, None] * xp.concat(of_free, axis=-1)[..., None, :]
        x = xp.where(layout.is_real[:, None], x[..., layout.source, :], 0.0)
        hidden = np.zeros((n, self._of.nodes.own_nx - x.shape[-1]))
        return side_by_side(xp, x, hidden), side_by_side(xp, *of_inputs.values())

    def is_undecided(self, xp: Any, answer: Answer, x: Array, u: Array) -> Array:
        """Whether slopes of the plain plan touch a part that no scenario of the tail passes, and so nothing fixes."""
        if self._choices.tail == 1:
            return np.False_
        states, result, weight = self._draft.states, answer.result, answer.outcome.given.weight
        if self._choices.has_likelihood:
            weight = weight * xp.exp(result.x[..., self._draft.places(states, "odds").start])
        counts = weight + result.costates[..., self._draft.places(states, "spent").start] > _NOTHING_AT_STAKE * weight
        layout, above = self.layout, np.maximum(self.layout.tree.parents, 0)
        deciding = self._translation.deciders[layout.place]
        is_input, is_state = (xp.any(part != 0, axis=-1) for part in (u[..., : self._of.base.nu], x))
        return xp.any((is_input & ~counts[..., deciding]) | (is_state & ~counts[..., deciding[above]]), axis=-1)

    def pull_back(self, xp: Any, slopes: Array) -> Array:
        """From the slopes in the plain problem's parameters to those in the user's."""
        layout, copies, backend = self.layout, self._translation.copies(), NumpyBackend() if xp is np else self._backend
        rows = xp.concat([slopes[..., columns] for columns, _ in copies], axis=-2)
        if (xp is np) not in self._sums:
            self._sums[xp is np] = SumInto(backend, np.concatenate([nodes for _, nodes in copies]), len(layout.real))
        return xp.moveaxis(self._sums[xp is np](xp.moveaxis(rows, -2, 0)), 0, -2)
