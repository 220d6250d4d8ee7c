import numpy as np
import pytest

import treeilqr as ti
from small_problems import cart, solve


def test_an_infeasible_problem_names_its_worst_constraint_and_spoils_nothing(backend):
    wall = {"wall": lambda x, p: x[0] - p.wall}
    solver = ti.Solver(ti.Problem(**cart(state_constraints=wall, params={"target": 0, "wall": 10})), backend)
    before = solver.solve([2, 0]).to_numpy()
    # No input can move the cart in its first step.
    failed = solver.solve([2, 0], params={"wall": np.where(np.arange(15) == 1, 1.5, 10)})
    assert failed.status == ti.Status.INFEASIBLE
    assert failed.iterations < 60
    assert "state_constraints['wall'] at node 1 is violated by 0.5" in failed.message
    assert np.isfinite(failed.to_numpy().x).all()
    np.testing.assert_array_equal(solver.solve([2, 0]).to_numpy().u, before.u)
    np.testing.assert_allclose(solver.solve([2, 0], guess=failed).to_numpy().u, before.u, atol=1e-4)


@pytest.mark.only("numpy", "numba")
def test_rows_that_no_input_can_change_are_ignored_at_the_root(backend):
    speed_limit = {
        "constraints": lambda x, u, p: [x[1] - 0.5, u[0] + 0.8],
        "x_bounds": (-5, [5, 0.5]),
        "u_bounds": None,
    }
    solution = solve(cart(**speed_limit), backend, x0=[-3, 0.6])
    assert solution.converged
    assert solution.u[0, 0] == pytest.approx(-0.8, abs=1e-5)


@pytest.mark.only("numpy", "numba")
@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({}, {"x0": [np.nan, 0]}, "x0 is not finite"),
        (
            {},
            {"params": {"target": np.where(np.arange(15) == 4, np.nan, 0)}},
            "stage_cost is not finite at node 4. So is params['target']",
        ),
        ({"terminal_cost": lambda x, p: np.log(x[0] - 3)}, {}, "terminal_cost is not finite at node 13"),
        ({"dynamics": lambda x, u, p: x / u}, {}, "dynamics is not finite at node 1"),
        (
            {"constraints": {"root": lambda x, u, p: np.sqrt(u[0] - 1)}},
            {},
            "constraints['root'] is not finite at node 0",
        ),
        (
            {"stage_cost": lambda x, u, p: np.sqrt(x[1]) + u @ u},
            {},
            "The derivative of stage_cost is not finite at node 1",
        ),
        ({"stage_cost": lambda x, u, p: 9 * u[0] + (u[0] + 0.1) ** 2.5}, {}, "stage_cost is not finite at node"),
    ],
)
def test_a_nan_names_its_function_and_node(backend, changes, arguments, message):
    solution = solve(cart(**changes), backend, **arguments)
    assert solution.status == ti.Status.NOT_FINITE
    assert not solution.converged
    assert message in solution.message


@pytest.mark.only("numpy", "numba")
def test_a_singular_derivative_in_the_given_state_does_no_harm(backend):
    tank = {"dynamics": lambda x, u, p: x + u - 0.1 * np.sqrt(x), "stage_cost": lambda x, u, p: (x[0] - 1) ** 2 + u @ u}
    assert solve({"tree": ti.Tree.chain(4), "nx": 1, "nu": 1} | tank, backend, x0=[0], guess=(1, 0)).converged


def test_limits_give_the_plan_so_far(backend):
    late, capped = (
        solve(cart(), backend, options=ti.Options(**limit)) for limit in ({"max_seconds": 0}, {"max_iterations": 1})
    )
    assert (late.status, capped.status) == (ti.Status.TIME_LIMIT, ti.Status.MAX_ITERATIONS)
    assert late.iterations == capped.iterations == 1
    assert "max_seconds" in late.message
    np.testing.assert_allclose(late.u, capped.u, atol=1e-12)


@pytest.mark.only("numpy", "numba", "jax")
@pytest.mark.parametrize(("dtype", "tol"), [("float32", 1e-10), ("float64", 1e-30)])
def test_a_tolerance_beyond_the_precision_is_reported(backend, dtype, tol):
    solution = solve(cart(), f"{backend.name}:dtype={dtype}", options=ti.Options(tol=tol))
    assert solution.status == ti.Status.STALLED
    assert f"beyond what {dtype} can reach" in solution.message
    assert solution.iterations < 200
    np.testing.assert_allclose(solution.u, solve(cart(), "numpy").u, atol=2e-3)


@pytest.mark.only("numpy", "numba")
def test_a_cost_with_no_minimum_never_converges(backend):
    solution = solve(
        cart(stage_cost=lambda x, u, p: -(u[0] ** 2), u_bounds=None), backend, options=ti.Options(max_iterations=100)
    )
    assert not solution.converged


def test_verbose_prints_the_history(backend, capsys):
    solution = solve(cart(), backend, options=ti.Options(verbose=True))
    header, *lines, last = capsys.readouterr().out.splitlines()
    assert header.split()[:2] == ["iter", "cost"]
    assert (
        [int(line.split()[0]) for line in lines]
        == [line.iteration for line in solution.history]
        == list(range(solution.iterations + 1))
    )
    assert last == solution.message
