"""The CUDA kernels on a machine with no GPU."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import treeilqr as ti
from cuda_emulator import stand_in
from processes import python
from small_problems import cart
from test_reference import solve_starts
from treeilqr.backend import NumpyBackend
from treeilqr.testing import CHECKS
from treeilqr.testing.dense import assert_close, dense_solution, random_lqr
from treeilqr_cupy import node_kernels, source

pytestmark = pytest.mark.only("emulator")

KERNELS = {*source.scratch_words(1, 1), "reduce", "linearise", "slopes", "trial", "advance"}


def model_of_size(nx, nu):
    class Capturing(NumpyBackend):
        def node_kernels(self, program, default):
            self.program = program
            return default

    problem = ti.Problem(
        ti.Tree.chain(2), nx, nu, dynamics=lambda x, u, p: x + 0.1 * np.sin(np.roll(x, 1)) * np.resize(u, nx),
        stage_cost=lambda x, u, p: x @ x + u @ u, state_constraints=lambda x, p: 1 - x[:2] @ x[:2],
    )  # fmt: skip
    return source.model_source(ti.Solver(problem, Capturing()).backend.program)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("nx", "nu"), [(4, 2), (8, 2), (30, 14)])
@pytest.mark.parametrize("architecture", ["sm_80", "sm_89", "sm_120"])
def test_every_kernel_compiles(architecture, nx, nu, dtype):
    """Registers, shared memory and spills are recorded in build/cuda/."""
    from cupy.cuda import nvrtc

    code = source.assemble(
        ("riccati", "scan", *node_kernels.FILES), nx, nu, np.dtype(dtype), True, model_of_size(nx, nu)
    )
    program = nvrtc.createProgram(code, "kernels.cu", [], [])
    try:
        nvrtc.compileProgram(program, [*source.OPTIONS, f"--gpu-architecture={architecture}", "--ptxas-options=-v"])
    except nvrtc.NVRTCError:
        pytest.fail(nvrtc.getProgramLog(program))
    pattern = r"entry function '(\w+)'.*?(\d+) bytes stack frame, (\d+) bytes spill stores.*?Used (\d+) registers"
    usage = re.findall(pattern, nvrtc.getProgramLog(program), re.DOTALL)
    assert {name for name, *_ in usage} == KERNELS
    assert nvrtc.getCUBIN(program).startswith(b"\x7fELF")
    shared = {name: words * np.dtype(dtype).itemsize for name, words in source.scratch_words(nx, nu).items()}
    assert max(shared.values()) <= 99 * 1024  # the least that these architectures allow a block
    lines = [f"{name},{registers},{shared.get(name, 0)},{stack},{spills}\n" for name, stack, spills, registers in usage]
    (folder := Path(__file__).parent.parent / "build" / "cuda").mkdir(parents=True, exist_ok=True)
    (folder / f"{architecture}-nx{nx}-{dtype}.csv").write_text(
        "kernel,registers,shared,stack,spills\n" + "".join(lines)
    )


@pytest.mark.parametrize("name", CHECKS)
def test_float32_conforms(name):
    CHECKS[name](stand_in.backend("float32"))


@pytest.mark.parametrize("name", ["lqr_batch_members_are_independent", "solver_steps_as_numpy_does"])
def test_global_memory_serves_when_shared_memory_is_too_small(name):
    CHECKS[name](stand_in.backend(shared_bytes=0))


@pytest.mark.parametrize("method", ["riccati", "scan"])
def test_large_nodes_ask_for_more_shared_memory(backend, method):
    tree, x0 = ti.Tree([-1, 0, 1, 2, 3, 3]), np.ones(40)
    data = random_lqr(np.random.default_rng(0), tree.n_nodes, 40, 8)
    assert_close(
        backend, ti.LQRSolver(tree, 40, 8, backend, method).solve(data, x0).u, dense_solution(tree, data, x0)[1]
    )


def test_a_missing_barrier_is_caught():
    careless = stand_in.backend(edit=lambda code: code.replace("__syncthreads();  // VF is complete", ""))
    with pytest.raises(AssertionError):
        CHECKS["lqr_matches_a_dense_solve"](careless)


@pytest.mark.parametrize("is_sound", [True, False])
def test_under_address_sanitizer(is_sound):
    """The unsound run gives a block one word too few, to prove that the sanitizer is watching."""
    script = f"""
from cuda_emulator import stand_in
from treeilqr.testing import CHECKS
from treeilqr_cupy import source
words = source.scratch_words
source.scratch_words = lambda nx, nu: {{name: count - {not is_sound} for name, count in words(nx, nu).items()}}
for name in ("lqr_batch_members_are_independent", "solver_steps_as_numpy_does"):
    CHECKS[name](stand_in.backend())
"""
    libraries = (
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    )
    code, output = python(
        "-c",
        script,
        check=False,
        cwd=Path(__file__).parent,
        LD_PRELOAD=" ".join(libraries),
        ASAN_OPTIONS="detect_leaks=0",
    )
    assert (code == 0, "heap-buffer-overflow" in output) == (is_sound, not is_sound), output


@pytest.mark.parametrize(
    ("name", "method"), [("intersection", "riccati"), ("intersection", "scan"), ("quad_pendulum", "riccati")]
)
def test_examples_get_numpys_answers(backend, name, method):
    (actual,), _ = solve_starts(name, 1, backend, method)
    (expected,), _ = solve_starts(name, 1, "numpy")
    assert actual.converged
    assert actual.cost == pytest.approx(expected.cost, rel=1e-6)
    assert_close(backend, actual.u, expected.u, 1e-4)


@pytest.mark.parametrize(("horizon", "branchings"), [(5, 0), (200, 0), (5, 3), (200, 3)])
def test_launches_grow_with_the_branchings_alone(backend, horizon, branchings):
    solver = ti.LQRSolver(ti.Tree.scenarios(horizon, dict.fromkeys(range(branchings), 2)), 1, 1, backend, "riccati")
    stand_in.counts.clear()
    solver.solve_batch(ti.LQRData(A=1, B=1, Q=1, R=1), np.ones((3, 1)))
    assert stand_in.counts["backward"] == stand_in.counts["forward"] == branchings + 1


def test_the_host_reads_one_record_per_pass(backend):
    solver = ti.Solver(ti.Problem(**cart()), backend, "riccati")
    stand_in.counts.clear()
    assert solver.solve([2, 0]).iterations > 5
    assert (
        stand_in.counts["read"] == stand_in.counts["linearise"] + stand_in.counts["repair"] + 2
    )  # to start and to end


@pytest.mark.parametrize(
    ("cupy", "message"),
    [
        (None, r"CuPy is not installed.*cuda13"),
        (stand_in.cupy(driver=0), "no NVIDIA driver"),
        (stand_in.cupy(devices=0), "no CUDA device"),
    ],
)
def test_what_is_missing_is_named(cupy, message, monkeypatch, capsys):
    from treeilqr.cli import main

    monkeypatch.setitem(sys.modules, "cupy", cupy)
    monkeypatch.setitem(sys.modules, "jax", None)  # it is slow to import
    with pytest.raises(ti.BackendError, match=message):
        ti.LQRSolver(ti.Tree.chain(1), 1, 1, "cupy")
    assert main(["backends"]) == 0
    assert re.search(message, capsys.readouterr().out)
