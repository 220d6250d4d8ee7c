"""Problems of many kinds, unlike the examples. Each gives the keywords of a `Problem` and of its solve.

They use CasADi's functions, so that `ipopt.solve` can run them without the solver's tracing.
"""

import casadi as ca
import numpy as np

import treeilqr as ti

INF = np.inf
PROBLEMS = {}


def among(problems):
    return lambda function: problems.setdefault(function.__name__, function)


problem = among(PROBLEMS)


def stepped(rates, dt):
    """The midpoint rule."""

    def dynamics(x, u, p):
        x = ca.vertcat(x)
        return x + dt * ca.vertcat(*rates(x + dt / 2 * ca.vertcat(*rates(x, u, p)), u, p))

    return dynamics


def double_integrator(dt):
    return lambda x, u, p: [x[0] + dt * x[1] + dt**2 / 2 * u[0], x[1] + dt * u[0]]


@problem
def pendulum_swing_up():
    dynamics = stepped(lambda x, u, p: [x[1], u[0] - 9.81 * ca.sin(x[0]) - 0.1 * x[1]], 0.04)
    return {
        "tree": ti.Tree.chain(60), "nx": 2, "nu": 1, "dynamics": dynamics,
        "stage_cost": lambda x, u, p: 0.04 * u[0] ** 2,
        "terminal_equalities": lambda x, p: [x[0] - np.pi, x[1]],
        "u_bounds": (-7, 7),
    }, {"x0": [0.0, 0.0]}  # fmt: skip


@problem
def cart_pole_swing_up():
    def rates(x, u, p):
        sin, cos = ca.sin(x[1]), ca.cos(x[1])
        push = (u[0] + 0.3 * sin * (0.5 * x[3] ** 2 + 9.81 * cos)) / (1 + 0.3 * sin**2)
        return [x[2], x[3], push, -(push * cos + 9.81 * sin) / 0.5]

    goal = np.array([1, np.pi, 0, 0])
    return {
        "tree": ti.Tree.chain(80), "nx": 4, "nu": 1, "dynamics": stepped(rates, 0.025),
        "stage_cost": lambda x, u, p: 0.025 * u[0] ** 2,
        "terminal_equalities": lambda x, p: x - goal,
        "u_bounds": (-12, 12), "x_bounds": ([-2, -INF, -INF, -INF], [1.1, INF, INF, INF]),
    }, {"x0": np.zeros(4), "guess": (np.linspace(0 * goal, goal, 81), [0.0])}  # fmt: skip


@problem
def bang_bang():
    return {
        "tree": ti.Tree.chain(400), "nx": 2, "nu": 1, "dynamics": double_integrator(0.025),
        "stage_cost": lambda x, u, p: x[0] ** 2 + 0.1 * x[1] ** 2 + 1e-4 * u[0] ** 2,
        "u_bounds": (-1, 1),
    }, {"x0": [10.0, 1.0]}  # fmt: skip


@problem
def farthest_stop():
    """A linear programme: go as far as possible and stop, under a speed limit."""
    return {
        "tree": ti.Tree.chain(300), "nx": 2, "nu": 1, "dynamics": double_integrator(0.02),
        "stage_cost": lambda x, u, p: 0, "terminal_cost": lambda x, p: -x[0],
        "terminal_equalities": lambda x, p: x[1],
        "u_bounds": (-2, 1), "x_bounds": (-INF, [INF, 3]),
    }, {"x0": [0.0, 0.0]}  # fmt: skip


@problem
def minimum_time():
    """The step length is a state."""
    return {
        "tree": ti.Tree.chain(100), "nx": 3, "nu": 2,
        "dynamics": lambda x, u, p: [x[0] + u[1] * x[1], x[1] + u[1] * (u[0] - 0.1 * x[1] ** 2), x[2] + u[1]],
        "stage_cost": lambda x, u, p: 10 * u[1] ** 2, "terminal_cost": lambda x, p: x[2],
        "terminal_equalities": lambda x, p: [x[0] - 10, x[1]],
        "u_bounds": ([-1, 0.01], [1, 0.2]),
    }, {"x0": np.zeros(3), "guess": (np.linspace([0, 1, 0], [10, 1, 10], 101), [0, 0.1])}  # fmt: skip


@problem
def battery_trading():
    """A linear economic cost, under uncertain prices."""
    tree = ti.Tree.scenarios(48, {6: 3, 18: 3})
    price = 50 + 30 * np.sin(tree.stage / 4) + 12 * (tree.branch - 1) * (tree.stage > 6)
    return {
        "tree": tree, "nx": 1, "nu": 2, "params": {"price": 0.0},
        "dynamics": lambda x, u, p: x[0] + 0.5 * (0.93 * u[0] - u[1] / 0.93),
        "stage_cost": lambda x, u, p: 0.5 * p.price * (u[0] - u[1]),
        "terminal_constraints": lambda x, p: 5 - x[0],
        "u_bounds": (0, 3), "x_bounds": (1, 10),
    }, {"x0": [5.0], "params": {"price": price}}  # fmt: skip


@problem
def building_in_plant_units():
    """Kelvins, watts and euros, with no scales given."""
    tree = ti.Tree.scenarios(72, {4: 3})
    outside = 275 + 5 * np.sin(tree.stage / 8) + 3 * (tree.branch - 1) * (tree.stage > 4)
    tariff = 0.3 + 0.15 * np.cos(tree.stage / 6)

    def rates(x, u, p):
        return [
            (u[0] + 400 * (x[1] - x[0]) + 120 * (p.outside - x[0])) / 3e6,
            (400 * (x[0] - x[1]) + 60 * (p.outside - x[1])) / 3e7,
        ]

    return {
        "tree": tree, "nx": 2, "nu": 1, "dynamics": stepped(rates, 900),
        "params": {"outside": 0.0, "tariff": 0.0},
        "stage_cost": lambda x, u, p: p.tariff * u[0] / 4000,
        "u_bounds": (0, 9000), "x_bounds": ([292, 0], [297, 400]),
    }, {"x0": [293.0, 290.0], "params": {"outside": outside, "tariff": tariff}}  # fmt: skip


@problem
def reactor_in_plant_units():
    """Concentrations near 0.1, temperatures near 350 and a duty near 10,000, with no scales given."""

    def rates(x, u, p):
        reaction = 7.2e10 * p.activity * ca.exp(-8750 / x[1]) * x[0]
        return [u[0] / 100 * (1 - x[0]) - reaction, u[0] / 100 * (350 - x[1]) + 209 * reaction - u[1] / 2390]

    tree, weights = ti.Tree.scenarios(40, {0: 3}), np.array([100, 1e-3, 1e-4, 1e-12])
    return {
        "tree": tree, "nx": 2, "nu": 2, "dynamics": stepped(rates, 0.02), "params": {"activity": 1.0},
        "stage_cost": lambda x, u, p: ca.dot(weights, (ca.vertcat(x, u) - np.array([0.3, 360, 100, 0])) ** 2),
        "u_bounds": ([50, 0], [150, 5e5]), "x_bounds": ([0, 300], [1, 365]),
    }, {"x0": [0.5, 350.0], "params": {"activity": np.array([1, 0.9, 1.1])[tree.branch]}}  # fmt: skip


def pedestrian(odds):
    tree = ti.Tree.scenarios(50, {8: odds})
    wall = np.where(tree.stage > 8, np.array([1e3, 32.0, 26.0])[tree.branch], 1e3)
    return {
        "tree": tree, "nx": 2, "nu": 1, "dynamics": double_integrator(0.1), "params": {"wall": 0.0},
        "stage_cost": lambda x, u, p: (x[1] - 15) ** 2 + u[0] ** 2,
        "state_constraints": lambda x, p: x[0] - p.wall,
        "u_bounds": (-6, 2), "x_bounds": ([-INF, 0], INF),
    }, {"x0": [0.0, 14.0], "params": {"wall": wall}}  # fmt: skip


@problem
def rare_branches():
    return pedestrian([1 - 1e-3 - 1e-6, 1e-3, 1e-6])


@problem
def contingency():
    return pedestrian([1.0, 0.0, 0.0])


@problem
def many_scenarios():
    tree = ti.Tree.scenarios(12, dict.fromkeys(range(5), 3))
    return {
        "tree": tree, "nx": 2, "nu": 1, "params": {"damping": 1.0},
        "dynamics": stepped(lambda x, u, p: [x[1], p.damping * (1 - x[0] ** 2) * x[1] - x[0] + u[0]], 0.2),
        "stage_cost": lambda x, u, p: ca.sumsqr(x) + 0.1 * u[0] ** 2, "terminal_cost": lambda x, p: 5 * ca.sumsqr(x),
        "u_bounds": (-1, 1), "x_bounds": ([-INF, -0.6], INF),
    }, {"x0": [1.5, 0.5], "params": {"damping": np.array([0.6, 1.0, 1.4])[tree.branch]}}  # fmt: skip


@problem
def rocket_landing():
    """Fuel is linear in the thrust, whose size and direction are both limited."""

    def rates(x, u, p):
        return [x[2], x[3], u[0] * ca.sin(u[1]) / x[4], u[0] * ca.cos(u[1]) / x[4] - 3.71, -u[0] / 2000]

    x0 = np.array([400.0, 1500, -20, -70, 1900])
    return {
        "tree": ti.Tree.chain(60), "nx": 5, "nu": 2, "dynamics": stepped(rates, 0.7),
        "stage_cost": lambda x, u, p: u[1] ** 2, "terminal_cost": lambda x, p: -x[4],
        "terminal_equalities": lambda x, p: x[:4],
        "u_bounds": ([4000, -0.6], [14000, 0.6]), "x_bounds": ([-INF, -1, -INF, -INF, 1500], INF),
    }, {"x0": x0, "guess": (np.linspace(x0, [0, 0, 0, 0, 1700], 61), [9000, 0])}  # fmt: skip


@problem
def goddard_rocket():
    """An arc on which the optimal thrust is neither bound."""

    def rates(x, u, p):
        drag = 310 * x[1] ** 2 * ca.exp(-500 * (x[0] - 1))
        return [x[1], (u[0] - drag) / x[2] - 1 / x[0] ** 2, -2 * u[0]]

    return {
        "tree": ti.Tree.chain(100), "nx": 3, "nu": 1, "dynamics": stepped(rates, 0.002),
        "stage_cost": lambda x, u, p: 0, "terminal_cost": lambda x, p: 1000 * (1 - x[0]),
        "u_bounds": (0, 3.5), "x_bounds": ([1, -INF, 0.6], INF),
    }, {"x0": [1.0, 0.0, 1.0]}  # fmt: skip


@problem
def four_tanks():
    """Square roots of levels that must stay positive."""

    def rates(x, u, p):
        out = [0.07 * ca.sqrt(2 * 981 * x[i]) for i in range(4)]
        return [
            (out[2] - out[0] + 1.4 * u[0]) / 28,
            (out[3] - out[1] + 1.1 * u[1]) / 32,
            (2.1 * u[1] - out[2]) / 28,
            (1.8 * u[0] - out[3]) / 32,
        ]

    return {
        "tree": ti.Tree.chain(60), "nx": 4, "nu": 2, "dynamics": stepped(rates, 5),
        "stage_cost": lambda x, u, p: (x[0] - 14) ** 2 + (x[1] - 9) ** 2 + 0.01 * ca.sumsqr(u),
        "u_bounds": (0, 6), "x_bounds": (0.2, 16),
    }, {"x0": [5.0, 15.0, 1.0, 3.0]}  # fmt: skip


@problem
def parallel_parking():
    def rates(x, u, p):
        return [x[3] * ca.cos(x[2]), x[3] * ca.sin(x[2]), x[3] * ca.tan(u[1]) / 2.7, u[0]]

    return {
        "tree": ti.Tree.chain(60), "nx": 4, "nu": 2, "dynamics": stepped(rates, 0.15),
        "stage_cost": lambda x, u, p: ca.sumsqr(u), "rate_cost": lambda du, p: 5 * du[1] ** 2,
        "terminal_equalities": lambda x, p: x,
        "u_bounds": ([-1, -0.55], [1, 0.55]), "rate_bounds": ([-INF, -0.08], [INF, 0.08]),
    }, {"x0": [7.0, 2.5, 0.0, 0.0], "guess": (np.linspace([7, 2.5, 0, -1], [0, 0, 0, -1], 61), [0, 0])}  # fmt: skip


@problem
def thrust_on_a_circle():
    """An equality at every stage."""
    return {
        "tree": ti.Tree.chain(50), "nx": 4, "nu": 2,
        "dynamics": stepped(lambda x, u, p: [x[2], x[3], u[0], u[1] - 0.3], 0.1),
        "stage_cost": lambda x, u, p: 0, "terminal_cost": lambda x, p: -x[2],
        "equalities": lambda x, u, p: ca.sumsqr(u) - 1,
        "terminal_equalities": lambda x, p: [x[1] - 2, x[3]],
    }, {"x0": np.zeros(4), "guess": (np.zeros(4), [0.8, 0.6])}  # fmt: skip


@problem
def bryson_denham():
    """A state bound two integrations away from the input."""
    return {
        "tree": ti.Tree.chain(200), "nx": 2, "nu": 1, "dynamics": double_integrator(0.005),
        "stage_cost": lambda x, u, p: 0.0025 * u[0] ** 2,
        "terminal_equalities": lambda x, p: [x[0], x[1] + 1],
        "x_bounds": (-INF, [1 / 9, INF]),
    }, {"x0": [0.0, 1.0]}  # fmt: skip


@problem
def heavy_weights():
    return {
        "tree": ti.Tree.scenarios(30, {3: 2}), "nx": 2, "nu": 1, "dynamics": double_integrator(0.1),
        "stage_cost": lambda x, u, p: 1e6 * x[0] ** 2 + 1e3 * u[0] ** 2,
        "u_bounds": (-3, 3), "x_bounds": ([-INF, -2], INF),
    }, {"x0": [4.0, 0.0]}  # fmt: skip


@problem
def fed_batch():
    """Maximise a product, with a feed a thousand times smaller than the states."""

    def rates(x, u, p):
        growth = 0.02 * x[1] / (0.05 + x[1] + x[1] ** 2 / 5)
        dilution = u[0] / x[3]
        return [
            (growth - dilution) * x[0],
            dilution * (200 - x[1]) - (growth / p.gain + 0.004 / 1.2) * x[0],
            0.004 * x[0] - dilution * x[2],
            u[0],
        ]

    tree = ti.Tree.scenarios(40, {0: 3})
    return {
        "tree": tree, "nx": 4, "nu": 1, "dynamics": stepped(rates, 1.0), "params": {"gain": 0.5},
        "stage_cost": lambda x, u, p: -x[2], "terminal_cost": lambda x, p: -x[2], "rate_cost": lambda du, p: du[0] ** 2,
        "u_bounds": (0, 0.2), "x_bounds": ([0, -0.01, 0, 0], [3.7, INF, 3, INF]),
    }, {"x0": [1.0, 0.5, 0.0, 120.0], "params": {"gain": np.array([0.5, 0.4, 0.3])[tree.branch]}}  # fmt: skip


@problem
def soft_corridor():
    tree = ti.Tree.scenarios(40, {5: [0.8, 0.2]})
    return {
        "tree": tree, "nx": 2, "nu": 1, "dynamics": double_integrator(0.1), "params": {"ceiling": 0.0},
        "stage_cost": lambda x, u, p: (x[0] - 3) ** 2 + 0.1 * u[0] ** 2,
        "state_constraints": {"ceiling": ti.soft(lambda x, p: x[0] - p.ceiling, 200)},
        "x_bounds": ti.soft(([-INF, -0.5], [INF, 1]), 30), "u_bounds": (-1.5, 1.5),
    }, {"x0": [0.0, 2.5], "params": {"ceiling": np.array([2.5, 1.0])[tree.branch]}}  # fmt: skip


@problem
def robot_arm():
    """Two links under torque limits, with the hand kept above a table."""

    def rates(x, u, p):
        cos, sin = ca.cos(x[1]), ca.sin(x[1])
        inertia = ca.blockcat([[3 + 2 * cos, 1 + cos], [1 + cos, 1]])
        gravity = 9.81 * ca.vertcat(2 * ca.cos(x[0]) + ca.cos(x[0] + x[1]), ca.cos(x[0] + x[1]))
        bias = sin * ca.vertcat(-2 * x[2] * x[3] - x[3] ** 2, x[2] ** 2) + gravity
        return [x[2], x[3], ca.solve(inertia, ca.vertcat(u) - bias)]

    goal = np.array([1.5, 0.3, 0, 0])
    return {
        "tree": ti.Tree.chain(70), "nx": 4, "nu": 2, "dynamics": stepped(rates, 0.03),
        "stage_cost": lambda x, u, p: ca.sumsqr(x - goal) + 1e-3 * ca.sumsqr(u),
        "terminal_cost": lambda x, p: 100 * ca.sumsqr(x - goal),
        "state_constraints": lambda x, p: -0.4 - ca.sin(x[0]) - ca.sin(x[0] + x[1]),
        "u_bounds": ([-32, -12], [32, 12]),
    }, {"x0": [-0.3, 0.6, 0.0, 0.0]}  # fmt: skip


@problem
def unstable_long_horizon():
    return {
        "tree": ti.Tree.chain(500), "nx": 2, "nu": 1,
        "dynamics": lambda x, u, p: [1.05 * x[0] + 0.1 * x[1], 0.98 * x[1] + 0.1 * u[0] + 0.02 * ca.sin(x[0])],
        "stage_cost": lambda x, u, p: ca.sumsqr(x) + 0.01 * u[0] ** 2,
        "u_bounds": (-1, 1),
    }, {"x0": [1.5, 0.0]}  # fmt: skip
