from fractions import Fraction

import casadi as ca
import numpy as np
import pandas as pd
import pytest
import sympy
from scipy import optimize, sparse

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


def walker(n=2, horizon=4, **changes):
    cost = {"stage_cost": lambda x, u, p: np.sum((x - p.goal) ** 2) + u @ u, "params": {"goal": np.full(n, 3.0)}}
    return {"tree": ti.Tree.chain(horizon), "nx": n, "nu": n, "dynamics": lambda x, u, p: x + u} | cost | changes


@pytest.mark.parametrize(
    "bounds",
    [
        ([None, -1, None], [1, 0.5, None]),
        [(None, 1), (-1, 0.5), (None, None)],
        np.array([[-9, 1], [-1, 0.5], [-9, 9]]),
        optimize.Bounds([-np.inf, -1, -np.inf], [1, 0.5, np.inf]),
        (ca.DM([-9, -1, -9]), ca.DM([1, 0.5, 9])),
        (pd.Series([-9, -1, -9]), [Fraction(1), sympy.Rational(1, 2), 1e20]),
    ],
)
def test_every_spelling_of_bounds_gives_the_same_plan(bounds):
    expected = solve(walker(3, u_bounds=([-9, -1, -9], [1, 0.5, 9])), "numpy", np.zeros(3))
    assert expected.u[0, :2] == pytest.approx([1, 0.5])
    for in_problem, in_solve in ((bounds, None), (None, bounds)):
        solution = solve(walker(3, u_bounds=in_problem), "numpy", np.zeros(3), u_bounds=in_solve)
        np.testing.assert_allclose(solution.u, expected.u, atol=1e-5)


def test_other_libraries_arrays_are_read():
    keywords = walker(1, stage_cost=lambda x, u, p: p.price * (x[0] - p.goal[0]) ** 2 + u @ u)
    keywords["params"] = {"goal": [0.0], "price": 1.0}
    goals = np.arange(5.0)
    expected = solve(keywords, "numpy", [1], params={"goal": goals[:, None], "price": 2})
    for arguments in (
        {"x0": ca.DM([1]), "params": {"goal": ca.DM(goals), "price": ca.DM(np.full(5, 2))}},
        {"x0": pd.Series([1]), "params": pd.DataFrame({"goal": goals, "price": 2}).convert_dtypes()},
        {"x0": 1, "params": {"goal": sparse.csr_array(goals[:, None]), "price": sympy.Integer(2)}},
        {"x0": [[1]], "params": {"goal": np.ma.masked_equal(goals, -999), "price": 2}, "guess": (goals, np.zeros(4))},
    ):
        np.testing.assert_allclose(solve(keywords, "numpy", **arguments).u, expected.u, atol=1e-6)


@pytest.mark.parametrize(
    "gap", [np.ma.masked_equal([1, 1, -999, 1, 1], -999), pd.Series([1, 1, None, 1, 1], dtype="Int64")]
)
def test_a_gap_in_a_forecast_is_no_number(gap):
    assert "node 2. So is params['goal']" in solve(walker(1), "numpy", [0], params={"goal": gap}).message


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({"u_bounds": [(-1, 1), (-1, 1)]}, {}, r"u_bounds is read as .* write \(\[-1, -1\], \[1, 1\]\)"),
        ({}, {"x_bounds": [(-9, -8), (7, 9)]}, "x_bounds is read as"),
        ({"params": {"goal": np.zeros((5, 2))}}, {}, r"params\['goal'\] has a row for each of the 5 nodes"),
        ({}, {"x0s": np.zeros((5, 2)), "params": {"goal": np.ones((5, 2))}}, r"row per member.*\(5, 1, 2\)"),
    ],
)
def test_an_argument_with_two_readings_keeps_its_own_and_gets_a_warning(changes, arguments, message):
    def solved():
        solver = ti.Solver(ti.Problem(**walker(**changes)), "numpy", options=ti.Options(max_iterations=1))
        return solver.solve_batch(**arguments) if "x0s" in arguments else solver.solve([0, 0], **arguments)

    with pytest.warns(UserWarning, match=message) as caught:
        solved()
    assert caught[0].filename == __file__


def test_a_row_per_member_needs_its_own_axis():
    with pytest.raises(ValueError, match=r"params\['goal'\].*needs the shape \(3, 1, 2\)"):
        ti.Solver(ti.Problem(**walker()), "numpy").solve_batch(np.zeros((3, 2)), params={"goal": np.ones((3, 2))})


def test_rate_bounds_per_node_and_no_previous_input():
    limits = np.array([0.5, 0.1, 0.2, np.inf, 0])[:, None]
    keywords = walker(1, rate_bounds=(-limits, limits), u_bounds=(0.7, 9), params={"goal": [30.0]})
    # Zero is out of reach of the bounds, so it was not the previous input.
    assert solve(keywords, "numpy", [0]).u[0] == pytest.approx(9)
    assert solve(keywords, "numpy", [0], u_prev=1).u[:3, 0] == pytest.approx([1.5, 1.6, 1.8], abs=1e-5)


@pytest.mark.parametrize("far", [np.inf, 1e20])
def test_an_infinite_limit_in_a_constraint_is_absent(backend, far):
    keywords = walker(
        state_constraints=lambda x, p: x - p.limit, stage_cost=None, terminal_cost=lambda x, p: np.sum((x - 3) ** 2)
    )
    solution = solve(keywords | {"params": {"limit": np.ones(2)}}, backend, [0, 0], params={"limit": [1, far]})
    assert solution.converged, solution.message
    np.testing.assert_allclose(solution.x[-1], [1, 3], atol=1e-4)


def test_bounds_of_two_variables_may_be_two_arrays():
    bounds = np.array([-0.5, -0.2]), np.array([3.0, 0.4])
    assert solve(cart(x_bounds=bounds), "numpy").x[:, 1].min() == pytest.approx(-0.2, abs=1e-5)
