"""Problems from many fields, in their own units and with plain guesses, against IPOPT."""

import casadi as ca
import numpy as np
import pytest

import ipopt
import treeilqr as ti
from judge import judge
from small_problems import solve
from textbook import first_edge, free_time, runge_kutta
from zoo import INF, among, double_integrator, stepped

PROBLEMS = {}
problem = among(PROBLEMS)


@problem
def inventory_with_300_scenarios():
    tree = ti.Tree.scenarios(10, {0: 20, 3: 15})
    return {
        "tree": tree, "nx": 2, "nu": 1, "params": {"demand": 0.0},
        "dynamics": lambda x, u, p: [x[0] + x[1] - p.demand, u[0]],
        "stage_cost": lambda x, u, p: 3 * u[0] + 0.2 * x[0],
        "u_bounds": (0, 160), "x_bounds": ([0, -INF], [900, INF]),
    }, {"x0": [250.0, 60], "params": {"demand": 60 + 3.0 * tree.branch}}  # fmt: skip


@problem
def weak_swing_up():
    return {
        "tree": ti.Tree.chain(100), "nx": 2, "nu": 1,
        "dynamics": stepped(lambda x, u, p: [x[1], 3 * u[0] - 9.81 * ca.sin(x[0])], 0.05),
        "stage_cost": lambda x, u, p: u[0] ** 2 * 0.05,
        "terminal_equalities": lambda x, p: [x[0] - np.pi, x[1]], "u_bounds": (-1, 1),
    }, {"x0": [0.0, 0]}  # fmt: skip


@problem
def least_fuel():
    return {
        "tree": ti.Tree.chain(500), "nx": 2, "nu": 2,
        "dynamics": lambda x, u, p: [x[0] + 0.02 * x[1], x[1] + 0.02 * (u[0] - u[1] - x[0])],
        "stage_cost": lambda x, u, p: 0.02 * (u[0] + u[1]),
        "terminal_equalities": lambda x, p: x, "u_bounds": (0, 0.5),
    }, {"x0": [2.0, 0]}  # fmt: skip


@problem
def vessel_with_a_rare_blockage():
    def rates(x, u, p):
        return [2e3 * (u[0] - p.k * 1e-3 * ca.sqrt(x[0]) * u[1]), u[0] * (0.02 - x[1]) * 0.5]

    tree = ti.Tree.scenarios(40, {2: [0.999, 0.001]})
    return {
        "tree": tree, "nx": 2, "nu": 2, "dynamics": stepped(rates, 0.5), "params": {"k": 1.0},
        "stage_cost": lambda x, u, p: ((x[0] - 3e4) / 1e4) ** 2 + 1e4 * (x[1] - 0.015) ** 2 + 0.01 * ca.sumsqr(u),
        "u_bounds": ([0, 0.01], [0.5, 1]), "x_bounds": ([1e3, 0], [3.05e4, 1]),
    }, {"x0": [2e4, 0.005], "params": {"k": 1 - 0.8 * tree.branch}}  # fmt: skip


@problem
def orbit_raising():
    def rates(x, u, p):
        return [x[1], x[2] ** 2 / x[0] - 1 / x[0] ** 2 + 0.15 * ca.sin(u[0]), -x[1] * x[2] / x[0] + 0.15 * ca.cos(u[0])]

    return {
        "tree": ti.Tree.chain(100), "nx": 3, "nu": 1, "dynamics": stepped(rates, 0.0332),
        "stage_cost": lambda x, u, p: 0, "terminal_cost": lambda x, p: -x[0],
        "terminal_equalities": lambda x, p: [x[1], x[2] - 1 / ca.sqrt(x[0])],
    }, {"x0": [1.0, 0, 1]}  # fmt: skip


@problem
def bang_bang_in_small_units():
    return {
        "tree": ti.Tree.chain(300), "nx": 2, "nu": 1, "dynamics": double_integrator(1e-3),
        "stage_cost": lambda x, u, p: 10 * x[0] ** 2, "u_bounds": (-1, 1),
    }, {"x0": [0.01, 0]}  # fmt: skip


@problem
def van_der_pol_with_a_floor():
    def rates(x, u, p):
        return [(1 - x[1] ** 2) * x[0] - x[1] + u[0], x[0]]

    return {
        "tree": ti.Tree.chain(100), "nx": 2, "nu": 1, "dynamics": runge_kutta(rates, 0.1), "u_bounds": (-1, 1),
        "stage_cost": lambda x, u, p: 0.1 * (x.T @ x + u.T @ u), "x_bounds": ([-0.25, -INF], INF),
    }, {"x0": [0, 1]}  # fmt: skip


@problem
def singular_arc_of_a_double_integrator():
    return {
        "tree": ti.Tree.chain(200), "nx": 2, "nu": 1, "dynamics": stepped(lambda x, u, p: [x[1], u[0]], 0.025),
        "stage_cost": lambda x, u, p: 0.025 * x.T @ x, "u_bounds": (-1, 1),
    }, {"x0": [0, 1]}  # fmt: skip


@problem
def third_order_state_constraint():
    return {
        "tree": ti.Tree.chain(300), "nx": 3, "nu": 1, "x_bounds": ([0, -INF, -INF], INF),
        "dynamics": runge_kutta(lambda x, u, p: [x[1], x[2], u[0]], 1 / 30),
        "stage_cost": lambda x, u, p: (3 * x[0] + 0.5 * u[0] ** 2) / 30,
    }, {"x0": [1, -2, 0]}  # fmt: skip


@problem
def dubins_car_in_least_time():
    return free_time(lambda x, u, p: [ca.cos(x[2]), ca.sin(x[2]), u[0]], 60) | {
        "nx": 4, "nu": 2, "terminal_cost": lambda x, p: x[3], "u_bounds": ([-2, 0.1], [2, 20]),
        "terminal_equalities": lambda x, p: x[:3] - np.array([4, 1, np.pi / 2]), "stage_cost": lambda x, u, p: 0,
    }, {"x0": [0, 0, 0, 0], "params": first_edge(60), "guess": ([0, 0, 0, 5], [0, 5])}  # fmt: skip


@problem
def epidemic_with_limited_beds():
    def rates(x, u, p):
        infections = p.contact * (1 - u[0]) * x[0] * x[1] / 8e7
        return [-infections - u[1], infections - 0.1 * x[1]]

    tree = ti.Tree.scenarios(60, {5: [0.5, 0.3, 0.2]})
    return {
        "tree": tree, "nx": 2, "nu": 2, "dynamics": stepped(rates, 3), "params": {"contact": 0.25},
        "stage_cost": lambda x, u, p: 3e9 * u[0] ** 2 + 20 * u[1] + 100 * x[1],
        "u_bounds": (0, [0.8, 2e5]), "x_bounds": (0, [INF, 2e6]),
    }, {"x0": [7.9e7, 5e4], "params": {"contact": np.array([0.25, 0.3, 0.35])[tree.branch]}}  # fmt: skip


@problem
def gas_storage():
    tree = ti.Tree.scenarios(24, {3: 3, 9: 3, 15: 2})
    shock = np.zeros(tree.n_nodes)
    for node, parent in list(enumerate(tree.parents))[1:]:
        shock[node] = 0.9 * shock[parent] + (tree.branch[node] - 1) * 0.4
    return {
        "tree": tree, "nx": 1, "nu": 2, "dynamics": lambda x, u, p: x + 0.98 * u[0] - u[1], "params": {"price": 20.0},
        "stage_cost": lambda x, u, p: (p.price + 0.3) * u[0] - (p.price - 0.3) * u[1],
        "constraints": lambda x, u, p: u[1] - 4e4 - 0.15 * x[0], "terminal_constraints": lambda x, p: 2e5 - x,
        "x_bounds": (0, 1e6), "u_bounds": (0, [1.2e5, INF]),
    }, {"x0": [2e5], "params": {"price": 22 + 5 * np.cos(tree.stage * np.pi / 6) + shock}}  # fmt: skip


@problem
def portfolio_with_fees():
    tree = ti.Tree.scenarios(5, dict.fromkeys(range(5), 3))
    returns = np.array([[1.01, 1.2, 1.06], [1.01, 1.04, 0.98], [1.01, 0.88, 1.05]])[tree.branch]

    def dynamics(x, u, p):
        return p.returns * ca.vertcat(x[0] - 1.005 * (u[0] + u[1]) + 0.995 * (u[2] + u[3]), x[1:] + u[:2] - u[2:])

    return {
        "tree": tree, "nx": 3, "nu": 4, "dynamics": dynamics, "params": {"returns": np.ones(3)},
        "stage_cost": lambda x, u, p: 0, "terminal_cost": lambda x, p: -ca.log(ca.sum1(x)),
        "x_bounds": (0, INF), "u_bounds": (0, INF),
    }, {"x0": [1e5, 0, 0], "params": {"returns": returns}}  # fmt: skip


@problem
def train_on_the_least_energy():
    def rates(x, u, p):
        return [x[1], (u[0] - u[1] - 4000 - 60 * x[1] - 7 * x[1] ** 2) / 4e5]

    return {
        "tree": ti.Tree.chain(200), "nx": 2, "nu": 2, "dynamics": stepped(rates, 2.0), "u_bounds": (0, [3e5, 2.5e5]),
        "stage_cost": lambda x, u, p: 2 * u[0] * (x[1] + 0.5), "constraints": lambda x, u, p: u[0] * x[1] - 4e6,
        "terminal_equalities": lambda x, p: x - np.array([1e4, 0]), "x_bounds": ([-INF, 0], [INF, 40]),
    }, {"x0": [0, 0]}  # fmt: skip


@problem
def insulin_after_a_meal():
    def rates(x, u, p):
        glucose = -0.028 * (x[0] - 81) - x[1] * x[0] + p.meal
        return [glucose, -0.025 * x[1] + 1.3e-5 * (x[2] - 15), -0.093 * x[2] + u[0] / 12]

    tree = ti.Tree.scenarios(72, {6: 3})
    meal = np.array([1, 3, 6])[tree.branch] * np.exp(-0.08 * tree.stage) * (tree.stage > 6)
    return {
        "tree": tree, "nx": 3, "nu": 1, "dynamics": runge_kutta(rates, 5), "params": {"meal": 0.0},
        "stage_cost": lambda x, u, p: (x[0] - 81) ** 2 + 1e-3 * u[0] ** 2, "u_bounds": (0, 100),
        "x_bounds": ([75, -INF, -INF], INF),
    }, {"x0": [140, 0, 15], "params": {"meal": meal}}  # fmt: skip


@problem
def exothermic_reactor_to_its_unstable_point():
    def rates(x, u, p):
        rate = 7.2e10 * ca.exp(-8750 / x[1]) * x[0]
        return [1 - x[0] - rate, 350 - x[1] + 209.2 * rate + 2.092 * (u[0] - x[1])]

    return {
        "tree": ti.Tree.chain(100), "nx": 2, "nu": 1, "dynamics": runge_kutta(rates, 0.02), "u_bounds": (250, 350),
        "stage_cost": lambda x, u, p: (x[0] - 0.5) ** 2 + 1e-6 * (u[0] - 300) ** 2, "x_bounds": ([0, 280], [1, 380]),
    }, {"x0": [0.877, 324.5]}  # fmt: skip


@problem
def saving_for_two_hundred_years():
    return {
        "tree": ti.Tree.chain(200), "nx": 1, "nu": 1, "params": {"discount": 1.0}, "x_bounds": (0, INF),
        "dynamics": lambda x, u, p: 0.95 * x + 40 * x**0.33 - u, "u_bounds": (1e-3, INF),
        "stage_cost": lambda x, u, p: -p.discount * ca.log(u[0]),
    }, {"x0": [500], "params": {"discount": 0.97 ** np.arange(201)}}  # fmt: skip


@problem
def crane_in_least_time():
    def rates(x, u, p):
        return [x[1], u[0], x[3], -(9.81 * ca.sin(x[2]) + u[0] * ca.cos(x[2])) / 12]

    return free_time(rates, 80) | {
        "nx": 5, "nu": 2, "terminal_cost": lambda x, p: x[4], "u_bounds": ([-0.6, 1], [0.6, 100]),
        "terminal_equalities": lambda x, p: x[:4] - np.array([30, 0, 0, 0]), "stage_cost": lambda x, u, p: 0,
        "x_bounds": (-INF, [INF, 2.5, INF, INF, INF]),
    }, {"x0": np.zeros(5), "params": first_edge(80), "guess": ([0, 0, 0, 0, 20], [0, 20])}  # fmt: skip


@problem
def satellite_slew():
    inertia = np.array([5621, 4547, 2364])

    def rates(x, u, p):
        r, w = x[:3], x[3:]
        attitude = ((1 - r.T @ r) * w + 2 * ca.cross(r, w) + 2 * r * (r.T @ w)) / 4
        return [attitude, (u - ca.cross(w, inertia * w)) / inertia]

    return {
        "tree": ti.Tree.chain(60), "nx": 6, "nu": 3, "dynamics": stepped(rates, 0.6), "u_bounds": (-50, 50),
        "stage_cost": lambda x, u, p: u.T @ u, "terminal_equalities": lambda x, p: x - np.array([0.7, 0.1, 0, 0, 0, 0]),
    }, {"x0": np.zeros(6)}  # fmt: skip


@problem
def heat_store_for_a_year():
    hours = np.arange(2921) * 3
    params = {"price": 6e-8 + 2e-8 * np.sin(hours * np.pi / 12), "load": 3e3 + 2.5e3 * np.cos(hours * np.pi / 4380)}
    return {
        "tree": ti.Tree.chain(2920), "nx": 1, "nu": 1, "params": {"price": 0.0, "load": 0.0},
        "dynamics": lambda x, u, p: 0.99 * x + 10800 * (3 * u - p.load), "x_bounds": (0, 2e8), "u_bounds": (0, 3e3),
        "stage_cost": lambda x, u, p: 10800 * p.price * u[0],
    }, {"x0": [1e8], "params": params}  # fmt: skip


@pytest.mark.only("numba")
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_defaults_match_ipopt(backend, name):
    keywords, arguments = PROBLEMS[name]()
    solution, best = solve(keywords, backend, **arguments), ipopt.solve(keywords, **arguments).cost
    assert solution.converged, solution.message
    cost, violation = judge(keywords, arguments, solution.x, solution.u)
    assert violation <= max(1e-5, 1e-10 * np.abs(solution.x).max())  # joules by the hundred million
    assert cost <= best + 1e-4 * abs(best)


UTILITIES = {"log": ca.log, "root": ca.sqrt, "reciprocal": lambda u: -1 / u}


@pytest.mark.only("numba")
@pytest.mark.parametrize("utility", UTILITIES)
@pytest.mark.parametrize("least", [0, 1e-8, 1e-3])
def test_a_bound_just_short_of_a_pole(backend, utility, least):
    """With no interest and no discount, the best is to spend evenly."""
    keywords = {
        "tree": ti.Tree.chain(40), "nx": 1, "nu": 1, "dynamics": lambda x, u, p: x - u, "x_bounds": (0, INF),
        "stage_cost": lambda x, u, p: -UTILITIES[utility](u[0]), "u_bounds": (least, INF),
    }  # fmt: skip
    solution = solve(keywords, backend, x0=[6e4])
    assert solution.converged, solution.message
    np.testing.assert_allclose(solution.u[:-1], 1500, rtol=1e-2)


def test_misleading_scales_are_found_again_on_every_backend(backend):
    """At this guess the cost is 1e18 times as steep as at the optimum, where every residual looks tiny."""
    problem = ti.Problem(
        ti.Tree.chain(5), 1, 1, dynamics=lambda x, u, p: x - u, stage_cost=lambda x, u, p: 1 / u[0],
        x_bounds=(0, INF), u_bounds=(0, INF),
    )  # fmt: skip
    solver, guesses = ti.Solver(problem, backend), np.reshape([1e-6, 1e3], (2, 1, 1))
    batch = solver.solve_batch([[5e3], [5e3]], guess=(5e3, guesses)).to_numpy()
    alone = solver.solve([5e3], guess=(5e3, guesses[0])).to_numpy()
    assert batch.converged.all()
    np.testing.assert_allclose(batch.u[:, :-1], 1e3, rtol=1e-2)
    assert (alone.iterations, alone.cost) == (batch.iterations[0], pytest.approx(batch.cost[0]))

    hurried = ti.Solver(problem, backend, options=ti.Options(max_iterations=alone.iterations - 3))
    assert hurried.solve([5e3], guess=(5e3, guesses[0])).iterations == alone.iterations - 3
