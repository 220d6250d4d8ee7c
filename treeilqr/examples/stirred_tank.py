"""A stirred-tank reactor with two uncertain rate constants. Time is in hours.

The figures are those of do-mpc's multi-stage CSTR example.
"""

import itertools
from types import SimpleNamespace
from typing import Any

import numpy as np

import treeilqr as ti

STATES = ("a [mol/l]", "b [mol/l]", "reactor [°C]", "jacket [°C]")
INPUTS = ("feed [1/h]", "cooling [kJ/h]")
DT = 0.005
X0 = np.array([0.8, 0.5, 134.14, 130.0])
ALPHA, BETA = np.transpose(list(itertools.product([1, 1.05, 0.95], [1, 1.1, 0.9])))


def rates(x: Any, u: Any, p: Any) -> Any:
    a, b, reactor, jacket = x
    feed, cooling = u
    kelvin = reactor + 273.15
    k2 = 1.287e12 * np.exp(-9758.3 / kelvin)
    k1 = p.beta * k2
    k3 = 9.043e9 * np.exp(-8560 * p.alpha / kelvin)
    exchange, capacity = 4032 * 0.215 * (reactor - jacket), 0.9342 * 3.01
    heat = -(4.2 * k1 * a - 11 * k2 * b - 41.85 * k3 * a**2)
    return [
        feed * (5.1 - a) - k1 * a - k3 * a**2,
        k1 * a - (feed + k2) * b,
        heat / capacity + feed * (130 - reactor) - exchange / (10.01 * capacity),
        (cooling + exchange) / 10,
    ]


def make_problem() -> ti.Problem:
    return ti.Problem(
        ti.Tree.scenarios(horizon=20, branching={0: len(ALPHA)}),
        nx=4,
        nu=2,
        dynamics=ti.rk4(rates, DT, steps=2),
        stage_cost=lambda x, u, p: (x[1] - 0.6) ** 2,
        terminal_cost=lambda x, p: (x[1] - 0.6) ** 2,
        rate_cost=lambda du, p: 0.1 * (du[0] / 100) ** 2 + 0.001 * (du[1] / 2000) ** 2,
        x_bounds=([0.1, 0.1, 50, 50], ti.soft([2, 2, 140, 140], [np.inf, np.inf, 100, np.inf])),
        u_bounds=([5, -8500], [100, 0]),
        x_scale=[1, 1, 100, 100],
        u_scale=[100, 2000],
        params={"alpha": 1.0, "beta": 1.0},
    )


def solve_arguments(tree: ti.Tree, x0: np.ndarray) -> dict[str, Any]:
    return {"params": {"alpha": ALPHA[tree.branch], "beta": BETA[tree.branch]}}


def episode(tree: ti.Tree, steps: int, seed: int) -> ti.Episode:
    """The plant has the nominal rate constants, and is integrated more finely than the model."""
    plant, nominal = ti.rk4(rates, DT, steps=10), SimpleNamespace(alpha=1.0, beta=1.0)
    return ti.Episode(X0, lambda x, u, step: plant(x, u, nominal), steps, lambda x, step: solve_arguments(tree, x))
