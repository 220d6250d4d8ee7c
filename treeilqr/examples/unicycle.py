"""A unicycle parks behind three round obstacles. One scenario: plain nonlinear MPC."""

from typing import Any

import numpy as np

import treeilqr as ti

STATES = ("px [m]", "py [m]", "speed [m/s]", "heading [rad]")
INPUTS = ("acceleration [m/s²]", "turn rate [rad/s]")
DT = 0.1
X0 = np.array([0.0, 0.0, 1.0, 0.0])
GOAL = np.array([10.0, 5.0, 0.0, 0.0])
DISCS = np.array([[3.0, 1.0, 1.0], [6.0, 3.8, 1.0], [8.0, 2.5, 0.8]])  # x, y, radius


def rates(x: Any, u: Any, p: Any) -> Any:
    _, _, speed, heading = x
    return np.array([speed * np.cos(heading), speed * np.sin(heading), u[0], u[1]])


dynamics = ti.euler(rates, DT)


def clearance(x: Any, p: Any) -> Any:
    return DISCS[:, 2] ** 2 - np.sum((x[:2] - DISCS[:, :2]) ** 2, axis=1)


def make_problem(horizon: int = 50) -> ti.Problem:
    Q, R, Qf = np.array([0.1, 0.1, 0.01, 0.01]), np.array([0.1, 0.1]), np.array([100, 100, 10, 10])
    return ti.Problem(
        ti.Tree.chain(horizon),
        nx=4,
        nu=2,
        dynamics=dynamics,
        stage_cost=lambda x, u, p: (Q @ (x - GOAL) ** 2 + R @ u**2) / 2,
        terminal_cost=lambda x, p: Qf @ (x - GOAL) ** 2 / 2,
        state_constraints={"obstacles": clearance},
        u_bounds=([-2, -1], [2, 1]),
    )


def solve_arguments(tree: ti.Tree, x0: np.ndarray) -> dict[str, Any]:
    """The guess is a straight line to the goal."""
    return {"guess": (np.linspace(x0, GOAL, tree.n_nodes), np.zeros(2))}


def episode(tree: ti.Tree, steps: int, seed: int) -> ti.Episode:
    """The plant is the model. Only the first step needs a guess."""
    return ti.Episode(
        X0,
        plant=lambda x, u, step: dynamics(x, u, None),
        steps=steps,
        arguments=lambda x, step: {} if step else solve_arguments(tree, x),
    )
