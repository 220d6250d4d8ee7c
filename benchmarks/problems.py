"""The problems that the benchmarks share."""

import importlib
import json
from pathlib import Path

import numpy as np

import treeilqr as ti
from treeilqr.examples import springs

REFERENCE_NAMES = ("unicycle", "quad_pendulum", "intersection", "springs")
REFERENCE = json.loads((Path(__file__).parent.parent / "tests" / "reference.json").read_text())


def example(name):
    return importlib.import_module(f"treeilqr.examples.{name}")


def starts(name):
    return [np.array(start["x0"]) for start in REFERENCE[name]["starts"]]


def springs_lqr(nx, scenarios, horizon=40, dtype=float):
    """`(tree, nu, data, x0)`, with a full array per node."""
    masses, nu = nx // 2, nx // 2 - 1
    tree = ti.Tree.scenarios(horizon, dict.fromkeys(range(int(np.log2(scenarios))), 2))
    n, weight = tree.n_nodes, tree.weight[:, None, None]
    zeros = {"c": (n, nx), "M": (n, nu, nx), "q": (n, nx), "r": (n, nu)}
    # np.zeros would map one shared page, which is cheaper to read than real data.
    arrays = {name: np.full(shape, 0.0) for name, shape in zeros.items()}
    arrays |= springs.edge_matrices(tree, masses) | {"Q": weight * np.eye(nx), "R": 2 * weight * np.eye(nu)}
    x0 = np.zeros(nx)
    x0[:2] = 2.5
    return tree, nu, ti.LQRData(**{name: np.ascontiguousarray(a, dtype) for name, a in arrays.items()}), x0
