"""The same problem in other units. The units are parameters, so that new ones compile nothing."""

from typing import NamedTuple
from unittest import mock

import numpy as np

import treeilqr as ti
from ipopt import unwrap
from judge import flat

ROWS = ("constraints", "equalities", "state_constraints", "terminal_constraints", "terminal_equalities")


class Units(NamedTuple):
    """A new number is the plain one times this."""

    x: np.ndarray
    u: np.ndarray
    cost: float
    rows: np.ndarray


def keywords_of(example, **sizes):
    with mock.patch.object(ti, "Problem", lambda tree, **keywords: {"tree": tree} | keywords):
        return example.make_problem(**sizes)


def in_units(keywords, arguments, rng, decades=6):
    """Each state, input and row, and the cost, in a unit drawn log-uniformly. Given scales are left out.

    A soft row takes the cost's unit, and so keeps its price.
    """
    units = Units(*(10 ** rng.uniform(-decades, decades, size) for size in (keywords["nx"], keywords["nu"], None, 7)))
    counter = iter(range(99))

    def converted(function, unit_of, inputs=("x_unit", "u_unit")):
        def in_new_units(*vectors):
            *vectors, p = vectors
            values = flat(function(*(new / p[unit] for new, unit in zip(vectors, inputs, strict=False)), p))
            return [value * unit_of(p, index) for index, value in enumerate(values)]

        return in_new_units

    def rows(given):
        if isinstance(given, dict):
            return {name: rows(function) for name, function in given.items()}
        (function, penalty), first = unwrap(given), 4 * next(counter)
        if np.isinf(penalty).all():
            return converted(function, lambda p, index: p.rows_unit[(first + index) % len(units.rows)])
        return ti.soft(converted(function, lambda p, _: p.cost_unit), penalty)

    def bounds(given, unit):
        pair, shared = unwrap(given)
        sides = (unwrap(side, shared) for side in pair)
        return tuple(ti.soft(limit * unit, price * units.cost / unit) for limit, price in sides)

    new = {name: value for name, value in keywords.items() if name not in ("x_scale", "u_scale")}
    for name, value in keywords.items():
        if name in ROWS:
            new[name] = rows(value)
        elif name == "dynamics":
            new[name] = converted(value, lambda p, index: p.x_unit[index])
        elif name == "likelihood":
            new[name] = converted(value, lambda p, _: p.rows_unit[0])
        elif name.endswith("_cost"):
            inputs = ("u_unit",) if name == "rate_cost" else ("x_unit", "u_unit")
            new[name] = converted(value, lambda p, _: p.cost_unit, inputs)
        elif name.endswith("_bounds") and value is not None:
            new[name] = bounds(value, units.x if name == "x_bounds" else units.u)
    as_params = {f"{name}_unit": unit for name, unit in units._asdict().items()}
    new["params"] = keywords.get("params", {}) | as_params
    moved = arguments | {"x0": arguments["x0"] * units.x, "params": arguments.get("params", {}) | as_params}
    if "guess" in arguments:
        moved["guess"] = tuple(part * unit for part, unit in zip(arguments["guess"], units, strict=False))
    return new, moved, units
