import gc
import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import treeilqr as ti
from small_problems import cart, cart_plant
from test_reference import REFERENCE
from treeilqr.examples import highway, intersection, springs, stirred_tank
from treeilqr.mpc.succession import succession

SPEED_LIMIT = {"x_bounds": ([-np.inf, -0.8], [np.inf, 0.8])}


@pytest.fixture(scope="module")
def solver(backend):
    return ti.Solver(ti.Problem(**cart(**SPEED_LIMIT)), backend)


def sources_after(tree, first):
    table = succession(tree)
    return table.sources[table.starts + table.varies * (table.priority.max() - table.priority[first])]


def test_a_shift_follows_the_chosen_branch():
    assert sources_after(ti.Tree.chain(3), 1).tolist() == [1, 2, 3, 3]
    tree = ti.Tree.scenarios(3, {0: 2, 1: 2})
    assert sources_after(tree, 2).tolist() == [2, 5, 6, 7, 8, 9, 10, 7, 8, 9, 10]


@given(st.lists(st.floats(0, 0.999), min_size=1, max_size=30))
def test_a_shift_moves_each_node_one_stage_on(draws):
    tree = ti.Tree([-1, *(int(draw * node) for node, draw in enumerate(draws, start=1))])
    for first in np.flatnonzero(tree.parents == 0):
        sources = sources_after(tree, first)
        assert sources[0] == first
        assert ((tree.stage[sources] == tree.stage + 1) | np.isin(sources, tree.leaves)).all()


def test_a_nan_measurement_falls_back_on_the_plan(solver, caplog):
    controller = ti.Controller(solver)
    controller.step([0.3, 0])
    plan = controller.solution.to_numpy()
    for node in (1, 2):
        np.testing.assert_allclose(controller.step([np.nan, 0]), plan.u[node], atol=1e-5)
        assert controller.fell_back
    assert "x0 is not finite" in caplog.text
    assert "last good plan, made 2 steps ago" in controller.report
    controller.step(plan.x[3])
    assert controller.solution.converged
    assert not controller.fell_back


def test_with_no_plan_the_input_is_still_within_bounds(solver):
    assert ti.Controller(solver).step([np.inf, 0], u_bounds=(0.2, 0.7)) == [0.2]


def test_the_loop_recovers_from_a_kick_that_makes_it_infeasible(solver):
    episode = ti.Episode(
        [0.5, 0], lambda x, u, step: cart_plant(x, u, step) + np.array([0, 1.8]) * (step == 4), steps=36
    )
    run = ti.simulate(ti.Controller(solver), episode)
    assert 2 <= (run.status == ti.Status.INFEASIBLE).sum() == run.fell_back.sum() <= 6
    assert (run.status[12:] == ti.Status.CONVERGED).all()
    assert np.abs(run.u).max() <= 1
    assert np.abs(run.x[-1]).max() < 0.05


@pytest.mark.only("numpy", "numba")
def test_an_impossible_limit_is_violated_least_and_the_goal_is_still_pursued(backend, caplog):
    """Two rooms. The first is too warm for its new limit, even with its heater off."""
    problem = ti.Problem(
        ti.Tree.chain(12), 2, 2, dynamics=lambda x, u, p: 0.9 * x + 0.1 * u, u_bounds=(0, 3),
        stage_cost=lambda x, u, p: np.sum((x - 2) ** 2) + 1e-3 * u @ u,
    )  # fmt: skip
    controller, x = ti.Controller(ti.Solver(problem, backend)), np.array([2.0, 1.5])
    controller.step(x)
    free = ti.Solver(problem, backend).solve(x)
    u = controller.step(x, x_bounds=(0, [1.5, 9]))
    assert controller.fell_back
    assert controller.solution.status == ti.Status.INFEASIBLE
    assert controller.solution.violation == pytest.approx(0.3)
    assert "the upper x_bounds, entry 0" in caplog.text
    assert "the plan that violates least" in controller.report
    np.testing.assert_allclose(u, [0, free.u[0, 1]], atol=1e-6)
    np.testing.assert_allclose(controller.solution.x[:, 1], free.x[:, 1], atol=1e-3)
    for _ in range(3):
        x = 0.9 * x + 0.1 * controller.step(x, x_bounds=(0, [1.5, 9]))
    assert not controller.fell_back
    assert x[0] == pytest.approx(1.5, abs=1e-4)


@pytest.mark.only("numba")
@pytest.mark.parametrize("max_iterations", [1000, 1])
def test_a_wrapped_angle_turns_the_short_way(backend, max_iterations):
    def move(x, u, p):
        return x + 0.1 * np.array([x[1], u[0]])

    def cost(x, u, p):
        return 2 - 2 * np.cos(x[0] + 2.6) + 0.1 * x[1] ** 2 + 0.01 * u[0] ** 2

    problem = ti.Problem(ti.Tree.chain(20), 2, 1, dynamics=move, stage_cost=cost, u_bounds=(-5, 5))
    solver = ti.Solver(problem, backend, options=ti.Options(max_iterations=max_iterations))
    controller, x, turned, wraps = ti.Controller(solver), np.array([2.54, 0.0]), 0.0, 0
    for _ in range(60):
        u, has_wrapped = controller.step(x), x[0] < 0 and not wraps
        if has_wrapped and max_iterations > 1:
            assert u == solver.solve(x).u[0]
        x, turned, wraps = move(x, u, None), turned + 0.1 * abs(x[1]), wraps + has_wrapped
        x[0] = (x[0] + np.pi) % (2 * np.pi) - np.pi
    assert wraps == 1
    assert turned < 1.6


def test_a_given_previous_input_is_held(solver):
    assert ti.Controller(solver).step([np.nan, 0], u_prev=[0.4]) == [0.4]


@pytest.mark.parametrize("limit", [{"max_iterations": 1}, {"max_seconds": 0}])
def test_one_iteration_per_step_still_controls(backend, limit, caplog):
    solver = ti.Solver(ti.Problem(**cart(rate_bounds=(-0.5, 0.5))), backend, options=ti.Options(**limit))
    run = ti.simulate(ti.Controller(solver), ti.Episode([2, 0], cart_plant, steps=40))
    assert (run.iterations == 1).all()
    assert np.abs(run.u).max() <= 1
    assert np.abs(np.diff(run.u[:, 0], prepend=0)).max() <= 0.5 + 1e-12
    assert np.abs(run.x[-1]).max() < 0.01
    assert ("TIME_LIMIT" in caplog.text) == ("max_seconds" in limit)


@pytest.mark.only("numpy", "numba", "jax")
def test_a_pickled_controller_carries_on_and_reset_starts_afresh(solver):
    controller = ti.Controller(solver)
    first = controller.step([2, 0])
    copy = pickle.loads(pickle.dumps(controller))
    assert copy.step([2, -0.3]) == controller.step([2, -0.3])
    assert copy.solution.iterations == controller.solution.iterations
    controller.reset()
    assert controller.solution is None
    assert controller.step([2, 0]) == first


def closed_loop(example, steps, seeds):
    solver = ti.Solver(example.make_problem(), "numba")
    runs = ti.simulate_many(solver, [example.episode(solver.problem.tree, steps, seed) for seed in range(seeds)])
    assert all((run.status == ti.Status.CONVERGED).all() for run in runs)
    return (runs, np.median([run.iterations[1:] for run in runs]), np.median([run.iterations[0] for run in runs]))


@pytest.fixture
def seeds(request):
    return 100 if request.config.getoption("--all-starts") else 24


@pytest.mark.only("numba")
def test_the_stirred_tank_follows_do_mpc():
    (run,), warm, _ = closed_loop(stirred_tank, 50, 1)
    assert (np.abs(run.x - REFERENCE["stirred_tank"]["x"]) < [0.002, 0.002, 1, 1]).all()
    assert warm <= 5


@pytest.mark.only("numba")
def test_the_springs_come_to_rest():
    (run,), warm, _ = closed_loop(springs, 50, 1)
    assert np.abs(run.x[-1]).max() < 0.05
    assert warm <= 5


@pytest.mark.only("numba")
def test_the_intersection_is_crossed_safely(seeds):
    runs, warm, cold = closed_loop(intersection, 50, seeds)
    for seed, run in enumerate(runs):
        other = intersection.other_car(0.1 * np.arange(51), intersection.true_braking(seed))
        assert np.linalg.norm(run.x[:, :2] - other, axis=1).min() > intersection.CLEARANCE - 1e-4
        assert run.x[-1, 0] > 5
    assert warm <= cold / 2


@pytest.mark.only("numba")
def test_the_highway_is_overtaken_safely(seeds):
    runs, warm, cold = closed_loop(highway, 100, seeds)
    for seed, run in enumerate(runs):
        gap = run.x[:, :2] - highway.true_path(100, seed)[:, :2]
        # Our car is turned, so its corners reach further.
        cos, sin = np.cos(run.x[:, 3:]), np.abs(np.sin(run.x[:, 3:]))
        reach = (highway.CAR + cos * highway.CAR + sin * highway.CAR[::-1]) / 2
        assert (np.abs(gap) > reach).any(axis=1).all(), f"seed {seed} collides"
        assert gap[-1, 0] > highway.BOX[0]
    assert warm <= cold / 2


@pytest.mark.only("numba")
def test_the_controller_keeps_nothing_from_step_to_step(solver):
    """It counts live objects and the data of live arrays. Total memory also holds NumPy's caches."""
    controller, sizes = ti.Controller(solver), np.zeros((3, 2))
    tracemalloc.start()
    for index in range(3):
        for step in range(40):
            controller.step([np.sin(step), 0], params={"target": np.cos(step)})
        gc.collect()
        data = sum(
            trace.size for trace in tracemalloc.take_snapshot().traces if trace.domain == np.lib.tracemalloc_domain
        )
        sizes[index] = data, len(gc.get_objects())
    tracemalloc.stop()
    assert (sizes[2] <= sizes[1]).all()
