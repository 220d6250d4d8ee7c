"""Exported controllers, compiled and run beside Python's."""

import importlib
import platform
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import treeilqr as ti
from exported import STRICT, assert_replays, build, closed_loop, run, start_from
from small_problems import cart, cart_plant
from treeilqr.cli import main
from treeilqr.examples import NAMES
from uncertain import features

pytestmark = [pytest.mark.only("numba"), pytest.mark.slow]

SANITIZED = "-std=c99 -O0 -fsanitize=address,undefined -fno-sanitize-recover=all"
HAS_AVX2 = platform.machine() == "x86_64" and sys.platform == "linux" and "avx2" in Path("/proc/cpuinfo").read_text()


def controller_of(keywords, **options):
    return ti.Controller(ti.Solver(ti.Problem(**keywords), "numba", options=ti.Options(**options)))


def replayed(folder, lines):
    return run(str(folder / "replay"), input=lines)


def with_a_nan(x, step):
    return x * np.nan if step == 3 else x


@pytest.mark.parametrize("name", NAMES)
def test_each_example_gives_pythons_inputs(name, tmp_path):
    example = importlib.import_module(f"treeilqr.examples.{name}")
    problem = example.make_problem()
    assert main(["export", name, str(tmp_path)]) == 0
    episode = example.episode(problem.tree, 6, 0)

    def params(x, step):
        """Near the other car, the reactive highway has two minima, and rounding errors choose between them."""
        return episode.arguments(x, step).get("params", {}) if episode.arguments and name != "reactive_highway" else {}

    controller = ti.Controller(ti.Solver(problem, "numba"))
    if guess := example.solve_arguments(problem.tree, example.X0).get("guess"):
        start_from(tmp_path, problem, guess)
    lines, expected = closed_loop(controller, episode.x0, episode.plant, 6, params, with_a_nan, guess)
    build(tmp_path, compiler="clang" if name == "quad_pendulum" else "gcc")  # its tapes are the longest
    assert_replays(replayed(tmp_path, lines), expected)


def troubled(x, step):
    """Lost measurements, first and last, for longer than the plan lasts; a jump; and a speed that breaks its bound."""
    if step in (0, 4, 5) or step > 15:
        return x * np.nan
    return x + np.array({8: [3, 0], 10: [0, 2], 11: [0, 2]}.get(step, [0, 0]))


LIMITED = cart(x_bounds=([-9, -0.8], [9, 0.8]), rate_bounds=(-0.7, 0.7), rate_cost=lambda du, p: 0.01 * du @ du)


@pytest.mark.parametrize("options", [{}, {"real_time": True}, {"max_iterations": 3}], ids=str)
def test_trouble_is_met_as_in_python_under_the_sanitizers(options, tmp_path):
    controller = controller_of(LIMITED, **options)
    ti.export(controller, tmp_path)
    targets = {"target": 0.5 * LIMITED["tree"].branch}
    lines, expected = closed_loop(controller, [2, 0], cart_plant, 26, lambda x, step: targets, troubled)
    assert ti.Status.NOT_FINITE in expected[:, 1]
    assert options or ti.Status.INFEASIBLE in expected[:, 1]
    build(tmp_path, SANITIZED)
    assert_replays(replayed(tmp_path, lines), expected)


def test_the_published_method(tmp_path):
    controller = ti.Controller(ti.Solver(ti.Problem(**cart()), "numba", options=ti.Options.paper()))
    ti.export(controller, tmp_path)
    lines, expected = closed_loop(controller, [2, 0], cart_plant, 6, upset=with_a_nan)
    build(tmp_path)
    assert_replays(replayed(tmp_path, lines), expected)


_DRAG = ti.table([-2, -1, 0, 1, 2], [-3, -0.8, 0, 1, 2.5])
RICH = {
    "structured": cart(
        dynamics=ti.radau(lambda x, u, p: [x[1], u[0] - 0.1 * _DRAG(x[1]) - np.sin(x[0]) / 9], 0.3, degree=2),
        stage_cost=lambda x, u, p: x @ x + 0.1 * u @ u + 0.3 * abs(u[0]),
    ),
    "rewritten": features(["risk", "likelihood", "free", "moves", "soft"]),
}


@pytest.mark.parametrize(
    ("name", "compiler", "flags"),
    [
        ("structured", "gcc", "-std=c99 -pedantic -O2"),
        ("structured", "clang", "-std=c99 -pedantic -O0 -fsanitize=undefined -fsanitize-trap=all"),
        ("structured", "g++", "-x c++ -O0"),
        ("structured", "clang", "-x c++ -O0 -mavx2"),
        ("structured", "gcc", f"{SANITIZED} -mavx2"),
        ("rewritten", "clang", "-std=c99 -O0 -mavx2"),
    ],
)
def test_rich_models_with_each_compiler(name, compiler, flags, tmp_path):
    if "avx2" in flags and not HAS_AVX2:
        pytest.skip("it needs AVX2")
    controller, n = controller_of(RICH[name]), RICH[name]["tree"].n_nodes
    ti.export(controller, tmp_path, prefix="Rich_1")
    params = {"gust": np.sin(3.0 * np.arange(n))} if name == "rewritten" else {}
    plant = lambda x, u, step: cart_plant(x, u[:1], step)  # noqa: E731
    lines, expected = closed_loop(controller, [1.2, 0], plant, 6, lambda x, step: params, with_a_nan)
    build(tmp_path, flags, compiler)
    assert_replays(replayed(tmp_path, lines), expected)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    ti.export(controller_of(cart()), folder)
    build(folder)
    return folder


@pytest.mark.parametrize("line", ["1", "1 2 3", "1 two", "1 2x", "1,,2", "1 " * 99, "1" * 999])
def test_a_malformed_line_ends_the_replay(plain, line):
    done = subprocess.run([plain / "replay"], input=f"1, 0\r\n\n{line}\n1 0\n", capture_output=True, text=True)
    assert (done.returncode, len(done.stdout.splitlines())) == (1, 1)
    assert "line 3" in done.stderr


THREADS = r"""
#include <pthread.h>
#include <string.h>
#include "mpc.h"
typedef struct { mpc_workspace workspace; double start, inputs[200]; } Job;
static void *drive(void *given) {
  Job *job = (Job *)given;
  double x[2] = {job->start, 0};
  mpc_reset(&job->workspace);
  for (int step = 0; step < 200; step++) {
    mpc_step(&job->workspace, x, 0, job->inputs + step);
    x[0] += 0.3 * x[1], x[1] += 0.3 * job->inputs[step] + 0.1 * (step % 7 - 3);
  }
  return 0;
}
int main(void) {
  static Job alone[2], together[2];
  pthread_t threads[2];
  for (int i = 0; i < 2; i++) alone[i].start = together[i].start = 2 - 3 * i, drive(alone + i), drive(together + i);
  for (int i = 0; i < 2; i++) pthread_create(threads + i, 0, drive, together + i);
  for (int i = 0; i < 2; i++) pthread_join(threads[i], 0);
  return memcmp(alone, together, sizeof alone) != 0 || sizeof(mpc_workspace) != MPC_WORKSPACE_BYTES;
}
"""


def test_two_workspaces_run_side_by_side_with_no_global_state(plain, tmp_path):
    (tmp_path / "threads.c").write_text(THREADS)
    run("gcc", "-c", "-fno-pic", plain / "mpc.c", "-o", tmp_path / "mpc.o")
    symbols = [line.split()[-2:] for line in run("nm", tmp_path / "mpc.o").splitlines()]
    assert {kind for kind, _ in symbols} <= set("TtrU")
    assert {name for kind, name in symbols if kind == "U"} <= {"memcpy", "memset", "exp", "log", "pow", "sqrt"}
    sources = tmp_path / "threads.c", plain / "mpc.c"
    run("gcc", *STRICT.split(), "-pthread", f"-I{plain}", *sources, "-o", tmp_path / "threads", "-lm")
    run(str(tmp_path / "threads"))


def test_cmake_builds_it(plain, tmp_path):
    run("cmake", "-S", plain, "-B", tmp_path)
    run("cmake", "--build", tmp_path)
    assert replayed(tmp_path, "2 0\n") == replayed(plain, "2 0\n")


def test_only_the_tables_grow_with_the_tree(tmp_path):
    def n_statements(horizon, width):
        ti.export(controller_of(cart(ti.Tree.scenarios(horizon, {0: width, 4: width}))), tmp_path)
        return (tmp_path / "mpc.c").read_text().count(";")

    assert n_statements(80, 5) <= 1.01 * n_statements(8, 2)


def test_names_never_become_code(tmp_path):
    names = ["target", "int", "a*/ b", "é\n#error", "Target"]
    keywords = cart(params=dict.fromkeys(names, 0.0), constraints={'"); exit(1); //': lambda x, u, p: u[0] - 9})
    ti.export(controller_of(keywords), tmp_path)
    assert re.findall(r"MPC_PARAM_(\w+) (\d)", (tmp_path / "mpc.h").read_text()) == [
        ("target", "0"), ("int", "1"), ("2", "2"), ("3", "3"), ("Target", "4")
    ]  # fmt: skip
    assert "exit" not in (tmp_path / "mpc.c").read_text()
    for prefix in ("a b", "1a", "a;", "../a", "math", "", "a__b"):
        with pytest.raises(ValueError, match="prefix"):
            ti.export(controller_of(cart()), tmp_path, prefix=prefix)


def test_what_c_cannot_do_is_refused(tmp_path):
    with pytest.raises(ValueError, match="max_seconds"):
        ti.export(controller_of(cart(), max_seconds=1), tmp_path / "a")
    with pytest.raises(TypeError, match="Controller"):
        ti.export(ti.Problem(**cart()), tmp_path / "a")
    assert not any(tmp_path.iterdir())


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_it_replaces_only_its_own_unchanged_files(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    ti.export(controller_of(cart()), tmp_path)
    ti.export(controller_of(cart(ti.Tree.chain(3))), tmp_path)
    assert "N_NODES 4" in (tmp_path / "mpc.h").read_text()
    with (tmp_path / "Makefile").open("a") as file:
        file.write("# mine\n")
    before = contents(tmp_path)
    with pytest.raises(FileExistsError, match="Makefile"):
        ti.export(controller_of(cart()), tmp_path)
    assert contents(tmp_path) == before


def test_it_recognises_the_first_line_of_earlier_exports(tmp_path):
    mark = "Written by treeilqr, which replaces this file unless you change it. 01d09d19c2139a46"
    (tmp_path / "Makefile").write_text(f"# {mark}\nold\n")
    ti.export(controller_of(cart()), tmp_path)
    assert "replay" in (tmp_path / "Makefile").read_text()


def test_a_failure_leaves_things_as_they_were(tmp_path, monkeypatch):
    ti.export(controller_of(cart()), tmp_path / "old")
    before, replace = contents(tmp_path / "old"), Path.replace

    def failing(path, target):
        if path.name == "Makefile":
            raise OSError("the disk is full")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", failing)
    for folder in (tmp_path / "old", tmp_path / "new" / "deep"):
        with pytest.raises(OSError, match="full"):
            ti.export(controller_of(cart(ti.Tree.chain(3))), folder)
    assert contents(tmp_path / "old") == before
    assert not (tmp_path / "new").exists()
