"""A backend with nothing but the array API, which proves that the generic code needs nothing else."""

import array_api_strict
import numpy as np

from treeilqr.backend import Backend

_Array = type(array_api_strict.asarray(0))


class StrictBackend(Backend):
    contract_version = 1
    name = "strict"
    xp = array_api_strict

    def owns(self, value):
        return isinstance(value, _Array)

    def to_numpy(self, array):
        return np.from_dlpack(array) if self.owns(array) else np.asarray(array)
