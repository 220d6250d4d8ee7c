"""Problems as users write them, with each verdict judged from outside."""

import importlib

import numpy as np
import pytest

import ipopt
import rough
import textbook
import treeilqr as ti
import trust
import zoo
from judge import judge
from small_problems import cart, solve
from test_reference import REFERENCE
from treeilqr.backend import NumpyBackend
from treeilqr.examples import NAMES, intersection
from units import in_units, keywords_of

ROUGH = rough.KINKS | rough.DOMAINS | rough.SADDLES


def assert_as_good(keywords, arguments, solution, best):
    assert solution.converged, solution.message
    cost, violation = judge(keywords, arguments, solution.x, solution.u)
    assert violation <= 1e-5
    assert solution.cost == pytest.approx(cost, rel=1e-9)
    assert cost <= best + 1e-4 * abs(best)


@pytest.mark.only("numba")
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_random_trees_in_random_units(seed):
    assert [verdict for verdict, _ in trust.verdicts(seed, range(10))] == [trust.RIGHT] * 10


@pytest.mark.only("numba")
@pytest.mark.parametrize(
    ("seed", "number"), [(1069, 27), (1021, 6)], ids=["a row far from the guess", "an optimum of zero"]
)
def test_scales_that_mislead(seed, number):
    assert [verdict for verdict, _ in trust.verdicts(seed, [number])] == [trust.RIGHT]


def test_units_on_every_backend(backend):
    assert [verdict for verdict, _ in trust.verdicts(3, range(2), backend)] == [trust.RIGHT] * 2


def example(name):
    module = importlib.import_module(f"treeilqr.examples.{name}")
    keywords = keywords_of(module)
    return keywords, {"x0": module.X0} | module.solve_arguments(keywords["tree"], module.X0)


@pytest.mark.only("numba")
@pytest.mark.parametrize("name", [*NAMES, *zoo.PROBLEMS])
@pytest.mark.slow
def test_units_barely_change_the_iterations(backend, name):
    keywords, arguments = example(name) if name in NAMES else zoo.PROBLEMS[name]()
    plain, *others = (in_units(keywords, arguments, np.random.default_rng(seed), 6 * (seed > 0)) for seed in range(3))
    expected = solve(plain[0], backend, **plain[1])
    for converted, moved, units in others:
        solution = solve(converted, backend, **moved)
        assert solution.converged, solution.message
        assert solution.iterations <= 1.5 * expected.iterations
        assert solution.cost / units.cost == pytest.approx(expected.cost, rel=1e-4)
        np.testing.assert_allclose(solution.scales.x / units.x, expected.scales.x, rtol=1e-4)
        assert solution.scales.cost / units.cost == pytest.approx(expected.scales.cost, rel=1e-4)


@pytest.mark.only("numpy")
def test_scales_are_given_found_or_kept(backend):
    solver = ti.Solver(ti.Problem(**cart(u_scale=7)), backend)
    first = solver.solve([2, 0])
    assert first.scales.u == [7]
    assert first.scales.rows.shape == first.multipliers.shape[1:]
    assert solver.solve([1.5, 0], guess=first).scales.x.tolist() == first.scales.x.tolist()
    assert solver.solve_batch([[2, 0], [200, 0]]).scales.x[0].tolist() == first.scales.x.tolist()
    published = solve(cart(u_scale=7), backend, options=ti.Options.paper()).scales
    assert (published.x.tolist(), published.u, published.cost) == ([1, 1], [7], 1)


@pytest.mark.only("numba")
@pytest.mark.parametrize("scale", [1e-5, 1e5])
def test_absurd_scales_give_no_false_verdict(backend, scale):
    best = solve(cart(x_bounds=(-0.7, 9)), backend).cost
    solution = solve(cart(x_bounds=(-0.7, 9), x_scale=scale, u_scale=scale), backend)
    assert not solution.converged or solution.cost == pytest.approx(best, rel=1e-4)


@pytest.mark.only("numba")
def test_scales_from_quite_another_solve_do_no_harm(backend):
    solver = ti.Solver(ti.Problem(**cart(u_bounds=None, params={"target": 0.0})), backend)
    far = {"x0": [50, 0], "u_bounds": (-1, 1), "x_bounds": (-np.inf, [np.inf, 0.5]), "params": {"target": 90}}
    solution = solver.solve(**far, guess=solver.solve([1e-9, 0]))
    assert solution.converged, solution.message
    assert solution.cost == pytest.approx(solver.solve(**far).cost, rel=1e-4)


@pytest.mark.only("numba")
@pytest.mark.parametrize("name", textbook.PROBLEMS)
@pytest.mark.slow
def test_a_textbook_problem_reaches_ipopts_optimum(backend, name):
    keywords, arguments = textbook.PROBLEMS[name]()
    assert_as_good(keywords, arguments, solve(keywords, backend, **arguments), REFERENCE["textbook"][name]["cost"])


@pytest.mark.only("numba")
@pytest.mark.filterwarnings("ignore:(?s).*numpy function was called on a casadi value")
@pytest.mark.parametrize("name", ROUGH)
def test_kinks_domains_and_saddles(backend, name):
    keywords, arguments, smoother, other_arguments = ROUGH[name]()
    best = ipopt.solve(keywords | smoother, **arguments | other_arguments).cost
    solution = solve(keywords, backend, **arguments)
    assert_as_good(keywords, arguments, solution, best)
    assert name in rough.SADDLES or solution.cost == pytest.approx(best, rel=1e-4)


@pytest.mark.only("numpy", "jax", "strict", "emulator")
def test_a_kink_a_singular_start_and_a_saddle_on_every_backend(backend):
    """Three problems side by side: a tank that starts empty, a price on `|u|`, and a double well."""
    keywords = {
        "tree": ti.Tree.chain(6), "nx": 3, "nu": 3, "x_bounds": ([0, -9, -9], 9), "u_bounds": ([0, -1, -1], 1),
        "dynamics": lambda x, u, p: x + u - np.array([0.3 * np.sqrt(x[0]), 0, 0]),
        "stage_cost": lambda x, u, p: (x[0] - 1) ** 2 + abs(u[1]) + 0.3 * abs(x[1] - 1) + (x[2] ** 2 - 1) ** 2,
    }  # fmt: skip
    solution = solve(keywords, backend, x0=np.zeros(3))
    assert solution.converged, solution.message
    # Each takes one full step to its goal, and so pays only at the root.
    assert solution.cost == pytest.approx(1 + 1.3 + 1, rel=1e-4)


@pytest.mark.only("numpy")
@pytest.mark.parametrize("problem", [zoo.rocket_landing, zoo.battery_trading, textbook.batch_reactor])
def test_inputs_keep_their_bounds_at_every_evaluation(problem):
    keywords, arguments = problem()
    seen = []

    class Watching(NumpyBackend):
        def node_kernels(self, program, default):
            values, derivatives = default._dynamics.values, default._dynamics.derivatives
            default._dynamics.values = lambda z, *rest: seen.append(z) or values(z, *rest)
            default._dynamics.derivatives = lambda z, *rest: seen.append(z) or derivatives(z, *rest)
            return default

    solution = solve(keywords, Watching(), **arguments)
    inputs, (lower, upper) = np.concatenate(seen)[:, keywords["nx"] :] * solution.scales.u, keywords["u_bounds"]
    assert solution.converged
    assert len(seen) > 2 * solution.iterations
    assert ((lower <= inputs) & (inputs <= upper)).all()


@pytest.mark.only("numba")
def test_an_input_that_is_fixed_by_its_bounds(backend):
    keywords = cart(ti.Tree.chain(8))
    limit = np.where(np.arange(9) < 3, 0.3, np.nan)[:, None]
    solution = solve(keywords, backend, u_bounds=(np.nan_to_num(limit, nan=-1), np.nan_to_num(limit, nan=1)))
    rest = ipopt.solve(cart(ti.Tree.chain(5)), solution.x[3])
    assert solution.converged, solution.message
    assert solution.u[:3, 0].tolist() == [0.3] * 3
    np.testing.assert_allclose(solution.u[3:], rest.u, atol=1e-4)


@pytest.mark.only("numba")
def test_an_infeasible_verdict_names_both_sides(backend):
    reach = {"terminal_constraints": {"goal": lambda x, p: 9 - x[0]}}
    by_input = solve(cart(**reach), backend).message
    by_speed = solve(cart(**reach, u_bounds=None, x_bounds=(-np.inf, [np.inf, 1])), backend).message
    assert all("terminal_constraints['goal']" in message for message in (by_input, by_speed))
    assert ("the upper u_bounds" in by_input, "the upper x_bounds, entry 1" in by_speed) == (True, True)
    assert "lower" not in by_input + by_speed


@pytest.mark.only("numba")
@pytest.mark.parametrize("modes", [100, 300])
def test_many_modes_converge(backend, modes, request):
    count = 20 if request.config.getoption("--all-starts") else 2
    solver, iterations = ti.Solver(intersection.make_problem(modes), backend), []
    for start in REFERENCE["intersection"]["starts"][:count]:
        solution = solver.solve(start["x0"], **intersection.solve_arguments(solver.problem.tree, np.array(start["x0"])))
        assert solution.converged, solution.message
        assert modes > 100 or solution.cost <= start["cost_with_100_modes"] * (1 + 1e-4)
        iterations.append(solution.iterations)
    assert np.median(iterations) <= 100
