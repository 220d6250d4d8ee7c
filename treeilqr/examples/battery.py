"""A battery that trades for a day against an ensemble of price forecasts. Each hour brings a new ensemble and tree."""

from typing import Any

import numpy as np

import treeilqr as ti

STATES = ("charge [MWh]",)
INPUTS = ("bought [MW]", "sold [MW]")
DT, HOURS = 1.0, 24
X0 = np.array([2.0])
EFFICIENCY = 0.93
BRANCHING = {2: 3, 8: 3, 14: 2}


def usual_price(hour: Any) -> Any:
    """In € per MWh, with a peak in the morning and a higher one in the evening."""
    return 70 + 25 * np.exp(-(((hour % 24 - 8) / 2) ** 2)) + 45 * np.exp(-(((hour % 24 - 19) / 2.5) ** 2))


def prices(hour: int, now: float, members: int, rng: np.random.Generator, hours: int = HOURS) -> np.ndarray:
    """`(members, hours + 1)`. A departure from the usual price fades slowly."""
    departures = [np.full(members, now - usual_price(hour))]
    for _ in range(hours):
        departures.append(0.9 * departures[-1] + rng.normal(0, 9, members))
    return np.transpose(departures) + usual_price(hour + np.arange(hours + 1))


def forecast(hour: int, now: float) -> dict[str, Any]:
    tree, values = ti.Tree.from_paths(prices(hour, now, 200, np.random.default_rng(hour)), BRANCHING)
    return {"tree": tree, "params": {"price": values}}


def make_problem(tail: float = 0.5) -> ti.Problem:
    return ti.Problem(
        ti.Tree.scenarios(HOURS, BRANCHING),
        nx=1,
        nu=2,
        dynamics=lambda x, u, p: x + DT * (EFFICIENCY * u[0] - u[1] / EFFICIENCY),
        stage_cost=lambda x, u, p: DT * (p.price * (u[0] - u[1]) + 3 * u @ u),  # the square stands for wear
        terminal_constraints={"as full as it began": lambda x, p: X0[0] - x[0]},
        x_bounds=(0, 4),
        u_bounds=(0, 1),
        params={"price": 70.0},
        risk=ti.cvar(tail),
    )


def solve_arguments(tree: ti.Tree, x0: np.ndarray) -> dict[str, Any]:
    return forecast(0, usual_price(0))


def episode(tree: ti.Tree, steps: int, seed: int) -> ti.Episode:
    (true,) = prices(0, usual_price(0), 1, np.random.default_rng([1, seed]), steps)
    gains = DT * np.array([EFFICIENCY, -1 / EFFICIENCY])
    return ti.Episode(X0, lambda x, u, step: x + gains @ u, steps, lambda x, step: forecast(step, true[step]))
