"""acados, from the wheel that also gives HPIPM, set up as its own examples are."""

import contextlib
import ctypes
import io
import os
import sys
import tempfile
from pathlib import Path

import numpy as np


def _interface():
    folder = Path(os.environ.get("HPIPM_DIR", "")) / "acados"
    if not (folder / "acados_template").exists():
        raise NotImplementedError("acados is missing: run `nox -s compare`, or see benchmarks/peers/hpipm.py")
    os.environ["ACADOS_SOURCE_DIR"] = str(folder / "install")
    os.environ["ACADOS_PYTHON_INTERFACE_PATH"] = str(folder / "acados_template")
    # CasADi may have loaded its own BLASFEO, whose symbols must not be picked instead.
    for name in ("blasfeo", "hpipm", "qpOASES_e", "acados"):
        ctypes.CDLL(folder / "install" / "lib" / f"lib{name}.so", os.RTLD_NOW | os.RTLD_DEEPBIND)
    sys.path.append(str(folder))
    import acados_template

    return acados_template


def controller(plant, kind, tol=1e-5):
    """A function from the state to the input. `kind` is SQP or SQP_RTI, whose first step is iterated to convergence."""
    acados, (x, u) = _interface(), plant.symbols()
    nx, nu, ocp = x.numel(), u.numel(), acados.AcadosOcp()
    ocp.model.name = f"plant{nx}_{kind}"
    ocp.model.x, ocp.model.u, ocp.model.f_expl_expr, ocp.dims.N = x, u, plant.rates(x, u), plant.horizon

    # It halves each cost, and multiplies that of a stage by its duration.
    cost, selection = ocp.cost, np.eye(nx + nu)
    cost.W, cost.Vx, cost.Vu, cost.yref = 2 * np.diag(plant.weights) / plant.dt, *np.hsplit(selection, [nx]), plant.goal
    cost.W_e, cost.Vx_e, cost.yref_e = 2.0 * plant.terminal * np.diag(plant.weights[:nx]), np.eye(nx), plant.goal[:nx]
    ocp.constraints.lbu, ocp.constraints.ubu = plant.bounds
    ocp.constraints.idxbu, ocp.constraints.x0 = np.arange(nu), plant.x0

    options = ocp.solver_options
    options.tf, options.nlp_solver_type, options.tol = plant.dt * plant.horizon, kind, tol
    options.hessian_approx, options.integrator_type = "GAUSS_NEWTON", "ERK"
    options.qp_solver, options.qp_solver_cond_N = "PARTIAL_CONDENSING_HPIPM", plant.horizon // 4
    options.hpipm_mode, options.qp_solver_warm_start = "SPEED", 1
    options.ext_fun_compile_flags = "-O2 -march=native"
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):
        solver = acados.AcadosOcpSolver(ocp, verbose=False)

    def step(state):
        solver.set(0, "lbx", state)
        solver.set(0, "ubx", state)
        if status := solver.solve():
            raise RuntimeError(f"acados ended with status {status}")
        return solver.get(0, "u")

    for stage in range(plant.horizon):
        solver.set(stage, "u", plant.goal[nx:])
    for _ in range(30 * (kind == "SQP_RTI")):
        step(plant.x0)
    return step
