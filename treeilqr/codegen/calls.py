"""The contract's `NodeKernels` and `FormulaKernel`, on any target that can run a `Kernel`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Protocol, TypeVar

from treeilqr.backend import (
    Direction,
    Evaluation,
    Formula,
    FormulaKernel,
    Instance,
    Linearisation,
    LQRData,
    Merit,
    NodeProgram,
    Point,
    Relaxation,
    Residuals,
    Slopes,
    Structure,
    map_nested,
)
from treeilqr.backend.kernels import Array, Scalar
from treeilqr.codegen.kernel import Kernel
from treeilqr.codegen.kernels import repair, steps
from treeilqr.codegen.kernels.formula import formula_kernel
from treeilqr.codegen.kernels.linearise import linearise
from treeilqr.codegen.records import NUMBER, Records

T = TypeVar("T")

_OPERATIONS_PER_ROW = 15


class Runner(Protocol):
    """Memory and calls. A host makes them at once, and a `Stage` writes them down."""

    def new(self, shape: tuple[int, ...]) -> Array:
        """Of reals, for a kernel to fill."""

    def workspace(self, make: Callable[[Callable[..., Array]], T]) -> Callable[[], T]:
        """A getter of what `make(zeros)` gives, which each running solve has to itself."""

    def bind(self, kernel: Kernel, structure: Structure) -> Callable[..., Sequence[Scalar]]:
        """A function from an argument for each of the kernel's fields, to its totals over the tree."""


def operations_per_node(program: NodeProgram) -> int:
    """Of a linearisation, roughly."""
    tapes = program.dynamics.derivatives, program.inner.derivatives
    return sum(len(tape.instructions) for tape in tapes) + _OPERATIONS_PER_ROW * len(program.is_equality)


class CompiledNodeKernels:
    def __init__(self, runner: Runner, program: NodeProgram) -> None:
        self.program, self._runner = program, runner
        records, n = Records.of(program), program.structure.n_nodes
        instance, point, direction, lqr = records.instance, records.point, records.direction, records.lqr
        relaxation, evaluation = records.relaxation, records.evaluation
        penalties = program.sharp_penalty, program.rounded_penalty, program.next_dual
        tapes = [tape.digest for tape in (*program.dynamics, *program.inner, *program.leaf, *penalties)]
        model = tapes, program.is_equality.tolist(), program.bounded.tolist(), program.blocks, program.exact

        def bind(name: str, body: Callable[..., None], *signature: Any, **rest: Any) -> Callable[..., Sequence[Scalar]]:
            # All are shared out alike, so that a node tends to stay in one core's cache.
            kernel = Kernel(name, body, signature, operations=operations_per_node(program), **rest)
            return runner.bind(kernel, program.structure)

        self._linearise = bind(
            "linearise", partial(linearise, program), instance, point, relaxation, (NUMBER, NUMBER), NUMBER,
            lqr, evaluation, key=model, sums=(*Merit._fields, "everything", "cost_slope"),
            maxima=Residuals._fields,
        )  # fmt: skip
        self._repair = bind(
            "repair", partial(repair.repair, program.blocks), instance.share, lqr, NUMBER, NUMBER,
            key=program.blocks, scratch=repair.scratch_vectors(program.blocks),
        )  # fmt: skip
        self._slopes = bind("slopes", steps.slopes, instance.share, lqr, direction, sums=Slopes._fields)
        self._trial = bind(
            "trial", partial(steps.trial, program), instance, point, relaxation, direction, NUMBER,
            key=model, sums=Merit._fields,
        )  # fmt: skip
        self._advance = bind(
            "advance", partial(steps.advance, program), instance, point, evaluation, direction, NUMBER, point, key=model
        )
        self._point_shapes = [(n, *field.shape) for field in point]
        self._results = runner.workspace(
            lambda zeros: map_nested(lambda field: zeros((n, *field.shape)), (lqr, evaluation))
        )

    def linearise(
        self,
        instance: Instance,
        point: Point,
        relaxation: Relaxation,
        damping: tuple[Scalar, Scalar],
        negligible: Scalar = 0.0,
    ) -> Linearisation:
        lqr, evaluation = self._results()
        totals = self._linearise(*instance, *point, *relaxation, *damping, negligible, *lqr, *evaluation)
        lagrangian, squares, magnitude, everything, cost_slope, *residuals = totals
        merit, is_finite = Merit(lagrangian, squares, magnitude), (lagrangian + squares + everything) * 0 == 0
        return Linearisation(lqr, evaluation, merit, Residuals(*residuals), cost_slope, is_finite)

    def repair(self, instance: Instance, lqr: LQRData, floor: Scalar, part: Scalar) -> LQRData:
        """In place, so `lqr` must come from `linearise`."""
        self._repair(instance.share, *lqr, floor, part)
        return lqr

    def slopes(self, instance: Instance, lqr: LQRData, direction: Direction) -> Slopes:
        return Slopes(*self._slopes(instance.share, *lqr, *direction))

    def trial(
        self, instance: Instance, point: Point, relaxation: Relaxation, direction: Direction, step: Scalar
    ) -> Merit:
        return Merit(*self._trial(*instance, *point, *relaxation, *direction, step))

    def advance(
        self, instance: Instance, point: Point, evaluation: Evaluation, direction: Direction, step: Scalar
    ) -> Point:
        moved = Point._make(map(self._runner.new, self._point_shapes))
        self._advance(*instance, *point, *evaluation, *direction, step, *moved)
        return moved


def compiled_formula(runner: Runner, structure: Structure, formula: Formula) -> FormulaKernel:
    call = runner.bind(formula_kernel(formula), structure)
    shapes = [(structure.n_nodes, *shape) for shape in formula.new_shapes]

    def apply(*arguments: Any) -> list[Any]:
        arrays = list(map(runner.new, shapes))
        return [*arrays, *call(*arguments, *arrays)]

    return apply
