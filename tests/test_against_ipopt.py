import numpy as np
import pytest

import ipopt
import treeilqr as ti
import zoo
from small_problems import cart, solve


@pytest.mark.only("numba")
@pytest.mark.parametrize("name", zoo.PROBLEMS)
def test_the_defaults_solve_problems_of_many_kinds(backend, name):
    keywords, arguments = zoo.PROBLEMS[name]()
    solution, expected = solve(keywords, backend, **arguments), ipopt.solve(keywords, **arguments)
    assert solution.converged, solution.message
    assert solution.violation <= 1e-5
    assert solution.iterations < 150
    # A lower cost is a better local optimum. Started from it, IPOPT must then stay there.
    if solution.cost < expected.cost - 1e-4 * abs(expected.cost):
        expected = ipopt.solve(keywords, **(arguments | {"guess": (solution.x, solution.u)}))
    assert solution.cost == pytest.approx(expected.cost, rel=1e-4)


FEATURES = {
    "soft": {
        "state_constraints": {"floor": ti.soft(lambda x, p: 1 - x[0], 3.0)},
        "x_bounds": (ti.soft([-np.inf, -0.4], 1.5), np.inf),
        "u_bounds": ti.soft((-0.5, 0.5), 0.4),
    },
    "rates": {"rate_cost": lambda du, p: 0.7 * du[0] ** 2, "rate_bounds": (-0.6, 0.25)},
    "soft rates": {"rate_bounds": ti.soft((-0.3, 0.3), 0.5), "u_scale": 3.0},
    "scales": {"x_scale": [20, 0.1], "u_scale": 5, "x_bounds": ti.soft((-0.6, 9), 2.0)},
}


@pytest.mark.parametrize("name", FEATURES)
def test_a_feature_matches_its_transcription(backend, name):
    keywords = cart(**FEATURES[name])
    arguments = {"x0": [2.0, 0.0], "u_prev": [0.2], "params": {"target": keywords["tree"].branch * 1.5}}
    solution, expected = (
        solve(keywords, backend, options=ti.Options(tol=1e-8), **arguments),
        ipopt.solve(keywords, tol=1e-12, **arguments),
    )
    assert solution.converged, solution.message
    assert solution.cost == pytest.approx(expected.cost, rel=1e-6)
    np.testing.assert_allclose(solution.x, expected.x, atol=1e-5)
    np.testing.assert_allclose(solution.u, expected.u, atol=1e-5)
    assert solution.scenario_costs @ keywords["tree"].weight[keywords["tree"].leaves] == pytest.approx(solution.cost)


@pytest.mark.only("numpy", "numba")
def test_results_are_sensitivities_in_the_users_units(backend):
    scaled = cart(x_scale=[20, 0.1], u_scale=5, x_bounds=([-np.inf, -0.3], np.inf), rate_cost=lambda du, p: du[0] ** 2)
    solver = ti.Solver(ti.Problem(**scaled), backend, options=ti.Options(tol=1e-9))
    x0, h = np.array([1.0, 0.0]), 1e-5
    solution = solver.solve(x0)
    for axis, step in enumerate(h * np.eye(2)):
        above, below = solver.solve(x0 + step), solver.solve(x0 - step)
        assert solution.costates[0, axis] == pytest.approx((above.cost - below.cost) / (2 * h), rel=1e-4)
        assert solution.gains[0, 0, axis] == pytest.approx((above.u - below.u)[0, 0] / (2 * h), abs=0.02)
    tighter, looser = (solver.solve(x0, x_bounds=([-np.inf, -0.3 + step], np.inf)).cost for step in (h, -h))
    assert solution.multiplier("x_lower").sum() == pytest.approx((tighter - looser) / (2 * h), rel=1e-4)
    assert solution.multiplier("x_lower").sum() > 0.1
