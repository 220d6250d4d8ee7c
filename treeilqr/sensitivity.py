"""The gradient of a loss through a solution, in the user's terms."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from treeilqr import checks
from treeilqr.backend import Backend, LQRKernel, NodeKernels
from treeilqr.backend.kernels import Array, Scalar
from treeilqr.border.answer import Answer
from treeilqr.border.arguments import namespace
from treeilqr.border.crossing import Crossing
from treeilqr.border.records import Entry, Limits, Request
from treeilqr.engine import Engine
from treeilqr.ilqr import adjoint
from treeilqr.ilqr.assembly import Kit
from treeilqr.model.statement import Statement
from treeilqr.rewriting.slopes import Slopes
from treeilqr.rewriting.translation import Translation
from treeilqr.status import Status


class Gradient(NamedTuple):
    """The slopes of a loss, in the backend's arrays."""

    x0: Array
    params: dict[str, Array]
    """Each with a row per node. For a parameter that all nodes share, sum the rows."""
    u_prev: Array


class Sensitivity:
    def __init__(self, engine: Engine, users: Statement, translation: Translation | None) -> None:
        prepared = engine.prepared
        if prepared.options.hessian == "gauss-newton":
            engine = Engine(
                prepared._replace(options=replace(prepared.options, hessian="exact")), engine.method, engine
            )
        _, model, structure, rows, _, backend = prepared
        self._engine, self._backend, self._users, self._rewriting = (
            engine,
            backend,
            users,
            Slopes(translation) if translation else None,
        )
        formulas = engine.of_model(adjoint, lambda: adjoint.formulas(model, rows, backend.dtype))

        def build(stage: Backend, kernels: NodeKernels, lqr: LQRKernel, kit: Kit, crossing: Crossing) -> Any:
            solve = adjoint.Adjoint(stage, kernels, lqr, kit, model, formulas)

            def run(entry: Entry, width: Scalar, *slopes: Array) -> Any:
                instance, start = crossing.enter(entry)
                return solve(instance, start.point, width, *slopes)

            return run

        run = engine.built(build)
        self._run = backend.jit(run), backend.jit(backend.batched(run, structure.n_nodes))

    def gradient(self, answer: Answer, x: Any, u: Any, cost: Any, free: Any) -> Gradient:
        backend, engine, users = self._backend, self._engine, self._users
        xp = namespace(backend, answer.outcome, x, u, cost, free)
        if xp is np and answer.origin.backend.xp is not np:
            answer = answer.to_numpy()
        result, given, batch = answer.result, answer.outcome.given, answer.result.x.shape[:-2]
        self._check(answer)
        slopes = self._slopes(xp, batch, x, u, free)
        of_cost = checks.broadcast("cost", self._array("cost", cost), batch, "the batch", xp)

        is_undecided = self._rewriting.is_undecided(xp, answer, *slopes) if self._rewriting else np.False_
        if xp is np and np.any(is_undecided):
            raise ValueError(
                "the loss reads the plan of a scenario outside the tail, which the risk does not fix, so it has no "
                "gradient. Build it from the cost, and from the nodes that the worst scenarios pass, such as the root."
            )
        limits = Limits(given.bounds, given.prices, None, None)
        own = result.x[..., 0, :], given.u_prev, given.params, given.weight, answer.outcome.share
        entry, scales = engine.enter(Request(batch, *own, limits, answer.warm_start(), given.odds))
        arguments = entry, result.width, *slopes, of_cost * scales[..., -1]
        if xp is np and not batch:
            arguments = *arguments[:-1], float(arguments[-1])
        of_state, of_params, is_found = self._run[bool(batch)](*engine.to_backend(arguments))
        if xp is np:
            of_state, of_params, is_found = map(backend.to_numpy, (of_state, of_params, is_found))
            if not np.all(is_found):
                raise ValueError(
                    "the solution has no gradient: its plan is not a strict minimum, or the model is singular"
                )
        else:
            is_valid = ((is_found > 0) & ~is_undecided & (result.code == int(Status.CONVERGED)))[..., None, None]
            of_state, of_params = (xp.where(is_valid, part, math.nan) for part in (of_state, of_params))
        if self._rewriting:
            of_params = self._rewriting.pull_back(xp, of_params)

        nodes, by_name, end = engine.prepared.model.nodes, {}, 0
        for name, default in users.params.items():
            columns = of_params[..., end : (end := end + default.size)]
            if name not in users.choices.free:
                by_name[name] = backend.asarray(columns.reshape(columns.shape[:-1] + default.shape))
        of_u_prev = xp.zeros((*batch, users.nu))
        if nodes.carried[:1] == [0]:
            of_u_prev = of_state[..., 0, nodes.own_nx : nodes.own_nx + users.nu]
        return Gradient(backend.asarray(of_state[..., 0, : users.nx]), by_name, backend.asarray(of_u_prev))

    def _check(self, answer: Answer) -> None:
        (_, model, structure, rows, options, _), result = self._engine.prepared, answer.result
        shapes = result.costates.shape[-2:], result.multipliers.shape[-1], answer.outcome.given.params.shape[-1]
        if shapes != ((structure.n_nodes, structure.nx), rows.size, model.nodes.n_params):
            raise ValueError("solution is of another problem. Ask the solver that found it for its gradient.")
        if answer.origin.options.adaptive != options.adaptive:
            raise ValueError("solution was found by another method. Ask the solver that found it for its gradient.")
        if not self._backend.is_traced(result.code) and np.any(answer.on_host(result.code) != Status.CONVERGED):
            codes = np.atleast_1d(answer.on_host(result.code))
            member = int(np.argmax(codes != Status.CONVERGED))
            subject = f"member {member} of the batch" if result.x.ndim > 2 else "the solve"
            raise ValueError(
                f"{subject} did not converge ({Status(int(codes[member]))}), so it has no gradient. See its message."
            )

    def _array(self, name: str, value: Any) -> Array:
        backend = self._backend
        if value is None or backend.is_traced(value):
            return np.zeros(()) if value is None else backend.asarray(value)
        return checks.real_array(name, backend.to_numpy(value) if backend.owns(value) else value)

    def _slopes(self, xp: Any, batch: tuple[int, ...], x: Any, u: Any, free: Any) -> tuple[Array, Array]:
        users, lead = self._users, (*batch, self._users.tree.n_nodes)
        x, u = (
            checks.per_node(name, self._array(name, value), lead, (size,), f"n{name}", xp)
            for name, value, size in (("x", x, users.nx), ("u", u, users.nu))
        )
        free, declared = checks.named("free", {} if free is None else free, "slopes"), users.choices.free
        for name in free.keys() - declared.keys():
            raise ValueError(f"free has the name {name!r}, which is no free parameter of the problem")
        if self._rewriting is None:
            return x, u
        of_free = [
            checks.broadcast(name, self._array(name, free.get(name)), batch + each.guess.shape, "its shape", xp)
            for name, each in declared.items()
        ]
        return self._rewriting.lift_slopes(xp, x, u, [slope.reshape((*batch, -1)) for slope in of_free])
