"""The files of an exported controller."""

import os
import re
from importlib import resources
from pathlib import Path
from string import Template

import numpy as np

from treeilqr.backend import NumpyBackend
from treeilqr.codegen import Machine
from treeilqr.codegen.c_strict import VECTOR_HEAD, StrictPrinter
from treeilqr.exporting.folder import write_folder
from treeilqr.exporting.stepping import Stepping
from treeilqr.mpc.controller import Controller
from treeilqr.options import for_precision
from treeilqr.planner import Planner
from treeilqr.problem import statement_of
from treeilqr.status import Status

_AVX2 = Machine(vector_bytes=32)
_TAKEN = {"replay", "math", "string", "stdio", "stdlib", "stdint", "stddef", "float", "limits", "time", "features"}
"""A file of such a name would hide another."""
_LEAST_PASSES, _PASSES_PER_ITERATION = 10**6, 100


def export(
    controller: Controller, folder: str | os.PathLike[str], *, prefix: str = "mpc", dtype: str | None = None
) -> None:
    """Write the controller, as it is after `reset`, as C99 that needs only libm. docs/export.md has the details.

    Args:
        folder: it is made if need be. Only files that an export wrote, and that nobody has changed, are replaced.
        prefix: of the files, and of every name in the header.
        dtype: `"float64"` or `"float32"`. By default the solver's.
    """
    if not isinstance(controller, Controller):
        raise TypeError(f"controller must be a Controller, got {controller!r:.80}")
    if not isinstance(prefix, str) or not re.fullmatch("[A-Za-z](_?[A-Za-z0-9])*", prefix) or prefix.lower() in _TAKEN:
        raise ValueError(
            f"prefix must be a C identifier of letters, digits and single inner underscores, and not the name of a "
            f"standard header, got {prefix!r:.80}"
        )
    solver, statement = controller.solver, statement_of(controller.solver.problem)
    if statement.autodiff != "trace":
        raise ValueError(
            f'a model with autodiff="{statement.autodiff}" cannot be exported. Write it with NumPy or CasADi.'
        )
    if solver.options.max_seconds not in (None, np.inf):
        raise ValueError("max_seconds cannot be exported, since the C has no clock. Use max_iterations or real_time.")
    backend = NumpyBackend(solver.backend.dtype.name if dtype is None else dtype)
    with backend.context():
        planner = Planner(statement, backend, "riccati", for_precision(solver.options, backend.dtype))
        files = _files(planner, prefix)
    write_folder(Path(folder), files)


def _files(planner: Planner, prefix: str) -> dict[str, str]:
    statement, dtype, options = planner.statement, planner.backend.dtype, planner.engine.prepared.options
    plain = Stepping(planner, Machine())
    wide = Stepping(planner, _AVX2) if dtype == np.float64 else None
    passes = min(max(_LEAST_PASSES, _PASSES_PER_ITERATION * options.max_iterations), 2**31 - 1)
    printer = StrictPrinter("", passes)
    defaults = np.concatenate([np.empty(0), *(value.ravel() for value in statement.params.values())])
    values = {
        "prefix": prefix,
        "PREFIX": prefix.upper(),
        "real": "double" if dtype == np.float64 else "float",
        "nx": statement.nx,
        "nu": statement.nu,
        "n_nodes": statement.tree.n_nodes,
        "n_params": len(defaults),
        "n_bytes": max(each.workspace.size for each in (plain, wide or plain)),
        "param_places": "".join(_param_places(statement.params, prefix.upper())),
        "statuses": ",\n".join(f"  {prefix.upper()}_{status.name} = {status.value}" for status in Status),
        "defaults": ", ".join(
            printer.literal(number, plain.module.machine.vector_type(dtype.name)) for number in (*defaults, 0)
        ),
        "has_vectors": int(wide is not None),
        "search": StrictPrinter("scales_", passes).module(plain.in_doubles),
        "plain": printer.module(plain.module),
        "wide": VECTOR_HEAD + printer.module(wide.module) if wide else "",
    }
    names = {"controller.h": f"{prefix}.h", "controller.c": f"{prefix}.c"}
    return {
        names.get(name, name): Template((resources.files(__package__) / "templates" / name).read_text()).substitute(
            values
        )
        for name in ("controller.h", "controller.c", "replay.c", "Makefile", "CMakeLists.txt")
    }


def _param_places(params: dict[str, np.ndarray], prefix: str) -> list[str]:
    """A name that is no plain identifier is replaced by its number."""
    lines, place = [], 0
    for number, (name, value) in enumerate(params.items()):
        label = name if re.fullmatch("[A-Za-z](_?[A-Za-z0-9])*_?", name) else number
        lines.append(f"#define {prefix}_PARAM_{label} {place} /* of shape {value.shape}, row by row */\n")
        place += value.size
    return lines
