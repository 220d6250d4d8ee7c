"""The CPU backend: vector kernels for each problem's sizes, compiled by Numba's LLVM and cached on disk."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numba
import numpy as np

from treeilqr.backend import (
    Formula,
    FormulaKernel,
    LQRKernel,
    NodeKernels,
    NodeProgram,
    NumpyBackend,
    Structure,
    Tape,
    unstack,
)
from treeilqr_numba.formula import CompiledFormula, CompiledTape
from treeilqr_numba.fused.loop import FusedLoop
from treeilqr_numba.llvm.calls import check_object_layout
from treeilqr_numba.node_kernels import CompiledNodeKernels
from treeilqr_numba.riccati import MOST_VARIABLES, CompiledRiccati
from treeilqr_numba.runtime import Runtime

__all__ = ["NumbaBackend"]

T = TypeVar("T")

_MOST_DEFAULT_THREADS = 8
_MOST_THREADS = 256
_MOST_FUSED_OPERATIONS = 5_000_000
"""Per linearisation. Beyond it Python's overhead is small, and a loop in Python can be interrupted."""


class NumbaBackend(NumpyBackend):
    """Config keys: `threads`, by default the available cores up to 8; and `dtype`."""

    contract_version = 1
    fuses_formulas = True

    def __init__(self, threads: str = "", dtype: str = "float64") -> None:
        super().__init__(dtype)
        check_object_layout()
        count = str(threads) or str(min(numba.config.NUMBA_NUM_THREADS, _MOST_DEFAULT_THREADS))
        if not (count.isdecimal() and 1 <= int(count) <= _MOST_THREADS):
            raise ValueError(f"threads must be a whole number from 1 to {_MOST_THREADS}, got {threads!r}")
        self.threads = int(count)

    def lqr_kernel(self, structure: Structure, method: str, default: LQRKernel) -> LQRKernel:
        if method != "riccati" or structure.nx + structure.nu > MOST_VARIABLES:
            return default
        return CompiledRiccati(structure, self.dtype, self.threads)

    def node_kernels(self, program: NodeProgram, default: NodeKernels) -> NodeKernels:
        if program.structure.nx + program.structure.nu > MOST_VARIABLES:
            return default
        return CompiledNodeKernels(program, self.dtype, self.threads)

    def tape_kernel(self, tape: Tape) -> Callable[..., Sequence[np.ndarray]]:
        default, compiled = super().tape_kernel(tape), CompiledTape(tape)
        return lambda *inputs: (default if inputs[0].shape[1] > MOST_VARIABLES else compiled)(*inputs)

    def formula_kernel(self, structure: Structure, formula: Formula) -> FormulaKernel:
        if structure.nx + structure.nu > MOST_VARIABLES:
            return NumpyBackend(self.dtype.name).formula_kernel(structure, formula)
        return CompiledFormula(structure, formula, Runtime(self.dtype), self.threads)

    def fuse_loop(self, build: Callable[..., Any], kernels: NodeKernels, lqr: LQRKernel) -> Any:
        if (
            isinstance(kernels, CompiledNodeKernels)
            and isinstance(lqr, CompiledRiccati)
            and kernels.operations < _MOST_FUSED_OPERATIONS
        ):
            return FusedLoop(
                lambda stage: build(stage, kernels.on(stage.runtime), lqr.on(stage.runtime)), self.dtype, self.threads
            )
        return build(self, kernels, lqr)

    def batched(self, function: Callable[..., T], n_nodes: int) -> Callable[..., T]:
        """A member per thread."""
        if self.threads == 1:
            return super().batched(function, n_nodes)

        def solve_member(member: Any) -> T:
            with self.context():
                return function(*member)

        def solve_all(*arguments: Any) -> T:
            with ThreadPoolExecutor(self.threads) as executor:
                return self.stack(list(executor.map(solve_member, unstack(arguments))))

        return solve_all
