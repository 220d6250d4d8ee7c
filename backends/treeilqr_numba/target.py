"""The processor to compile for."""

from functools import cache
from typing import NamedTuple

import llvmlite.binding as llvm
import numba
from numba.core.codegen import get_host_cpu_features

from treeilqr.codegen import Machine


class Target(NamedTuple):
    triple: str
    cpu: str
    features: str

    @property
    def machine(self) -> Machine:
        has_masks = self._has("avx512f") and self._has("avx512vl")
        vector_bytes = 64 if has_masks else 32 if self._has("avx") else 16
        return Machine(vector_bytes, 16 if self.triple.startswith("x86") and not has_masks else 32, has_masks)

    def _has(self, feature: str) -> bool:
        return f"+{feature}" in self.features.split(",")


@cache
def host() -> Target:
    """This machine, unless Numba's `NUMBA_CPU_NAME` and `NUMBA_CPU_FEATURES` name another.

    Numba's own list of features leaves out AVX where `NUMBA_ENABLE_AVX` is 0, or the system misreports it.
    """
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    if features is None:
        features = "" if name else get_host_cpu_features()
    return Target(llvm.get_process_triple(), name or llvm.get_host_cpu_name(), features)
