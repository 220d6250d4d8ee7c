"""A solve as one step of the backend's own differentiation, such as `jax.grad` or PyTorch's `backward`."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from treeilqr.backend.kernels import Array
from treeilqr.border.answer import Answer
from treeilqr.border.arguments import namespace
from treeilqr.lqr.gather import SumInto
from treeilqr.planner import Asked, Planner

_UNFOLLOWED = "costates", "multipliers", "gains", "node_costs"


def solved(planner: Planner, solve: Callable[[Asked], Answer], is_batch: bool, **arguments: Any) -> Answer:
    """`arguments` are those of `Planner.read`."""
    backend, is_followed = planner.backend, planner.backend.needs_gradient(arguments)
    followed = _followed(planner, arguments) if is_followed else {}
    if is_followed:
        for name, value in arguments.items():
            arguments[name] = backend.detached(value, name * (name not in ("x0", "params", "u_prev", "guess")))
    with backend.context():
        asked = planner.read(batched=is_batch, **arguments)
        answer = planner.finish(asked, solve(asked))
    return _with_gradient(planner, answer, followed, asked.users.batch) if followed else answer


def _followed(planner: Planner, arguments: dict[str, Any]) -> dict[tuple[str, ...], Array]:
    backend, params = planner.backend, arguments["params"]
    values: dict[tuple[str, ...], Any] = {(name,): arguments[name] for name in ("x0", "u_prev")}
    values |= {("params", name): params[name] for name in params} if isinstance(params, dict) else {}
    return {
        key: value if hasattr(value, "shape") else backend.xp.asarray(value)
        for key, value in values.items()
        if backend.needs_gradient(value)
    }


def _with_gradient(planner: Planner, answer: Answer, inputs: dict[tuple[str, ...], Array], batch: Any) -> Answer:
    backend, outcome, origin = planner.backend, answer.outcome, answer.origin
    field = "view" if outcome.view else "result"
    names = ("x", "u", "cost", *_UNFOLLOWED, *(("odds", "free") if outcome.view else ()))
    shapes = {key: tuple(value.shape) for key, value in inputs.items()}

    def pull_back(saved: Any, slopes: Sequence[Array]) -> tuple[Array, ...]:
        given = dict(zip(names, slopes, strict=True))
        with backend.context():
            free = None if given.get("free") is None else origin.by_free_name(given["free"])
            found = planner.sensitivity.gradient(Answer(saved, origin), given["x"], given["u"], given["cost"], free)
            poison = sum(_poison(planner, name, given.get(name)) for name in (*_UNFOLLOWED, "odds"))
            rows: dict[tuple[str, ...], Array] = {("params", name): value for name, value in found.params.items()}
            rows |= {("x0",): found.x0, ("u_prev",): found.u_prev}
            return tuple(_folded(planner, key, rows[key], shape, batch) + poison for key, shape in shapes.items())

    with backend.context():
        outputs = tuple(backend.asarray(np.array(part)) if isinstance(part, float) else part for part in
                        (getattr(getattr(outcome, field), name) for name in names))  # fmt: skip
    outputs = backend.with_gradient(tuple(inputs.values()), outputs, outcome, pull_back)
    attached = getattr(outcome, field)._replace(**dict(zip(names, outputs, strict=True)))
    return answer._replace(outcome=outcome._replace(**{field: attached}))


def _poison(planner: Planner, name: str, slope: Array) -> Any:
    """A loss that reads a field without a gradient gets an error, or NaN inside a compiled function."""
    backend = planner.backend
    if slope is None:
        return 0
    if (xp := namespace(backend, slope)) is not np:
        return xp.where(xp.any(slope != 0), math.nan, 0.0)
    if backend.to_numpy(slope).any():
        raise ValueError(f"a solution's {name} have no gradient. Build the loss from x, u, cost and free.")
    return 0


def _folded(planner: Planner, key: tuple[str, ...], slopes: Array, shape: tuple[int, ...], batch: Any) -> Array:
    """Summed over the places to which an argument of that shape was spread."""
    backend, size = planner.backend, math.prod(shape)
    places = planner.reader.spread(key[-1], key[0] == "params", np.arange(float(size)).reshape(shape), batch)
    targets = places.ravel().astype(np.int64)
    if backend.is_traced(slopes):
        return SumInto(backend, targets, size)(slopes.reshape(-1)).reshape(shape)
    return backend.asarray(np.bincount(targets, backend.to_numpy(slopes).ravel(), size).reshape(shape))
