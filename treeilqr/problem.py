"""A branch MPC problem: a tree, and what holds at one node."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from treeilqr import checks
from treeilqr.model.calls import TRACING
from treeilqr.model.definition import KINDS, Bounds, Definition, draw_samples, read_constraints, split_bounds
from treeilqr.model.nodes import traced_nodes
from treeilqr.model.statement import Choices, Statement
from treeilqr.rewriting.free import Free
from treeilqr.rewriting.likelihood import check_likelihood
from treeilqr.rewriting.moves import checked_moves
from treeilqr.rewriting.risk import CVaR
from treeilqr.tree import Tree

Function = Callable[..., Any]
_BOUND_NAMES = [f"{name}_{side}" for name in ("x", "u", "rate") for side in ("lower", "upper")]


class Problem:
    """Minimise the sum of node costs times `tree.weight`. docs/modelling.md has the details.

    Every function sees one node, and reads its parameters as `p.name`. A constraint keyword takes a function
    or a dict of named functions. `soft` makes an inequality or a bound soft.

    Args:
        dynamics: `(x, u, p)` -> the next state, from the parent's `x` and `u` and the child's `p`.
        stage_cost: `(x, u, p)`, at inner nodes.
        terminal_cost: `(x, p)`, at leaves.
        constraints, equalities: `(x, u, p)` -> `<= 0` and `== 0`, at inner nodes.
        terminal_constraints, terminal_equalities: `(x, p)`, at leaves.
        state_constraints: `(x, p)` -> `<= 0`, at every node but the root.
        x_bounds, u_bounds: `(lower, upper)`. Entries may be infinite.
        params: name -> one node's default value, which fixes its shape; or `free(...)`, for the solver to choose.
        rate_cost, rate_bounds: `(du, p)` and `(lower, upper)`, where `du` is `u` minus the parent's.
        x_scale, u_scale: typical sizes, in place of those that each solve finds. They never change the optimum.
        risk: `cvar(tail)`, in place of the expectation.
        likelihood: `(x, u, p)` -> a positive factor on a child's probability. It sees what `dynamics` sees.
        moves: the stages at which the input may change. Elsewhere it equals its parent's.
        autodiff: `"trace"` for NumPy and CasADi models, `"jax"` for `jax.numpy` ones.
    """

    def __init__(
        self,
        tree: Tree,
        nx: int,
        nu: int,
        *,
        dynamics: Function,
        stage_cost: Function | None = None,
        terminal_cost: Function | None = None,
        constraints: Any = None,
        equalities: Any = None,
        terminal_constraints: Any = None,
        terminal_equalities: Any = None,
        state_constraints: Any = None,
        x_bounds: Any = None,
        u_bounds: Any = None,
        params: Mapping[str, ArrayLike | Free] | None = None,
        rate_cost: Function | None = None,
        rate_bounds: Any = None,
        x_scale: ArrayLike | None = None,
        u_scale: ArrayLike | None = None,
        risk: CVaR | None = None,
        likelihood: Function | None = None,
        moves: Sequence[int] | None = None,
        autodiff: str = "trace",
    ) -> None:
        if not isinstance(tree, Tree):
            raise TypeError(f"tree must be a Tree, such as Tree.chain(20), got {tree!r:.80}")
        self.tree = tree
        self.nx, self.nu = checks.count("nx", nx), checks.count("nu", nu)
        self.autodiff = checks.choice("autodiff", autodiff, ("trace", "jax"))
        if not isinstance(risk, CVaR | None):
            raise TypeError(f"risk must be treeilqr.cvar(tail), got {risk!r:.80}")
        params = checks.named("params", {} if params is None else params, "default values")
        free = {name: value for name, value in params.items() if isinstance(value, Free)}
        self.params = _defaults(params, tree.n_nodes, (self.nx, self.nu))
        x_range = _bounds("x_bounds", x_bounds, tree.n_nodes, self.nx, "nx")
        u_range = _bounds("u_bounds", u_bounds, tree.n_nodes, self.nu, "nu")
        rates = None if rate_bounds is None else _bounds("rate_bounds", rate_bounds, tree.n_nodes, self.nu, "nu")
        scales = np.append(_scale("x_scale", x_scale, self.nx, "(nx,)"), _scale("u_scale", u_scale, self.nu, "(nu,)"))

        given = (constraints, equalities, state_constraints, terminal_constraints, terminal_equalities)
        named = [one for keyword, value in zip(KINDS, given, strict=True) for one in read_constraints(keyword, value)]
        # One name may serve under two keywords: it then stands for the rows of both.
        for name in {constraint.name for constraint in named}.intersection(_BOUND_NAMES):
            raise ValueError(f"the constraint name {name!r} is taken by the bounds: choose another")
        definition = Definition(
            nx=self.nx,
            nu=self.nu,
            dynamics=_function("dynamics", dynamics),
            stage_cost=None if stage_cost is None else _function("stage_cost", stage_cost),
            terminal_cost=None if terminal_cost is None else _function("terminal_cost", terminal_cost),
            rate_cost=None if rate_cost is None else _function("rate_cost", rate_cost),
            constraints=named,
            has_rate_bounds=rate_bounds is not None,
            param_shapes={name: value.shape for name, value in self.params.items()},
            samples=draw_samples(x_range, u_range, self.params),
            likelihood=None if likelihood is None else _function("likelihood", likelihood),
        )
        with TRACING:
            source = traced_nodes(definition) if self.autodiff == "trace" else definition
        check_likelihood(source, definition.samples)
        stages = None if moves is None else checked_moves(moves, tree)
        choices = Choices(risk.tail if risk else 1.0, likelihood is not None, stages, free, definition.samples)
        self._statement = Statement(
            tree, self.nx, self.nu, self.params, x_range, u_range, rates, scales, self.autodiff, source, choices
        )

    def __repr__(self) -> str:
        return f"Problem({self.tree}, nx={self.nx}, nu={self.nu})"


def statement_of(problem: Problem) -> Statement:
    return problem._statement


def _function(name: str, value: Any) -> Function:
    if not callable(value):
        raise TypeError(f"{name} must be a function, got {value!r:.80}")
    return value


def _defaults(params: Any, n_nodes: int, sizes: tuple[int, int]) -> dict[str, np.ndarray]:
    defaults = {}
    for name, value in params.items():
        if not isinstance(name, str) or name.startswith("_"):
            raise ValueError(f"a name in params must be a string with no leading underscore, got {name!r}")
        given = value.guess if isinstance(value, Free) else value
        default = defaults[name] = np.array(checks.real_array(f"params[{name!r}]", given))
        default.flags.writeable = False
        if default.shape[:1] == (n_nodes,) and n_nodes not in sizes and given is value:
            checks.warn(
                f"params[{name!r}] has a row for each of the {n_nodes} nodes, but a default is one node's value, so "
                f"every node sees all of it. For a row per node, declare shape {default.shape[1:]} here and give "
                "the rows to solve."
            )
    return defaults


def _bounds(name: str, given: Any, n_nodes: int, size: int, axis: str) -> Bounds:
    bounds = split_bounds(name, (None, None) if given is None else given, size)
    parts = [checks.real_array(name, math.inf if part is None else part).copy() for part in bounds]
    bounds = Bounds(*(checks.per_node(name, part, (n_nodes,), (size,), axis) for part in parts))
    checks.ordered_bounds(name, bounds.lower, bounds.upper)
    return bounds


def _scale(name: str, value: ArrayLike | None, size: int, axes: str) -> np.ndarray:
    """NaN where it is left to the solver."""
    if value is None:
        return np.full(size, np.nan)
    scale = checks.real_array(name, value)
    scale = checks.broadcast(name, scale[:, 0] if scale.shape == (size, 1) else scale, (size,), axes).copy()
    if not ((scale > 0) & np.isfinite(scale)).all():
        raise ValueError(f"{name} must be positive and finite, got {scale.tolist()}")
    return scale
