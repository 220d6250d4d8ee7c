"""Overtake a car that may hold its speed, brake or change lane, and pull in ahead of it.

After Chen et al., "Interactive Multi-Modal Motion Planning With Branch Model Predictive Control".
"""

from itertools import pairwise
from typing import Any

import numpy as np

import treeilqr as ti
from treeilqr.examples.unicycle import DT, INPUTS, STATES, dynamics

__all__ = ["DT", "INPUTS", "STATES", "X0", "episode", "make_problem", "solve_arguments"]

LANES = 1.8 + 3.6 * np.arange(4)
CAR = np.array([4.0, 2.0])  # length and width
BOX = np.array([5.0, 2.7])  # what we keep between the two centres
X0 = np.array([0.0, LANES[0], 20.0, 0.0])
OTHER0 = np.array([5.0, LANES[1], 20.0, 0.0])  # x, y and their rates
PENALTY = 300
HOLD, BRAKE, CHANGE_LANE = MANOEUVRES = np.arange(3)


def tracking(x: Any, p: Any) -> Any:
    return (3 * (x[1] - p.lane) ** 2 + 3 * (x[2] - p.speed) ** 2 + 10 * x[3] ** 2) / 2


def inside_box(x: Any, p: Any) -> Any:
    """How many metres of its length we are inside a box with rounded corners."""
    return BOX[0] * (1 - (np.sum(((x[:2] - p.other) / BOX) ** 4) + 1e-6) ** 0.25)


def stage_cost(x: Any, u: Any, p: Any) -> Any:
    return tracking(x, p) + (u[0] ** 2 + 100 * u[1] ** 2) / 2


def keywords() -> dict[str, Any]:
    road = ([-np.inf, 1.25, -np.inf, -0.25], [np.inf, 4 * 3.6 - 1.25, np.inf, 0.25])
    return {
        "tree": ti.Tree.scenarios(horizon=17, branching={1: 3, 9: 3}),
        "nx": 4,
        "nu": 2,
        "dynamics": dynamics,
        "stage_cost": stage_cost,
        "terminal_cost": tracking,
        "state_constraints": {"box": ti.soft(inside_box, PENALTY)},
        "x_bounds": ti.soft(road, PENALTY),
        "u_bounds": ([-6, -0.3], [6, 0.3]),
        "params": {"other": np.zeros(2), "lane": LANES[0], "speed": 20.0},
    }


def make_problem(tail: float = 1.0) -> ti.Problem:
    return ti.Problem(**keywords(), risk=ti.cvar(tail))


def drive(other: np.ndarray, manoeuvre: Any) -> np.ndarray:
    """The other car one step later. It brakes to no less than 10 m/s, and changes into the lane that we start in."""
    _, y, speed, drift = other.T
    wanted_drift = np.where(manoeuvre == CHANGE_LANE, np.maximum(LANES[0] - y, -1.8), 0)
    braking = np.where(manoeuvre == BRAKE, np.minimum(speed - 10, 4), 0)
    return other + DT * np.stack([speed, drift, -braking, 4 * (wanted_drift - drift)], axis=-1)


def advice(tree: ti.Tree, x: np.ndarray, other: np.ndarray, odds: np.ndarray) -> dict[str, Any]:
    """The forecasts, the odds and the references for one step."""
    forecast = np.tile(other, (tree.n_nodes, 1))
    for stage in range(1, tree.stage.max() + 1):
        nodes = np.flatnonzero(tree.stage == stage)
        forecast[nodes] = drive(forecast[tree.parents[nodes]], tree.branch[nodes])
    lead, its_lane = x[0] - other[0], int(other[1] + 4 * other[3] > 3.6)
    if lead > 1.5 * BOX[0]:  # pull in ahead
        lane, speed = its_lane, 20.0
    elif its_lane != int(x[1] > 3.6):  # pass
        lane, speed = 1 - its_lane, other[2] + 5
    elif lead < -1.5 * BOX[0]:  # it is in our lane, with room to pull out
        lane, speed = 1 - its_lane, other[2]
    else:  # it cuts in: get clear on the side where we would be in a second
        lane, speed = its_lane, other[2] + np.copysign(8, lead + 1.0 * (x[2] - other[2]))
    return {
        "params": {"other": forecast[:, :2], "lane": LANES[lane], "speed": speed},
        "probabilities": np.where(tree.probabilities < 1, odds[tree.branch], 1),
    }


def solve_arguments(tree: ti.Tree, x0: np.ndarray) -> dict[str, Any]:
    """The guess drives straight on."""
    straight = x0 + np.outer(DT * tree.stage, [x0[2], 0, 0, 0])
    return advice(tree, x0, OTHER0, np.full(3, 1 / 3)) | {"guess": (straight, np.zeros(2))}


def true_path(steps: int, seed: int) -> np.ndarray:
    """The other car starts manoeuvre `seed % 3` at some time in the first three seconds."""
    onset, path = np.random.default_rng(seed).integers(30), [OTHER0]
    for step in range(steps):
        path.append(drive(path[-1], seed % 3 if step >= onset else HOLD))
    return np.array(path)


def episode(tree: ti.Tree, steps: int, seed: int) -> ti.Episode:
    """Each step moves the odds towards the manoeuvre that explains it best, but rules none out."""
    path, odds = true_path(steps, seed), [np.full(3, 1 / 3)]
    for before, after in pairwise(path):
        surprise = np.sum((drive(np.tile(before, (3, 1)), MANOEUVRES) - after) ** 2, axis=1)
        belief = odds[-1] * np.exp(-surprise / 0.2)
        odds.append(0.7 * belief / belief.sum() + 0.1)

    def arguments(x: np.ndarray, step: int) -> dict[str, Any]:
        return advice(tree, x, path[step], odds[step]) if step else solve_arguments(tree, x)

    return ti.Episode(X0, lambda x, u, step: dynamics(x, u, None), steps, arguments)
