"""The solver that users call."""

import time
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from treeilqr import transport
from treeilqr.backend import Backend, NumpyBackend, load_backend, map_nested, unstack
from treeilqr.border.arguments import ArgumentReader
from treeilqr.border.crossing import Crossing
from treeilqr.border.entry import EntryMaker
from treeilqr.border.records import Entry, Outcome, Request, Result, WarmStart
from treeilqr.border.scaling import scaling
from treeilqr.ilqr.assembly import make_kit, node_kernels
from treeilqr.ilqr.diagnosis import find_culprit
from treeilqr.ilqr.driver import Driver
from treeilqr.ilqr.rows import Rows
from treeilqr.ilqr.watch import Watch
from treeilqr.lqr.methods import choose_method, lqr_kernel, structure_of
from treeilqr.options import Options, for_precision
from treeilqr.problem import Problem
from treeilqr.review import is_doubted, review
from treeilqr.solution import Origin, Solution, with_plain_scalars
from treeilqr.status import Status

_PRICE_OF_VIOLATION = 1e4
"""In scaled units it outweighs any cost."""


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
            self._model = model = problem._model(backend, is_rounded=options.adaptive)
            self._structure = structure = structure_of(problem.tree, model.nodes.nx, problem.nu)
            rows = Rows(model.nodes)
            kernels = node_kernels(backend, structure, model, rows, options.hessian != "gauss-newton")
            lqr = lqr_kernel(backend, structure, self.method)
            self._kit = kit = make_kit(backend, structure, model, rows)
            self._scaling = scaling(model, rows, options.adaptive, backend.dtype)
            self._arguments = ArgumentReader(problem, model.nodes, rows, backend, options)
            self._entry = EntryMaker(problem, model, rows, backend, options)

            def driver_on(stage: Backend, kernels: Any, lqr: Any) -> Driver:
                return Driver(stage, kernels, lqr, options, kit)

            def whole_solve(stage: Backend, kernels: Any, lqr: Any) -> Callable[[Entry], Result]:
                crossing, driver = Crossing(stage, kit, self._scaling), driver_on(stage, kernels, lqr)
                return lambda entry: crossing.leave(entry, driver.run(*crossing.enter(entry)))

            # A plugin whose stand-ins know no formulas keeps its kernels, and the loop runs on the host.
            fuse = backend.fuse_loop if backend.fuses_formulas else partial(Backend.fuse_loop, backend)
            run, self._watch = fuse(whole_solve, kernels, lqr), None
            if Watch.is_needed(options):
                iterate = fuse(lambda *parts: driver_on(*parts).iterate, kernels, lqr)
                self._watch = Watch(backend, driver_on(backend, kernels, lqr), iterate, options)
                crossing = Crossing(backend, kit, self._scaling)
                self._enter, self._leave = backend.jit(crossing.enter), backend.jit(crossing.leave)
        self._origin = Origin(problem.tree, rows, options, backend)
        self._run_one, self._run_batch = backend.jit(run), backend.jit(backend.batched(run, problem.tree.n_nodes))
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
            return self._solve_request(self._read(x0, params, probabilities, x_bounds, u_bounds, u_prev, guess), began)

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
            request = self._arguments.read(
                x0s, True, params, probabilities, x_bounds, u_bounds, u_prev, _as_guess(guess)
            )
            inputs = self._entry(request)
            if executor is None and self._watch is None:
                entry, scales = self._to_backend(inputs)
                batch = self._solution(inputs[0], Outcome(self._run_batch(entry), entry.share, scales))
                if not np.any(is_doubted(request, batch)):
                    return batch
                members = [batch[index] for index in range(request.batch[0])]
            else:
                self._refuse_tracing(inputs)
                members = list(transport.spread(executor, _solve_member, self, unstack(inputs)))
            for index, member in enumerate(members):
                if is_doubted(request, member):
                    members[index] = self._reviewed(request.member(index), member, time.perf_counter())
            outcomes = [self._to_backend(member._outcome) for member in members]
            culprits = ["".join(member._culprits) for member in members]
            return Solution(backend.stack(outcomes), self._origin, culprits, [member.history for member in members])

    def __reduce__(self) -> tuple[Any, ...]:
        return self._parcel.reduce()

    def __repr__(self) -> str:
        return f"Solver({self.problem}, backend={self.backend.config!r}, method={self.method!r})"

    def _read(
        self,
        x0: Any,
        params: Any = None,
        probabilities: Any = None,
        x_bounds: Any = None,
        u_bounds: Any = None,
        u_prev: Any = None,
        guess: Any = None,
    ) -> Request:
        return self._arguments.read(x0, False, params, probabilities, x_bounds, u_bounds, u_prev, _as_guess(guess))

    def _solve_request(self, request: Request, began: float) -> Solution:
        return self._reviewed(request, self._solve(*self._entry(request), began), began)

    def _reviewed(self, request: Request, solution: Solution, began: float) -> Solution:
        return review(request, solution, self._entry, partial(self._solve, began=began))

    def _violating_least(self, request: Request, failed: Solution, began: float) -> Solution | None:
        """The plan that violates the hard rows least, and is best among those; or `None` if that solve fails too."""
        guess = WarmStart(*failed._warm_start()[:2]) if failed.status == Status.INFEASIBLE else request.warm
        entry, scales = self._entry(request._replace(warm=guess))
        solution = self._solve(entry._replace(price=_PRICE_OF_VIOLATION), scales, began)
        if solution.status > Status.TIME_LIMIT:
            return None
        if solution.violation <= self.options.tol:
            return solution
        result = solution._outcome.result._replace(code=int(Status.INFEASIBLE))
        return Solution(solution._outcome._replace(result=result), self._origin, history=solution.history)

    def _solve(self, on_host: Entry, scales: Any, began: float) -> Solution:
        entry, kept = self._to_backend((on_host, scales))
        if self._watch is None:
            return self._solution(on_host, Outcome(self._run_one(entry), entry.share, kept))
        self._refuse_tracing(entry)
        leave = partial(self._leave, entry)
        ending, history = self._watch.run(*self._enter(entry), float(scales[-1]), began, leave)
        solution = self._solution(on_host, Outcome(leave(ending), entry.share, kept))
        solution.history = history
        if self.options.verbose:
            print(solution.message)
        return solution

    def _solution(self, entry: Entry, outcome: Outcome) -> Solution:
        backend, outcome = self.backend, with_plain_scalars(outcome, self.backend)
        result = outcome.result
        if backend.is_traced(result):
            return Solution(outcome, self._origin)
        if result.x.ndim == 2:
            culprits = [self._culprit(entry, result.suspect)] if result.code == Status.NOT_FINITE else []
            return Solution(outcome, self._origin, culprits)
        culprits = [""] * result.x.shape[0]
        for member in np.flatnonzero(backend.to_numpy(result.code) == Status.NOT_FINITE).tolist():
            culprits[member] = self._culprit(Entry(*(part[member] for part in entry)), result.suspect[member, ...])
        return Solution(outcome, self._origin, culprits)

    def _culprit(self, entry: Entry, suspect: Any) -> str:
        names = [name for name, value in self.problem.params.items() for _ in range(value.size)]
        host = NumpyBackend()
        kit = self._kit._replace(roles=self.backend.to_numpy(self._kit.roles))
        instance, start = Crossing(host, kit, self._scaling).enter(entry)
        backend = host if self.problem.autodiff == "trace" else self.backend
        model = self.problem._model(host, is_rounded=False) if self._model.rounding else self._model
        (finding, remedy), (at_guess, _) = (
            find_culprit(backend, self._structure, model, instance, z, names)
            for z in (self.backend.to_numpy(suspect).astype(float), np.hstack(start.point[:2]))
        )
        if not finding:
            return "The iterates overflowed. Check that the cost is bounded below."
        return f"{finding} {remedy}" + f" The guess is singular too: {at_guess}" * (at_guess not in ("", finding))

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


def _as_guess(guess: Any) -> Any:
    return guess._warm_start() if isinstance(guess, Solution) else guess


def _solve_member(solver: Solver, inputs: tuple[Entry, Any]) -> Solution:
    with solver.backend.context():
        return solver._solve(*inputs, time.perf_counter())
