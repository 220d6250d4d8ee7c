"""Problems that several test files share."""

import numpy as np

import treeilqr as ti


def cart(tree=None, **changes):
    """The keywords of a double integrator that is driven to rest at a target."""
    return {
        "tree": tree or ti.Tree.scenarios(8, {2: [0.7, 0.3]}),
        "nx": 2,
        "nu": 1,
        "dynamics": lambda x, u, p: [x[0] + 0.3 * x[1], x[1] + 0.3 * u[0]],
        "stage_cost": lambda x, u, p: (x[0] - p.target) ** 2 + 0.1 * x[1] ** 2 + 0.1 * u[0] ** 2,
        "terminal_cost": lambda x, p: 5 * (x[0] - p.target) ** 2 + x[1] ** 2,
        "u_bounds": (-1, 1),
        "params": {"target": 0.0},
    } | changes


def cart_plant(x, u, step):
    return x + 0.3 * np.array([x[1], u[0]])


def solve(keywords, backend, x0=(2, 0), options=None, **arguments):
    return ti.Solver(ti.Problem(**keywords), backend, options=options).solve(x0, **arguments).to_numpy()
