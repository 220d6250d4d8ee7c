"""Problems that were written after the default constants were chosen. Do not tune on them."""

import casadi as ca
import numpy as np
import pytest

import ipopt
import treeilqr as ti
from small_problems import solve
from zoo import INF, double_integrator, stepped


def inventory_with_300_scenarios():
    tree = ti.Tree.scenarios(10, {0: 20, 3: 15})
    return {
        "tree": tree, "nx": 2, "nu": 1, "params": {"demand": 0.0},
        "dynamics": lambda x, u, p: [x[0] + x[1] - p.demand, u[0]],
        "stage_cost": lambda x, u, p: 3 * u[0] + 0.2 * x[0],
        "u_bounds": (0, 160), "x_bounds": ([0, -INF], [900, INF]),
    }, {"x0": [250.0, 60], "params": {"demand": 60 + 3.0 * tree.branch}}  # fmt: skip


def weak_swing_up():
    return {
        "tree": ti.Tree.chain(100), "nx": 2, "nu": 1,
        "dynamics": stepped(lambda x, u, p: [x[1], 3 * u[0] - 9.81 * ca.sin(x[0])], 0.05),
        "stage_cost": lambda x, u, p: u[0] ** 2 * 0.05,
        "terminal_equalities": lambda x, p: [x[0] - np.pi, x[1]], "u_bounds": (-1, 1),
    }, {"x0": [0.0, 0]}  # fmt: skip


def least_fuel():
    return {
        "tree": ti.Tree.chain(500), "nx": 2, "nu": 2,
        "dynamics": lambda x, u, p: [x[0] + 0.02 * x[1], x[1] + 0.02 * (u[0] - u[1] - x[0])],
        "stage_cost": lambda x, u, p: 0.02 * (u[0] + u[1]),
        "terminal_equalities": lambda x, p: x, "u_bounds": (0, 0.5),
    }, {"x0": [2.0, 0]}  # fmt: skip


def vessel_with_a_rare_blockage():
    def rates(x, u, p):
        return [2e3 * (u[0] - p.k * 1e-3 * ca.sqrt(x[0]) * u[1]), u[0] * (0.02 - x[1]) * 0.5]

    tree = ti.Tree.scenarios(40, {2: [0.999, 0.001]})
    return {
        "tree": tree, "nx": 2, "nu": 2, "dynamics": stepped(rates, 0.5), "params": {"k": 1.0},
        "stage_cost": lambda x, u, p: ((x[0] - 3e4) / 1e4) ** 2 + 1e4 * (x[1] - 0.015) ** 2 + 0.01 * ca.sumsqr(u),
        "u_bounds": ([0, 0.01], [0.5, 1]), "x_bounds": ([1e3, 0], [3.05e4, 1]),
    }, {"x0": [2e4, 0.005], "params": {"k": 1 - 0.8 * tree.branch}}  # fmt: skip


def orbit_raising():
    def rates(x, u, p):
        return [x[1], x[2] ** 2 / x[0] - 1 / x[0] ** 2 + 0.15 * ca.sin(u[0]), -x[1] * x[2] / x[0] + 0.15 * ca.cos(u[0])]

    return {
        "tree": ti.Tree.chain(100), "nx": 3, "nu": 1, "dynamics": stepped(rates, 0.0332),
        "stage_cost": lambda x, u, p: 0, "terminal_cost": lambda x, p: -x[0],
        "terminal_equalities": lambda x, p: [x[1], x[2] - 1 / ca.sqrt(x[0])],
    }, {"x0": [1.0, 0, 1]}  # fmt: skip


def bang_bang_in_small_units():
    return {
        "tree": ti.Tree.chain(300), "nx": 2, "nu": 1, "dynamics": double_integrator(1e-3),
        "stage_cost": lambda x, u, p: 10 * x[0] ** 2, "u_bounds": (-1, 1),
    }, {"x0": [0.01, 0]}  # fmt: skip


LINEAR = inventory_with_300_scenarios, least_fuel, bang_bang_in_small_units
NONLINEAR = weak_swing_up, vessel_with_a_rare_blockage, orbit_raising


@pytest.mark.only("numba")
@pytest.mark.parametrize("problem", LINEAR + NONLINEAR)
def test_the_defaults_match_ipopt(backend, problem):
    keywords, arguments = problem()
    solution = solve(keywords, backend, **arguments)
    assert solution.converged, solution.message
    assert solution.cost == pytest.approx(ipopt.solve(keywords, **arguments).cost, rel=1e-4)
