"""Exported controllers at -O2 -march=native, beside Numba on one thread and acados. All are called through Python.

python -m benchmarks.exported
"""

import ctypes
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import treeilqr as ti
from benchmarks.peers import acados
from benchmarks.plants import PLANTS
from benchmarks.real_time import ONE_THREAD, closed_loops
from benchmarks.timing import geometric_mean


class Report(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int) for name in ("status", "iterations", "fell_back")]


def compiled(controller, *flags):
    problem = controller.solver.problem
    with tempfile.TemporaryDirectory() as folder:
        ti.export(controller, folder)
        command = "gcc", "-std=c99", "-O2", "-march=native", *flags, "-shared", "-fPIC", "mpc.c", "-o", "mpc.so", "-lm"
        subprocess.run(command, cwd=folder, check=True)
        library = ctypes.CDLL(f"{folder}/mpc.so")
        size = int(re.search(r"WORKSPACE_BYTES (\d+)", Path(folder, "mpc.h").read_text())[1])
    library.mpc_step.restype = Report
    arrays = workspace, state, u = np.zeros(size // 8), np.zeros(problem.nx), np.zeros(problem.nu)
    workspace, x_address, u_address = (ctypes.c_void_p(array.ctypes.data) for array in arrays)

    def step(x, _alive=arrays):
        state[:] = x
        library.mpc_step(workspace, x_address, None, u_address)
        return u.copy()

    return step


if __name__ == "__main__":
    for kind, options in (("SQP", ti.Options()), ("SQP_RTI", ti.Options(real_time=True))):
        print(f"Beside acados {kind:8} µs: C   plain C   Numba  acados   C / Numba   acados / C")
        ratios = []
        for name, make in PLANTS.items():
            plant = make()
            ours = ti.Controller(ti.Solver(plant.problem(), ONE_THREAD, options=options))
            steps = compiled(ours), compiled(ours, "-DMPC_NO_VECTORS"), ours.step, acados.controller(plant, kind)
            times, inputs, _ = closed_loops(plant, steps)
            np.testing.assert_allclose(inputs[:2], inputs[[2, 2]], rtol=0, atol=1e-3)
            c, plain, numba, peer = 1e6 * np.median(times, axis=1)
            ratios.append((c / numba, peer / c))
            print(
                f"{name:20} {c:8.0f} {plain:8.0f} {numba:8.0f} {peer:7.0f} {c / numba:10.2f} {peer / c:10.2f}",
                flush=True,
            )
        print("geometric means: {:.2f} and {:.2f}\n".format(*map(geometric_mean, zip(*ratios, strict=True))))
