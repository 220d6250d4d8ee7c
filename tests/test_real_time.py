"""The controller's compiled step, and `Options(real_time=True)`."""

import copy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ipopt
import treeilqr as ti
from small_problems import cart, cart_plant
from treeilqr.backend import NumpyBackend

REAL_TIME = ti.Options(real_time=True)


def swinging(x, u, p):
    return np.array([x[0] + 0.1 * x[1], x[1] + 0.1 * (u[0] + 2 * np.sin(x[0]))])


def pendulum(**changes):
    return cart(ti.Tree.chain(15), **{"dynamics": swinging, "u_bounds": (-2, 2)} | changes)


def closed_loop(keywords, backend, options, x0=(0.7, 0), steps=40):
    noise = 0.03 * np.random.default_rng(0).normal(size=(steps, 2))
    episode = ti.Episode(x0, lambda x, u, step: keywords["dynamics"](x, u, None) + noise[step], steps)
    run = ti.simulate(ti.Controller(ti.Solver(ti.Problem(**keywords), backend, options=options)), episode)
    return run, np.sum(run.x**2 * [1, 0.1]) + 0.1 * np.sum(run.u**2)


def test_one_real_time_step_solves_a_linear_problem_with_input_bounds_on_every_backend(backend):
    """The bounds that hold differ from step to step."""
    keywords = cart()
    controller = ti.Controller(ti.Solver(ti.Problem(**keywords), backend, options=REAL_TIME))
    x = cart_plant([2.0, 0], controller.step([2, 0]), 0)
    assert controller.solution.converged
    for target in (0.0, 0.4, 1.5):
        u, solution = controller.step(x, params={"target": target}), controller.solution.to_numpy()
        expected = ipopt.solve(keywords, x, params={"target": target})
        assert (solution.iterations, controller.fell_back) == (1, False)
        assert solution.cost == pytest.approx(expected.cost, rel=1e-6)
        assert solution.violation < 1e-6
        np.testing.assert_allclose(solution.u, expected.u, atol=1e-4)
        x = cart_plant(x, u, 0)
    assert "real-time step of 1 iteration" in controller.report


@pytest.mark.only("numba")
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"rate_bounds": (-0.8, 0.8)},
        {"x_bounds": ti.soft(([-np.inf, -0.4], np.inf), 5)},
        {"state_constraints": lambda x, p: x[1] ** 2 - 0.3},
        {"stage_cost": lambda x, u, p: x[0] ** 2 + 0.1 * x[1] ** 2 + 0.1 * u[0] ** 2 + 0.02 * abs(u[0])},
    ],
    ids=["plain", "rates", "soft", "row", "kink"],
)
@pytest.mark.parametrize("config", ["numba", "numba:dtype=float32"])
def test_a_real_time_loop_costs_what_a_converged_one_does(changes, config):
    (run, cost), (_, best) = (closed_loop(pendulum(**changes), config, options) for options in (REAL_TIME, None))
    assert cost < 1.01 * best
    assert np.abs(run.u).max() <= 2
    assert run.iterations[1:].max() <= 8
    assert not run.fell_back.any()


def test_a_real_time_step_linearises_once():
    class Counting(NumpyBackend):
        count = 0

        def node_kernels(self, program, default):
            def linearise(*arguments, original=default.linearise):
                self.count += 1
                return original(*arguments)

            default.linearise = linearise
            return default

    short, long = Counting(), Counting()
    closed_loop(pendulum(), short, REAL_TIME, steps=1)
    closed_loop(pendulum(), long, REAL_TIME, steps=21)
    assert long.count - short.count == 20


@pytest.mark.only("numpy", "numba")
def test_real_time_steps_survive_a_nan_and_a_wrapped_angle(backend):
    keywords = pendulum(stage_cost=lambda x, u, p: 2 - 2 * np.cos(x[0]) + 0.1 * (x[1] ** 2 + u @ u), terminal_cost=None)
    controller, x = ti.Controller(ti.Solver(ti.Problem(**keywords), backend, options=REAL_TIME)), np.array([0.5, 0])
    x = swinging(x, controller.step(x), None)
    twin = copy.deepcopy(controller)
    np.testing.assert_allclose(controller.step(x + np.array([2 * np.pi, 0])), twin.step(x), atol=1e-3)
    assert controller.solution.iterations == 1
    planned = controller.solution.u[1]
    assert controller.step([np.nan, 0]) == pytest.approx(planned)
    assert controller.fell_back


def test_real_time_needs_the_adaptive_method():
    with pytest.raises(ValueError, match="real_time=True needs adaptive"):
        ti.Options.paper(real_time=True)


@pytest.fixture(scope="module", params=[False, True], ids=["converged", "real time"])
def solvers(request):
    keywords = cart(
        ti.Tree.scenarios(6, {0: 3, 1: 3}), params={"target": 0.0, "drift": np.zeros(2)}, rate_bounds=(-0.7, 0.7),
        dynamics=lambda x, u, p: swinging(x, u, p) + p.drift,
    )  # fmt: skip
    return [
        ti.Solver(ti.Problem(**keywords), on, options=ti.Options(real_time=request.param)) for on in ("numba", "numpy")
    ]


@pytest.mark.only("numba")
@settings(max_examples=8)
@given(choices=st.lists(st.integers(0, 11), min_size=6, max_size=10))
def test_the_compiled_step_is_the_hosts_whatever_the_arguments(solvers, choices):
    tree, x = solvers[0].problem.tree, np.array([0.3, 0])
    drift = np.outer(tree.branch - 1, [0.02, 0])
    kinds = [
        {}, {}, {"params": {"target": 0.1}}, {"params": {"target": 0}}, {"params": {"drift": drift}},
        {"params": {"drift": drift[1]}}, {"params": {"drift": [0, 0.01]}}, {"u_bounds": (-0.6, 0.6)}, {"u_prev": [0.1]},
        {"probabilities": np.where(np.isin(tree.stage, (1, 2)), np.array([0.2, 0.5, 0.3])[tree.branch], 1)},
        {"guess": (x, [0])}, {"params": {"target": np.nan}},
    ]  # fmt: skip
    ours, expected = controllers = list(map(ti.Controller, solvers))
    kept = []
    for choice in [choice for choice in choices for _ in range(2)]:
        u, wanted = (controller.step(x, **kinds[choice]) for controller in controllers)
        np.testing.assert_allclose(u, wanted, atol=1e-6)
        assert (ours.fell_back, ours.solution.status) == (expected.fell_back, expected.solution.status)
        kept.append((ours.solution, ours.solution.x.copy(), u, u.copy()))
        x = swinging(x, u, None) + drift[1 + choice % 3]
    for solution, states, u, copied in kept:  # no later step has overwritten them
        np.testing.assert_array_equal(solution.x, states)
        assert u == copied


@pytest.mark.only("numba")
def test_bad_arguments_lose_nothing_in_the_compiled_step(solvers):
    controller, twin, x = ti.Controller(solvers[0]), ti.Controller(solvers[0]), np.array([0.3, 0])
    for _ in range(3):
        assert controller.step(x, params={"target": 0.1}) == twin.step(x, params={"target": 0.1})
        for bad in ({"target": np.ones(3)}, {"goal": 1.0}, {"target": np.array(1j)}):
            with pytest.raises((ValueError, TypeError), match="params"):
                controller.step(x, params=bad)
        with pytest.raises(ValueError, match="x must have shape"):
            controller.step(np.ones(1), params={"target": 5.0})


@pytest.mark.only("numba")
def test_noise_does_not_pass_for_jumps():
    """A controller that starts at its goal finds tiny scales. Fresh solves would take several iterations each."""
    run, _ = closed_loop(pendulum(), "numba", None, x0=(1e-4, 0), steps=80)
    assert run.iterations[40:].max() <= 3
