"""Whole solves: their time, their memory and how many iterations they need."""

import dataclasses
import functools

import numpy as np

import treeilqr as ti
from benchmarks.peers.nlp import Nlp
from benchmarks.problems import REFERENCE_NAMES, example, starts

from .common import BACKENDS, METHODS, Benchmark, backend_or_skip, grid


class Solve(Benchmark):
    params, param_names = (BACKENDS, grid(METHODS[:1], METHODS[1:]), REFERENCE_NAMES), ("backend", "method", "problem")
    number = 1

    def setup(self, backend, method, name):
        self._solve = _prepared(backend, method, name)

    def time_solve(self, *_):
        self._solve()

    def peakmem_solve(self, *_):
        self._solve()


@functools.cache  # asv sets up again for each repeat
def _prepared(backend, method, name):
    module = example(name)
    solver = ti.Solver(module.make_problem(), backend_or_skip(backend), method)
    solve = functools.partial(solver.solve, module.X0, **module.solve_arguments(solver.problem.tree, module.X0))
    assert solve().converged
    return solve


class SolvedShare(Benchmark):
    """The share of the 50 starts that is solved within so many iterations."""

    params = REFERENCE_NAMES[:2], ["defaults", "paper", "ipopt"], grid([25, 100], [50, 200, 400])
    param_names = "problem", "solver", "iterations"
    unit = "share"

    def setup_cache(self):
        return {
            (name, solver): list(iterations_to_solve(name, solver))
            for name in self.params[0]
            for solver in self.params[1]
        }

    def track_share(self, iterations, name, solver, limit):
        return float(np.mean(np.array(iterations[name, solver]) <= limit))


def iterations_to_solve(name, which):
    module = example(name)
    problem = module.make_problem()
    if which == "ipopt":
        solver = Nlp("ipopt", problem, {})
    else:
        solver = ti.Solver(problem, options=ti.Options.paper() if which == "paper" else None)
    for x0 in starts(name):
        guess = module.solve_arguments(problem.tree, x0)["guess"]
        if which == "ipopt":
            solver.prepare(x0, guess)()
            converged, count = solver.outcome()
        else:
            solution = solver.solve(x0, guess=guess)
            converged, count = solution.converged, solution.iterations
        yield count if converged else np.inf


class ClosedLoop(Benchmark):
    params = BACKENDS, grid(["intersection"], ["highway", "stirred_tank"]), [False, True], [50, 99]
    param_names = "backend", "problem", "real_time", "percentile"
    unit = "seconds"

    def setup(self, backend, name, real_time, percentile):
        module = example(name)
        solver = ti.Solver(module.make_problem(), backend_or_skip(backend), options=ti.Options(real_time=real_time))
        episode = module.episode(solver.problem.tree, 50, seed=0)
        ti.simulate(ti.Controller(solver), dataclasses.replace(episode, steps=2))  # compiles
        self._run = ti.simulate(ti.Controller(solver), episode)

    def track_step_time(self, backend, name, real_time, percentile):
        return float(np.percentile(self._run.seconds, percentile))
