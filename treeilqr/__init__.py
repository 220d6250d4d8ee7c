"""Branch model predictive control: plan a tree of trajectories, one branch per possible future."""

from treeilqr.backend import BackendError, LQRData
from treeilqr.lqr.solver import LQRSolution, LQRSolver
from treeilqr.model.definition import soft
from treeilqr.model.integrators import euler, rk4
from treeilqr.options import Options
from treeilqr.problem import Problem
from treeilqr.solution import Solution
from treeilqr.solver import Solver
from treeilqr.status import Status
from treeilqr.tree import Tree

__all__ = [
    "BackendError",
    "LQRData",
    "LQRSolution",
    "LQRSolver",
    "Options",
    "Problem",
    "Solution",
    "Solver",
    "Status",
    "Tree",
    "euler",
    "rk4",
    "soft",
]
