"""One code generator for the bundled backends. It is not part of the stable interface: see docs/architecture.md."""

from treeilqr.backend.contraction import MOST_PASSES, SHIFT_FACTOR, TOLERANCE_EXPONENT, removals
from treeilqr.codegen.arrays import Arrays
from treeilqr.codegen.c import CPrinter
from treeilqr.codegen.calls import CompiledNodeKernels, compiled_formula, operations_per_node
from treeilqr.codegen.ir import Code, Module
from treeilqr.codegen.kernel import Kernel, Links, Task
from treeilqr.codegen.kernels.formula import tape_kernel
from treeilqr.codegen.kernels.riccati import MOST_UNROLLED, NOT_FINITE, SOLVED, Riccati, Stretch, lqr_result
from treeilqr.codegen.kernels.riccati_node import scratch_size
from treeilqr.codegen.numbers import Number
from treeilqr.codegen.program import OVERWRITTEN_MESSAGE, HostProgram, Loaded, Program, aligned
from treeilqr.codegen.records import NUMBER, Plan, Records, Rows, leaves
from treeilqr.codegen.scan import StagedScan
from treeilqr.codegen.staging import CONSTANTS, NUMBERS, RECORD, Candidate, Handle, Recipe, Stage
from treeilqr.codegen.values import BOOL, DOUBLE, INDEX, Block, Machine, Pointer, Type, Value

__all__ = [
    "BOOL",
    "CONSTANTS",
    "DOUBLE",
    "INDEX",
    "MOST_PASSES",
    "MOST_UNROLLED",
    "NOT_FINITE",
    "NUMBER",
    "NUMBERS",
    "OVERWRITTEN_MESSAGE",
    "RECORD",
    "SHIFT_FACTOR",
    "SOLVED",
    "TOLERANCE_EXPONENT",
    "Arrays",
    "Block",
    "CPrinter",
    "Candidate",
    "Code",
    "CompiledNodeKernels",
    "Handle",
    "HostProgram",
    "Kernel",
    "Links",
    "Loaded",
    "Machine",
    "Module",
    "Number",
    "Plan",
    "Pointer",
    "Program",
    "Recipe",
    "Records",
    "Riccati",
    "Rows",
    "Stage",
    "StagedScan",
    "Stretch",
    "Task",
    "Type",
    "Value",
    "aligned",
    "compiled_formula",
    "leaves",
    "lqr_result",
    "operations_per_node",
    "removals",
    "scratch_size",
    "tape_kernel",
]
