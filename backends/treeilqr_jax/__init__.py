"""The JAX backend: the shared driver as one XLA program, on a CPU or a GPU."""

import contextlib
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from treeilqr.backend import Backend, Differentiated, Tape
from treeilqr_jax.autodiff import JaxFunction, with_gradient, without_gradient
from treeilqr_jax.tapes import TapeLoop

__all__ = ["JaxBackend"]

T = TypeVar("T")

_LONGEST_UNROLLED_TAPE = 300
_LARGEST_SMALL = 16
_LARGEST_SMALL_STAGE = 4096
_HINTED_VERSIONS = {(0, 10)}
"""The hint in `scan` is internal to XLA and skips a check of its own, so it is given only where it was tested."""

_registered: set[type] = set()
_registry_lock = threading.Lock()


class JaxBackend(Backend):
    """Config keys: `device`, which is `cpu` or `gpu` and by default JAX's own choice; and `dtype`."""

    contract_version = 1
    xp = jnp
    scalars = jnp
    survives_fork = False

    def __init__(self, device: str = "", dtype: str = "float64") -> None:
        super().__init__(dtype)
        if device.lower() not in ("", "cpu", "gpu"):
            raise ValueError(f"device must be 'cpu' or 'gpu', got {device!r}")
        try:
            self.device = jax.devices(device.lower() or None)[0]
        except RuntimeError as error:
            raise RuntimeError(f'JAX finds no {device}. Install "jax[cuda13]" or use device=cpu. ({error})') from error
        self.on_accelerator = self.device.platform != "cpu"

    @contextlib.contextmanager
    def context(self) -> Iterator[None]:
        """The precision holds for this thread and this solve, so the user's other code keeps its own."""
        with (
            jax.enable_x64(self.dtype == np.float64),
            jax.default_device(self.device),
            jax.default_matmul_precision("highest"),  # by default a GPU would round float32 to ten bits
            np.errstate(all="ignore"),
        ):
            yield

    def asarray(self, array: Any) -> Any:
        if isinstance(array, np.ndarray):
            # A compiled function moves NumPy arguments itself, far faster than a call per array could.
            # Indices are int32, which means the same whether or not the user's code has enabled 64 bits.
            dtype = {"f": self.dtype, "i": np.dtype(np.int32)}.get(array.dtype.kind, array.dtype)
            return array.astype(dtype, copy=False)
        return jnp.asarray(array, self.dtype)

    def owns(self, value: Any) -> bool:
        return isinstance(value, jax.Array)

    def is_traced(self, value: Any) -> bool:
        return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))

    def read(self, *values: Any) -> Sequence[Any]:
        return [jnp.asarray(value, self.dtype) for value in values]

    def matmul(self, a: Any, b: Any) -> Any:
        """A library call per tiny matrix costs more than its arithmetic, so those are written out to be fused."""
        if not 0 < a.shape[-1] <= _LARGEST_SMALL:
            return jnp.matmul(a, b)
        products = [a[..., :, k, None] * b[..., k, None, :] for k in range(a.shape[-1])]
        return sum(products[1:], products[0])

    def solve(self, matrix: Any, right: Any) -> Any:
        return jnp.linalg.solve(matrix, right)

    def jit(self, function: Callable[..., T]) -> Callable[..., T]:
        return jax.jit(lambda *arguments: self._typed(function(*arguments)))

    def cond(self, condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
        return jax.lax.cond(condition, lambda: self._typed(if_true()), lambda: self._typed(if_false()))

    def first_true(self, branches: Sequence[tuple[Any, Callable[[], T]]], otherwise: Callable[[], T]) -> T:
        conditions, functions = zip(*branches, (True, otherwise), strict=True)
        return jax.lax.switch(
            jax.lax.argmax(jnp.array(conditions), 0, np.int32), [lambda f=f: self._typed(f()) for f in functions]
        )

    def while_loop(self, keep_going: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
        return jax.lax.while_loop(keep_going, lambda state: self._typed(body(state)), self._typed(state))

    def scan(
        self, body: Callable[[T, Any], tuple[T, Any]], carry: T, rows: tuple[Any, ...], reverse: bool
    ) -> tuple[T, Any]:
        loop = jax.jit(lambda carry, rows: jax.lax.scan(body, carry, rows, reverse=reverse))
        stage = rows[0].shape[1:]
        is_small = math.prod(stage) <= _LARGEST_SMALL_STAGE and max(stage[1:]) <= _LARGEST_SMALL + 1
        # XLA's CPU runtime would dispatch each tiny operation of each stage apart. This hint compiles the loop whole.
        is_hinted = is_small and not self.on_accelerator and jax.__version_info__[:2] in _HINTED_VERSIONS
        hints = {"xla_cpu_small_call": "true", "inlineable": "false"} if is_hinted else {}
        with set_xla_metadata(**hints):
            return loop(carry, rows)

    def first_accepted(self, attempt: Callable[[Any], tuple[Any, Any]], steps: Sequence[float]) -> tuple[Any, Any]:
        sizes = jnp.array(steps, self.dtype)
        accepted, finite = jax.vmap(attempt)(sizes)
        step = jnp.max(jnp.where(accepted, sizes, 0))
        blocked = jnp.min(jnp.where(~finite & (sizes > step), sizes, jnp.inf))
        return step, jnp.where(blocked < jnp.inf, blocked, 0)

    def batched(self, function: Callable[..., T], n_nodes: int) -> Callable[..., T]:
        return jax.vmap(function)

    def stack(self, members: Sequence[T]) -> T:
        return jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *members)

    def register_result(self, result_class: Any) -> None:
        with _registry_lock:
            if result_class not in _registered:
                jax.tree_util.register_pytree_node(result_class, result_class._flatten, result_class._unflatten)
                _registered.add(result_class)

    def needs_gradient(self, value: Any) -> bool:
        return self.is_traced(value)

    def detached(self, value: Any, name: str = "") -> Any:
        cut = partial(without_gradient, name) if name else jax.lax.stop_gradient
        return jax.tree.map(lambda leaf: cut(leaf) if self.is_traced(leaf) else leaf, value)

    with_gradient = staticmethod(with_gradient)

    def tape_kernel(self, tape: Tape) -> Callable[..., Sequence[Any]]:
        n_operations = sum(name not in ("input", "constant") for name, *_ in tape.instructions)
        return TapeLoop(tape) if n_operations > _LONGEST_UNROLLED_TAPE else super().tape_kernel(tape)

    def differentiate(self, function: Callable[[Any, Any], Any]) -> Differentiated:
        return JaxFunction(function)

    def _typed(self, nest: T) -> T:
        """Python numbers and weakly typed arrays as definite types, so that branches and passes agree."""

        def convert(leaf: Any) -> Any:
            kind = jnp.result_type(leaf).kind
            return jnp.asarray(leaf, {"b": np.dtype(bool), "f": self.dtype}.get(kind, np.dtype(np.int32)))

        return jax.tree.map(convert, nest)
