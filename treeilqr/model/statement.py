"""What a `Problem` says, once it is checked."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from treeilqr.backend import Backend
from treeilqr.model.calls import TRACING
from treeilqr.model.definition import Bounds, Definition
from treeilqr.model.nodes import Nodes, native_nodes
from treeilqr.model.scaled import Model, native_model, traced_model
from treeilqr.tree import Tree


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
    n_measured: int | None = None
    """The first so many states are a plant's. A controller neither sees jumps in the others, nor chooses by them."""
    _models: dict[bool, Model] = field(default_factory=dict)

    def model(self, backend: Backend, is_rounded: bool) -> Model:
        if isinstance(self.source, Nodes):
            with TRACING:
                if is_rounded not in self._models:
                    self._models[is_rounded] = traced_model(self.source, is_rounded)
            return self._models[is_rounded]
        if backend.name != self.autodiff:
            raise ValueError(
                f"autodiff={self.autodiff!r} needs backend={self.autodiff!r}, got {backend.name!r}. "
                "Choose that backend, or write the model with NumPy and leave autodiff out."
            )
        return native_model(native_nodes(self.source, backend), backend)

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
