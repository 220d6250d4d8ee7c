"""The examples against IPOPT's answers in reference.json."""

import importlib
import json
from pathlib import Path

import numpy as np
import pytest

import treeilqr as ti

REFERENCE = json.loads((Path(__file__).parent / "reference.json").read_text())
MOST_MEDIAN_ITERATIONS = {"unicycle": 45, "quad_pendulum": 60, "intersection": 32, "springs": 16}
SAMPLES = {"numba": 50, "numpy": 1, "jax": 3}

each_example = pytest.mark.parametrize("name", MOST_MEDIAN_ITERATIONS)


def solve_starts(name, count, *solver_arguments, **solver_keywords):
    """The solutions, and their costs relative to IPOPT's."""
    example, starts = importlib.import_module(f"treeilqr.examples.{name}"), REFERENCE[name]["starts"][:count]
    solver = ti.Solver(example.make_problem(), *solver_arguments, **solver_keywords)
    x0s = np.array([start["x0"] for start in starts])
    solutions = [solver.solve(x0, **example.solve_arguments(solver.problem.tree, x0)) for x0 in x0s]
    return solutions, np.array(
        [solution.cost / start["cost"] - 1 for solution, start in zip(solutions, starts, strict=True)]
    )


@each_example
def test_the_models_are_those_of_the_reference(name):
    (guess,), _ = solve_starts(name, 1, "numpy", options=ti.Options(max_iterations=0))
    assert {"cost": guess.cost, "violation": guess.violation} == pytest.approx(REFERENCE[name]["first_guess"], abs=1e-7)


@each_example
@pytest.mark.parametrize("method", ["riccati", "scan"])
@pytest.mark.only(*SAMPLES)
def test_starts_converge_to_ipopts_cost(backend, name, method, request):
    count = 50 if request.config.getoption("--all-starts") else SAMPLES[backend.name] if method == "riccati" else 1
    if method == "scan" and count == 1 and name != "intersection":
        pytest.skip("slow: the reference session runs it")
    solutions, gaps = solve_starts(name, count, backend, method)
    assert all(s.converged and max(s.kkt_residual, s.violation) <= 1e-5 for s in solutions)
    if name in ("intersection", "springs"):
        assert np.abs(gaps).max() < 1e-4
    else:
        assert gaps.mean() < 0.02
    if count == 50:
        assert np.abs(gaps).mean() < 0.02
        assert np.median([s.iterations for s in solutions]) <= MOST_MEDIAN_ITERATIONS[name]


@each_example
@pytest.mark.only(*SAMPLES)
def test_float32_converges_at_its_own_tolerance(backend, name):
    (solution,), (gap,) = solve_starts(name, 1, f"{backend.name}:dtype=float32")
    assert solution.converged, solution.message
    assert solution.x.dtype == np.float32
    assert gap < 1e-3


@each_example
@pytest.mark.only("numba")
def test_the_published_method_converges(name):
    solutions, gaps = solve_starts(name, 10, "numba", options=ti.Options.paper())
    assert all(solution.converged for solution in solutions)
    assert np.median(np.abs(gaps)) < 1e-4
