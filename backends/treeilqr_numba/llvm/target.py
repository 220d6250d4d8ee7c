"""The processor to compile for."""

from functools import cache
from typing import NamedTuple

import llvmlite.binding as llvm
import numba
from numba.core.codegen import get_host_cpu_features


class Target(NamedTuple):
    triple: str
    cpu: str
    features: str

    @property
    def has_masks(self) -> bool:
        """Whether loads and stores of part of a vector are as cheap as whole ones."""
        return self._has("avx512f") and self._has("avx512vl")

    @property
    def vector_bytes(self) -> int:
        return 64 if self.has_masks else 32 if self._has("avx") else 16

    @property
    def registers(self) -> int:
        return 16 if self.triple.startswith("x86") and not self.has_masks else 32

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
