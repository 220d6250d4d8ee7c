"""A solver on one tree: it reads the user's arguments, has the engine solve, and gives the user's view of that."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from treeilqr import checks
from treeilqr.backend import Backend
from treeilqr.border.answer import Answer
from treeilqr.border.arguments import ArgumentReader, namespace
from treeilqr.border.prepared import Prepared
from treeilqr.border.records import Given, Request
from treeilqr.engine import Engine
from treeilqr.model.statement import Statement
from treeilqr.options import Options
from treeilqr.rewriting.free import Free, are_free, table_of
from treeilqr.rewriting.layout import Layout
from treeilqr.rewriting.rewritten import Rewritten
from treeilqr.rewriting.translation import Translation
from treeilqr.rewriting.viewing import Viewer
from treeilqr.sensitivity import Sensitivity
from treeilqr.tree import Tree


class Asked(NamedTuple):
    """One solve's arguments. The two are the same unless the problem is rewritten."""

    users: Request
    plain: Request


class Planner:
    def __init__(
        self, statement: Statement, backend: Backend, method: str, options: Options, like: "Planner | None" = None
    ) -> None:
        """`like` is the planner of the problem's own tree, if this is another. It is then quick to make."""
        self.statement, self.backend, self._method, self._options = statement, backend, method, options
        nodes = like.nodes if like else statement.nodes(backend)
        self.nodes: Any = nodes
        self.reader, self._free = ArgumentReader(statement, nodes, options, backend), table_of(statement.choices.free)
        self.translation: Translation | None = None
        if not statement.choices.is_plain:
            shared = like.translation if like else None
            rewritten = shared.rewritten if shared else Rewritten(statement, nodes, backend)
            self.translation = Translation(rewritten, statement.tree)
        self._viewer = Viewer(self.translation) if self.translation else None
        plain = self.translation.statement if self.translation else statement
        prepared = like.engine.prepared.on(plain) if like else Prepared.of(plain, options, backend)
        self.engine: Engine = Engine(prepared, method, like.engine if like else None)

    def on(self, tree: Tree) -> "Planner":
        return Planner(self.statement.on(tree), self.backend, self._method, self._options, self)

    @cached_property
    def layout(self) -> Layout:
        return self.translation.layout if self.translation else Layout(self.statement.tree, False, False)

    @cached_property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(self.engine, self.statement, self.translation)

    def read(self, x0: Any, batched: bool, params: Any = None, guess: Any = None, **others: Any) -> Asked:
        """`guess` may be an `Answer`."""
        kept, free = None, self._free
        if params is not None:
            params, free = self._without_free(checks.named("params", params, "values"))
        if isinstance(guess, Answer):
            guess, kept = self._from_answer(guess)
        request = self.reader.read(x0, batched, params, guess=guess, **others)
        if self.translation is None:
            return Asked(request, request)
        request = request._replace(free=free)
        return Asked(request, self.translation.lift(request, kept))

    def finish(self, asked: Asked, answer: Answer) -> Answer:
        request, xp = asked.plain, namespace(self.backend, asked.plain)
        given = Given(request.params, request.weight, *request.limits[:2], request.u_prev, request.odds)
        if request.batch:
            pairs = zip(given, (2, 1, 2, 2, 1, 1), strict=True)
            given = Given._make(xp.broadcast_to(part, request.batch + part.shape[-n:]) for part, n in pairs)
        answer = answer._replace(outcome=answer.outcome._replace(given=given))
        return self._viewer.with_view(asked.users, answer) if self._viewer else answer

    def param_sources(self) -> np.ndarray:
        """For each parameter of each node of the plain problem, its place in the user's rows, or -1."""
        is_free, n = are_free(self.statement), self.statement.tree.n_nodes
        places = np.where(is_free, -1, np.arange(n * len(is_free)).reshape(n, len(is_free)))
        places = np.pad(places, ((0, 0), (0, self.nodes.n_params - len(is_free))), constant_values=-1)
        return self.translation.spread(places) if self.translation else places

    def _without_free(self, params: Any) -> tuple[Any, np.ndarray]:
        declared = self.statement.choices.free
        if not (names := [name for name, value in params.items() if isinstance(value, Free) or name in declared]):
            return params, self._free
        for name in names:
            if name not in declared:
                raise ValueError(f"params[{name!r}] can be free in a solve only if the Problem declares it free")
            if not isinstance(params[name], Free) or params[name].guess.shape != declared[name].guess.shape:
                raise ValueError(
                    f"params[{name!r}] is free, so it takes treeilqr.free(guess, (lower, upper)) with a guess of "
                    f"shape {declared[name].guess.shape}. Equal bounds fix it for this solve."
                )
        rest = {name: value for name, value in params.items() if name not in names}
        return rest, table_of({name: params.get(name, default) for name, default in declared.items()})

    def _from_answer(self, answer: Answer) -> tuple[Any, Any]:
        """The guess for the user's problem; or else that for the plain one, if the answer is of the same."""
        mine, theirs = self.engine.origin, answer.origin
        if not mine.shown and not theirs.shown:
            return answer.warm_start(), None
        names = [[group.name for group in origin.rows.groups] for origin in (mine, theirs)]
        sizes = [(origin.tree.n_nodes, origin.rows.size, origin.rows.scale_places[-1]) for origin in (mine, theirs)]
        if mine.shown and names[0] == names[1] and sizes[0] == sizes[1]:
            return None, answer.warm_start()
        return answer.users_plan(), None
