"""The model's functions at every node of the tree at once."""

import numpy as np

from treeilqr.backend import Backend, Differentiated, Structure, TapedFunction
from treeilqr.backend.kernels import Array
from treeilqr.backend.segments import tape_kernel
from treeilqr.lqr.gather import Merge, Take
from treeilqr.model.scaled import Model


class _Replayed:
    """A pair of tapes as a `Differentiated`."""

    def __init__(self, backend: Backend, tapes: TapedFunction) -> None:
        self._values, self._derivatives = (tape_kernel(backend, tape) for tape in tapes)

    def values(self, z: Array, params: Array) -> Array:
        return self._values(z, params)[0]

    def derivatives(self, z: Array, params: Array, weights: Array) -> tuple[Array, Array, Array]:
        values, jacobian, hessian = self._derivatives(z, params, weights)
        return values, jacobian, hessian


def differentiated(backend: Backend, function: TapedFunction | Differentiated) -> Differentiated:
    return _Replayed(backend, function) if isinstance(function, TapedFunction) else function


class NodeFunction:
    """The cost and the model's rows: the inner function at some nodes, the leaf function at the others."""

    def __init__(self, backend: Backend, structure: Structure, model: Model) -> None:
        nodes = np.flatnonzero(~structure.is_leaf), np.flatnonzero(structure.is_leaf)
        functions = differentiated(backend, model.inner), differentiated(backend, model.leaf)
        self._parts = [(Take(backend, part), function) for part, function in zip(nodes, functions, strict=True)]
        self._merge = Merge(backend, *nodes)

    def values(self, z: Array, params: Array) -> Array:
        return self._merge(*(function.values(take(z), take(params)) for take, function in self._parts))

    def derivatives(self, z: Array, params: Array, weights: Array) -> tuple[Array, Array, Array]:
        parts = [function.derivatives(take(z), take(params), take(weights)) for take, function in self._parts]
        values, jacobian, hessian = map(self._merge, *parts)
        return values, jacobian, hessian
