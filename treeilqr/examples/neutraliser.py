"""A tank that neutralises an uncertain inflow of acid. Time is in minutes.

It is stiff: acid and base react a million times faster than the tank is flushed.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np

import treeilqr as ti

STATES = ("acid [mol/m³]", "base [mol/m³]", "dose [mol/m³/min]")
INPUTS = ("ordered dose [mol/m³/min]",)
DT = 0.25
X0 = np.array([1.5, 0.0, 0.0])
INFLOWS = np.array([1.0, 1.1, 0.9])


def rates(x: Any, u: Any, p: Any) -> Any:
    acid, base, dose = x
    reaction = 1e6 * acid * base
    return [0.7 * (p.inflow - acid) - reaction, dose - 0.7 * base - reaction, 2 * (u[0] - dose)]


def miss(x: Any, p: Any) -> Any:
    """A little acid should be left."""
    return (x[0] - x[1] - 0.3) ** 2


def make_problem() -> ti.Problem:
    return ti.Problem(
        ti.Tree.scenarios(horizon=20, branching={0: len(INFLOWS)}),
        nx=3,
        nu=1,
        dynamics=ti.radau(rates, DT),
        stage_cost=lambda x, u, p: miss(x, p),
        terminal_cost=miss,
        rate_cost=lambda du, p: 0.1 * du[0] ** 2,
        u_bounds=(0, 2),
        params={"inflow": 1.0},
    )


def solve_arguments(tree: ti.Tree, x0: np.ndarray) -> dict[str, Any]:
    return {"params": {"inflow": INFLOWS[tree.branch]}}


def episode(tree: ti.Tree, steps: int, seed: int) -> ti.Episode:
    """The seed picks the true inflow."""
    plant, truth = ti.radau(rates, DT, steps=4), SimpleNamespace(inflow=INFLOWS[seed % 3])
    return ti.Episode(X0, lambda x, u, step: plant(x, u, truth), steps, lambda x, step: solve_arguments(tree, x))
