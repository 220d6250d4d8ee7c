"""The exported controller's solves: a guess, its scales, one try, and the review. `Engine` is the host's."""

import math
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from treeilqr.border import review
from treeilqr.border.entry import warm_numbers
from treeilqr.border.records import Entry
from treeilqr.codegen import Arrays, CompiledNodeKernels, Machine, Module, Type, tape_kernel
from treeilqr.codegen.c_program import CRiccati
from treeilqr.exporting.memory import Procedure, Slot, Workspace
from treeilqr.ilqr.assembly import node_program
from treeilqr.planner import Planner
from treeilqr.rewriting.moves import deciders
from treeilqr.status import Status

_FIGURES = "cost", "violation", "penalty", "smoothing", "cost_size", "reach", "code", "iterations"


class Found(NamedTuple):
    """The slots of a try's result."""

    x: Slot
    u: Slot
    costates: Slot
    multipliers: Slot
    gains: Slot
    scales: Slot
    figures: tuple[Slot, ...]

    def read(self, stage: Procedure) -> Any:
        return SimpleNamespace(**{name: stage[slot] for name, slot in zip(_FIGURES, self.figures, strict=True)})

    def figure(self, name: str) -> Slot:
        return self.figures[_FIGURES.index(name)]

    def assign(self, stage: Procedure, other: "Found") -> None:
        for target, source in zip((*self[:-1], *self.figures), (*other[:-1], *other.figures), strict=True):
            stage[target] = stage[source]


class Solving:
    """It writes `cold_guess`, `guess`, `find_scales`, `attempt` and `solve`, which talk through slots."""

    def __init__(self, planner: Planner, machine: Machine) -> None:
        self.planner, self.prepared = planner, planner.engine.prepared
        statement, model, structure, rows, _, backend = self.prepared
        n, nx, nu, dtype = structure.n_nodes, statement.nx, statement.nu, backend.dtype
        self.module, self.in_doubles = Module(machine, dtype.name), Module(Machine(), "float64")
        self.workspace = memory = Workspace(dtype)

        x0, u_prev = np.zeros(planner.statement.nx), np.zeros(planner.statement.nu)
        self.first, self.later = (planner.read(x0, False, u_prev=given) for given in (None, u_prev))
        self._cold, self._given_scales = planner.engine.enter(self.later.plain)

        shapes = (n, nx), (n, nu), (n, structure.nx), (n, rows.size)
        self.guess = [memory.slot(*shape) for shape in shapes]
        self.last, self.best, self.plan = (
            Found._make([
                *(memory.slot(*shape) for shape in (*shapes, (n, nu, nx))), memory.slot(model.n_scales, dtype=float),
                tuple(memory.slot() for _ in _FIGURES),
            ])
            for _ in range(3)
        )  # fmt: skip
        self.params, self.scales = memory.slot(n, model.nodes.n_params), memory.slot(model.n_scales, dtype=float)
        self.x0, self.u_prev, self._shared = memory.slot(1, nx), memory.slot(nu), memory.slot(*self._cold.shared.shape)
        self.numbers = [memory.slot() for _ in range(4)]
        """An entry's `penalty`, `smoothing`, `margin` and `negligible`."""
        self.price, self.spent, self.is_real_time, self.has_kept_scales, self.has_u_prev = (
            memory.slot() for _ in range(5)
        )

        self.has_guess = memory.slot()

        begins = memory.size
        self._write_attempt(self.procedure("attempt"))
        # The search and the solver never run together, so they share their memory.
        self._shared_bytes = begins, memory.size
        memory.size = max(memory.size, self._write_search(begins))
        self._write_find_scales(self.procedure("find_scales"))
        self._write_cold_guess(self.procedure("cold_guess"))
        self._write_guess(self.procedure("guess", *[Type(dtype.name).address] * 2))
        self._write_solve(self.procedure("solve"))

    def procedure(self, name: str, *parameters: Any) -> Procedure:
        return Procedure(self.module, name, self.prepared.structure, self.workspace, *parameters)

    def constant(self, array: np.ndarray) -> np.ndarray:
        return np.array(array, self.workspace.dtype)

    def is_measured(self, stage: Procedure) -> Any:
        """Whether `x0` is finite."""
        s = stage.scalars
        return s.logical_not(
            stage.is_any(self.x0.shape[1], lambda i: s.logical_not(s.isfinite(stage.entry(self.x0, i))))
        )

    def start_cold(self, stage: Procedure) -> None:
        """From the `x` and `u` of the guess, with no duals and no scales."""
        stage[self.has_kept_scales] = stage[self.is_real_time] = 0
        for slot, value in zip((*self.guess[2:], *self.numbers), (0, 0, *self._cold[10:14]), strict=True):
            stage[slot] = value

    def start_warm(self, stage: Procedure, penalty: Any, smoothing: Any) -> None:
        for slot, value in zip(
            self.numbers, warm_numbers(stage.scalars, self.prepared, penalty, smoothing), strict=True
        ):
            stage[slot] = value

    def keep_finite(self, stage: Procedure, targets: Sequence[Slot], found: Found) -> None:
        s = stage.scalars
        for target, source in zip(targets, found[:2], strict=False):
            stage.each(target, lambda entry: s.where(s.isfinite(entry), entry, 0), source)

    def _write_attempt(self, stage: Procedure) -> None:
        (_, model, structure, rows, options, _), n_scales = self.prepared, self.scales.shape[0]
        program = node_program(structure, model, rows, options.hessian != "gauss-newton")
        on: Any = stage, CompiledNodeKernels(stage, program), CRiccati(stage, structure)
        solve = self.planner.engine.whole_solve(*on, is_real_time=options.real_time)

        for index in stage.code.range(0, n_scales):
            stage.set_entry(self._shared, index, scale := stage.entry(self.scales, index))
            stage.set_entry(self._shared, n_scales + index, 1 / scale)
        for first, slot in ((2 * n_scales, self.x0), (2 * n_scales + self.x0.shape[1], self.u_prev)):
            stage[slot._replace(offset=self._shared.offset + first * slot.dtype.itemsize)] = stage[slot]
        at_first, later = (self.constant(asked.plain.limits.prices) for asked in (self.first, self.later))
        prices = stage.cond(stage[self.has_u_prev], lambda: later, lambda: at_first)
        given = *map(self.constant, self._cold[1:4]), prices
        slots = *self.guess, self._shared, *self.numbers, self.price, self.spent
        entry = Entry._make([stage[self.params], *given, *(stage[slot] for slot in slots), math.inf])
        result = solve(entry, *[stage[self.is_real_time]] * options.real_time)

        found = *result[:5], stage[self.scales], *(getattr(result, name) for name in _FIGURES)
        for slot, value in zip((*self.last[:-1], *self.last.figures), found, strict=True):
            stage[slot] = value

    def _write_search(self, begins: int) -> int:
        """In doubles, in any precision. Gives the offset at which its memory ends."""
        if (finder := self.planner.engine.enter.finder) is None:
            return begins
        memory = Workspace(np.dtype("float64"), begins)
        stage = Procedure(self.in_doubles, "search", self.prepared.structure, memory)
        stage.code.is_exported, given = True, []
        for slot in (self.x0, *self.guess[:2], self.params):
            given.append(slot if slot.dtype == memory.dtype else memory.slot(*slot.shape))
            if given[-1] is not slot:
                stage[given[-1]] = stage[slot]
        # Its arrays come last, since their size is known only afterwards. Its kernels need no memory of their own.
        xp = Arrays(stage, self.prepared.structure)
        begins, arrays = memory.size, len(stage.buffers) - 1
        (stage[self.scales],) = xp.function(finder.staged(xp, self.later.plain.limits))(
            *(stage[slot] for slot in given)
        )
        assert memory.size == begins
        return begins + 8 * stage.buffers[arrays].shape[0]

    def _write_find_scales(self, stage: Procedure) -> None:
        if self.planner.engine.enter.finder is None:
            stage[self.scales] = self._given_scales
            return
        stage.clear(*self._shared_bytes)
        stage.call("scales_search")
        stage.clear(*self._shared_bytes)

    def _write_cold_guess(self, stage: Procedure) -> None:
        """As `EntryMaker` and `Translation` make it."""
        (x, u, *_), (n, nx), n_users = self.guess, self.guess[0].shape, self.planner.statement.nx
        stage[x], stage[u] = 0, self.constant(self._cold.u)
        for node in stage.code.range(0, n):
            for index in stage.code.range(0, n_users):
                stage.set_entry(x, node * nx + index, stage.entry(self.x0, index))
        self.roll_out(stage, is_default=True)
        self.start_cold(stage)

    def _write_guess(self, stage: Procedure) -> None:
        """The user's own, for the next step."""
        layout, users = self.planner.layout, self.planner.statement
        stage.code.is_exported = True
        stage[self.guess[0]], stage[self.guess[1]], stage[self.has_guess] = 0, self.constant(self._cold.u), 1
        sources = (
            layout.place,
            np.where(layout.is_stage | layout.is_poll, deciders(users.tree, users.choices.moves)[layout.place], -1),
        )
        for slot, given, rows, size in zip(self.guess, stage.arguments, sources, (users.nx, users.nu), strict=False):
            table = stage.code.table(rows.tolist())
            for node in stage.code.range(0, slot.shape[0]):
                with stage.code.when(table[node] >= 0):
                    for index in stage.code.range(0, size):
                        stage.set_entry(
                            slot, node * slot.shape[1] + index, stage.number(given[table[node] * size + index])
                        )

    def roll_out(self, stage: Procedure, is_default: bool) -> None:
        """The states that a rewriting guesses: the first one step on from `x0`, the second along the whole tree."""
        if self.planner.translation is None:
            return
        (moved, odds), is_real = self.planner.translation.guessed_states(), self.planner.layout.is_real
        states = moved if is_default else range(0), odds
        (_, model, structure, *_), (x, u, *_), s, code = self.prepared, self.guess, stage.scalars, stage.code
        nodes: Any = model.nodes
        z, params, following = (
            self.workspace.slot(1, size) for size in (nodes.nx + nodes.nu, nodes.n_params, nodes.nx)
        )
        advance = stage.bind(tape_kernel(nodes.dynamics, [z.shape[1:], params.shape[1:]]), structure, 1)
        inputs, nx = [*nodes.carried, *range(nodes.nu)], nodes.own_nx
        for node in code.range(1, structure.n_nodes) if any(states) else ():
            parent = stage.links()[0][node]
            for index in code.range(0, nodes.n_params):
                stage.set_entry(params, index, stage.entry(self.params, node * nodes.n_params + index))
            for place, index in enumerate(inputs, start=nx):
                stage.set_entry(z, place, stage.entry(u, parent * nodes.nu + index))
            for own, start in zip(states, (0, parent), strict=True):
                for index in code.range(0, nx) if own else ():
                    stage.set_entry(z, index, stage.entry(x, start * nx + index))
                if own:
                    advance(stage[z], stage[params], stage[following])
                for index in code.range(own.start, own.stop):
                    value = stage.entry(following, index)
                    value = s.where(s.isfinite(value), value, stage.entry(x, index))
                    if own is states[0]:
                        is_moved = stage.entry(self.constant(is_real), node)
                        value = s.where(is_moved, value, stage.entry(x, parent * nx + index))
                    stage.set_entry(x, node * nx + index, value)

    def _write_solve(self, stage: Procedure) -> None:
        """From the guess to `best`. `review.review` is the host's."""
        s, options, last, best = stage.scalars, self.prepared.options, self.last, self.best
        stage[self.price], stage[self.spent] = math.inf, 0
        with stage.when(s.logical_not(stage[self.has_kept_scales])):
            stage.call("find_scales")
        stage.call("attempt")
        best.assign(stage, last)
        if not options.adaptive:
            return

        def is_unsuited() -> Any:
            def differs(index: Any) -> Any:
                ratio, most = (
                    stage.entry(self.scales, index) / stage.entry(last.scales, index),
                    10.0**review.UNSUITED_DECADES,
                )
                return (ratio > most) | (ratio < 1 / most)

            return stage.is_any(self.scales.shape[0], differs)

        for _ in stage.code.range(0, review.MOST_TRIES):
            tried, had_scales = last.read(stage), stage[self.has_kept_scales]
            is_doubted = review.raises_doubt(tried.code, tried.cost_size, tried.reach, s.logical_not(had_scales))
            stage.leave_if(
                s.logical_not(is_doubted & (tried.iterations < options.max_iterations) & self.is_measured(stage))
            )
            self.start_cold(stage)
            with stage.when(had_scales):
                stage.call("find_scales")
            with stage.when(s.logical_not(had_scales & is_unsuited())):
                stage.leave_if(tried.code == int(Status.NOT_FINITE))
                self._guess_without_noise(stage)
                stage.call("find_scales")
                stage.leave_if(s.logical_not(is_unsuited()))
            stage[self.spent] = tried.iterations
            stage.call("attempt")
            new, old = last.read(stage), best.read(stage)
            stage[best.figure("iterations")] = new.iterations
            for is_better in stage.either(review.overrules(s, new, old, options.tol)):
                if is_better:
                    best.assign(stage, last)
                else:
                    stage.leave_if(old.code == int(Status.CONVERGED))

    def _guess_without_noise(self, stage: Procedure) -> None:
        s, eps = stage.scalars, float(np.finfo(self.workspace.dtype).eps)
        self.keep_finite(stage, self.guess, self.last)
        for slot, first in zip(self.guess, (0, self.prepared.structure.nx), strict=False):
            for node in stage.code.range(0, slot.shape[0]):
                for index in stage.code.range(0, slot.shape[1]):
                    value, least = (
                        stage.entry(slot, place := node * slot.shape[1] + index),
                        eps * stage.entry(self.last.scales, first + index),
                    )
                    stage.set_entry(slot, place, s.where(s.maximum(value, -value) < least, 0, value))
