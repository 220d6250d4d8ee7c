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
from treeilqr.codegen import CompiledNodeKernels, compiled_formula, operations_per_node
from treeilqr_numba.objects import check_object_layout
from treeilqr_numba.riccati import CompiledRiccati
from treeilqr_numba.runners import Host, LlvmStage
from treeilqr_numba.tapes import CompiledTape

__all__ = ["NumbaBackend"]

T = TypeVar("T")

_MOST_DEFAULT_THREADS = 8
_MOST_THREADS = 256
_MOST_VARIABLES = 96
"""Beyond this `nx + nu` a node outgrows the stack and the first cache, and BLAS does as well."""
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
        if method != "riccati" or structure.nx + structure.nu > _MOST_VARIABLES:
            return default
        return CompiledRiccati(Host(self.dtype, self.threads), structure)

    def node_kernels(self, program: NodeProgram, default: NodeKernels) -> NodeKernels:
        if program.structure.nx + program.structure.nu > _MOST_VARIABLES:
            return default
        return CompiledNodeKernels(Host(self.dtype, self.threads), program)

    def tape_kernel(self, tape: Tape) -> Callable[..., Sequence[np.ndarray]]:
        default, compiled = super().tape_kernel(tape), CompiledTape(tape)
        return lambda *inputs: (default if inputs[0].shape[1] > _MOST_VARIABLES else compiled)(*inputs)

    def formula_kernel(self, structure: Structure, formula: Formula) -> FormulaKernel:
        if structure.nx + structure.nu > _MOST_VARIABLES:
            return NumpyBackend(self.dtype.name).formula_kernel(structure, formula)
        return compiled_formula(Host(self.dtype, self.threads), structure, formula)

    def fuse_loop(self, build: Callable[..., Any], kernels: NodeKernels, lqr: LQRKernel) -> Any:
        if (
            isinstance(kernels, CompiledNodeKernels)
            and isinstance(lqr, CompiledRiccati)
            and lqr.structure.n_nodes * operations_per_node(kernels.program) < _MOST_FUSED_OPERATIONS
        ):
            stage = LlvmStage(self.dtype, self.threads)
            staged = CompiledNodeKernels(stage, kernels.program), CompiledRiccati(stage, lqr.structure)
            return stage.compiled(build(stage, *staged))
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
