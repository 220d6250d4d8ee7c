"""Masses in a row between two walls, joined by springs of uncertain stiffness. A linear problem."""

from typing import Any

import numpy as np

import treeilqr as ti

STATES = (*(f"position {i}" for i in range(1, 5)), *(f"velocity {i}" for i in range(1, 5)))
INPUTS = tuple(f"force {i}" for i in range(1, 4))
DT = 0.5
X0 = np.array([2.5, 2.5, 0, 0, 0, 0, 0, 0])


def sampled(masses: int, stiffness: float) -> tuple[np.ndarray, np.ndarray]:
    """`A` and `B` under an exact zero-order hold, from the modes of vibration."""
    squares, modes = np.linalg.eigh(stiffness * (2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1)))
    rate = np.sqrt(squares)
    cos, sin = np.cos(rate * DT), np.sin(rate * DT)
    same, ahead, back, forced = (modes * gain @ modes.T for gain in (cos, sin / rate, -sin * rate, (1 - cos) / squares))
    return np.block([[same, ahead], [back, same]]), np.vstack([forced, ahead])[:, :-1]


def edge_matrices(tree: ti.Tree, masses: int) -> dict[str, np.ndarray]:
    """`A` and `B` per node. Each branching picks a stiffness, which holds until the next."""
    kinds = tree.branch.max() + 1
    A, B = zip(*(sampled(masses, k) for k in (np.linspace(0.8, 1.2, kinds) if kinds > 1 else [1.0])), strict=True)
    return {"A": np.array(A)[tree.branch], "B": np.array(B)[tree.branch]}


def make_problem(horizon: int = 20, stiffnesses: int = 2, branchings: int = 4) -> ti.Problem:
    A, B = sampled(masses=4, stiffness=1.0)
    return ti.Problem(
        ti.Tree.scenarios(horizon, dict.fromkeys(range(branchings), stiffnesses)),
        nx=8,
        nu=3,
        dynamics=lambda x, u, p: p.A @ x + p.B @ u,
        stage_cost=lambda x, u, p: x @ x / 2 + u @ u,
        terminal_cost=lambda x, p: x @ x / 2,
        x_bounds=(-4, 4),
        u_bounds=(-0.5, 0.5),
        params={"A": A, "B": B},
    )


def solve_arguments(tree: ti.Tree, x0: np.ndarray) -> dict[str, Any]:
    """The guess is a straight line to rest."""
    line = np.outer(1 - tree.stage / tree.stage.max(), x0)
    return {"params": edge_matrices(tree, masses=4), "guess": (line, np.zeros(3))}


def episode(tree: ti.Tree, steps: int, seed: int) -> ti.Episode:
    """The true stiffness is drawn from the range that the tree covers."""
    A, B = sampled(4, np.random.default_rng(seed).uniform(0.8, 1.2))
    params = edge_matrices(tree, masses=4)
    return ti.Episode(X0, lambda x, u, step: A @ x + B @ u, steps, lambda x, step: {"params": params})
