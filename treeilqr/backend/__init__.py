"""The plugin contract: the only part of treeilqr that a backend imports."""

from treeilqr.backend.contract import CONTRACT_VERSION, Backend, BackendError, map_nested, unstack
from treeilqr.backend.contraction import HalfRound
from treeilqr.backend.formula import Formula, FormulaKernel, Operand
from treeilqr.backend.kernels import (
    Differentiated,
    Direction,
    Evaluation,
    Instance,
    Linearisation,
    LQRData,
    LQRKernel,
    LQRResult,
    Merit,
    NodeKernels,
    NodeProgram,
    Point,
    Relaxation,
    Residuals,
    Slopes,
    Structure,
    TapedFunction,
)
from treeilqr.backend.numpy_backend import NumpyBackend
from treeilqr.backend.registry import load_backend
from treeilqr.backend.tape import Tape, array_operations

__all__ = [
    "CONTRACT_VERSION",
    "Backend",
    "BackendError",
    "Differentiated",
    "Direction",
    "Evaluation",
    "Formula",
    "FormulaKernel",
    "HalfRound",
    "Instance",
    "LQRData",
    "LQRKernel",
    "LQRResult",
    "Linearisation",
    "Merit",
    "NodeKernels",
    "NodeProgram",
    "NumpyBackend",
    "Operand",
    "Point",
    "Relaxation",
    "Residuals",
    "Slopes",
    "Structure",
    "Tape",
    "TapedFunction",
    "array_operations",
    "load_backend",
    "map_nested",
    "unstack",
]
