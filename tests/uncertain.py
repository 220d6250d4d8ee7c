"""Random problems on random uneven trees, with any choice of risk, likelihood, free parameters and moves."""

import casadi as ca
import numpy as np

import treeilqr as ti


def uneven_tree(rng, horizon=6):
    parents, odds, front = [-1], [1.0], [0]
    for stage in range(horizon):
        following = []
        for node in front:
            may_end = stage > 2 and node != front[0] and rng.random() < 0.15
            count = 0 if may_end else rng.choice([1, 2, 3], p=[0.7, 0.2, 0.1]) if 1 < len(front) < 6 else 1
            count = rng.integers(2, 4) if len(front) == 1 and (stage == 1 or rng.random() < 0.5) else count
            following += range(len(parents), len(parents) + count)
            parents += [node] * count
            odds += list(rng.dirichlet([3] * count)) if count else []
        front = following
    return ti.Tree(parents, odds)


def features(names, tail=0.3):
    """The keywords of a pendulum on a cart's rail. `names` says which features it has."""
    keywords = {
        "tree": ti.Tree.scenarios(6, {1: 2}),
        "nx": 2,
        "nu": 2,
        "dynamics": lambda x, u, p: [
            x[0] + p.dt * x[1] + 0.1 * u[1],
            x[1] + p.dt * (u[0] - 0.5 * ca.sin(x[0]) + p.gust),
        ],
        "stage_cost": lambda x, u, p: (
            (x[0] - p.goal) ** 2 + 0.2 * x[1] ** 2 + 0.3 * u[0] ** 2 + u[1] ** 2 + 20 * (p.dt - 0.3) ** 2
        ),
        "terminal_cost": lambda x, p: 3 * (x[0] - p.goal) ** 2 + x[1] ** 2,
        "constraints": {"power": lambda x, u, p: u[0] ** 2 + u[1] ** 2 - 0.85 - 0.05 * p.gust},
        "u_bounds": ([-0.9, -0.3], [0.9, 0.3]),
        "params": {"dt": ti.free(0.3, (0.1, 0.6)) if "free" in names else 0.3, "gust": 0.0, "goal": 0.0},
    }
    if "risk" in names:
        keywords["risk"] = ti.cvar(tail)
    if "likelihood" in names:
        keywords["likelihood"] = lambda x, u, p: ca.exp(0.3 * p.gust * (x[1] + u[0]) + p.gust * p.dt)
    if "moves" in names:
        keywords["moves"] = [0, 1, 4]
    if "rates" in names:
        keywords |= {"rate_cost": lambda du, p: 0.2 * du[0] ** 2, "rate_bounds": (-0.7, ti.soft(0.2, 0.5))}
    if "soft" in names:
        keywords["x_bounds"] = ti.soft(([-5, -0.45], [5, 5]), 2.0)
        keywords["terminal_constraints"] = {"near": ti.soft(lambda x, p: x[0] - 0.4, 1.5)}
    return keywords


def drawn(seed, horizon=6):
    """A tree, `x0` and parameters."""
    rng = np.random.default_rng(seed)
    tree = uneven_tree(rng, horizon)
    params = {"gust": rng.normal(0, 0.7, tree.n_nodes), "goal": rng.normal(0, 0.3, tree.n_nodes)}
    return tree, np.array([rng.uniform(1, 1.6), rng.uniform(-0.3, 0.3)]), params
