"""Derivatives of models written with `jax.numpy`."""

from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values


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


def with_gradient(inputs: Any, outputs: Any, saved: Any, pull_back: Callable[[Any, Any], Any]) -> Any:
    dtypes = [value.dtype for value in inputs]

    def forward(*arguments: Any) -> tuple[Any, Any]:
        return custom_vjp_primal_tree_values(arguments[1:])

    def backward(saved: Any, slopes: Any) -> tuple[Any, ...]:
        found = pull_back(saved, [None if isinstance(slope, SymbolicZero) else slope for slope in slopes])
        return tuple(slope.astype(dtype) for slope, dtype in zip(found, dtypes, strict=True)), None, None

    attach = jax.custom_vjp(lambda inputs, outputs, saved: outputs)
    attach.defvjp(forward, backward, symbolic_zeros=True)
    # As constants of the function they would be rounded to the precision of the user's own code.
    with jax.enable_x64(True):
        return attach(inputs, outputs, saved)


def without_gradient(name: str, value: Any) -> Any:
    def refuse(*_: Any) -> None:
        raise ValueError(
            f"a solve has no gradient in {name}. Pass them through jax.lax.stop_gradient; or write what they do as "
            "costs and constraints that read params, which have one."
        )

    identity = jax.custom_jvp(lambda value: value)
    identity.defjvp(refuse)
    return identity(value)
