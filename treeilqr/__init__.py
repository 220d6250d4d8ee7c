"""Branch model predictive control: plan a tree of trajectories, one branch per possible future."""

from treeilqr import plot
from treeilqr.backend import BackendError, LQRData
from treeilqr.dompc.stand_in import from_do_mpc
from treeilqr.exporting.package import export
from treeilqr.lqr.solver import LQRSolution, LQRSolver
from treeilqr.model.collocation import radau
from treeilqr.model.definition import soft
from treeilqr.model.integrators import euler, rk4
from treeilqr.model.interpolators import table
from treeilqr.model.roots import root
from treeilqr.mpc.controller import Controller
from treeilqr.mpc.simulation import Episode, Run, simulate, simulate_many
from treeilqr.options import Options
from treeilqr.problem import Problem
from treeilqr.rewriting.free import free
from treeilqr.rewriting.risk import cvar
from treeilqr.solution import Solution
from treeilqr.solver import Solver
from treeilqr.status import Status
from treeilqr.tree import Tree

__all__ = [
    "BackendError",
    "Controller",
    "Episode",
    "LQRData",
    "LQRSolution",
    "LQRSolver",
    "Options",
    "Problem",
    "Run",
    "Solution",
    "Solver",
    "Status",
    "Tree",
    "cvar",
    "euler",
    "export",
    "free",
    "from_do_mpc",
    "plot",
    "radau",
    "rk4",
    "root",
    "simulate",
    "simulate_many",
    "soft",
    "table",
]
