"""Cross in front of, or behind, a car that may assert or yield. We learn which after one second."""

from typing import Any

import numpy as np

import treeilqr as ti
from treeilqr.examples.unicycle import DT, INPUTS, STATES, dynamics

__all__ = ["DT", "INPUTS", "STATES", "X0", "episode", "make_problem", "solve_arguments"]

X0 = np.array([-22.0, 0.0, 8.0, 0.0])
CRUISE = np.array([0.0, 0.0, 8.0, 0.0])
CLEARANCE = 4.0
DECISION_TIME = 1.0
HARDEST_BRAKING = 5.0


def tracking(x: Any, p: Any) -> Any:
    return np.sum((x - CRUISE)[1:] ** 2) / 2


def stage_cost(x: Any, u: Any, p: Any) -> Any:
    return tracking(x, p) + (u[0] ** 2 + 10 * u[1] ** 2) / 2


def make_problem(manoeuvres: int = 2, forecasts: int = 1) -> ti.Problem:
    """Each node keeps clear of one position of the other car, or of `forecasts` of them."""
    return ti.Problem(
        ti.Tree.scenarios(horizon=40, branching={10: manoeuvres}),
        nx=4,
        nu=2,
        dynamics=dynamics,
        stage_cost=stage_cost,
        terminal_cost=tracking,
        state_constraints={"collision": lambda x, p: CLEARANCE**2 - np.sum((x[:2] - p.other) ** 2, axis=-1)},
        x_bounds=([-np.inf, -1, 0, -np.inf], [np.inf, 1, 12, np.inf]),
        u_bounds=([-6, -0.5], [3, 0.5]),
        params={"other": np.zeros(2 if forecasts == 1 else (forecasts, 2))},
    )


def other_car(time: Any, braking: Any) -> np.ndarray:
    """Its position, if it brakes to a stop at this rate from the decision on."""
    to_stop = 8 / np.maximum(braking, 1e-9)
    since = np.clip(time - DECISION_TIME, 0, to_stop)
    y = -20 + 8 * np.minimum(time, DECISION_TIME) + 8 * since - braking * since**2 / 2
    return np.stack([np.zeros_like(y), y], axis=-1)


def possible_braking(tree: ti.Tree) -> np.ndarray:
    """Per node. The first branch, which the trunk shares, is the car that asserts."""
    return np.linspace(0, HARDEST_BRAKING, len(tree.leaves))[tree.branch]


def solve_arguments(tree: ti.Tree, x0: np.ndarray) -> dict[str, Any]:
    """One forecast per branch. The guess slows down short of the crossing."""
    line = x0 + np.outer(tree.stage / tree.stage.max(), [-6, 0, 4, 0] - x0)
    return {"params": {"other": other_car(DT * tree.stage, possible_braking(tree))}, "guess": (line, np.zeros(2))}


def true_braking(seed: int) -> float:
    return HARDEST_BRAKING * (seed % 2)


def episode(tree: ti.Tree, steps: int, seed: int) -> ti.Episode:
    """The other car yields if `seed` is odd. Our own start varies a little."""

    def arguments(x: np.ndarray, step: int) -> dict[str, Any]:
        if step == 0:
            return solve_arguments(tree, x)
        # Once its choice shows, every branch forecasts that.
        braking = true_braking(seed) if DT * step > DECISION_TIME else possible_braking(tree)
        return {"params": {"other": other_car(DT * (step + tree.stage), braking)}}

    x0 = X0 + np.random.default_rng(seed).uniform(-1, 1, 4) * [1, 0.2, 0.5, 0.01]
    return ti.Episode(x0, lambda x, u, step: dynamics(x, u, None), steps, arguments)
