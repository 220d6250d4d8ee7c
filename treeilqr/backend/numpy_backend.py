"""The backend that needs no compiler: every kernel is the array API default."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from treeilqr.backend.contract import Backend
from treeilqr.backend.kernels import Array, Scalar


class NumpyBackend(Backend):
    contract_version = 1
    xp = np
    clock: Any = staticmethod(time.perf_counter)

    def asarray(self, array: Array) -> Array:
        return array if array.dtype is self.dtype or array.dtype.kind != "f" else array.astype(self.dtype, copy=False)

    def read(self, *values: Array) -> Sequence[Scalar]:
        return [float(value) for value in values]
