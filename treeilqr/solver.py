"""The solver that users call."""

import threading
import time
from concurrent.futures import Executor
from functools import partial
from typing import Any

from treeilqr import transport
from treeilqr.backend import Backend, load_backend, unstack
from treeilqr.border.answer import Answer
from treeilqr.border.records import Entry
from treeilqr.differentiable import solved
from treeilqr.lqr.methods import choose_method
from treeilqr.options import Options, for_precision
from treeilqr.planner import Planner
from treeilqr.problem import Problem, statement_of
from treeilqr.rewriting.likelihood import COMPLAINT
from treeilqr.sensitivity import Gradient
from treeilqr.solution import Solution, answer_of, as_guess
from treeilqr.tree import Tree

_MOST_TREES = 64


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
            self._planner = Planner(statement_of(problem), backend, self.method, options)
        self._others: dict[bytes, Any] = {}
        self._lock = threading.Lock()
        backend.register_result(Solution)

    @property
    def options(self) -> Options:
        """With the defaults for the backend's precision. To change them, make another solver."""
        return self._planner.engine.prepared.options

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
        tree: Tree | None = None,
    ) -> Solution:
        """Plan from the state `x0`. Each keyword holds for this solve only, and none causes a recompile.

        Args:
            params: name -> a value that broadcasts to one row per node.
            probabilities: `(n_nodes,)`, the odds of each node given its parent.
            x_bounds, u_bounds: `(lower, upper)`, each broadcast to one row per node.
            u_prev: the input before the root's, for `rate_cost` and `rate_bounds`. By default zero.
            guess: `(x, u)`, or an earlier `Solution`, which also brings its multipliers.
            tree: another horizon or branching. The arguments that have a row per node follow it.
        """
        began, planner = time.perf_counter(), planner_of(self, tree)
        answer = solved(
            planner, lambda asked: planner.engine.solve(asked.plain, began), False, x0=x0, params=params,
            probabilities=probabilities, x_bounds=x_bounds, u_bounds=u_bounds, u_prev=u_prev, guess=as_guess(guess),
        )  # fmt: skip
        if answer.culprits and answer.culprits[0].startswith(COMPLAINT) and not answer.result.iterations:
            raise ValueError(answer.culprits[0])
        return Solution(answer)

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
        tree: Tree | None = None,
    ) -> Solution:
        """Plan from each row of `x0s`. Per-node arguments broadcast to `(batch, n_nodes, ...)`.

        Each member has its own status, and its own `max_seconds`. `executor` spreads the members over any
        `concurrent.futures` executor or Dask client.
        """

        def spread(inputs: Any) -> list[Answer]:
            members = transport.spread(executor, partial(_solve_member, tree), self, unstack(inputs))
            return list(map(answer_of, members))

        options, planner = self.options, planner_of(self, tree)
        is_one_by_one = executor is not None or options.verbose or options.history or options.max_seconds is not None
        answer = solved(
            planner, lambda asked: planner.engine.solve_batch(asked.plain, spread if is_one_by_one else None), True,
            x0=x0s, params=params, probabilities=probabilities, x_bounds=x_bounds, u_bounds=u_bounds, u_prev=u_prev,
            guess=as_guess(guess),
        )  # fmt: skip
        return Solution(answer)

    def gradient(
        self, solution: Solution, x: Any = None, u: Any = None, cost: Any = None, free: Any = None
    ) -> Gradient:
        """The slopes of a scalar loss in `x0`, `params` and `u_prev`, as the plan follows them. Active rows stay so.

        Args:
            solution: of this solver, and converged. With a batch, every argument and result has its axis.
            x, u, cost: the loss's slopes in those fields of the solution. By default zero.
            free: its slopes in the free parameters, by name.
        """
        if not isinstance(solution, Solution):
            raise TypeError(f"solution must be a Solution, got {solution!r:.80}")
        with self.backend.context():
            return planner_of(self, solution.tree).sensitivity.gradient(answer_of(solution), x, u, cost, free)

    def __reduce__(self) -> tuple[Any, ...]:
        return transport.parcel(
            self, Solver, self.problem, self.backend.config or self.backend, self.method, self.options
        )

    def __repr__(self) -> str:
        return f"Solver({self.problem}, backend={self.backend.config!r}, method={self.method!r})"


def planner_of(solver: Solver, tree: Tree | None = None) -> Planner:
    """Equal trees share one. Those of the trees that were used last are kept."""
    own = solver.problem.tree
    if tree is None or tree is own:
        return solver._planner
    if not isinstance(tree, Tree):
        raise TypeError(f"tree must be a Tree, such as Tree.chain(20), got {tree!r:.80}")
    key, own_key = (each.parents.tobytes() + each.probabilities.tobytes() for each in (tree, own))
    if key == own_key:
        return solver._planner
    with solver._lock, solver.backend.context():
        planner = solver._others[key] = solver._others.pop(key, None) or solver._planner.on(tree)
        if len(solver._others) > _MOST_TREES:
            del solver._others[next(iter(solver._others))]
        return planner


def _solve_member(tree: Tree | None, solver: Solver, inputs: tuple[Entry, Any]) -> Solution:
    """A `Solution`, since that knows how to travel."""
    with solver.backend.context():
        return Solution(planner_of(solver, tree).engine.try_once(*inputs, time.perf_counter()))
