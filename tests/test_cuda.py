"""The CUDA kernels on a machine with no GPU."""

import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import treeilqr as ti
from cuda_emulator import stand_in
from processes import python
from small_problems import cart
from test_reference import solve_starts
from treeilqr.backend import Backend
from treeilqr.lqr.methods import structure_of
from treeilqr.testing import CHECKS
from treeilqr.testing.dense import assert_close, dense_solution, random_lqr
from treeilqr_cupy import program, source

pytestmark = pytest.mark.only("emulator")

KERNELS = {*source.scratch_words(1, 1), "decide", "copy", "reduce", "measure", "guess", "conclude"}
KERNELS |= {"linearise", "slopes", "trial", "advance", "formula"}


class Captured(Exception):
    pass


CUPYS_OPTIONS = "-ftz=true", "--device-as-default-execution-space"


def sources(nx, nu, dtype, n_rows=1):
    """The modules of a whole solve with the scan, and of a Riccati pass."""

    def capture(code):
        raise Captured(code)

    backend, tree = stand_in.backend(dtype, edit=capture), ti.Tree.chain(4)
    problem = ti.Problem(
        tree, nx, nu, dynamics=lambda x, u, p: x + 0.1 * np.sin(np.roll(x, 1)) * np.resize(u, nx),
        stage_cost=lambda x, u, p: x @ x + u @ u,
        state_constraints=lambda x, p: np.arange(1, 1 + n_rows) * np.resize(x, n_rows) - x[:2] @ x[:2],
    )  # fmt: skip
    data = random_lqr(np.random.default_rng(0), tree.n_nodes, nx, nu)
    for solve in (
        ti.Solver(problem, backend, "scan").solve,
        partial(ti.LQRSolver(tree, nx, nu, backend, "riccati").solve, data),
    ):
        with pytest.raises(Captured) as caught:
            solve(np.ones(nx))
        yield caught.value.args[0]


def usage_of(code, architecture):
    """Each kernel's name, bytes of stack, bytes spilled and registers."""
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(code, "kernels.cu", [], [])
    options = [*source.OPTIONS, *CUPYS_OPTIONS, f"--gpu-architecture={architecture}", "--ptxas-options=-v"]
    try:
        nvrtc.compileProgram(program, options)
    except nvrtc.NVRTCError:
        pytest.fail(nvrtc.getProgramLog(program))
    assert nvrtc.getCUBIN(program).startswith(b"\x7fELF")
    pattern = r"entry function '(\w+?)_?\d*'.*?(\d+) bytes stack frame, (\d+) bytes spill stores.*?Used (\d+) registers"
    return set(re.findall(pattern, nvrtc.getProgramLog(program), re.DOTALL))


def test_many_rows_need_little_stack():
    """The driver reserves it for every thread that the card can hold. A dense Jacobian would take 35 kB."""
    code = next(sources(30, 14, "float64", n_rows=100))
    only_linearise = re.sub(r'extern "C" __global__ void (?!linearise)', "__device__ inline void ", code)
    ((_, stack, _, _),) = usage_of(only_linearise, "sm_89")
    assert int(stack) < 8000


def test_the_users_stream_stays_in_use(backend):
    cuda = backend.cupy.cuda
    before, mine = cuda.get_current_stream(), cuda.Stream(non_blocking=True)
    mine.use()
    ti.LQRSolver(ti.Tree.chain(2), 1, 1, backend).solve(ti.LQRData(A=1, B=1, Q=1, R=1), [1])
    after = cuda.get_current_stream()
    before.use()
    assert after is mine


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("nx", "nu"), [(4, 2), (8, 2), (30, 14)])
@pytest.mark.parametrize("architecture", ["sm_80", "sm_89", "sm_120"])
def test_every_kernel_compiles(architecture, nx, nu, dtype):
    """Registers, shared memory and spills are recorded in build/cuda/."""
    usage = set().union(*(usage_of(code, architecture) for code in sources(nx, nu, dtype)))
    assert {name for name, *_ in usage} == KERNELS
    assert max(int(stack) for _, stack, _, _ in usage) < 8000
    shared = {name: words * np.dtype(dtype).itemsize for name, words in source.scratch_words(nx, nu).items()}
    assert max(shared.values()) <= 99 * 1024  # the least that these architectures allow a block
    lines = [f"{name},{registers},{shared.get(name, 0)},{stack},{spills}\n" for name, stack, spills, registers in usage]
    (folder := Path(__file__).parent.parent / "build" / "cuda").mkdir(parents=True, exist_ok=True)
    (folder / f"{architecture}-nx{nx}-{dtype}.csv").write_text(
        "kernel,registers,shared,stack,spills\n" + "".join(sorted(lines))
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
source.scratch_words = lambda nx, nu: {{name: n - (n and {not is_sound}) for name, n in words(nx, nu).items()}}
for name in ("lqr_batch_members_are_independent", "solver_steps_as_numpy_does"):
    CHECKS[name](stand_in.backend())
CHECKS["lqr_batch_members_are_independent"](stand_in.backend(shared_bytes=0))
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
def test_examples_get_numpys_answers_with_a_read_per_iteration_at_most(backend, name, method):
    stand_in.counts.clear()
    (actual,), _ = solve_starts(name, 1, backend, method)
    assert stand_in.counts["read"] <= actual.iterations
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


def test_the_scan_is_right_at_its_first_pass(backend):
    """Further passes would mend a faulty kernel's errors, and so hide them."""
    tree, x0 = ti.Tree([-1, 0, 0, 1, 3, 3, 3, 2, 4, 8, 9, 7, 0, 10, 10, *range(14, 34)]), np.ones(9)
    data = random_lqr(np.random.default_rng(0), tree.n_nodes, 9, 3)
    stand_in.counts.clear()
    assert_close(
        backend, ti.LQRSolver(tree, 9, 3, backend, "scan").solve(data, x0).u, dense_solution(tree, data, x0)[1]
    )
    assert stand_in.counts["verify"] == 1


def test_the_scans_launches_grow_with_the_logarithm(backend):
    launches = []
    for horizon in (30, 900):
        solver = ti.LQRSolver(ti.Tree.chain(horizon), 1, 1, backend, "scan")
        stand_in.counts.clear()
        assert solver.solve(ti.LQRData(A=1, B=1, Q=1, R=1), [1]).converged
        launches.append(stand_in.counts.total())
    assert launches[1] < 2 * launches[0]


def test_a_deadline_costs_one_read_per_iteration(backend):
    solver = ti.Solver(ti.Problem(**cart()), backend, "riccati", ti.Options(max_seconds=1e6))
    solver.solve([2, 0])
    stand_in.counts.clear()
    iterations = solver.solve([2, 0]).iterations
    assert iterations > 5
    assert stand_in.counts["read"] == iterations + 3  # to count the rows, to find that it is done, and for the cost


@pytest.mark.parametrize("method", ["riccati", "scan"])
def test_a_batch_takes_the_launches_and_reads_of_its_slowest_member(backend, method):
    """Its members go their own ways, and each ends as it would alone, to the bit."""
    problem = ti.Problem(**cart(stage_cost=lambda x, u, p: 5 * np.cos(3 * x[0]) + x @ x + u @ u))
    solver, x0s = ti.Solver(problem, backend, method), [[0.1, 0], [2, 0], [np.nan, 0], [-3, 1]]
    alone, costs = [], []
    for x0 in x0s:
        stand_in.counts.clear()
        alone.append(solver.solve(x0))
        costs.append(stand_in.counts["decide"])
    assert len({solution.iterations for solution in alone}) > 2
    stand_in.counts.clear()
    together = solver.solve_batch(x0s)
    assert stand_in.counts["decide"] == max(costs)
    for member, expected in enumerate(alone):
        assert together[member].message == expected.message
        np.testing.assert_array_equal(together[member].to_numpy().u, expected.to_numpy().u)


def test_a_batch_beyond_the_grids_limit_is_split(backend, monkeypatch):
    monkeypatch.setattr(program, "MOST_MEMBERS", 1)
    CHECKS["solver_batch_members_are_independent"](backend)


def test_threads_may_share_a_solver(backend):
    solver, x0s = ti.Solver(ti.Problem(**cart()), backend), [[2, 0], [-1, 1], [1, -1]]
    with ThreadPoolExecutor(3) as executor:
        spread = solver.solve_batch(x0s, executor=executor)
    np.testing.assert_array_equal(spread.to_numpy().u, solver.solve_batch(x0s).to_numpy().u)


def test_the_kernels_also_serve_a_loop_on_the_host():
    """As they must in a subclass that replaces one of them."""
    backend = stand_in.backend()
    backend.fuse_loop = partial(Backend.fuse_loop, backend)
    problem = ti.Problem(**cart(stage_cost=lambda x, u, p: 5 * np.cos(3 * x[0]) + x @ x + u @ u))
    stand_in.counts.clear()
    actual, expected = (ti.Solver(problem, on).solve([2, 0]) for on in (backend, "numpy"))
    assert stand_in.counts["repair"] > 0
    assert actual.iterations == expected.iterations
    assert_close(backend, actual.u, expected.u, 1e-8)


def test_a_program_refuses_arrays_that_its_kernels_would_overrun(backend):
    tree = ti.Tree.chain(3)
    kernel = backend.lqr_kernel(structure_of(tree, 1, 1), "riccati", None)
    data = ti.LQRData(*map(backend.asarray, random_lqr(np.random.default_rng(0), tree.n_nodes, 1, 1)))
    x0 = backend.asarray(np.ones(1))
    assert kernel.solve(data, x0).finite
    for wrong in (data.q[1:, :], backend.xp.astype(data.q, backend.xp.float32)):
        with pytest.raises(ValueError, match="wrong shape or type"):
            kernel.solve(data._replace(q=wrong), x0)


@pytest.mark.parametrize(
    ("cupy", "message"),
    [
        (None, r"CuPy is not installed.*cuda13"),
        (stand_in.cupy(driver=0), "no NVIDIA driver"),
        (stand_in.cupy(devices=0), "no CUDA device"),
        (stand_in.cupy(has_nvrtc=False), r"no NVRTC.*ctk"),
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
