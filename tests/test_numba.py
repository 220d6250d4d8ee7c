import importlib
import io
import os
import subprocess
import tarfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import treeilqr as ti
from processes import python
from treeilqr.examples import springs
from treeilqr.lqr.methods import structure_of
from treeilqr.testing.dense import random_lqr

pytestmark = pytest.mark.only("numba")

SOLVE = """
import treeilqr as ti
solver = ti.LQRSolver(ti.Tree([-1, 0]), 1, 1, "numba")
print(solver.solve(ti.LQRData(A=1, B=1, Q=1, R=1), [1]).u[0, 0])
"""


def test_no_bit_depends_on_the_threads():
    problem = springs.make_problem()
    arguments = springs.solve_arguments(problem.tree, springs.X0)
    solvers = [ti.Solver(problem, f"numba:threads={threads}") for threads in (1, 2, 5)]
    with ThreadPoolExecutor(4) as callers:  # each solver is also called from several threads at once
        first, *others = callers.map(lambda solver: solver.solve(springs.X0, **arguments), solvers * 4)
    for other in others:
        np.testing.assert_array_equal(other.u, first.u)
        assert other.cost == first.cost


def test_threads_report_the_same_node_as_not_convex():
    tree = ti.Tree.scenarios(30, {0: 4, 20: 4})
    for nodes in ([3, 100], [70, 90, 200], [0]):
        data = random_lqr(np.random.default_rng(0), tree.n_nodes, 11, 2)
        data.R[nodes] -= 1e6 * np.eye(2)
        messages = {
            ti.LQRSolver(tree, 11, 2, on).solve(data, np.ones(11)).message
            for on in ("numpy", "numba:threads=1", "numba:threads=3")
        }
        assert len(messages) == 1
        assert f"node {nodes[-1]} " in messages.pop()


@pytest.mark.parametrize(("nx", "nu"), [(30, 14), (48, 23), (91, 10), (3, 120)])
@pytest.mark.parametrize("method", ["riccati", "scan"])
def test_large_nodes_match_numpy(nx, nu, method):
    tree = ti.Tree.scenarios(4, {1: 2})
    data = random_lqr(np.random.default_rng(0), tree.n_nodes, nx, nu)
    ours, expected = (ti.LQRSolver(tree, nx, nu, on, method).solve(data, np.ones(nx)) for on in ("numba", "numpy"))
    np.testing.assert_allclose(ours.costates, expected.costates, atol=1e-9)


@pytest.mark.parametrize(("cpu", "features"), [("haswell", "+avx,+avx2,+fma"), ("generic", "")])
def test_narrower_vectors_conform(cpu, features):
    from treeilqr_numba.target import host

    if not set(filter(None, features.split(","))) <= set(host().features.split(",")):
        pytest.skip(f"this processor cannot run code for {cpu}")
    python("-m", "treeilqr.testing", "numba", NUMBA_CPU_NAME=cpu, NUMBA_CPU_FEATURES=features)


def test_wide_vectors_with_masks_conform(tmp_path):
    """The code for AVX-512. LLVM splits its vectors on a processor that lacks them."""
    from treeilqr_numba.target import host

    if host().machine.has_masks:
        pytest.skip("every other test runs that code on this processor")
    script = """
from treeilqr.codegen import Machine
from treeilqr.testing import check_backend
from treeilqr_numba.target import Target
Target.machine = Machine(vector_bytes=64, registers=32, has_masks=True)
failures = check_backend("numba") | check_backend("numba:dtype=float32")
assert not failures, failures
"""
    python("-c", script, TREEILQR_CACHE_DIR=tmp_path)


def test_the_cache_is_shared_used_and_mended(tmp_path):
    with ThreadPoolExecutor(2) as both:
        assert list(both.map(lambda _: python("-c", SOLVE, TREEILQR_CACHE_DIR=tmp_path)[1], range(2))) == ["-0.5\n"] * 2
    entry, _ = tmp_path.iterdir()  # the Riccati pass, and the reader of Python's objects
    content, written = entry.read_bytes(), entry.stat().st_mtime_ns
    python("-c", SOLVE, TREEILQR_CACHE_DIR=tmp_path)
    assert entry.stat().st_mtime_ns == written
    entry.write_bytes(content[:200] + bytes(500) + content[700:])
    assert python("-c", SOLVE, TREEILQR_CACHE_DIR=tmp_path)[1] == "-0.5\n"
    assert entry.read_bytes() == content
    assert python("-c", SOLVE, TREEILQR_CACHE_DIR=entry / "cannot be made")[1] == "-0.5\n"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system has no fork")
def test_a_forked_child_can_solve():
    script = """
import os, treeilqr as ti
from treeilqr.examples import springs
solver = ti.Solver(springs.make_problem(), "numba:threads=2")
cost = solver.solve(springs.X0).cost
if child := os.fork():
    raise SystemExit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
os._exit(solver.solve(springs.X0).cost != cost)
"""
    python("-c", script)


def test_the_cache_keeps_apart_interpreters_whose_objects_differ(tmp_path):
    python("-c", SOLVE, TREEILQR_CACHE_DIR=tmp_path)
    python(
        "-c", "from treeilqr_numba import objects; objects._ITEMS += 8; objects._reader()", TREEILQR_CACHE_DIR=tmp_path
    )
    assert len(list(tmp_path.iterdir())) == 3


def test_numbas_switch_for_avx_is_obeyed():
    script = "from treeilqr_numba.target import host; print(host().machine.vector_bytes)"
    assert python("-c", script + SOLVE, NUMBA_ENABLE_AVX=0)[1] == "16\n-0.5\n"


def test_repair_fits_a_small_stack():
    """The 40 states are one block, whose three matrices of vectors would take at least 150 kB with AVX."""
    script = """
import threading, numpy as np, treeilqr as ti
cost = lambda x, u, p: np.cos(np.sum(x)) + u @ u
problem = ti.Problem(ti.Tree.chain(2), 40, 1, dynamics=lambda x, u, p: x + u, stage_cost=cost)
solver = ti.Solver(problem, "numba:threads=1")
solve = lambda: print(solver.solve(np.full(40, 0.01)).status)
solve(), threading.stack_size(96 * 1024), threading.Thread(target=solve).start()
"""
    assert python("-c", script)[1] == "CONVERGED\n" * 2


def test_machine_code_reads_only_arrays_that_it_has_checked(backend):
    tree = ti.Tree.chain(3)
    kernel, x0 = backend.lqr_kernel(structure_of(tree, 3, 2), "riccati", None), np.ones(3)
    data = random_lqr(np.random.default_rng(0), tree.n_nodes, 3, 2)
    unaligned = np.zeros(data.A.nbytes + 1, np.uint8)[1:].view(float).reshape(data.A.shape)
    unaligned[...] = data.A
    for same in (np.asfortranarray(data.A), data.A.repeat(2, axis=2)[..., ::2], data.A[::-1].copy()[::-1], unaligned):
        np.testing.assert_array_equal(kernel.solve(data._replace(A=same), x0).u, kernel.solve(data, x0).u)
    for wrong in (data.A[1:], data.A[:, :2], data.A[0], data.A.astype("float32"), data.A.astype(">f8"), 1.0):
        with pytest.raises(ValueError, match="wrong shape or type"):
            kernel.solve(data._replace(A=wrong), x0)


@pytest.mark.parametrize("release", ["b040351"])
def test_the_plugin_of_a_release_still_conforms(release, tmp_path):
    """Unchanged but for its name."""
    command = ["git", "archive", f"{release}:backends/treeilqr_numba"]
    try:
        archive = subprocess.run(command, cwd=Path(__file__).parent.parent, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("it needs the repository's history")
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        for member in filter(tarfile.TarInfo.isfile, files):
            (path := tmp_path / "released" / member.name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(files.extractfile(member).read().replace(b"treeilqr_numba", b"released"))
    (info := tmp_path / "released-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: released\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[treeilqr.backends]\nreleased = released:NumbaBackend\n")
    _, output = python("-m", "treeilqr.testing", "released", PYTHONPATH=tmp_path, TREEILQR_CACHE_DIR=tmp_path / "cache")
    assert "8 of 8 checks passed" in output


@pytest.mark.parametrize("name", ["quad_pendulum", "highway", "stirred_tank"])
def test_the_compiled_search_finds_the_scales_that_numpy_does(name):
    example = importlib.import_module(f"treeilqr.examples.{name}")
    problem = example.make_problem()
    arguments = example.solve_arguments(problem.tree, example.X0)
    compiled, plain = (
        ti.Solver(problem, backend, options=ti.Options(max_iterations=0)).solve(example.X0, **arguments).scales
        for backend in ("numba", "numpy")
    )
    np.testing.assert_allclose(np.hstack(compiled), np.hstack(plain), rtol=1e-8)
