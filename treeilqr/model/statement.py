"""What a `Problem` says, once it is checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from treeilqr.backend import Backend, Tape
from treeilqr.model.calls import TRACING
from treeilqr.model.definition import Bounds, Definition
from treeilqr.model.nodes import Nodes, native_nodes
from treeilqr.model.scaled import Model, native_model, traced_model
from treeilqr.tree import Tree

T = TypeVar("T")


class Choices(NamedTuple):
    """What makes a problem need rewriting."""

    tail: float = 1.0
    has_likelihood: bool = False
    moves: tuple[int, ...] | None = None
    free: Mapping[str, Any] = {}
    samples: Any = None

    @property
    def is_plain(self) -> bool:
        return self.tail == 1 and not (self.has_likelihood or self.moves or self.free)


class Shown(NamedTuple):
    """The user's side of a problem that is a rewriting."""

    tree: Tree
    rows: Any
    nodes: np.ndarray
    """For each node, the user's number."""
    row_places: np.ndarray
    """For each of the user's rows, its place."""
    free: dict[str, tuple[int, ...]]
    """The shapes of the free parameters."""


@dataclass(eq=False)
class Statement:
    tree: Tree
    nx: int
    nu: int
    params: dict[str, np.ndarray]
    x_bounds: Bounds
    u_bounds: Bounds
    rate_bounds: Bounds | None
    given_scales: np.ndarray
    """Of `x` and then `u`, and NaN where it is left to the solver."""
    autodiff: str
    source: Nodes | Definition
    """A traced problem keeps tapes and no user function, so it pickles whatever those were."""
    choices: Choices = field(default_factory=Choices)
    shown: Shown | None = None
    n_measured: int | None = None
    """The first so many states are a plant's. A controller neither sees jumps in the others, nor chooses by them."""
    learns_habits: bool = False
    """Whether a compiled controller corrects its shifted plans, as in mpc/habits.py. An exported one has no room to."""
    unknown_bounds: tuple[str, ...] = ()
    """Those that were given node by node for another tree, so that each solve must bring its own."""
    made: dict[Any, Any] = field(default_factory=dict)

    def once(self, key: Any, make: Callable[[], T]) -> T:
        """Tapes are the same for every backend, so all the solvers of a problem share them."""
        if self.autodiff != "trace":
            return make()
        with TRACING:
            if key not in self.made:
                self.made[key] = make()
            return self.made[key]

    def nodes(self, backend: Backend) -> Nodes:
        if isinstance(self.source, Nodes):
            return self.source
        if backend.name != self.autodiff:
            raise ValueError(
                f"autodiff={self.autodiff!r} needs backend={self.autodiff!r}, got {backend.name!r}. "
                "Choose that backend, or write the model with NumPy and leave autodiff out."
            )
        return native_nodes(self.source, backend)

    def model(self, backend: Backend, is_rounded: bool) -> Model:
        if isinstance((nodes := self.nodes(backend)).dynamics, Tape):
            return self.once(is_rounded, lambda: traced_model(nodes, is_rounded))
        return native_model(nodes, backend)

    def on(self, tree: Tree) -> "Statement":
        changes: dict[str, Any] = {"tree": tree, "unknown_bounds": ()}
        for name in ("x_bounds", "u_bounds", "rate_bounds"):
            if (bounds := getattr(self, name)) is None:
                continue
            varies = [bool(table.strides[0] and (table != table[0]).any()) for table in bounds]
            if any(varies if name == "rate_bounds" else varies[2:]):
                raise ValueError(
                    f"the Problem gives {name}{'' if any(varies[:2]) else ' penalties'} node by node, which fits no "
                    "other tree. Give one row for all nodes, or write them as constraints that read params."
                )
            changes[name] = Bounds(*(np.broadcast_to(table[0], (tree.n_nodes, table.shape[1])) for table in bounds))
            changes["unknown_bounds"] += (name,) * any(varies)
        return replace(self, **changes)

    def __getstate__(self) -> dict[str, Any]:
        if isinstance(self.source, Nodes):
            return self.__dict__
        import cloudpickle  # comes with the jax extra

        return self.__dict__ | {"source": cloudpickle.dumps(self.source)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if isinstance(state["source"], bytes):
            import cloudpickle

            self.source = cloudpickle.loads(state["source"])
