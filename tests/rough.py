"""Problems with kinks, with saddles, and with models that end at their bounds.

Each gives the keywords of a `Problem` and of its solve, and then the changes to both that make an equivalent problem
which IPOPT can solve.
"""

import casadi as ca
import numpy as np

import treeilqr as ti
from textbook import runge_kutta
from zoo import INF, among, double_integrator, stepped

KINKS, DOMAINS, SADDLES = {}, {}, {}


@among(KINKS)
def least_absolute_fuel():
    return {
        "tree": ti.Tree.chain(200), "nx": 2, "nu": 1, "dynamics": double_integrator(0.05),
        "stage_cost": lambda x, u, p: abs(u[0]), "terminal_equalities": lambda x, p: x, "u_bounds": (-1, 1),
    }, {"x0": [8.0, 1.0]}, {
        "nu": 2, "dynamics": lambda x, u, p: double_integrator(0.05)(x, [u[0] - u[1]], p),
        "stage_cost": lambda x, u, p: u[0] + u[1], "u_bounds": (0, 1),
    }, {}  # fmt: skip


@among(KINKS)
def absolute_tracking_on_a_tree():
    tree = ti.Tree.scenarios(60, {5: 3, 20: 2})
    return {
        "tree": tree, "nx": 2, "nu": 1, "dynamics": double_integrator(0.1), "params": {"goal": 0.0},
        "stage_cost": lambda x, u, p: np.linalg.norm([x[0] - p.goal, 0.3 * x[1]], 1) + 0.1 * np.abs(u[0]),
    }, {"x0": [3.0, 0.0], "params": {"goal": tree.branch - 1.0}}, {
        "nu": 4, "stage_cost": lambda x, u, p: u[1] + 0.3 * u[2] + 0.1 * u[3],
        "constraints": lambda x, u, p: [sign * ca.vertcat(x[0] - p.goal, x[1], u[0]) - u[1:] for sign in (1, -1)],
    }, {}  # fmt: skip


@among(KINKS)
def battery_with_losses_and_a_tariff():
    """Kinks in the dynamics and the cost, in watts and watt-hours."""
    tree = ti.Tree.scenarios(48, {8: 3})
    load = 1500 + 2500 * np.sin(tree.stage / 5) + 600 * tree.branch
    return {
        "tree": tree, "nx": 1, "nu": 1, "params": {"load": 0.0}, "u_bounds": (-3000, 3000), "x_bounds": (0, 10_000),
        "dynamics": lambda x, u, p: x + 0.5 * (0.92 * np.maximum(u, 0) + np.minimum(u, 0) / 0.92),
        "stage_cost": lambda x, u, p: np.interp(p.load + u[0], [-1e4, 0, 2500, 2e4], [-0.4, 0, 0.375, 7.375]),
    }, {"x0": [2000.0], "params": {"load": load}}, {
        "nu": 3, "u_bounds": ([0, 0, -INF], [3000, 3000, INF]), "stage_cost": lambda x, u, p: u[2],
        "dynamics": lambda x, u, p: x + 0.5 * (0.92 * u[0] - u[1] / 0.92),
        "constraints": lambda x, u, p: ca.DM([4e-5, 1.5e-4, 4e-4]) * (p.load + u[0] - u[1]) - [0, 0, 0.625] - u[2],
    }, {}  # fmt: skip


@among(KINKS)
def peak_charge():
    """The second state is the highest load so far."""
    tree = ti.Tree.chain(48)
    return {
        "tree": tree, "nx": 2, "nu": 1, "params": {"load": 0.0}, "u_bounds": (-3, 3),
        "x_bounds": ([0, -INF], [12, INF]),
        "dynamics": lambda x, u, p: [x[0] + u[0], np.maximum(x[1], p.load + u[0])],
        "stage_cost": lambda x, u, p: 0.01 * u[0] ** 2, "terminal_cost": lambda x, p: 10 * x[1],
    }, {"x0": [4.0, 0.0], "params": {"load": 4 + 3 * np.sin(tree.stage / 4)}}, {
        "nu": 2, "u_bounds": ([-3, 0], [3, INF]), "dynamics": lambda x, u, p: x + u,
        "constraints": lambda x, u, p: p.load + u[0] - x[1] - u[1],
    }, {"params": {"load": 4 + 3 * np.sin((tree.stage + 1) / 4)}}  # fmt: skip


def planar(x, u, p):
    return [x[0] + 0.1 * x[2], x[1] + 0.1 * x[3], x[2] + 0.1 * u[0], x[3] + 0.1 * u[1]]


@among(KINKS)
def rendezvous_on_the_least_thrust():
    """The thrust is zero for most of the way, where its norm has a kink."""
    return {
        "tree": ti.Tree.chain(100), "nx": 4, "nu": 2, "dynamics": planar, "terminal_equalities": lambda x, p: x,
        "stage_cost": lambda x, u, p: np.linalg.norm(u), "constraints": lambda x, u, p: np.hypot(u[0], u[1]) - 1,
    }, {"x0": [5.0, -3.0, 0.5, 1.0]}, {
        "dynamics": lambda x, u, p: planar(x, [u[0] * ca.cos(u[1]), u[0] * ca.sin(u[1])], p),
        "stage_cost": lambda x, u, p: u[0], "constraints": None, "u_bounds": ([0, -INF], [1, INF]),
    }, {"guess": (np.zeros(4), np.column_stack([np.full(101, 0.3), np.linspace(-2.5, 0, 101)]))}  # fmt: skip


@among(KINKS)
def diamond_and_box():
    """Norms as constraints, with the optimum at their corners."""
    return {
        "tree": ti.Tree.chain(40), "nx": 4, "nu": 2, "dynamics": planar,
        "stage_cost": lambda x, u, p: (x[0] - 5) ** 2 + (x[1] - 1) ** 2 + 0.01 * ca.sumsqr(u),
        "constraints": lambda x, u, p: np.abs(u).sum() - 1,
        "state_constraints": lambda x, p: np.linalg.norm(x[2:], np.inf) - 0.6,
    }, {"x0": np.zeros(4)}, {
        "constraints": lambda x, u, p: [a * u[0] + b * u[1] - 1 for a in (1, -1) for b in (1, -1)],
        "state_constraints": lambda x, p: [x[2:] - 0.6, -x[2:] - 0.6],
    }, {}  # fmt: skip


@among(KINKS)
def saturating_actuator():
    return {
        "tree": ti.Tree.chain(60), "nx": 2, "nu": 1,
        "dynamics": lambda x, u, p: double_integrator(0.1)(x, np.clip(u, -1, 1), p),
        "stage_cost": lambda x, u, p: x[0] ** 2 + 0.1 * u[0] ** 2,
    }, {"x0": [4.0, 0.0]}, {"dynamics": double_integrator(0.1), "u_bounds": (-1, 1)}, {}  # fmt: skip


@among(KINKS)
def holding_and_backlog():
    tree = ti.Tree.scenarios(12, {0: 3, 2: 3, 4: 3})
    return {
        "tree": tree, "nx": 1, "nu": 1, "params": {"demand": 0.0}, "u_bounds": (0, 120),
        "dynamics": lambda x, u, p: x + u - p.demand,
        "stage_cost": lambda x, u, p: u[0] + ca.fmax(0.5 * x[0], -4 * x[0]),
    }, {"x0": [0.0], "params": {"demand": 60 + 40.0 * tree.branch}}, {
        "nu": 2, "u_bounds": ([0, -INF], [120, INF]), "dynamics": lambda x, u, p: x + u[0] - p.demand,
        "stage_cost": lambda x, u, p: u[0] + u[1], "constraints": lambda x, u, p: [0.5 * x[0] - u[1], -4 * x[0] - u[1]],
    }, {}  # fmt: skip


@among(KINKS)
def total_variation():
    return {
        "tree": ti.Tree.chain(80), "nx": 1, "nu": 1, "dynamics": lambda x, u, p: 0.9 * x + 0.1 * u[0],
        "params": {"goal": 0.0}, "stage_cost": lambda x, u, p: (x[0] - p.goal) ** 2,
        "rate_cost": lambda du, p: 0.3 * abs(du[0]),
    }, {"x0": [0.0], "params": {"goal": np.sin(np.arange(81) / 8)}}, {
        "nx": 2, "nu": 2, "dynamics": lambda x, u, p: [0.9 * x[0] + 0.1 * (x[1] + u[0] - u[1]), x[1] + u[0] - u[1]],
        "stage_cost": lambda x, u, p: (x[0] - p.goal) ** 2 + 0.3 * (u[0] + u[1]), "rate_cost": lambda du, p: 0,
        "u_bounds": (0, INF),
    }, {"x0": [0.0, 0.0]}  # fmt: skip


def tanks(root):
    return lambda x, u, p: [u[0] - root(x[0]), 0.8 * root(x[0]) - 0.6 * root(x[1])]


def cascade(rule):
    """IPOPT gets a root that is smooth at zero, and a guess that is clear of it."""
    return {
        "tree": ti.Tree.chain(50), "nx": 2, "nu": 1, "dynamics": rule(tanks(np.sqrt), 0.2), "x_bounds": (0, 3),
        "u_bounds": (0, 2),
        "stage_cost": lambda x, u, p: (x[1] - 1.5) ** 2 + 0.01 * u[0] ** 2,
    }, {"x0": [0.0, 0.0]}, {
        "dynamics": rule(tanks(lambda h: h / (h * h + 1e-20) ** 0.25), 0.2), "x_bounds": (-INF, 3),
    }, {"guess": ([1, 1], [1])}  # fmt: skip


@among(DOMAINS)
def two_empty_tanks():
    """After one Euler step the second tank is still exactly empty."""
    return cascade(lambda rates, dt: lambda x, u, p: x + dt * ca.vertcat(*rates(x, u, p)))


@among(DOMAINS)
def two_empty_tanks_by_runge_kutta():
    return cascade(runge_kutta)


@among(DOMAINS)
def tank_that_ends_empty():
    return {
        "tree": ti.Tree.chain(30), "nx": 1, "nu": 1, "dynamics": lambda x, u, p: x - 0.2 * u * np.sqrt(x),
        "stage_cost": lambda x, u, p: x[0] + 0.1 * u[0] ** 2, "x_bounds": (0, 2), "u_bounds": (0, 1),
    }, {"x0": [1.0]}, {
        "dynamics": lambda x, u, p: x - 0.2 * u * x / (x * x + 1e-20) ** 0.25,
    }, {}  # fmt: skip


@among(DOMAINS)
def fractional_kinetics():
    return {
        "tree": ti.Tree.chain(40), "nx": 2, "nu": 1, "x_bounds": (0, INF), "u_bounds": (0, 1),
        "dynamics": lambda x, u, p: [
            x[0] + 0.1 * (u[0] - 2 * x[0] ** 1.5), x[1] + 0.1 * (2 * x[0] ** 1.5 - 0.5 * x[1] ** 0.7)],
        "stage_cost": lambda x, u, p: u[0] ** 2.5, "terminal_cost": lambda x, p: -10 * x[1],
    }, {"x0": [0.0, 0.01]}, {}, {"guess": ([0.3, 0.3], [0.5])}  # fmt: skip


@among(DOMAINS)
def entropy_of_a_blend():
    def mixing(share):
        return share * np.log(share) + (1 - share) * np.log(1 - share)

    return {
        "tree": ti.Tree.chain(30), "nx": 1, "nu": 1, "dynamics": lambda x, u, p: x + u, "x_bounds": (0, 1),
        "u_bounds": (-0.3, 0.3),
        "stage_cost": lambda x, u, p: mixing(x[0]) + 8 * x[0] + u[0] ** 2,
        "terminal_cost": lambda x, p: mixing(x[0]) - 6 * x[0],
    }, {"x0": [0.9]}, {}, {}  # fmt: skip


@among(DOMAINS)
def pole_beyond_a_bound():
    """Beyond the pole the cost has no lower limit."""
    return {
        "tree": ti.Tree.chain(20), "nx": 1, "nu": 1, "dynamics": lambda x, u, p: x + u, "x_bounds": (0.01, 50),
        "stage_cost": lambda x, u, p: 0.01 / x[0] + 5 * x[0] + 0.01 * u[0] ** 2,
    }, {"x0": [30.0]}, {}, {}  # fmt: skip


@among(DOMAINS)
def arcsine_of_a_level():
    return {
        "tree": ti.Tree.chain(30), "nx": 1, "nu": 1, "dynamics": lambda x, u, p: x + 0.1 * (u - np.arcsin(x)),
        "stage_cost": lambda x, u, p: (x[0] - 1.2) ** 2 + 0.001 * u[0] ** 2, "x_bounds": (-1, 1), "u_bounds": (-4, 4),
    }, {"x0": [-1.0]}, {}, {"guess": ([0.0], [0.0])}  # fmt: skip


@among(DOMAINS)
def valve_between_two_tanks():
    """The flow changes its direction, at levels that start equal."""

    def rates(root):
        return lambda x, u, p: [u[0] - root(x[0] - x[1]), root(x[0] - x[1]) - 0.3 * x[1]]

    return {
        "tree": ti.Tree.chain(40), "nx": 2, "nu": 1, "u_bounds": (-1, 1), "params": {"goal": 0.0},
        "dynamics": stepped(rates(lambda t: np.sign(t) * np.sqrt(np.abs(t))), 0.1),
        "stage_cost": lambda x, u, p: (x[1] - p.goal) ** 2 + 0.1 * u[0] ** 2,
    }, {"x0": [1.0, 1.0], "params": {"goal": 2.0}}, {
        "dynamics": stepped(rates(lambda t: t / (t * t + 1e-20) ** 0.25), 0.1),
    }, {"guess": ([2, 1], [0.5])}  # fmt: skip


def drive(x, u, p):
    return [x[0] + 0.2 * u[0] * ca.cos(x[2]), x[1] + 0.2 * u[0] * ca.sin(x[2]), x[2] + 0.2 * u[1]]


def sideways(**changes):
    keywords = {
        "tree": ti.Tree.chain(30),
        "nx": 3,
        "nu": 2,
        "dynamics": drive,
        "stage_cost": lambda x, u, p: ca.sumsqr(u),
    }
    return keywords | changes, {"x0": np.zeros(3)}, {}, {"guess": (np.linspace([0, 0, 0], [0, 2, 2], 31), [0.4, 0.3])}


@among(SADDLES)
def car_at_rest_with_a_goal_beside_it():
    return sideways(terminal_cost=lambda x, p: 50 * (x[0] ** 2 + (x[1] - 2) ** 2))


@among(SADDLES)
def car_at_rest_that_must_move_sideways():
    return sideways(terminal_equalities=lambda x, p: [x[0], x[1] - 2], u_bounds=(-1, 1))


@among(SADDLES)
def post_dead_ahead():
    return {
        "tree": ti.Tree.scenarios(60, {3: 2}), "nx": 4, "nu": 2, "dynamics": planar, "u_bounds": (-1, 1),
        "stage_cost": lambda x, u, p: (x[0] - 4) ** 2 + x[1] ** 2 + 0.1 * ca.sumsqr(u),
        "state_constraints": lambda x, p: 0.64 - (x[0] - 2) ** 2 - x[1] ** 2,
    }, {"x0": np.zeros(4)}, {}, {"guess": ([2, 1, 0, 0], [0, 0])}  # fmt: skip


@among(SADDLES)
def pendulum_hanging_at_rest():
    return {
        "tree": ti.Tree.chain(50), "nx": 2, "nu": 1, "u_bounds": (-15, 15),
        "dynamics": stepped(lambda x, u, p: [x[1], u[0] - 9.81 * ca.sin(x[0])], 0.05),
        "stage_cost": lambda x, u, p: 1 + ca.cos(x[0]) + 1e-3 * u[0] ** 2,
    }, {"x0": [0.0, 0.0]}, {}, {"guess": ([3, 0], [0])}  # fmt: skip


@among(SADDLES)
def double_well():
    return {
        "tree": ti.Tree.chain(20), "nx": 1, "nu": 1, "dynamics": lambda x, u, p: x + u,
        "stage_cost": lambda x, u, p: (x[0] ** 2 - 1) ** 2 + u[0] ** 2,
    }, {"x0": [0.0]}, {}, {"guess": ([1.0], [0.0])}  # fmt: skip


@among(SADDLES)
def start_at_the_centre_of_a_disc_to_leave():
    return {
        "tree": ti.Tree.chain(30), "nx": 4, "nu": 2, "dynamics": planar, "stage_cost": lambda x, u, p: ca.sumsqr(u),
        "terminal_constraints": lambda x, p: 1 - x[0] ** 2 - x[1] ** 2,
    }, {"x0": np.zeros(4)}, {}, {"guess": ([1, 1, 0, 0], [0, 0])}  # fmt: skip
