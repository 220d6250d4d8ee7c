"""A tape on its own, over any number of rows."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from treeilqr.backend import Tape
from treeilqr.codegen import Links, tape_kernel
from treeilqr_numba.node_kernels import launcher
from treeilqr_numba.runners import Host


class CompiledTape:
    """Compiled at its first call, which shows the sizes and the precision of its inputs."""

    def __init__(self, tape: Tape) -> None:
        self._tape, self._shapes = tape, tuple(output.shape for output in tape.outputs)
        self._launcher = lru_cache(4)(self._bind)

    def __call__(self, *inputs: np.ndarray) -> list[np.ndarray]:
        n, dtype = len(inputs[0]), inputs[0].dtype
        outputs = [np.empty((n, *shape), dtype) for shape in self._shapes]
        self._launcher(n, dtype, *[array.shape[1:] for array in inputs])(*inputs, *outputs)
        return outputs

    def _bind(self, n: int, dtype: np.dtype, *shapes: tuple[int, ...]) -> Callable[..., Any]:
        return launcher(Host(dtype, n_threads=1), tape_kernel(self._tape, shapes), Links(0, 0, 0), n)
