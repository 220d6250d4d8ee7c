"""A problem while it is being rewritten: functions of named vectors, and where each vector's numbers come from."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from treeilqr.backend import Backend, Tape
from treeilqr.backend.kernels import Array
from treeilqr.border.records import Request
from treeilqr.model.calls import column, part
from treeilqr.model.definition import Kind
from treeilqr.model.lowering import from_tape, to_tape
from treeilqr.model.nodes import Nodes, RowGroup
from treeilqr.model.statement import Statement
from treeilqr.rewriting.layout import Layout, flag

Node = dict[str, Array]
"""Vectors by name. A function's result has the next states; or `"cost"` and rows, of which a missing one is zero."""

SMOOTHING = "smoothing"
"""The name of a column that the driver keeps equal to its smoothing."""


class Site(NamedTuple):
    """One solve. The request is the user's, with a guess."""

    xp: Any
    layout: Layout
    request: Request
    evaluate: Callable[..., Array]
    """`(function, z, params)` for one of the user's functions, with a row per node."""


Table = Callable[[Site], Array]
"""It gives `(..., n_nodes, size)` on the layout's tree."""


class Variable(NamedTuple):
    size: int
    guess: Table | None = None
    bounds: Callable[[Site], tuple[Array, Array]] | None = None
    scale: float = math.nan


class Column(NamedTuple):
    size: int
    table: Table
    probed: float = math.nan
    """Its value while scales are found, unless that is its own."""


class Extra(NamedTuple):
    group: RowGroup
    prices: Table


class Arithmetic(NamedTuple):
    concat: Callable[[Sequence[Array]], Array]
    part: Callable[[Array, slice], Array]
    constant: Callable[[np.ndarray], Array]
    where: Callable[[Array, Array, Array], Array]
    exp: Callable[[Array], Array]
    log: Callable[[Array], Array]
    call: Callable[[Any, Array, Array], Array]

    @classmethod
    def of(cls, nodes: Nodes, backend: Backend) -> "Arithmetic":
        if isinstance(nodes.dynamics, Tape):
            return cls(column, part, lambda array: column(array.tolist()), ca.if_else, ca.exp, ca.log, from_tape)
        xp = backend.xp
        return cls(xp.concat, lambda a, at: a[at], xp.asarray, xp.where, xp.exp, xp.log, lambda f, *a: f(*a))


class Draft:
    """It starts as the user's problem. Each input that is `carried` is also a state, as `last <name>`."""

    def __init__(self, statement: Statement, base: Nodes, do: Arithmetic) -> None:
        self.statement, self.base, self.do = statement, base, do
        self.states, self.inputs = {"x": Variable(base.own_nx)}, {"u": Variable(base.nu)}
        self.carried = {"u"} if base.carried else set()
        self.columns = {"params": Column(base.n_params, lambda site: site.request.params[..., site.layout.source, :])}
        self.extras: dict[str, Extra] = {}
        self.soft_rows = np.zeros(0, np.int64)
        """The user's rows that have become hard, with slacks."""
        self.like_cost: set[str] = set()
        """The states, inputs and rows that have the cost's unit."""
        self.has_polls = self.has_endings = False

        def of_node(function: Any) -> Callable[[Node], Node]:
            def evaluate(node: Node) -> Node:
                values = self._call(function, node)
                return {"cost": do.part(values, slice(1)), "rows": do.part(values, slice(1, None))}

            return evaluate

        self.dynamics: Callable[[Node], Node] = lambda node: {"x": self._call(base.dynamics, node)[: base.own_nx]}
        self.inner, self.leaf = of_node(base.inner), of_node(base.leaf)
        self.likelihood: Callable[[Node], Array] = lambda node: self._call(base.likelihood, node)

    def add_flag(self, name: str, is_set: Callable[[Layout], np.ndarray], probed: float = math.nan) -> None:
        self.columns[name] = Column(1, lambda site: flag(is_set(site.layout)), probed)

    def add_rows(self, name: str, label: str, kind: Kind, size: int, prices: Table) -> None:
        self.extras[name] = Extra(RowGroup(name, label, kind, np.full(size, math.inf)), prices)

    def substitute(self, changes: Callable[[Node], Node]) -> None:
        """All the functions so far see these in place of the node's own vectors."""

        def seeing(function: Callable[[Node], Any]) -> Callable[[Node], Any]:
            return lambda node: function(node | changes(node))

        functions = self.dynamics, self.inner, self.leaf, self.likelihood
        self.dynamics, self.inner, self.leaf, self.likelihood = map(seeing, functions)

    def only_if(self, is_used: Array, node: Node) -> Node:
        """For a function whose result may be thrown away: it then gets a harmless point, where nothing is NaN."""
        x, u = (self.do.constant(sample[0]) for sample in self.statement.choices.samples[:2])
        return node | {"x": self.do.where(is_used, node["x"], x), "u": self.do.where(is_used, node["u"], u)}

    def places(self, parts: dict[str, Any], name: str) -> slice:
        names, ends = list(parts), np.cumsum([each.size for each in parts.values()]).tolist()
        return slice(ends[names.index(name)] - parts[name].size, ends[names.index(name)])

    def finished(self) -> Nodes:
        do, base, carried = self.do, self.base, [name for name in self.inputs if name in self.carried]
        states = self.states | {f"last {name}": self.inputs[name] for name in carried}
        own_nx, nx, nu, n_params = (
            sum(each.size for each in parts.values()) for parts in (self.states, states, self.inputs, self.columns)
        )
        groups = [group._replace(kind=group.kind._replace(at_inner_nodes=True)) for group in base.groups]
        groups = (groups if self.has_endings else base.groups) + [extra.group for extra in self.extras.values()]
        sizes = {"cost": 1, "rows": base.n_rows} | {name: len(each.group.penalty) for name, each in self.extras.items()}

        def on_vectors(function: Callable[[Node], Node], sizes: dict[str, int]) -> Any:
            def evaluate(z: Array, params: Array) -> Array:
                pairs = (states | self.inputs, z), (self.columns, params)
                node = {name: do.part(flat, self.places(parts, name)) for parts, flat in pairs for name in parts}
                found = {f"last {name}": node[name] for name in carried} | function(node)
                return do.concat([found.get(name, do.constant(np.zeros(size))) for name, size in sizes.items()])

            if not isinstance(base.dynamics, Tape):
                return evaluate
            z, params = ca.SX.sym("z", nx + nu), ca.SX.sym("p", n_params)
            return to_tape([z, params], [evaluate(z, params)], vectors=1)

        uses_input = np.array([each.group.kind.takes_input for each in self.extras.values()], bool)
        uses_input = np.repeat(uses_input, list(sizes.values())[2:])
        scaled = {name: each.size for name, each in (states | self.inputs).items()} | dict(list(sizes.items())[1:])
        return Nodes(
            on_vectors(self.dynamics, {name: each.size for name, each in states.items()}),
            on_vectors(self.inner, sizes),
            on_vectors(self.leaf, sizes),
            *(own_nx, nx, nu, n_params, groups),
            np.append(base.uses_state, ~uses_input),
            np.append(base.uses_input, uses_input),
            carried=[index for name in carried for index in range(nu)[self.places(self.inputs, name)]],
            probed=np.concatenate([np.full(each.size, each.probed) for each in self.columns.values()]),
            smoothing=self.places(self.columns, SMOOTHING).start if SMOOTHING in self.columns else None,
            is_like_cost=np.repeat([name in self.like_cost for name in scaled], list(scaled.values())),
            hidden_inputs=[name for name, each in self.inputs.items() if name != "u" for _ in range(each.size)],
        )

    def _call(self, function: Any, node: Node) -> Array:
        z = self.do.concat([node["x"], *([node["last u"]] if self.base.carried else []), node["u"]])
        return self.do.call(function, z, node["params"])
