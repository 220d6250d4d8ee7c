"""A planar quadrotor flies between obstacles and swings its pendulum upright.

The figures are those of the example in Luyao787/ilqrx.
"""

from typing import Any

import numpy as np

import treeilqr as ti

BODY_MASS, ARM, ROD, INERTIA, GRAVITY, FRICTION = 0.486, 0.25, 0.5, 0.00383, 9.81, 0.01
BOB_MASS = 0.2 * BODY_MASS
MASS = BODY_MASS + BOB_MASS
HOVER = np.full(2, MASS * GRAVITY / 2)

STATES = ("px [m]", "pz [m]", "tilt [rad]", "swing [rad]", "px rate", "pz rate", "tilt rate", "swing rate")
INPUTS = ("first thrust [N]", "second thrust [N]")
DT = 0.02
X0 = np.array([-2.5, 1.5, 0, 0, 0, 0, 0, 0])
GOAL = np.array([3, -1.5, 0, np.pi, 0, 0, 0, 0])
DISCS = np.array([[-1, 0.5, 0.5], [0.75, -1, 0.75], [-2, -1, 0.5], [2, 1, 0.5]])  # x, z, radius


def rates(x: Any, u: Any, p: Any) -> Any:
    _, _, tilt, swing, _, _, tilt_rate, swing_rate = x
    thrust, friction = u[0] + u[1], -FRICTION * (swing_rate - tilt_rate)
    across, along = np.array([np.cos(swing), np.sin(swing)]), np.array([np.sin(swing), -np.cos(swing)])
    force = thrust * np.array([-np.sin(tilt), np.cos(tilt)]) + BOB_MASS * ROD * swing_rate**2 * along
    force[1] -= MASS * GRAVITY
    torque = friction - BOB_MASS * GRAVITY * ROD * np.sin(swing)
    # The mass matrix, solved for the swing first.
    swing_acceleration = (MASS * torque / (BOB_MASS * ROD) - across @ force) / (BODY_MASS * ROD)
    acceleration = (force - BOB_MASS * ROD * swing_acceleration * across) / MASS
    return np.hstack([x[4:], acceleration, ((u[0] - u[1]) * ARM - friction) / INERTIA, swing_acceleration])


dynamics = ti.euler(rates, DT)


def bob(x: Any) -> Any:
    return x[:2] + ROD * np.array([np.sin(x[3]), -np.cos(x[3])])


def body_clearance(x: Any, p: Any) -> Any:
    centre = x[:2] + 0.15 * ARM * np.array([-np.sin(x[2]), np.cos(x[2])])
    return (DISCS[:, 2] + ARM) ** 2 - np.sum((centre - DISCS[:, :2]) ** 2, axis=1)


def bob_clearance(x: Any, p: Any) -> Any:
    return DISCS[:, 2] ** 2 - np.sum((bob(x) - DISCS[:, :2]) ** 2, axis=1)


def make_problem(horizon: int = 200) -> ti.Problem:
    Q = 0.001 * np.array([5, 5, 100, 10, 5, 5, 10, 10])
    Qf = np.array([200, 200, 20, 200, 100, 100, 20, 100])
    return ti.Problem(
        ti.Tree.chain(horizon),
        nx=8,
        nu=2,
        dynamics=dynamics,
        stage_cost=lambda x, u, p: (Q @ (x - GOAL) ** 2 + 0.01 * np.sum((u - HOVER) ** 2)) / 2,
        terminal_cost=lambda x, p: Qf @ (x - GOAL) ** 2 / 2,
        state_constraints={"body": body_clearance, "bob": bob_clearance},
        u_bounds=(0.1 * BODY_MASS * GRAVITY, 3 * BODY_MASS * GRAVITY),
    )


def solve_arguments(tree: ti.Tree, x0: np.ndarray) -> dict[str, Any]:
    """The guess is a straight line to the goal, at the thrust that hovers."""
    return {"guess": (np.linspace(x0, GOAL, tree.n_nodes), HOVER)}


def episode(tree: ti.Tree, steps: int, seed: int) -> ti.Episode:
    """The plant is the model."""
    return ti.Episode(
        X0,
        plant=lambda x, u, step: dynamics(x, u, None),
        steps=steps,
        arguments=lambda x, step: {} if step else solve_arguments(tree, x),
    )
