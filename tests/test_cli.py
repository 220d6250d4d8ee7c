import tomllib
from pathlib import Path

import matplotlib.pyplot as pyplot
import numpy as np
import pytest

import treeilqr as ti
from small_problems import cart, solve
from treeilqr.cli import main
from treeilqr.examples import NAMES


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.mark.only("numba")
@pytest.mark.parametrize("loop", [[], ["--closed-loop", "3"]])
@pytest.mark.parametrize("name", NAMES)
def test_each_example_runs_and_draws(name, loop, tmp_path, capsys):
    assert main(["run", name, "--backend", "numba", "--plot", str(tmp_path / "a.png"), *loop]) == 0
    assert "CONVERGED" in capsys.readouterr().out
    assert pyplot.imread(tmp_path / "a.png").std() > 0.05


@pytest.mark.only("numba")
@pytest.mark.parametrize("name", ["intersection", "highway"])
def test_the_driving_examples_animate(name, tmp_path):
    from PIL import Image

    assert main(["run", name, "--backend", "numba", "--closed-loop", "3", "--plot", str(tmp_path / "a.gif")]) == 0
    with Image.open(tmp_path / "a.gif") as animation:
        assert animation.n_frames == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--backend", "nope"], "not installed"),
        (["--plot", "no/such/a.png"], "does not exist"),
        (["--plot", "a.gif"], "--closed-loop"),
    ],
)
def test_a_mistake_exits_with_2(arguments, message, capsys):
    assert main(["run", "unicycle", "--backend", "numpy", *arguments]) == 2
    assert message in capsys.readouterr().err


def test_a_solve_that_does_not_converge_exits_with_1(monkeypatch, capsys):
    monkeypatch.setattr("treeilqr.examples.springs.X0", np.full(8, np.nan))
    monkeypatch.setattr("treeilqr.examples.springs.solve_arguments", lambda tree, x0: {})
    assert main(["run", "springs", "--backend", "numpy"]) == 1
    assert "NOT_FINITE" in capsys.readouterr().out


def test_the_version_is_the_projects(capsys):
    project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"treeilqr {project['version']}\n"


def test_plots_show_the_solution():
    solution = solve(cart(), "numpy", options=ti.Options(history=True))
    position, _, force = ti.plot.plan(solution, ti.Problem(**cart())).axes
    np.testing.assert_array_equal(position.lines[1].get_ydata(), solution.x[solution.tree.path(14), 0])
    assert [line.get_ydata()[0] for line in force.lines] == [-1, 1]
    assert len(ti.plot.convergence(solution).axes[0].lines[0].get_xdata()) == solution.iterations + 1
