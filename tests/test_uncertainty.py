"""Risk, likelihood, free parameters and moves, against the whole problem written out for IPOPT."""

import pickle
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ipopt
import treeilqr as ti
from small_problems import cart, cart_plant, solve
from uncertain import drawn, features

ALL = "risk likelihood free moves rates soft"


@cache
def solver_of(backend, names, tail=0.3, **options):
    keywords = features(names.split(), tail)
    return keywords, ti.Solver(ti.Problem(**keywords), backend, options=ti.Options(**options))


def gusts(tree):
    return {"gust": np.sin(3.0 * np.arange(tree.n_nodes)), "goal": 0.3 * np.cos(2.0 * np.arange(tree.n_nodes))}


def assert_is_ipopts(solution, keywords, x0, params, **arguments):
    """IPOPT starts from the plan, so that both are judged in the same valley."""
    solution = solution.to_numpy()
    assert solution.converged, solution.message
    if "dt" in solution.free:
        keywords = keywords | {"params": keywords["params"] | {"dt": ti.free(solution.free["dt"], (0.1, 0.6))}}
    expected = ipopt.solve(keywords | {"tree": solution.tree}, x0, params, (solution.x, solution.u), **arguments)
    assert_allclose(solution.cost, expected.cost, rtol=1e-5)
    assert_allclose(solution.u[0], expected.u[0], atol=1e-4)
    assert_allclose(solution.free.get("dt", 0), expected.free.get("dt", 0), atol=1e-4)
    if "risk" not in keywords:
        for name in ("x", "u", "probabilities"):
            assert_allclose(getattr(solution, name), getattr(expected, name), atol=1e-4)


@pytest.mark.only("numba")
@pytest.mark.parametrize(
    ("names", "tail"), [("moves rates", 1), ("free", 1), ("risk", 0.3), ("risk", 0), ("likelihood soft", 1), (ALL, 0.3)]
)
def test_random_uneven_trees_give_ipopts_answer(backend, names, tail):
    keywords, solver = solver_of(backend, names, tail)
    for tree, x0, params in map(drawn, range(5)):
        solution = solver.solve(x0, params=params, tree=tree, u_prev=[0.1, 0])
        assert (solution.x.shape, solution.gains.shape) == ((tree.n_nodes, 2), (tree.n_nodes, 2, 2))
        assert_is_ipopts(solution, keywords, x0, params, u_prev=[0.1, 0])


def test_all_four_combine_on_every_backend(backend):
    keywords, solver = solver_of(backend, "risk likelihood free moves")
    params = gusts(keywords["tree"])
    assert_is_ipopts(solver.solve([1.2, 0], params=params), keywords, [1.2, 0], params)


@pytest.mark.only("numba")
@pytest.mark.parametrize("method", ["riccati", "scan"])
def test_a_batch_is_its_members(backend, method):
    keywords, one = solver_of(backend, ALL)
    solver, params = ti.Solver(one.problem, backend, method), gusts(keywords["tree"])
    odds = np.tile(keywords["tree"].probabilities, (2, 1))
    odds[1, 2:4] = 0.9, 0.1
    batch = pickle.loads(pickle.dumps(solver.solve_batch([[1.2, 0], [1, 0.2]], params=params, probabilities=odds)))
    assert batch.free["dt"].shape == (2,)
    for member, x0 in enumerate([[1.2, 0], [1, 0.2]]):
        alone = one.solve(x0, params=params, probabilities=odds[member])
        assert_allclose(batch[member].cost, alone.cost, rtol=1e-5)
        assert_allclose(batch.probabilities[member], alone.probabilities, atol=1e-3)


@pytest.mark.only("numba")
def test_a_solution_is_a_warm_start_and_a_guess_for_other_problems(backend):
    (keywords, solver), (_, plain) = solver_of(backend, "likelihood soft"), solver_of(backend, "")
    params = gusts(keywords["tree"])
    first = solver.solve([1.2, 0], params=params)
    assert solver.solve([1.2, 0], params=params, guess=first).iterations <= 2
    other = plain.solve([1.2, 0], params=params, guess=first)
    assert other.converged
    assert_allclose(solver.solve([1.2, 0], params=params, guess=other).cost, first.cost, rtol=1e-5)


def two_futures(**changes):
    """`x₁ = u + gust` at the cost `u² + x₁²`, with gusts of -1 and 3."""
    return {
        "tree": ti.Tree([-1, 0, 0], [1, 0.75, 0.25]),
        "nx": 1,
        "nu": 1,
        "dynamics": lambda x, u, p: x + u + p.gust,
        "stage_cost": lambda x, u, p: u @ u,
        "terminal_cost": lambda x, p: x @ x,
        "params": {"gust": 0.0},
    } | changes


GUSTS = {"gust": [0, -1, 3]}


@pytest.mark.only("numpy", "numba")
@pytest.mark.parametrize(("tail", "u", "cost"), [(1, 0, 3), (0.5, -0.5, 4.5), (0.25, -1, 5), (0, -1, 5)])
def test_the_tail_in_closed_form(backend, tail, u, cost):
    solution = ti.Solver(ti.Problem(**two_futures(risk=ti.cvar(tail))), backend).solve([0], params=GUSTS).to_numpy()
    assert_allclose([solution.u[0, 0], solution.cost], [u, cost], atol=1e-4)
    assert_allclose(solution.scenario_costs, u**2 + (u + np.array([-1, 3])) ** 2, atol=1e-3)


@pytest.mark.only("numba")
def test_a_scenario_of_no_probability_is_not_the_worst_case(backend):
    solver = ti.Solver(ti.Problem(**two_futures(risk=ti.cvar(0))), backend)
    assert_allclose(solver.solve([0], params=GUSTS, probabilities=[1, 1, 0]).cost, 0.5, atol=1e-5)


@pytest.mark.only("numba")
def test_scenarios_outside_the_tail_get_their_best_plans(backend):
    (_, solver), (_, neutral) = solver_of(backend, "risk", 0), solver_of(backend, "")
    for tree, x0, params in map(drawn, range(5)):
        plan = solver.solve(x0, params=params, tree=tree)
        is_shared = (np.bincount(np.concatenate([tree.path(leaf) for leaf in tree.leaves])) > 1)[:, None]
        bounds = tuple(np.where(is_shared, plan.u, side * np.array([0.9, 0.3])) for side in (-1, 1))
        best = neutral.solve(x0, params=params, tree=tree, u_bounds=bounds)
        assert_allclose(plan.scenario_costs, best.scenario_costs, rtol=2e-3)


@pytest.mark.only("numba")
def test_units_do_not_matter(backend):
    keywords, solver = solver_of(backend, "risk likelihood free moves")
    (tree, x0, params), unit = drawn(1), np.array([1e4, 1e-3])

    def converted(function, factor):
        def scaled(x, *rest):
            *u, p = rest
            p = type("Params", (), {"dt": p.dt / 1e5, "gust": p.gust, "goal": p.goal})
            return factor * np.array(function(x / unit, *u, p))

        return scaled

    factors = {"dynamics": unit, "stage_cost": 1e-6, "terminal_cost": 1e-6, "likelihood": 1e8}
    changes = {name: converted(keywords[name], factor) for name, factor in factors.items()}
    changes["params"] = keywords["params"] | {"dt": ti.free(0.3e5, (0.1e5, 0.6e5))}
    plain = solver.solve(x0, params=params, tree=tree)
    other = ti.Solver(ti.Problem(**keywords | changes), backend).solve(x0 * unit, params=params, tree=tree)
    assert other.converged
    assert other.iterations <= 1.5 * plain.iterations
    assert_allclose([other.cost * 1e6, other.free["dt"] / 1e5], [plain.cost, plain.free["dt"]], rtol=1e-4)
    assert_allclose(other.scales.x / unit, plain.scales.x, rtol=1e-3)


def least_time():
    return ti.Problem(
        ti.Tree.chain(40),
        nx=2,
        nu=1,
        dynamics=ti.rk4(lambda x, u, p: [x[1], u[0]], lambda p: p.T / 40),
        terminal_cost=lambda x, p: p.T,
        terminal_equalities=lambda x, p: x,
        u_bounds=(-1, 1),
        params={"T": ti.free(5.0, (0.1, 20))},
    )


@pytest.mark.only("numba")
def test_least_time(backend):
    solver = ti.Solver(least_time(), backend)
    solution = solver.solve([1, 0])
    assert_allclose([solution.free["T"], solution.cost], 2, atol=1e-5)
    assert_allclose(solver.solve([1, 0], params={"T": ti.free(5.0, (3, 20))}).free["T"], 3, atol=1e-5)
    hurried = solver.solve([1, 0], params={"T": ti.free(1.0, (0.1, 1.5))})
    assert hurried.status == ti.Status.INFEASIBLE
    assert "a free parameter" in hurried.message


@pytest.mark.only("numba")
def test_a_free_matrix_has_its_shape(backend):
    goal = np.arange(6.0).reshape(2, 3)
    keywords = cart(params={"target": 0.0, "M": ti.free(np.zeros((2, 3)), (0, 4))})
    keywords["terminal_cost"] = lambda x, p: np.sum((p.M - goal) ** 2)
    found = ti.Solver(ti.Problem(**keywords), backend).solve([1, 0]).to_numpy().free["M"]
    assert_allclose(found, np.minimum(goal, 4), atol=2e-3)


@pytest.mark.only("numba")
def test_blocked_inputs_equal_their_parents_and_keep_each_nodes_bounds(backend):
    keywords = cart(moves=[0, 1, 4])
    tree, lower = keywords["tree"], np.where(keywords["tree"].stage == 3, -0.2, -1)[:, None]
    u = ti.Solver(ti.Problem(**keywords), backend).solve([2, 0], u_bounds=(lower, 1)).to_numpy().u
    held = ~np.isin(tree.stage, [0, 1, 4, 8])
    assert_array_equal(u[held], u[tree.parents[held]])
    assert_allclose(u[1], -0.2, atol=1e-6)


@pytest.mark.only("numba")
def test_the_multipliers_of_soft_rows_are_the_slopes_of_the_cost(backend):
    keywords, solver = solver_of(backend, "likelihood soft")
    params = gusts(keywords["tree"])
    low, middle, high = (
        solver.solve([1.2, 0], params=params, x_bounds=([-5, -0.45 + step], 5)) for step in (-1e-4, 0, 1e-4)
    )
    assert_allclose(middle.multiplier("x_lower")[:, 1].sum(), (high.cost - low.cost) / 2e-4, rtol=1e-3)
    assert middle.multiplier("x_lower").sum() > 0.1
    with pytest.raises(ValueError, match="soft in this solve only"):
        solver.solve([1.2, 0], u_bounds=ti.soft((-1, 1), 1.0))


@pytest.mark.only("numba")
@pytest.mark.parametrize("real_time", [False, True])
@pytest.mark.parametrize("names", ["soft", "risk", ALL])
def test_a_controller_gives_what_fresh_solves_do(backend, names, real_time):
    (keywords, solver), (_, exact) = solver_of(backend, names, real_time=real_time), solver_of(backend, names)
    controller, x, u, params = ti.Controller(solver), np.array([1.2, 0]), None, gusts(keywords["tree"])
    for _ in range(8):
        fresh = exact.solve(x, params=params, u_prev=u)
        u = controller.step(x, params=params)
        assert not controller.fell_back
        assert controller.solution.x.shape == fresh.x.shape
        assert_allclose(u, fresh.u[0], atol=0.1 if real_time else 1e-3)
        x = fresh.x[1]
    assert np.isfinite(controller.step([np.nan, 0], params=params)).all()
    assert controller.fell_back


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: ti.cvar(1.5), ValueError, r"tail .* \[0, 1\]"),
        (lambda: ti.cvar(float("nan")), ValueError, "tail"),
        (lambda: ti.cvar("0.1"), TypeError, "tail"),
        (lambda: ti.Problem(**cart(risk=0.1)), TypeError, "risk must be"),
        (lambda: ti.Problem(**cart(moves=[0, 4, 1])), ValueError, "increasing order"),
        (lambda: ti.Problem(**cart(moves=[1, 4])), ValueError, "begin with stage 0"),
        (lambda: ti.Problem(**cart(moves=[0, 8])), ValueError, "last input"),
        (lambda: ti.Problem(**cart(moves=3)), TypeError, "moves"),
        (lambda: ti.Problem(**cart(likelihood=lambda x, u, p: -1.0)), ValueError, "likelihood must be positive"),
        (lambda: ti.Problem(**cart(likelihood=lambda x, u, p: x)), ValueError, "likelihood must return one number"),
        (lambda: ti.free(1.0, (2, 0)), ValueError, "lower <= upper"),
        (lambda: ti.free(np.nan), ValueError, "finite"),
        (lambda: ti.Solver(least_time(), "numpy").solve([1, 0], params={"T": 2.0}), ValueError, "is free"),
        (lambda: solve(cart(), "numpy", params={"target": ti.free(0)}), ValueError, "declares"),
    ],
)  # fmt: skip
def test_bad_input_is_named(make, error, words):
    with pytest.raises(error, match=words):
        make()


def test_a_likelihood_that_is_not_positive_is_named():
    solver = ti.Solver(ti.Problem(**cart(likelihood=lambda x, u, p: 1 + p.target)), "numpy")
    params = {"target": np.where(np.arange(solver.problem.tree.n_nodes) == 4, -3.0, 0)}
    with pytest.raises(ValueError, match="likelihood must be positive, but is -2 at node 4"):
        solver.solve([1, 0], params=params)
    controller = ti.Controller(solver)
    controller.step([1, 0], params=params)
    assert "likelihood must be positive" in controller.report


def test_another_tree_is_another_problem(backend):
    solver, tree = ti.Solver(ti.Problem(**cart()), backend), ti.Tree.scenarios(5, {0: 3})
    params = {"target": 0.5 * tree.branch}
    assert_is_ipopts(solver.solve([2, 0], tree=tree, params=params), cart(), [2, 0], params)
    with pytest.raises(ValueError, match=r"must broadcast to \(n_nodes\) = \(16,\)"):
        solver.solve([2, 0], tree=tree, params={"target": np.zeros(solver.problem.tree.n_nodes)})


def test_bounds_for_each_node_fit_no_other_tree():
    upper = np.linspace(1, 2, cart()["tree"].n_nodes)
    solver = ti.Solver(ti.Problem(**cart(u_bounds=(-1, upper))), "numpy")
    with pytest.raises(ValueError, match="u_bounds node by node"):
        solver.solve([2, 0], tree=ti.Tree.chain(3))
    assert solver.solve([2, 0], tree=ti.Tree.chain(3), u_bounds=(-1, 1)).converged


@pytest.mark.only("numba")
def test_another_tree_compiles_nothing(backend):
    from treeilqr_numba import compiler

    for solver in (ti.Solver(ti.Problem(**cart()), backend), solver_of(backend, ALL)[1]):
        controller = ti.Controller(solver)
        controller.step([1, 0])
        controller.step([1, 0])
        n_compiled = len(compiler._loaded)
        for tree in (ti.Tree.scenarios(11, {0: 2, 3: 3}), ti.Tree.chain(7), ti.Tree.scenarios(40, {1: 25}), None):
            controller.step([1, 0], tree=tree)
            assert controller.solution.converged
        assert len(compiler._loaded) == n_compiled


@pytest.mark.only("numba", "numpy")
@pytest.mark.parametrize("changes", [{}, {"likelihood": lambda x, u, p: np.exp(0.1 * p.target * x[1])}])
def test_a_controller_carries_its_plan_to_a_shorter_horizon_and_a_nearer_branching(backend, changes):
    solver = ti.Solver(ti.Problem(**cart(**changes)), backend)
    controller, x, warm, cold = ti.Controller(solver), np.array([2.0, 0]), [], []
    for step in range(9):
        tree = ti.Tree.scenarios(10 - step, {4 - step: [0.3, 0.7]} if step <= 4 else {})
        arguments = {"tree": tree, "params": {"target": np.where(tree.stage + step > 4, tree.branch + 0.0, 0)}}
        u, fresh = controller.step(x, **arguments), solver.solve(x, **arguments)
        assert_allclose(u, fresh.u[0], atol=1e-4)
        warm, cold, x = [*warm, controller.solution.iterations], [*cold, fresh.iterations], cart_plant(x, u, step)
    assert max(warm[1:5] + warm[6:]) <= 2 < min(cold[:5])
