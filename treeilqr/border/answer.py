"""What a solve has found, as the package itself passes it around. A `Solution` is the user's view of one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from treeilqr.backend import Backend, NumpyBackend, map_nested
from treeilqr.backend.kernels import Array
from treeilqr.border.prepared import Origin
from treeilqr.border.records import SMOOTHING_KEPT, Outcome, Result, WarmStart
from treeilqr.status import Status


class Scales(NamedTuple):
    """The sizes, in the user's units, that a solve counted as 1."""

    x: np.ndarray
    u: np.ndarray
    rows: np.ndarray
    """One for each column of `Solution.multipliers`."""
    cost: Any
    """Of one node."""


class Answer(NamedTuple):
    outcome: Outcome
    origin: Origin
    culprits: Sequence[str] = ()
    """Per member, what was not finite."""
    history: Sequence[Any] = ()

    @property
    def result(self) -> Result:
        return self.outcome.result

    def with_result(self, **changes: Any) -> "Answer":
        return self._replace(outcome=self.outcome._replace(result=self.result._replace(**changes)))

    def on_host(self, array: Array) -> np.ndarray:
        backend = self.origin.backend
        return backend.to_numpy(array) if backend.owns(array) else np.asarray(array)

    def to_numpy(self) -> "Answer":
        if self.origin.backend.xp is np:
            return self
        backend = NumpyBackend(self.origin.backend.dtype.name)
        outcome = with_plain_scalars(map_nested(self.on_host, self.outcome), backend)
        return self._replace(outcome=outcome, origin=replace(self.origin, backend=backend))

    def member(self, index: int) -> "Answer":
        backend = self.origin.backend
        with backend.context():
            outcome = with_plain_scalars(map_nested(lambda array: array[index, ...], self.outcome), backend)
        return Answer(outcome, self.origin, self.culprits[index : index + 1], self.history and self.history[index])

    def scales(self) -> Scales:
        rows, nx, scales = self.origin.rows, self.result.x.shape[-1], self.outcome.scales
        scales = scales if self.origin.backend.is_traced(scales) else self.on_host(scales).astype(float)
        of_rows = scales[..., rows.scale_places]
        of_z = of_rows[..., rows.lower]
        return Scales(of_z[..., :nx], of_z[..., nx:], of_rows, scales[..., -1][()])

    def users_scales(self) -> Scales:
        scales, shown, view = self.scales(), self.origin.shown, self.outcome.view
        if shown is None:
            return scales
        x, u = scales.x[..., : view.x.shape[-1]], scales.u[..., : view.u.shape[-1]]
        return Scales(x, u, scales.rows[..., shown.row_places], scales.cost)

    def users_plan(self) -> WarmStart:
        """For a problem that is rewritten in another way."""
        backend, plan = self.origin.backend, (self.outcome.view or self.result)[:2]
        xp, plan = (backend.xp, plan) if backend.is_traced(plan) else (np, map(self.on_host, plan))
        return WarmStart(*(xp.where(xp.isfinite(part), part, 0.0) for part in plan))

    def warm_start(self) -> WarmStart:
        """A failed solve hands on only what is finite of its plan."""
        backend = self.origin.backend
        is_traced = backend.is_traced(self.outcome)
        xp = backend.xp if is_traced else np
        own = self.outcome[:3]
        result, share, scales = own if is_traced or backend.xp is np else map_nested(self.on_host, own)
        duals = result.costates / share[..., None], result.multipliers / share[..., None]
        scales = scales if self.origin.options.adaptive else None
        warm = WarmStart(result.x, result.u, *duals, result.penalty, SMOOTHING_KEPT * result.smoothing, scales)
        is_sound = result.code <= int(Status.TIME_LIMIT)
        if not is_traced and np.all(is_sound):
            return warm
        is_sound = xp.asarray(is_sound)
        x, u = (xp.where(xp.isfinite(part), part, 0.0) for part in warm[:2])
        costates, multipliers = (xp.where(is_sound[..., None, None], part, 0.0) for part in duals)
        penalty = xp.where(is_sound, result.penalty, 0.0)
        return WarmStart(x, u, costates, multipliers, penalty, warm.smoothing, scales if is_traced else None)


def with_plain_scalars(outcome: Outcome, backend: Backend) -> Outcome:
    """Python numbers in place of 0-d arrays, which print and compare as people expect; and counts as integers."""
    *others, code, iterations = result = outcome.result
    if result.x.ndim == 2 and not backend.is_traced(result):
        others = [part if getattr(part, "ndim", 0) else float(part) for part in others]
        view = outcome.view and outcome.view._replace(cost=float(outcome.view.cost))
        return outcome._replace(result=Result._make([*others, int(code), int(iterations)]), view=view)
    xp = backend.xp
    integer = code.dtype if xp.isdtype(code.dtype, "integral") else xp.int64
    counts = (xp.astype(count, integer) for count in (code, iterations))
    return outcome._replace(result=Result(*others, *counts))
