"""The solver that users call."""

import time
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from treeilqr import transport
from treeilqr.arguments import ArgumentReader
from treeilqr.backend import Backend, Instance, load_backend, unstack
from treeilqr.backend.contract import map_nested
from treeilqr.ilqr.assembly import node_kernels
from treeilqr.ilqr.diagnosis import Suspect, find_culprit
from treeilqr.ilqr.driver import Driver, Zeros
from treeilqr.ilqr.rows import Rows
from treeilqr.ilqr.state import Ending, Start
from treeilqr.ilqr.watch import Watch
from treeilqr.lqr.methods import choose_method, lqr_kernel, structure_of
from treeilqr.options import Options, for_precision
from treeilqr.outcome import Outcome, Unscaler
from treeilqr.problem import Problem
from treeilqr.solution import Origin, Solution, with_plain_scalars
from treeilqr.status import Status


class Solver:
    """Solve one problem from many states. It keeps nothing from one solve to the next.

    Args:
        backend: a config string `name[:key=value,...]`. `"auto"` reads `TREEILQR_BACKEND`, or else takes the
            fastest CPU backend installed.
        method: `"riccati"`, `"scan"` or `"auto"`, for the tree LQR of each iteration.
    """

    def __init__(
        self, problem: Problem, backend: str | Backend = "auto", method: str = "auto", options: Options | None = None
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, got {problem!r:.80}")
        if not isinstance(options, Options | None):
            raise TypeError(f"options must be an Options, such as Options(tol=1e-6), got {options!r:.80}")
        self.problem = problem
        self.backend = backend = load_backend(backend)
        self.method = choose_method(method, backend, problem.tree)
        options = for_precision(options or Options(), backend.dtype)
        with backend.context():
            self._model = model = problem._model(backend)
            self._structure = structure = structure_of(problem.tree, len(model.x_scale), problem.nu)
            rows = Rows(model, problem.nx)
            kernels = node_kernels(backend, structure, model, rows, options.hessian != "gauss-newton")
            lqr = lqr_kernel(backend, structure, self.method)
            driver = partial(Driver, options=options, zeros=Zeros.on(backend, structure, rows.size))
            self._arguments = ArgumentReader(problem, model, rows, backend, options)
            self._unscale = Unscaler(backend, model, rows, problem.nx)
        self._origin = Origin(problem.tree, rows, options, backend)
        run = backend.fuse_loop(lambda *parts: driver(*parts).run, kernels, lqr)
        self._run_one = backend.jit(partial(self._run, run))
        self._run_batch = backend.jit(partial(self._run, backend.batched(run, problem.tree.n_nodes)))
        self._watch, self._finish_one = None, backend.jit(self._finish)
        if Watch.is_needed(options):
            iterate = backend.fuse_loop(lambda *parts: driver(*parts).iterate, kernels, lqr)
            self._watch = Watch(backend, driver(backend, kernels, lqr), iterate, options)
        self._parcel = transport.Parcel(Solver, (problem, backend.config or backend, self.method, options))
        backend.register_result(Solution)

    @property
    def options(self) -> Options:
        """With the defaults for the backend's precision. To change them, make another solver."""
        return self._origin.options

    def solve(
        self,
        x0: Any,
        *,
        params: Any = None,
        probabilities: Any = None,
        x_bounds: Any = None,
        u_bounds: Any = None,
        u_prev: Any = None,
        guess: Any = None,
    ) -> Solution:
        """Plan from the state `x0`. Each keyword holds for this solve only, and none causes a recompile.

        Args:
            params: name -> a value that broadcasts to one row per node.
            probabilities: `(n_nodes,)`, the odds of each node given its parent.
            x_bounds, u_bounds: `(lower, upper)`, each broadcast to one row per node.
            u_prev: the input before the root's, for `rate_cost` and `rate_bounds`. By default zero.
            guess: `(x, u)`, or an earlier `Solution`, which also brings its multipliers.
        """
        began = time.perf_counter()
        with self.backend.context():
            instance, start = self._arguments.read(x0, False, params, probabilities, x_bounds, u_bounds, u_prev, guess)
            return self._solve(instance, start, began)

    def solve_batch(
        self,
        x0s: Any,
        *,
        executor: Executor | None = None,
        params: Any = None,
        probabilities: Any = None,
        x_bounds: Any = None,
        u_bounds: Any = None,
        u_prev: Any = None,
        guess: Any = None,
    ) -> Solution:
        """Plan from each row of `x0s`. Per-node arguments broadcast to `(batch, n_nodes, ...)`.

        Each member has its own status, and its own `max_seconds`. `executor` spreads the members over any
        `concurrent.futures` executor or Dask client.
        """
        backend = self.backend
        with backend.context():
            inputs = self._arguments.read(x0s, True, params, probabilities, x_bounds, u_bounds, u_prev, guess)
            if executor is None and self._watch is None:
                instance, start = self._to_backend(inputs)
                return self._solution(instance, *self._run_batch(instance, start))
            self._refuse_tracing(inputs)
            members = list(transport.spread(executor, _solve_member, self, unstack(inputs)))
            outcomes = [self._to_backend(member._outcome) for member in members]
            culprits = ["".join(member._culprits) for member in members]
            return Solution(backend.stack(outcomes), self._origin, culprits, [member.history for member in members])

    def __reduce__(self) -> tuple[Any, ...]:
        return self._parcel.reduce()

    def __repr__(self) -> str:
        return f"Solver({self.problem}, backend={self.backend.config!r}, method={self.method!r})"

    def _solve(self, instance: Instance, start: Start, began: float) -> Solution:
        instance, start = self._to_backend((instance, start))
        if self._watch is None:
            return self._solution(instance, *self._run_one(instance, start))
        self._refuse_tracing((instance, start))
        ending, history = self._watch.run(instance, start, began, self._finish_one)
        solution = self._solution(instance, *self._finish_one(instance, ending))
        solution.history = history
        if self.options.verbose:
            print(solution.message)
        return solution

    def _run(self, run: Callable[..., Ending], instance: Instance, start: Start) -> tuple[Outcome, Suspect]:
        return self._finish(instance, run(instance, start))

    def _finish(self, instance: Instance, ending: Ending) -> tuple[Outcome, Suspect]:
        return self._unscale(instance, ending), Suspect(
            *ending.point[:2], *ending.policy.direction[:2], ending.step_to_nan
        )

    def _solution(self, instance: Instance, outcome: Outcome, suspect: Suspect) -> Solution:
        backend = self.backend
        if backend.is_traced(outcome):
            return Solution(outcome, self._origin)
        outcome = with_plain_scalars(outcome, backend)
        if outcome.x.ndim == 2:
            culprits = [self._culprit(instance, suspect)] if outcome.code == Status.NOT_FINITE else []
            return Solution(outcome, self._origin, culprits)
        culprits = [""] * outcome.x.shape[0]
        for member in np.flatnonzero(backend.to_numpy(outcome.code) == Status.NOT_FINITE).tolist():
            culprits[member] = self._culprit(*map_nested(lambda array, i=member: array[i, ...], (instance, suspect)))
        return Solution(outcome, self._origin, culprits)

    def _culprit(self, instance: Instance, suspect: Suspect) -> str:
        names = [name for name, value in self.problem.params.items() for _ in range(value.size)]
        instance, suspect = map_nested(
            lambda part: part if isinstance(part, float) else self.backend.to_numpy(part), (instance, suspect)
        )
        return find_culprit(self.backend, self._structure, self._model, self._origin.rows, instance, suspect, names)

    def _to_backend(self, nest: Any) -> Any:
        return map_nested(
            lambda part: self.backend.asarray(np.asarray(part, order="C")) if isinstance(part, np.ndarray) else part,
            nest,
        )

    def _refuse_tracing(self, inputs: Any) -> None:
        if self.backend.is_traced(inputs):
            raise ValueError(
                "executor, max_seconds, verbose and history need the host, so they cannot be used inside a "
                "compiled function. Leave them out, and bound the time with max_iterations."
            )


def _solve_member(solver: Solver, inputs: tuple[Instance, Start]) -> Solution:
    with solver.backend.context():
        return solver._solve(*inputs, time.perf_counter())
