"""Put the rewritings together into one plain problem."""

import math
from functools import cache
from typing import Any

import numpy as np

from treeilqr.backend import Backend, NumpyBackend, Tape
from treeilqr.backend.kernels import Array
from treeilqr.backend.segments import tape_kernel
from treeilqr.ilqr.rows import Rows
from treeilqr.model.nodes import Nodes
from treeilqr.model.statement import Statement
from treeilqr.rewriting import free, likelihood, risk, slacks
from treeilqr.rewriting.draft import Arithmetic, Draft
from treeilqr.rewriting.idling import allow_idle_nodes
from treeilqr.rewriting.moves import block_moves


class Rewritten:
    """The part that is the same on every tree."""

    def __init__(self, statement: Statement, base: Nodes, backend: Backend) -> None:
        self.statement, self.base, self.rows, self.backend = statement, base, Rows(base), backend
        self.draft = draft = _draft(statement, base, self.rows, backend)
        self.nodes: Nodes = statement.once("rewritten", draft.finished)
        self.plain_rows = Rows(self.nodes)
        self._kernel = cache(self._compile)

        # Where each of the user's rows is among the plain problem's; and where it is if it has become a slack's.
        nx, k, n_model = self.nodes.own_nx, len(self.plain_rows.bounded), self.plain_rows.n_model
        of_z = np.r_[: base.own_nx, nx : nx + base.nu]
        self.row_places = np.concatenate([np.arange(base.n_rows), n_model + of_z, n_model + k + of_z])
        self.slack_places = self.row_places.copy()
        moved = draft.soft_rows[draft.soft_rows >= base.n_rows]
        self.slack_places[moved] = base.n_rows + np.arange(len(moved))
        self.is_soft = np.isin(np.arange(self.rows.size), draft.soft_rows)

    def evaluate(self, xp: Any, function: Any, z: Array, params: Array) -> Array:
        lead = np.broadcast_shapes(z.shape[:-1], params.shape[:-1])
        shapes = [(math.prod(lead), part.shape[-1]) for part in (z, params)]
        flat = (xp.broadcast_to(a, lead + a.shape[-1:]).reshape(to) for a, to in zip((z, params), shapes, strict=True))
        if xp is np:
            flat = (np.ascontiguousarray(part, float) for part in flat)
        values = xp.asarray(self._kernel(function, xp is np)(*flat))
        return values.reshape(lead + values.shape[-1:])

    def _compile(self, function: Any, is_on_host: bool) -> Any:
        backend = self.backend
        if not isinstance(function, Tape):
            return backend.differentiate(function).values
        kernel = tape_kernel(NumpyBackend() if is_on_host and backend.xp is not np else backend, function)
        return lambda *arguments: kernel(*arguments)[0]


def _draft(statement: Statement, base: Nodes, rows: Rows, backend: Backend) -> Draft:
    """Each rewriting wraps those before it. Held inputs come last, since every function must read them."""
    draft, choices = Draft(statement, base, Arithmetic.of(base, backend)), statement.choices
    draft.has_polls = choices.has_likelihood
    if choices.tail < 1 or choices.has_likelihood:
        draft.soft_rows = slacks.soft_rows(statement, rows)
        draft.has_endings = bool(rows.at_leaves[draft.soft_rows].any())
    if choices.free:
        free.read_free_parameters(draft)
    if draft.has_polls or draft.has_endings:
        allow_idle_nodes(draft)
    if draft.soft_rows.size:
        slacks.price_slacks(draft, rows)
    if choices.tail < 1:
        risk.weigh_the_tail(draft, choices.tail)
    if choices.has_likelihood:
        likelihood.weigh_by_likelihood(draft)
    if choices.free:
        free.choose_free_parameters(draft)
    if choices.moves or draft.has_polls:
        block_moves(draft, choices.moves)
    return draft
