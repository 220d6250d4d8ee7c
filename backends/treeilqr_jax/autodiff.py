"""Derivatives of models written with `jax.numpy`."""

from collections.abc import Callable
from typing import Any

import jax


class JaxFunction:
    """A function of one node, as a `Differentiated`."""

    def __init__(self, function: Callable[[Any, Any], Any]) -> None:
        def derivatives(z: Any, params: Any, weights: Any) -> tuple[Any, Any, Any]:
            hessian = jax.hessian(lambda z: (weights * function(z, params)).sum())(z)
            return function(z, params), jax.jacfwd(function)(z, params), (hessian + hessian.T) / 2

        self._values, self._derivatives = jax.jit(jax.vmap(function)), jax.jit(jax.vmap(derivatives))

    def values(self, z: Any, params: Any) -> Any:
        return self._values(z, params)

    def derivatives(self, z: Any, params: Any, weights: Any) -> tuple[Any, Any, Any]:
        return self._derivatives(z, params, weights)
