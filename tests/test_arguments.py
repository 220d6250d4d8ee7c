import numpy as np
import pytest

import treeilqr as ti
from small_problems import cart, solve


@pytest.fixture(scope="module")
def solver(backend):
    return ti.Solver(ti.Problem(**cart()), backend)


def read_only(array):
    array.flags.writeable = False
    return array


def test_every_spelling_of_the_input_gives_the_same_plan(solver):
    n = solver.problem.tree.n_nodes
    line = np.outer(np.ones(n), [2.0, 0.0])
    expected = solver.solve(np.array([2.0, 0.0]), guess=(line, np.zeros((n, 1))), params={"target": np.ones(n)})
    spellings = [
        ([2, 0], (line.tolist(), [0]), 1),
        (np.array([[2], [0]]), (np.asfortranarray(line), 0), [1] * n),
        (read_only(np.float32([2, 0])), ([2, 0], np.zeros((2 * n, 3))[::2, 1:2]), np.ones(2 * n, np.float32)[::2]),
    ]
    for x0, guess, target in spellings:
        solution = solver.solve(x0, guess=guess, params={"target": target})
        np.testing.assert_array_equal(solution.to_numpy().u, expected.to_numpy().u)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x0": [1, 2, 3]}, r"x0 must have shape \(2,\), got \(3,\)"),
        ({"x0": "near"}, "x0 must hold real numbers"),
        ({"params": {"goal": 1}}, "unknown name 'goal'. The problem declares 'target'"),
        (
            {"params": {"target": [1, 2]}},
            r"params\['target'\] must broadcast to \(n_nodes\) = \(15,\), got shape \(2,\)",
        ),
        ({"u_bounds": (1, -1)}, "u_bounds must have lower <= upper"),
        ({"u_bounds": (np.nan, 1)}, "u_bounds must have lower <= upper"),
        ({"x_bounds": 3}, "x_bounds must be a pair"),
        ({"probabilities": np.ones(15)}, "children of node 2 must sum to 1"),
        ({"guess": (np.zeros((3, 2)), 0)}, "guess x must broadcast"),
        ({"guess": (np.nan, 0)}, "guess must be finite"),
        ({"u_prev": [1, 2]}, "u_prev must broadcast"),
    ],
)
@pytest.mark.only("numpy")
def test_mistakes_in_a_solve_are_refused(solver, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solver.solve(**({"x0": [0, 0]} | arguments))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"nx": 2.0}, "nx must be an integer"),
        ({"u_bounds": ([0, 0], [1, 1])}, "u_bounds must broadcast"),
        ({"x_bounds": ([0, 2], [1, 1])}, "lower 2.0 and upper 1.0 at entry 1"),
        ({"stage_cost": lambda x, u, p: x}, "stage_cost must return one number, got 2"),
        ({"constraints": [1]}, "constraints must be a function or a dict"),
        ({"equalities": ti.soft(lambda x, u, p: u, 1)}, "equalities cannot be soft"),
        ({"x_scale": [1, 0]}, "x_scale must be positive"),
        ({"autodiff": "torch"}, "autodiff must be one of"),
    ],
)
def test_mistakes_in_a_problem_are_refused(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ti.Problem(**cart(**changes))


@pytest.mark.parametrize("changes", [{"tol": 0}, {"max_iterations": -1}, {"hessian": "bfgs"}, {"max_seconds": np.nan}])
def test_mistakes_in_options_are_refused(changes):
    with pytest.raises(ValueError, match=next(iter(changes))):
        ti.Options(**changes)


def test_a_jax_model_is_refused_elsewhere():
    with pytest.raises(ValueError, match="needs backend='jax', got 'numpy'"):
        ti.Solver(ti.Problem(**cart(autodiff="jax")), "numpy")


def test_names_never_become_code(backend):
    name = '"); raise SystemExit #\n'
    wall = {name: lambda x, p: p[name] - x[0]}
    solution = solve(cart(state_constraints=wall, params={"target": 0, name: 1.0}), backend)
    assert solution.x[:, 0].min() == pytest.approx(1, abs=1e-5)
