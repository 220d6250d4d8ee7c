"""The solver that users call."""

import time
from concurrent.futures import Executor
from typing import Any

from treeilqr import transport
from treeilqr.backend import Backend, load_backend, unstack
from treeilqr.border.answer import Answer
from treeilqr.border.prepared import Prepared
from treeilqr.border.records import Entry
from treeilqr.engine import Engine
from treeilqr.lqr.methods import choose_method
from treeilqr.options import Options, for_precision
from treeilqr.problem import Problem, statement_of
from treeilqr.solution import Solution, answer_of, as_guess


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
            self._engine = Engine(Prepared.of(statement_of(problem), options, backend), self.method)
        backend.register_result(Solution)

    @property
    def options(self) -> Options:
        """With the defaults for the backend's precision. To change them, make another solver."""
        return self._engine.prepared.options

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
        began, read = time.perf_counter(), self._engine.arguments.read
        with self.backend.context():
            request = read(x0, False, params, probabilities, x_bounds, u_bounds, u_prev, as_guess(guess))
            return Solution(self._engine.solve(request, began))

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

        def spread(inputs: Any) -> list[Answer]:
            return list(map(answer_of, transport.spread(executor, _solve_member, self, unstack(inputs))))

        options, read = self.options, self._engine.arguments.read
        is_one_by_one = executor is not None or options.verbose or options.history or options.max_seconds is not None
        with self.backend.context():
            request = read(x0s, True, params, probabilities, x_bounds, u_bounds, u_prev, as_guess(guess))
            return Solution(self._engine.solve_batch(request, spread if is_one_by_one else None))

    def __reduce__(self) -> tuple[Any, ...]:
        return transport.parcel(
            self, Solver, self.problem, self.backend.config or self.backend, self.method, self.options
        )

    def __repr__(self) -> str:
        return f"Solver({self.problem}, backend={self.backend.config!r}, method={self.method!r})"


def engine_of(solver: Solver) -> Engine:
    return solver._engine


def _solve_member(solver: Solver, inputs: tuple[Entry, Any]) -> Solution:
    """A `Solution`, since that knows how to travel."""
    with solver.backend.context():
        return Solution(solver._engine.try_once(*inputs, time.perf_counter()))
