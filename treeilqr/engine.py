"""From a checked request to an answer: what the solver and the controller share."""

import math
import threading
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from treeilqr.backend import Backend, LQRKernel, NodeKernels, NumpyBackend, map_nested
from treeilqr.backend.kernels import Array
from treeilqr.border.answer import Answer, with_plain_scalars
from treeilqr.border.crossing import Crossing
from treeilqr.border.entry import EntryMaker
from treeilqr.border.messages import explained
from treeilqr.border.prepared import Prepared
from treeilqr.border.records import Entry, Outcome, Request, Result, WarmStart
from treeilqr.border.review import is_doubted, review
from treeilqr.border.scaling import Scaling, scaling
from treeilqr.ilqr import real_time
from treeilqr.ilqr.assembly import Kit, make_kit, node_kernels
from treeilqr.ilqr.diagnosis import find_culprit
from treeilqr.ilqr.driver import Driver
from treeilqr.ilqr.state import Ending
from treeilqr.ilqr.watch import Watch
from treeilqr.lqr.methods import lqr_kernel
from treeilqr.status import Status

T = TypeVar("T")

PRICE_OF_VIOLATION = 1e4
"""In scaled units it outweighs any cost."""


class Engine:
    """It is built and called inside `backend.context()`."""

    def __init__(self, prepared: Prepared, method: str, like: "Engine | None" = None) -> None:
        """`like` has the same problem on another tree. This one shares its formulas, and fuses no loop: a tree that
        comes and goes would never repay the time for that."""
        self.prepared, self.origin, self._is_fused = prepared, prepared.origin(), like is None
        self.enter, self.method = EntryMaker(prepared, self._is_fused), method
        _, model, structure, rows, options, backend = prepared
        self._kernels = node_kernels(backend, structure, model, rows, options.hessian != "gauss-newton")
        self._lqr = lqr_kernel(backend, structure, method)
        self._kit: Kit = make_kit(backend, structure, model, rows, like._kit if like else None)
        self._scaling: Scaling = like._scaling if like else scaling(model, rows, options.adaptive, backend.dtype)
        self.of_model: Any = like.of_model if like else self.once
        self._made: dict[Any, Any] = {}
        self._lock = threading.RLock()
        self._watch, self._compiled_at = None, math.inf
        if Watch.is_needed(options, backend):
            iterate = self._fused(lambda stage, kernels, lqr: Driver(stage, kernels, lqr, options, self._kit).iterate)
            self._watch = Watch(
                backend, Driver(backend, self._kernels, self._lqr, options, self._kit), iterate, options
            )
            crossing = Crossing(backend, self._kit, self._scaling)
            self._cross_in, self._cross_out = backend.jit(crossing.enter), backend.jit(crossing.leave)
        else:
            run = self._fused(partial(self.whole_solve, is_real_time=False))
            self._run_one, self._run_batch = backend.jit(run), backend.jit(backend.batched(run, structure.n_nodes))

    def once(self, key: Any, make: Callable[[], T]) -> T:
        """What only controllers need is made when the first asks, and shared by them all."""
        with self._lock:
            if key not in self._made:
                self._made[key] = make()
            return self._made[key]

    def fused_step(self, build: Callable[[Backend, Callable[[Entry], Result]], Any]) -> Any:
        """The function that `build` makes around a controller's solve; or `None` if that runs from the host."""
        is_real_time = self.prepared.options.real_time
        if (self._watch and not is_real_time) or not self._is_fused:
            return None
        return self.once(
            "step", lambda: self._fused(lambda *on: build(on[0], self.whole_solve(*on, is_real_time=is_real_time)))
        )

    def solve(self, request: Request, began: float, tried: Answer | None = None, is_real_time: bool = False) -> Answer:
        """`tried` is the first try, if that has been made."""
        if is_real_time and not tried:
            build = partial(self.whole_solve, is_real_time=True)
            run = self.once("real time", lambda: self.prepared.backend.jit(self._fused(build)))
            tried = self._run(run, *self.enter(request))
        return self._reviewed(request, tried or self.try_once(*self.enter(request), began), began)

    def solve_batch(self, request: Request, spread: Callable[[Any], Sequence[Answer]] | None) -> Answer:
        """`spread` gives each member's `try_once` from the batch's entry and scales. By default they share a run."""
        backend, inputs = self.prepared.backend, self.enter(request)
        if spread is None:
            entry, scales = self.to_backend(inputs)
            batch = self._answer(inputs[0], Outcome(self._run_batch(entry), entry.share, scales))
            if not np.any(is_doubted(request, batch)):
                return batch
            members: Sequence[Answer] = [batch.member(index) for index in range(request.batch[0])]
        else:
            self._refuse_tracing(inputs)
            members = spread(inputs)
        members = [self._reviewed(request.member(i), member, time.perf_counter()) for i, member in enumerate(members)]
        outcome = backend.stack([self.to_backend(member.outcome) for member in members])
        culprits = ["".join(member.culprits) for member in members]
        return Answer(outcome, self.origin, culprits, [list(member.history) for member in members])

    def violating_least(self, request: Request, failed: Answer, began: float) -> Answer | None:
        """The plan that violates the hard rows least, and is best among those; or `None` if that solve fails too."""
        guess = WarmStart(*failed.warm_start()[:2]) if failed.result.code == Status.INFEASIBLE else request.warm
        entry, scales = self.enter(request._replace(warm=guess))
        answer = self.try_once(entry._replace(price=PRICE_OF_VIOLATION), scales, began)
        if answer.result.code > Status.TIME_LIMIT:
            return None
        is_feasible = answer.result.violation <= self.prepared.options.tol
        return answer if is_feasible else answer.with_result(code=int(Status.INFEASIBLE))

    def try_once(self, on_host: Entry, scales: Array, began: float) -> Answer:
        """In these scales, with no review."""
        if self._watch is None:
            if (seconds := self.prepared.options.max_seconds) is not None:
                if self._compiled_at == math.inf:  # a deadline is for solving, not for compiling
                    self._run(self._run_one, on_host._replace(seconds=0.0), scales)
                    self._compiled_at = time.perf_counter()
                on_host = on_host._replace(seconds=max(began, self._compiled_at) + seconds - time.perf_counter())
            return self._run(self._run_one, on_host, scales)
        entry, kept = self.to_backend((on_host, scales))
        self._refuse_tracing(entry)
        cross_out = partial(self._cross_out, entry)
        ending, history = self._watch.run(*self._cross_in(entry), float(scales[-1]), began, cross_out)
        answer = self._answer(on_host, Outcome(cross_out(ending), entry.share, kept))._replace(history=history)
        if self.prepared.options.verbose:
            print(explained(answer))
        return answer

    def built(self, build: Callable[[Backend, NodeKernels, LQRKernel, Kit, Crossing], T]) -> T:
        """Another loop of the same kernels."""
        kit, scaling = self._kit, self._scaling
        return self._fused(lambda stage, kernels, lqr: build(stage, kernels, lqr, kit, Crossing(stage, kit, scaling)))

    def _fused(self, build: Callable[[Backend, NodeKernels, LQRKernel], T]) -> T:
        """A plugin whose stand-ins know no formulas keeps its kernels, and the loop runs on the host."""
        backend = self.prepared.backend
        fuse = backend.fuse_loop if backend.fuses_formulas and self._is_fused else partial(Backend.fuse_loop, backend)
        return fuse(build, self._kernels, self._lqr)

    def whole_solve(
        self, stage: Backend, kernels: NodeKernels, lqr: LQRKernel, *, is_real_time: bool
    ) -> Callable[..., Result]:
        """A function of an entry; and in real time, of `is_wanted` too if that may be false."""
        (_, model, _, rows, options, backend), kit = self.prepared, self._kit
        crossing, driver = Crossing(stage, kit, self._scaling), Driver(stage, kernels, lqr, options, kit)
        run: Callable[..., Ending] = driver.run
        if is_real_time:
            formulas = self.of_model(real_time, lambda: real_time.formulas(model, rows, backend.dtype))
            run = real_time.RealTime(stage, kernels, driver, options, kit, formulas).run
        return lambda entry, *rest: crossing.leave(entry, run(*crossing.enter(entry), *rest))

    def _run(self, run: Callable[[Entry], Result], on_host: Entry, scales: Array) -> Answer:
        entry, kept = self.to_backend((on_host, scales))
        return self._answer(on_host, Outcome(run(entry), entry.share, kept))

    def _reviewed(self, request: Request, answer: Answer, began: float) -> Answer:
        return review(request, answer, self.enter, partial(self.try_once, began=began))

    def _answer(self, entry: Entry, outcome: Outcome) -> Answer:
        backend = self.prepared.backend
        outcome = with_plain_scalars(outcome, backend)
        result = outcome.result
        if backend.is_traced(result):
            return Answer(outcome, self.origin)
        if result.x.ndim == 2:
            culprits = [self._culprit(entry, result.suspect)] if result.code == Status.NOT_FINITE else []
            return Answer(outcome, self.origin, culprits)
        culprits = [""] * result.x.shape[0]
        for member in np.flatnonzero(backend.to_numpy(result.code) == Status.NOT_FINITE).tolist():
            culprits[member] = self._culprit(Entry(*(part[member] for part in entry)), result.suspect[member, ...])
        return Answer(outcome, self.origin, culprits)

    def _culprit(self, entry: Entry, suspect: Array) -> str:
        (statement, model, structure, _, _, backend), host = self.prepared, NumpyBackend()
        kit = self._kit._replace(roles=backend.to_numpy(self._kit.roles))
        instance, start = Crossing(host, kit, self._scaling).enter(entry)
        model = statement.model(host, is_rounded=False) if model.rounding else model
        (finding, remedy), (at_guess, _) = (
            find_culprit(host if statement.autodiff == "trace" else backend, structure, model, instance, z, statement)
            for z in (backend.to_numpy(suspect).astype(float), np.hstack(start.point[:2]))
        )
        if not finding:
            return "The iterates overflowed. Check that the cost is bounded below."
        return f"{finding} {remedy}" + f" The guess is singular too: {at_guess}" * (at_guess not in ("", finding))

    def to_backend(self, nest: Any) -> Any:
        asarray = self.prepared.backend.asarray
        return map_nested(
            lambda part: asarray(np.asarray(part, order="C")) if isinstance(part, np.ndarray) else part, nest
        )

    def _refuse_tracing(self, inputs: Any) -> None:
        if self.prepared.backend.is_traced(inputs):
            raise ValueError(
                "executor, max_seconds, verbose and history need the host, so they cannot be used inside a "
                "compiled function. Leave them out, and bound the time with max_iterations."
            )
