"""Parameters that the solver chooses: an input of the root, which every other node holds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from treeilqr import checks
from treeilqr.model.definition import Soft, split_bounds
from treeilqr.model.statement import Statement
from treeilqr.rewriting.draft import Draft, Node, Site, Variable
from treeilqr.rewriting.moves import hold

NAME = "a free parameter"


@dataclass(frozen=True, eq=False)
class Free:
    """What `free` returns. The three arrays have the parameter's shape."""

    guess: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def free(guess: Any, bounds: Any = None) -> Free:
    """In `params`: a parameter that the solver chooses, with one value for the whole tree. `solution.free` has it.

    Args:
        guess: where the search starts. It fixes the shape.
        bounds: `(lower, upper)`, which are hard. Entries may be infinite.
    """
    start = checks.real_array("the guess of free", guess).copy()
    if not (start.size and np.isfinite(start).all()):
        raise ValueError(f"the guess of free must be finite, got {guess!r:.80}")
    name = "the bounds of free"
    *sides, lower_penalty, upper_penalty = split_bounds(name, (None, None) if bounds is None else bounds, start.size)
    if isinstance(bounds, Soft) or lower_penalty is not None or upper_penalty is not None:
        raise ValueError(f"{name} cannot be soft. Give a soft constraint that reads the parameter.")
    lower, upper = (checks.broadcast(name, checks.real_array(name, side), start.shape, "the guess") for side in sides)
    checks.ordered_bounds(name, lower.reshape(1, -1), upper.reshape(1, -1))
    return Free(np.clip(start, lower, upper), lower.copy(), upper.copy())


def table_of(parameters: Mapping[str, Free]) -> np.ndarray:
    """`(3, size)`: the guesses, the lower bounds and the upper."""
    tables = [np.reshape([each.guess, each.lower, each.upper], (3, -1)) for each in parameters.values()]
    return np.hstack([np.empty((3, 0)), *tables])


def are_free(statement: Statement) -> list[bool]:
    """For each number of the declared parameters."""
    return [name in statement.choices.free for name, value in statement.params.items() for _ in range(value.size)]


def free_columns(draft: Draft) -> np.ndarray:
    """For each of the user's columns of parameters, its place among the free ones, or -1."""
    is_free = are_free(draft.statement)
    is_free += [False] * (draft.base.n_params - len(is_free))
    return np.where(is_free, np.cumsum(is_free) - 1, -1)


def read_free_parameters(draft: Draft) -> None:
    columns = free_columns(draft).tolist()

    def changes(node: Node) -> Node:
        chosen = [(node["params"], i) if place < 0 else (node[NAME], place) for i, place in enumerate(columns)]
        return {"params": draft.do.concat([vector[index : index + 1] for vector, index in chosen])}

    draft.substitute(changes)


def choose_free_parameters(draft: Draft) -> None:
    choose_once(draft, NAME, int(free_columns(draft).max()) + 1, lambda site: site.request.free)


def choose_once(draft: Draft, name: str, size: int, table: Any) -> None:
    """`table` gives, for a site, what `table_of` does."""

    def guess(site: Site) -> Any:
        return site.xp.broadcast_to(table(site)[0], (site.layout.tree.n_nodes, size))

    def bounds(site: Site) -> Any:
        """They hold at every node, which keeps the first steps from running to one of them."""
        (_, lower, upper), is_inner = table(site), site.layout.is_inner[:, None]
        return np.where(is_inner, lower, -math.inf), np.where(is_inner, upper, math.inf)

    draft.inputs[name] = Variable(size, guess, bounds)
    hold(draft, name, lambda layout: ~layout.is_root, name)
