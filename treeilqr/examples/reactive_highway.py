"""The highway, with a driver who reacts: the nearer we are, the more it yields, and the less it dares to cut in."""

from types import SimpleNamespace
from typing import Any

import numpy as np

import treeilqr as ti
from treeilqr.examples import highway
from treeilqr.examples.highway import DT, INPUTS, MANOEUVRES, OTHER0, STATES, X0

__all__ = ["DT", "INPUTS", "STATES", "X0", "episode", "make_problem", "solve_arguments"]

ODDS = np.array([0.6, 0.15, 0.25])
REACTIONS = np.array([0.0, 1.0, -1.5])
"""Of holding its speed, braking and changing lane: the odds when we are far off, and how they grow as we draw level."""
STEPS_PER_CHOICE = 8


def likelihood(x: Any, u: Any, p: Any) -> Any:
    return np.exp(p.reaction / (1 + ((x[0] - p.other[0]) / 4) ** 2))


def make_problem(tail: float = 0.5) -> ti.Problem:
    keywords = highway.keywords()
    keywords["params"]["reaction"] = 0.0
    return ti.Problem(**keywords, likelihood=likelihood, risk=ti.cvar(tail))


def advice(tree: ti.Tree, x: np.ndarray, other: np.ndarray) -> dict[str, Any]:
    arguments = highway.advice(tree, x, other, ODDS)
    arguments["params"]["reaction"] = REACTIONS[tree.branch]
    return arguments


def solve_arguments(tree: ti.Tree, x0: np.ndarray) -> dict[str, Any]:
    return highway.solve_arguments(tree, x0) | advice(tree, x0, OTHER0)


def true_path(ours: np.ndarray, seed: int) -> np.ndarray:
    """The other car at each of our states. It draws its manoeuvres by the odds that we plan with."""
    rng, path, manoeuvre = np.random.default_rng(seed), [OTHER0], highway.HOLD
    for step, x in enumerate(ours[:-1]):
        if step % STEPS_PER_CHOICE == 1:
            odds = ODDS * likelihood(x, None, SimpleNamespace(reaction=REACTIONS, other=path[-1]))
            manoeuvre = rng.choice(MANOEUVRES, p=odds / odds.sum())
        path.append(highway.drive(path[-1], manoeuvre))
    return np.array(path)


def episode(tree: ti.Tree, steps: int, seed: int) -> ti.Episode:
    ours = np.zeros((steps, len(X0)))

    def arguments(x: np.ndarray, step: int) -> dict[str, Any]:
        ours[step] = x
        return advice(tree, x, true_path(ours[: step + 1], seed)[-1]) if step else solve_arguments(tree, x)

    return ti.Episode(X0, lambda x, u, step: highway.dynamics(x, u, None), steps, arguments)


def cost_of(run: ti.Run, seed: int) -> float:
    """What a closed loop has cost, by the problem's own measure."""
    tree, total = ti.Tree.chain(1), 0.0
    for x, u, other in zip(run.x, run.u, true_path(run.x, seed), strict=False):
        p = SimpleNamespace(**advice(tree, x, other)["params"] | {"other": other[:2]})
        total += highway.stage_cost(x, u, p) + highway.PENALTY * max(highway.inside_box(x, p), 0)
    return total
