"""What a plugin provides: an array namespace and, if it likes, control flow and kernels."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from types import SimpleNamespace
from typing import Any, ClassVar, TypeVar

import numpy as np

from treeilqr import checks
from treeilqr.backend.formula import ArrayFormula, Formula, FormulaKernel
from treeilqr.backend.kernels import Array, Differentiated, LQRKernel, NodeKernels, NodeProgram, Scalar, Structure
from treeilqr.backend.segments import ArrayRoutines
from treeilqr.backend.tape import Tape

CONTRACT_VERSION = 1

T = TypeVar("T")

_PYTHON_SCALARS = SimpleNamespace(
    where=lambda condition, a, b: a if condition else b,
    maximum=max,
    minimum=min,
    sqrt=math.sqrt,
    isfinite=math.isfinite,
    logical_not=lambda condition: not condition,
)


class BackendError(ValueError):
    """A backend is unknown, or cannot run here. The message says what to do."""


class Backend:
    """The base class of plugins. A subclass sets `contract_version` and `xp`; all else has a default.

    The constructor's keywords are the keys of the config string, and arrive as strings.
    """

    contract_version: ClassVar[int]
    """The `CONTRACT_VERSION` that the plugin was written for, as a literal."""

    xp: Any
    """The array API namespace."""

    scalars: Any = _PYTHON_SCALARS
    """`where`, `maximum`, `minimum`, `sqrt`, `isfinite` and `logical_not` for what `read` gives."""

    device: Any = None
    """Passed to `xp.asarray`."""

    on_accelerator: bool = False
    """Whether sequential steps cost more than arithmetic. `method="auto"` reads it."""

    fuses_formulas: bool = False
    """Whether the stand-ins of `fuse_loop` have `formula_kernel`. If not, a loop that needs it is left unfused."""

    runs_routines: bool = False
    """Whether `tape_kernel` and `node_kernels` take tapes that call routines. If not, a model with such tapes gets the
    default node kernels, and `tape_kernel` only their plain stretches."""

    clock: Any = None
    """A function that gives seconds as a scalar, if the driver's loop can call one. The stand-ins of `fuse_loop` must
    then have it too. Without, a deadline steps the loop from the host."""

    survives_fork: bool = True
    """Whether a forked copy of a process that has used this backend can still solve."""

    name: str = ""
    """The entry point's name, which the registry fills in."""

    config: str = ""
    """The config string, which the registry fills in."""

    def __init__(self, dtype: str = "float64") -> None:
        self.dtype = np.dtype(checks.choice("dtype", dtype, ("float64", "float32")))

    def __repr__(self) -> str:
        return f"<backend {self.config or type(self).__name__}>"

    # Arrays

    def asarray(self, array: Array) -> Array:
        """A NumPy array, or one of this backend, on the device. Floats take the backend's precision."""
        is_float = not isinstance(array, np.ndarray) or array.dtype.kind == "f"
        dtype = getattr(self.xp, self.dtype.name) if is_float else None
        return self.xp.asarray(array, dtype=dtype, device=self.device)

    def constant(self, array: np.ndarray) -> Array:
        """Like `asarray`, for data that is the same in every solve."""
        return self.asarray(array)

    def to_numpy(self, array: Array) -> np.ndarray:
        return np.asarray(array)

    def owns(self, value: Any) -> bool:
        """Whether `value` is an array that needs `to_numpy` before NumPy can read it."""
        return False

    def is_traced(self, value: Any) -> bool:
        """Whether `value`, or a part of it, is not known yet because a user's function is being compiled."""
        return False

    def read(self, *values: Array) -> Sequence[Scalar]:
        """0-d arrays as the scalars that the driver decides with: Python floats, unless it is compiled."""
        dtype = getattr(self.xp, self.dtype.name)
        return self.to_numpy(self.xp.stack([self.xp.astype(value, dtype) for value in values])).tolist()

    def context(self) -> AbstractContextManager[Any]:
        """Entered around every solve. Non-finite numbers get a status, so they need no warning."""
        return np.errstate(all="ignore")

    # Small dense algebra, on stacks of matrices

    def matmul(self, a: Array, b: Array) -> Array:
        return a @ b

    def solve(self, matrix: Array, right: Array) -> Array:
        """`matrix⁻¹ right`. A singular matrix gives non-finite numbers, not an exception."""
        xp = self.xp
        try:
            return xp.linalg.solve(matrix, right)
        except np.linalg.LinAlgError:  # the others of the stack keep their solutions
            is_regular = (xp.abs(xp.linalg.slogdet(matrix).sign) == 1)[..., None, None]
            regular = xp.where(is_regular, matrix, xp.eye(matrix.shape[-1], dtype=matrix.dtype))
            return xp.where(is_regular, xp.linalg.solve(regular, right), math.nan)

    # Control flow. States are arrays and scalars, nested in tuples.

    def jit(self, function: Callable[..., T]) -> Callable[..., T]:
        return function

    def cond(self, condition: Scalar, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
        return if_true() if condition else if_false()

    def first_true(self, branches: Sequence[tuple[Scalar, Callable[[], T]]], otherwise: Callable[[], T]) -> T:
        """The result of the first branch whose condition holds."""
        for condition, branch in branches:
            if condition:
                return branch()
        return otherwise()

    def while_loop(self, keep_going: Callable[[T], Scalar], body: Callable[[T], T], state: T) -> T:
        while keep_going(state):
            state = body(state)
        return state

    def scan(
        self, body: Callable[[T, Any], tuple[T, Any]], carry: T, rows: tuple[Array, ...], reverse: bool
    ) -> tuple[T, Any]:
        """Call `carry, output = body(carry, row)` along the first axis of `rows`, and stack the outputs."""
        order = slice(None, None, -1 if reverse else 1)
        outputs = []
        for index in range(rows[0].shape[0])[order]:
            carry, output = body(carry, tuple(array[index, ...] for array in rows))
            outputs.append(output)
        return carry, self.stack(outputs[order])

    def first_accepted(
        self, attempt: Callable[[Scalar], tuple[Scalar, Scalar]], steps: Sequence[float]
    ) -> tuple[Scalar, Scalar]:
        """The first of `steps` that `attempt` accepts, or else 0; and the smallest before it that was not
        finite, or else 0. `attempt` gives `(accepted, finite)`. A backend may try all steps at once."""
        blocked = 0.0
        for step in steps:
            accepted, finite = attempt(step)
            if accepted:
                return step, blocked
            blocked = blocked if finite else step
        return 0.0, blocked

    def batched(self, function: Callable[..., T], n_nodes: int) -> Callable[..., T]:
        """`function` over a leading axis of all its arguments and results. It works on `n_nodes` nodes."""
        return lambda *arguments: self.stack([function(*member) for member in unstack(arguments)])

    def stack(self, members: Sequence[T]) -> T:
        """Equal nests of arrays and scalars, as one nest with a new leading axis."""

        def stack_leaves(*leaves: Any) -> Array:
            if isinstance(leaves[0], int | float):
                return self.asarray(np.array(leaves))
            return self.xp.stack(leaves)

        return map_nested(stack_leaves, *members)

    def register_result(self, result_class: type) -> None:
        """Make a class with `_flatten` and `_unflatten` fit to be returned from a compiled function."""

    # Gradients through a solve

    def needs_gradient(self, value: Any) -> bool:
        """Whether the backend's own differentiation may be following `value`, or a part of it."""
        return False

    def detached(self, value: Any, name: str = "") -> Any:
        """`value`, cut off from that. With a `name`, it has no gradient, and asking for one is an error."""
        return value

    def with_gradient(self, inputs: Any, outputs: Any, saved: Any, pull_back: Callable[[Any, Any], Any]) -> Any:
        """The tuple of arrays `outputs`, as a function of the tuple `inputs`.

        `pull_back(saved, slopes)` takes a slope for each output, or `None` for zero, and gives one for each input.
        """
        raise NotImplementedError

    # Kernels

    def tape_kernel(self, tape: Tape) -> Callable[..., Sequence[Array]]:
        """A function from a tape's inputs, each `(n, size)`, to its outputs. The default node kernels use it."""
        if tape.routines:
            return ArrayRoutines(self).of_tape(tape)
        return lambda *inputs: list(tape.evaluate(self.xp, self.constant, *inputs))

    def lqr_kernel(self, structure: Structure, method: str, default: LQRKernel) -> LQRKernel:
        """The tree LQR solver for `method`, which is `"riccati"` or `"scan"`."""
        return default

    def node_kernels(self, program: NodeProgram, default: NodeKernels) -> NodeKernels:
        return default

    def formula_kernel(self, structure: Structure, formula: Formula) -> FormulaKernel:
        return ArrayFormula(self, structure, formula)

    def fuse_loop(
        self, build: Callable[["Backend", NodeKernels, LQRKernel], T], kernels: NodeKernels, lqr: LQRKernel
    ) -> T:
        """One of the driver's loops, which `build` makes from a backend and kernels.

        It is a function from nests of arrays and scalars to one such nest. It uses `dtype`, `scalars`, `cond`,
        `first_true`, `while_loop`, `first_accepted`, the kernels, arrays from `constant` and
        `xp.asarray(array, copy=True)`; with `fuses_formulas` also `formula_kernel`; and nothing else. So a plugin
        with no array compiler can still compile it, by passing stand-ins for those. It may give every scalar as
        a float. `batched` gets what this returns. If that has a method `recurrence`, as `codegen.HostProgram` does,
        the controller's whole step is compiled.
        """
        return build(self, kernels, lqr)

    def fuse_arrays(self, structure: Structure, build: Callable[[Any], Callable[..., Array]]) -> Any:
        """The search for scales, compiled; or `None`, to leave it to NumPy.

        `build` makes it from a stand-in for NumPy, as `codegen.Arrays` is. It takes arrays of float64, and gives a row.
        """
        return None

    def differentiate(self, function: Callable[[Array, Array], Array]) -> Differentiated:
        """Differentiate a node function written for this backend's arrays, for `autodiff=<its name>`."""
        raise BackendError(f"backend {self.name!r} cannot differentiate models: use autodiff='trace'")


def map_nested(function: Callable[..., Any], *nests: Any) -> Any:
    """Apply `function` to the corresponding leaves of nested tuples, named or not."""
    first = nests[0]
    if not isinstance(first, tuple):
        return function(*nests)
    if len(nests) == 1:  # every solve comes this way, so a leaf is spared a call
        parts = [map_nested(function, part) if isinstance(part, tuple) else function(part) for part in first]
    else:
        parts = [map_nested(function, *members) for members in zip(*nests, strict=True)]
    return type(first)(*parts) if hasattr(first, "_fields") else tuple(parts)


def unstack(nest: Any) -> list[Any]:
    """The members of a nest of arrays that share a leading axis. A member's single numbers become floats."""
    leaf = nest
    while isinstance(leaf, tuple):
        leaf = leaf[0]
    return [
        map_nested(lambda array, i=index: array[i, ...] if array.ndim > 1 else float(array[i]), nest)
        for index in range(leaf.shape[0])
    ]
