"""Find the function and the node behind a number that is not finite."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from treeilqr.backend import Backend, Instance, NumpyBackend, Structure, TapedFunction, array_operations
from treeilqr.backend.segments import ArrayRoutines
from treeilqr.ilqr.functions import NodeFunction, differentiated
from treeilqr.ilqr.rows import Rows
from treeilqr.model.derivatives import Root
from treeilqr.model.scaled import Model
from treeilqr.model.statement import Statement

_REMEDY = (
    "Look for a division by zero, or a root or logarithm of a number that is not positive. "
    "Bound the variables so that its argument stays in range, or give a better guess."
)


def find_culprit(
    backend: Backend, structure: Structure, model: Model, instance: Instance, z: np.ndarray, statement: Statement
) -> tuple[str, str]:
    """What is not finite at `z`, and what to do; or else two empty strings.

    `instance` and `z` hold NumPy arrays.
    """
    param_names = [name for name, value in statement.params.items() for _ in range(value.size)]
    if not np.isfinite(z[0, : structure.nx]).all():
        name = "u_prev" if np.isfinite(z[0, : model.nodes.own_nx]).all() else "x0"
        return f"{name} is not finite.", "Check the measurement."
    for subject, is_bad in _failures(backend, structure, model, Rows(model.nodes), instance, z):
        if is_bad.any():
            node = int(np.argmax(is_bad))
            params = instance.params[node, : len(param_names)]
            # An infinite parameter may be a limit that is meant to be absent, so a NaN is blamed first.
            bad = [*np.flatnonzero(np.isnan(params)), *np.flatnonzero(np.isinf(params))]
            cause = f"So is params[{param_names[bad[0]]!r}] there." if bad else _REMEDY
            if not bad and not subject.startswith("The "):
                is_edge = subject == "dynamics"
                function = model.dynamics if is_edge else model.leaf if structure.is_leaf[node] else model.inner
                cause = (
                    _lost_root(function, z[structure.parents[node] if is_edge else node], instance.params[node])
                    or cause
                )
            return f"{subject} is not finite at node {statement.shown.nodes[node] if statement.shown else node}.", cause
    return "", ""


def _lost_root(function: Any, z: np.ndarray, params: np.ndarray) -> str:
    if not isinstance(function, TapedFunction):
        return ""
    routines, labels = ArrayRoutines(NumpyBackend()), []

    def call(routine: Any, *arguments: np.ndarray) -> np.ndarray:
        results = routines.of_routine(routine)(np.hstack(arguments)[None]).T
        if np.isfinite(np.hstack(arguments)).all() and np.isnan(results).any():
            labels.extend(_roots_in(routine))
        return results

    function.values.replay(array_operations(np, np.asarray, [z[None], params[None]]) | {"call": call})
    remedy = "Check that there is one, bound the variables so that there always is, or give it a better guess."
    return f"No root was found in {labels[0]}. {remedy}" if labels else ""


def _roots_in(routine: Any) -> list[str]:
    if isinstance(routine, Root):
        return [routine.label]
    return [label for inner in routine.body.routines for label in _roots_in(inner)] if hasattr(routine, "body") else []


def _failures(
    backend: Backend, structure: Structure, model: Model, rows: Rows, instance: Instance, z: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    """Each function with the nodes where it fails: values first, then first and second derivatives."""
    n, parents, is_leaf = structure.n_nodes, np.maximum(structure.parents, 0), structure.is_leaf
    is_free = (np.arange(n)[:, None] > 0) | (np.arange(z.shape[1]) >= structure.nx)
    node, dynamics = NodeFunction(backend, structure, model), differentiated(backend, model.dynamics)
    is_cost = np.arange(1 + rows.n_model) == 0
    stage_cost = "stage_cost" if structure.nx + structure.nu == len(rows.bounded) else "stage_cost or rate_cost"

    # A subject is a function, the nodes that it reads, and the entries of its value that count.
    subjects = [
        ("dynamics", dynamics, parents, np.tile(structure.parents[:, None] >= 0, structure.nx)),
        (stage_cost, node, np.arange(n), ~is_leaf[:, None] & is_cost),
        ("terminal_cost", node, np.arange(n), is_leaf[:, None] & is_cost),
    ]
    for index, group in enumerate(model.nodes.groups):
        counts = ((rows.group == index) & (instance.caps > 0))[:, : rows.n_model]
        subjects.append((group.label, node, np.arange(n), np.pad(counts, ((0, 0), (1, 0)))))

    derivatives = []
    for name, function, reads, counts in subjects:
        arguments = map(backend.asarray, (z[reads], instance.params, counts.astype(float)))
        values, jacobian, hessian = (~np.isfinite(backend.to_numpy(part)) for part in function.derivatives(*arguments))
        yield name, (values & counts).any(axis=1)
        free = is_free[reads]
        first = (jacobian & counts[:, :, None] & free[:, None, :]).any(axis=(1, 2))
        second = (hessian & free[:, :, None] & free[:, None, :]).any(axis=(1, 2)) & counts.any(axis=1)
        derivatives.append((name, first, second))
    yield from ((f"The derivative of {name}", first) for name, first, _ in derivatives)
    # The functions of a node share one Hessian, so a NaN in it cannot be pinned on one of them.
    names = " or ".join(name for name, _, second in derivatives if second.any())
    yield f"The second derivative of {names}", np.any([second for *_, second in derivatives], axis=0)
