"""The chain rule through calls. CasADi differentiates what lies between them, and each kind of routine has a rule.

A rule's `given` and `moved` are the tangents of a call's arguments and results, with a column for each direction.
"""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from treeilqr.backend import Tape
from treeilqr.backend.routines import Loop, Product, Solve, Subroutine, Sweep
from treeilqr.model.calls import (
    ALIAS,
    TRACING,
    Call,
    behind,
    by_rows,
    call,
    column,
    from_rows,
    frozen,
    hashes,
    part,
    pattern,
    product,
    solved,
    sparsity_of,
)
from treeilqr.model.lowering import from_tape, to_tape


@dataclass(frozen=True, eq=False, repr=False)
class Root(Subroutine):
    """Its first arguments are a guess. `residual` is zero with the results in their place."""

    residual: Tape
    label: str = field(compare=False)
    """For messages alone."""


class Derivatives:
    """Of `values` in the symbols `variables`; or along the columns of `seeds`, which are the variables' tangents."""

    def __init__(self, values: Any, variables: Any, seeds: Any = None) -> None:
        self._values, self._rules = values, _rules(values, variables)
        self._is_plain = seeds is None and not self._rules
        self._variables, self._seeds = variables, ca.SX.eye(variables.numel()) if seeds is None else seeds
        self._tangents = []
        for rule in self._rules:
            given = self._along(rule.call.arguments)
            self._tangents.append((given, rule.tangent(given)))
            self._variables = ca.vertcat(self._variables, rule.call.results)
            self._seeds = ca.vertcat(self._seeds, self._tangents[-1][1])

    def jacobian(self) -> Any:
        return ca.jacobian(self._values, self._variables) if self._is_plain else self._along(self._values)

    def hessian(self, weights: Any) -> Any:
        """Of `weights' values`, where the weights count as constants."""
        if self._is_plain:
            hessian, _ = ca.hessian(ca.dot(weights, self._values), self._variables)
        else:
            total, adjoints = _pulled_back(ca.dot(frozen(ca.sparsify(weights)), self._values), self._rules)
            hessian = product(self._seeds.T, self._along(ca.gradient(total, self._variables)))
            for rule, tangents, adjoint in zip(self._rules, self._tangents, adjoints, strict=True):
                if adjoint.nnz():
                    hessian += rule.curvature(adjoint, *tangents)
        return ca.triu2symm(ca.triu(hessian))

    def _along(self, values: Any) -> Any:
        variables, seeds = self._variables, self._seeds
        if seeds.nnz() and ca.jacobian_sparsity(values, variables).nnz() > ca.n_nodes(values):
            return ca.sparsify(ca.jtimes(values, variables, seeds))  # a narrow place makes the Jacobian dense
        return product(ca.jacobian(values, variables), seeds)


def gradient(total: Any, variables: Any) -> Any:
    return ca.gradient(_pulled_back(total, _rules(total, variables))[0], variables)


def _rules(values: Any, variables: Any) -> list["_Rule"]:
    """For the calls through which a slope passes."""
    own = {TRACING.calls[key].number for key in hashes(variables) if key in TRACING.calls}

    def kind(found: Call) -> Any:
        return None if found.number in own else _Rule if found.routine == ALIAS else _RULES.get(type(found.routine))

    rules = []
    for found in behind(values, kind)[0] if TRACING.calls and variables.numel() else ():
        is_active = np.array(ca.which_depends(found.arguments, variables, 1, True))
        if isinstance(found.routine, Root):  # its guess has no say
            is_active[: found.routine.n_results] = False
        if is_active.any():
            rules.append(kind(found)(found, tuple(np.flatnonzero(is_active).tolist())))
            variables = ca.vertcat(variables, found.results)
    return rules


def _pulled_back(total: Any, rules: list["_Rule"]) -> tuple[Any, list[Any]]:
    """`total` plus terms that carry its slopes in each call's results on to the arguments; and those slopes."""
    adjoints: list[Any] = []
    for rule in reversed(rules):
        adjoints.insert(0, ca.sparsify(ca.gradient(total, rule.call.results)))
        if adjoints[0].nnz():
            total += ca.dot(frozen(ca.sparsify(rule.pull_back(adjoints[0]))), rule.call.arguments[rule.active])
    return total, adjoints


class _Rule:
    """That of an alias. Only the `active` arguments vary."""

    def __init__(self, found: Call, active: tuple[int, ...]) -> None:
        self.call, self.routine, self.active = found, found.routine, list(active)
        self.size, self.n_arguments = found.results.numel(), found.arguments.numel()

    def tangent(self, given: Any) -> Any:
        return given

    def pull_back(self, adjoint: Any) -> Any:
        """The slopes in the active arguments."""
        return adjoint[self.active]

    def curvature(self, adjoint: Any, given: Any, moved: Any) -> Any:
        """`given' ∇²(adjoint' results) given`."""
        return ca.SX(given.size2(), given.size2())


class _ProductRule(_Rule):
    """A model's products are of a matrix and a vector. Others come from tangents, and are only pulled back."""

    def _factors(self) -> tuple[Any, Any]:
        (n_rows, depth, n_columns), left, given = self.routine.shape, self.routine.left, self.call.arguments
        left = from_rows(given[: n_rows * depth], n_rows, depth) if left is None else ca.DM(left)
        return left, from_rows(given[-depth * n_columns :], depth, n_columns)

    def tangent(self, given: Any) -> Any:
        (n_rows, depth, _), (left, right) = self.routine.shape, self._factors()
        moved = product(left, given[-depth:, :])
        if self.routine.left is None:
            moved += ca.kron(ca.SX.eye(n_rows), right.T) @ given[:-depth, :]
        return moved

    def pull_back(self, adjoint: Any) -> Any:
        (left, right), adjoint = self._factors(), from_rows(adjoint, *self.routine.shape[::2])
        slopes = [by_rows(product(left.T, adjoint))]
        if self.routine.left is None:
            slopes.insert(0, by_rows(product(adjoint, right.T)))
        return column(slopes)[self.active]

    def curvature(self, adjoint: Any, given: Any, moved: Any) -> Any:
        depth = self.routine.shape[1]
        if self.routine.left is not None:
            return super().curvature(adjoint, given, moved)
        half = product((ca.kron(adjoint.T, ca.SX.eye(depth)) @ given[:-depth, :]).T, given[-depth:, :])
        return half + half.T


class _SolveRule(_Rule):
    """Solves come from the tangents of roots, and are only pulled back."""

    def pull_back(self, adjoint: Any) -> Any:
        size, n_columns = self.routine.size, self.routine.n_columns
        square = from_rows(self.call.arguments, size, size + n_columns)[:, :size]
        right = solved(square.T, from_rows(adjoint, size, n_columns))
        return by_rows(ca.horzcat(-product(right, from_rows(self.call.results, size, n_columns).T), right))[self.active]


class _RootRule(_Rule):
    """The implicit function theorem."""

    def __init__(self, found: Call, active: tuple[int, ...]) -> None:
        super().__init__(found, active)
        self._at = call(ALIAS, found.results, part(found.arguments, slice(self.size, None)))
        self._residual = from_tape(self.routine.residual, self._at)
        self._jacobian = Derivatives(self._residual, self._at[: self.size]).jacobian()

    def tangent(self, given: Any) -> Any:
        pushes = Derivatives(self._residual, self._at[self.active], given[self.active, :]).jacobian()
        return solved(self._jacobian, -pushes)

    def pull_back(self, adjoint: Any) -> Any:
        return gradient(ca.dot(self._multipliers(adjoint), self._residual), self._at[self.active])

    def curvature(self, adjoint: Any, given: Any, moved: Any) -> Any:
        variables, seeds = self._at[[*range(self.size), *self.active]], ca.vertcat(moved, given[self.active, :])
        return Derivatives(self._residual, variables, seeds).hessian(self._multipliers(adjoint))

    def _multipliers(self, adjoint: Any) -> Any:
        return frozen(solved(self._jacobian.T, -adjoint))


def _opened(routine: Subroutine, n_arguments: int, active: tuple[int, ...]) -> tuple[Any, Any, Any]:
    """New symbols for the arguments, those of them that vary, and the body's results."""
    arguments = ca.SX.sym("a", n_arguments)
    return arguments, arguments[list(active)], from_tape(routine.body, arguments)


def _tape(inputs: list[Any], outputs: list[Any]) -> Tape:
    given, results = (column(entry for part in parts for entry in part.nonzeros()) for parts in (inputs, outputs))
    return to_tape([given], [results], vectors=1)


@lru_cache(32)
def _derived(routine: Subroutine, n_arguments: int, active: tuple[int, ...], order: int) -> tuple[Subroutine, Any]:
    """One that gives the nonzeros of the Jacobian; or with weights as further arguments, of the Hessian."""
    arguments, varying, results = _opened(routine, n_arguments, active)
    weights, derivatives = ca.SX.sym("w", results.numel()), Derivatives(results, varying)
    matrix = ca.sparsify(derivatives.jacobian() if order == 1 else ca.triu(derivatives.hessian(weights)))
    return Subroutine(_tape([arguments, weights], [matrix])), matrix.sparsity()


class _SubroutineRule(_Rule):
    def _matrix(self, *weights: Any) -> Any:
        routine, sparsity = _derived(self.routine, self.n_arguments, tuple(self.active), 1 + len(weights))
        return ca.SX(sparsity, call(routine, self.call.arguments, *weights)) if sparsity.nnz() else ca.SX(sparsity)

    def tangent(self, given: Any) -> Any:
        return product(self._matrix(), given[self.active, :])

    def pull_back(self, adjoint: Any) -> Any:
        return product(self._matrix().T, adjoint)

    def curvature(self, adjoint: Any, given: Any, moved: Any) -> Any:
        return _sandwiched(self._matrix(adjoint), given[self.active, :])


class _LoopRule(_Rule):
    """Tangents ride along with the loop. Slopes and curvatures are gathered on a sweep back."""

    def __init__(self, found: Call, active: tuple[int, ...]) -> None:
        super().__init__(found, active)
        self._moving = sorted({*range(self.size), *active})
        self._arguments, self._varying, self._results = _opened(self.routine, self.n_arguments, tuple(self._moving))

    def _step(self) -> tuple[Derivatives, Any]:
        """Also the Jacobian of a pass, in which the arguments that it does not replace stay as they are."""
        derivatives = Derivatives(self._results, self._varying)
        return derivatives, ca.sparsify(
            ca.vertcat(derivatives.jacobian(), ca.SX.eye(len(self._moving))[self.size :, :])
        )

    def tangent(self, given: Any) -> Any:
        size, (_, step), first = self.size, self._step(), given[self._moving, :]
        mask, links = pattern(first), pattern(step)
        while (links @ mask & ~mask).any():
            mask |= links @ mask
        if not mask[:size].any():
            return ca.SX(*mask[:size].shape)
        seeds, first = ca.SX.sym("s", sparsity_of(mask)), ca.project(first, sparsity_of(mask))

        def laid_out(arguments: Any, tangents: Any) -> list[Any]:
            return [arguments[:size], tangents[:size, :], part(arguments, slice(size, None)), tangents[size:, :]]

        moved = ca.project(product(step[:size, :], seeds), seeds[:size, :].sparsity())
        loop = Loop(_tape(laid_out(self._arguments, seeds), [self._results, moved]), self.routine.count)
        results = call(loop, *(entry for each in laid_out(self.call.arguments, first) for entry in each.nonzeros()))
        return ca.SX(moved.sparsity(), results[size:])

    def pull_back(self, adjoint: Any) -> Any:
        slopes = ca.SX.sym("l", len(self._moving))
        total = ca.dot(slopes, column([self._results, part(self._varying, slice(self.size, None))]))
        found = self._swept([slopes], [ca.densify(gradient(total, self._varying))], adjoint)
        return found[[self._moving.index(index) for index in self.active]]

    def curvature(self, adjoint: Any, given: Any, moved: Any) -> Any:
        slopes, (derivatives, step) = ca.SX.sym("l", self.size), self._step()
        own = ca.sparsify(derivatives.hessian(slopes))
        mask, links = pattern(own), pattern(step)
        while (links.T @ mask @ links & ~mask).any():
            mask |= links.T @ mask @ links
        if not mask.any():
            return super().curvature(adjoint, given, moved)
        later = ca.SX.sym("h", upper := sparsity_of(np.triu(mask)))
        earlier = (
            ca.densify(step[: self.size, : self.size].T @ slopes),
            ca.project(own + _sandwiched(later, step), upper),
        )
        found = self._swept([slopes, later], list(earlier), adjoint)
        return _sandwiched(ca.SX(upper, found[self.size :]), given[self._moving, :])

    def _swept(self, later: list[Any], earlier: list[Any], adjoint: Any) -> Any:
        """What is carried back starts as `adjoint`, and then zeros."""
        sweep = Sweep(self.routine, self.n_arguments, _tape([self._arguments, *later], earlier))
        return call(sweep, self.call.arguments, adjoint, ca.SX.zeros(sweep.n_results - self.size))


def _sandwiched(upper: Any, sides: Any) -> Any:
    return product(sides.T, product(ca.triu2symm(upper), sides))


_RULES = {Product: _ProductRule, Solve: _SolveRule, Root: _RootRule, Subroutine: _SubroutineRule, Loop: _LoopRule}
"""Look-ups and searches have no slope."""
