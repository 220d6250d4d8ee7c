"""The CPU backend: vector kernels for each problem's sizes, compiled by Numba's LLVM and cached on disk."""

import time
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
from treeilqr.codegen import Arrays, CompiledNodeKernels, HostProgram, StagedScan, compiled_formula, operations_per_node
from treeilqr_numba.objects import check_object_layout
from treeilqr_numba.riccati import CompiledRiccati
from treeilqr_numba.runners import Host, LlvmStage
from treeilqr_numba.scan import CompiledScan
from treeilqr_numba.tapes import CompiledTape

__all__ = ["NumbaBackend"]

T = TypeVar("T")

_MOST_DEFAULT_THREADS = 8
_MOST_THREADS = 256
_MOST_FUSED_OPERATIONS = 5_000_000
"""Per linearisation. Beyond it Python's overhead is small, and a loop in Python can be interrupted."""


class NumbaBackend(NumpyBackend):
    """Config keys: `threads`, by default the available cores up to 8; and `dtype`."""

    contract_version = 1
    fuses_formulas = runs_routines = True
    clock = NumpyBackend.clock if hasattr(time, "CLOCK_MONOTONIC") else None

    def __init__(self, threads: str = "", dtype: str = "float64") -> None:
        super().__init__(dtype)
        check_object_layout()
        count = str(threads) or str(min(numba.config.NUMBA_NUM_THREADS, _MOST_DEFAULT_THREADS))
        if not (count.isdecimal() and 1 <= int(count) <= _MOST_THREADS):
            raise ValueError(f"threads must be a whole number from 1 to {_MOST_THREADS}, got {threads!r}")
        self.threads = int(count)

    def lqr_kernel(self, structure: Structure, method: str, default: LQRKernel) -> Any:
        if method == "scan":
            return CompiledScan(self, LlvmStage(self.dtype, self.threads), structure)
        return CompiledRiccati(Host(self.dtype, self.threads), structure)

    def node_kernels(self, program: NodeProgram, default: NodeKernels) -> NodeKernels:
        return CompiledNodeKernels(Host(self.dtype, self.threads), program)

    def tape_kernel(self, tape: Tape) -> Callable[..., Sequence[np.ndarray]]:
        return CompiledTape(tape)

    def formula_kernel(self, structure: Structure, formula: Formula) -> FormulaKernel:
        return compiled_formula(Host(self.dtype, self.threads), structure, formula)

    def fuse_loop(self, build: Callable[..., Any], kernels: NodeKernels, lqr: Any) -> Any:
        if (
            isinstance(kernels, CompiledNodeKernels)
            and isinstance(lqr, CompiledRiccati | CompiledScan)
            and lqr.structure.n_nodes * operations_per_node(kernels.program) < _MOST_FUSED_OPERATIONS
        ):
            stage = LlvmStage(self.dtype, self.threads)
            staged = (StagedScan if isinstance(lqr, CompiledScan) else CompiledRiccati)(stage, lqr.structure)
            return HostProgram(stage, build(stage, CompiledNodeKernels(stage, kernels.program), staged))
        return build(self, kernels, lqr)

    def fuse_arrays(self, structure: Structure, build: Callable[[Any], Callable[..., Any]]) -> Any:
        stage = LlvmStage(np.dtype("float64"), n_threads=1)
        xp = Arrays(stage, structure)
        program = HostProgram(stage, xp.function(build(xp)))
        return lambda *arrays: program(*arrays)[0]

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
