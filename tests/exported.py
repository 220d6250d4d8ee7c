"""Build an exported controller, and run it beside Python's."""

import shutil
import subprocess

import numpy as np
import pytest

STRICT = "-Wall -Wextra -Werror"


def run(*command, **keywords):
    if not shutil.which(command[0]):
        pytest.skip(f"it needs {command[0]}")
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=300, **keywords)
    assert done.returncode == 0, (done.stdout + done.stderr)[-3000:]
    return done.stdout


def build(folder, flags="-std=c99 -O0", compiler="gcc"):
    run(compiler, "--version")
    run("make", "-B", "-C", folder, f"CC={compiler}", f"CFLAGS={flags} {STRICT}")


def start_from(folder, problem, guess):
    """Make `replay` give that guess to its first step."""
    x, u = (
        ", ".join(map(repr, np.broadcast_to(part, (problem.tree.n_nodes, size)).ravel().tolist()))
        for part, size in zip(guess, (problem.nx, problem.nu), strict=True)
    )
    call = f"mpc_init(&workspace); mpc_guess(&workspace, (double[]){{{x}}}, (double[]){{{u}}});"
    (folder / "replay.c").write_text((folder / "replay.c").read_text().replace("mpc_init(&workspace);", call))


def closed_loop(controller, x0, plant, steps, params=lambda x, step: {}, upset=lambda x, step: x, guess=None):
    """The lines for `replay`, and what it should print for each."""
    problem, x, lines, rows = controller.solver.problem, np.array(x0, float), [], []
    for step in range(steps):
        measured, given = upset(x, step), params(x, step)
        u = controller.step(measured, params=given, guess=None if step else guess)
        shaped = [
            np.broadcast_to(given.get(name, value), (problem.tree.n_nodes, *value.shape))
            for name, value in problem.params.items()
        ]
        table = np.hstack([part.reshape(len(part), -1) for part in shaped]).ravel() if given else []
        lines.append(" ".join(map(repr, np.append(measured, table).tolist())))
        rows.append([*u, controller.solution.status, controller.solution.iterations, controller.fell_back])
        x = plant(x, u, step)
    return "\n".join(lines) + "\n", np.array(rows, float)


def assert_replays(printed, expected, atol=1e-6):
    found = np.loadtxt(printed.splitlines(), ndmin=2)
    np.testing.assert_array_equal(found[:, [-3, -1]], expected[:, [-3, -1]])
    np.testing.assert_allclose(found[:, :-3], expected[:, :-3], rtol=0, atol=atol)
