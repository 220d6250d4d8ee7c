"""The tree LQR on its own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from treeilqr import checks
from treeilqr.backend import Backend, LQRData, LQRResult, load_backend
from treeilqr.backend.kernels import Array
from treeilqr.lqr.methods import choose_method, lqr_kernel, structure_of
from treeilqr.status import Status, as_status
from treeilqr.tree import Tree

_AXES = LQRData(A="xx", B="xu", Q="xx", R="uu", c="x", M="ux", q="x", r="u")


@dataclass(eq=False)
class LQRSolution:
    """The optimum of a tree LQR. In a batch, every field has a leading batch axis."""

    x: Array
    """`(n_nodes, nx)`."""
    u: Array
    """`(n_nodes, nu)`, zero at the leaves."""
    costates: Array
    """`(n_nodes, nx)`: the slope of the cost to go."""
    gains: Array
    """`(n_nodes, nu, nx)`: how `u` should change with `x`."""
    _code: Any
    _nonconvex_node: Any
    _culprit: Any = None
    _to_numpy: Callable[[Array], np.ndarray] = np.asarray

    @property
    def status(self) -> Any:
        """`CONVERGED`, `NOT_CONVEX` or `NOT_FINITE`."""
        return as_status(self._code)

    @property
    def converged(self) -> Any:
        return self._code == int(Status.CONVERGED)

    @property
    def message(self) -> Any:
        codes, nodes = np.asarray(self._code), np.asarray(self._nonconvex_node)
        culprits = self._culprit or [""] * codes.size
        messages = list(map(_message, codes.flat, nodes.flat, culprits))
        return messages if codes.ndim else messages[0]

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds NumPy arrays, which open anywhere and keep their precision."""
        arrays = map(self._to_numpy, (self.x, self.u, self.costates, self.gains))
        return LQRSolution, (*arrays, np.asarray(self._code), np.asarray(self._nonconvex_node), self._culprit)

    def _flatten(self) -> tuple[tuple[Any, ...], None]:
        return (self.x, self.u, self.costates, self.gains, self._code, self._nonconvex_node), None

    @classmethod
    def _unflatten(cls, _: None, arrays: tuple[Any, ...]) -> "LQRSolution":
        return cls(*arrays)


class LQRSolver:
    """Solve linear-quadratic problems on one tree. `backend` and `method` are as for `Solver`."""

    def __init__(self, tree: Tree, nx: int, nu: int, backend: str | Backend = "auto", method: str = "auto") -> None:
        if not isinstance(tree, Tree):
            raise TypeError(f"tree must be a Tree, such as Tree.chain(20), got {tree!r:.80}")
        self.tree, self.nx, self.nu = tree, checks.count("nx", nx), checks.count("nu", nu)
        self.backend = load_backend(backend)
        self.method = choose_method(method, self.backend, tree)
        self._structure = structure_of(tree, self.nx, self.nu)
        self._shapes = [(tree.n_nodes, *(self.nx if axis == "x" else self.nu for axis in axes)) for axes in _AXES]
        self._zeros = [np.broadcast_to(np.zeros(shape[1:], self.backend.dtype), shape) for shape in self._shapes]
        self._ready = [(shape, self.backend.dtype) for shape in self._shapes]
        self.backend.register_result(LQRSolution)
        with self.backend.context():
            kernel = lqr_kernel(self.backend, self._structure, self.method)
        self._solve, self._solve_batch = self.backend.jit(kernel.solve), self.backend.jit(kernel.solve_batch)

    def solve(self, data: LQRData, x0: Any) -> LQRSolution:
        """Minimise from the root state `x0`. Each field of `data` broadcasts to one row per node."""
        with self.backend.context():
            x0 = checks.state_vector("x0", self._array("x0", x0), self.nx)
            data = self._full(data, ())
            return self._solution(self._solve(data, x0), data, x0)

    def solve_batch(self, data: LQRData, x0s: Any) -> LQRSolution:
        """Solve from each row of `x0s`. Each field of `data` broadcasts to `(batch, n_nodes, ...)`."""
        with self.backend.context():
            x0s = checks.state_vector("x0s", self._array("x0s", x0s), self.nx, batched=True)
            data = self._full(data, (checks.count("the number of rows of x0s", x0s.shape[0]),))
            return self._solution(self._solve_batch(data, x0s), data, x0s)

    def __reduce__(self) -> tuple[Any, ...]:
        return LQRSolver, (self.tree, self.nx, self.nu, self.backend.config or self.backend, self.method)

    def _array(self, name: str, value: Any) -> Array:
        if not (type(value) is np.ndarray and value.dtype.kind == "f") and not self.backend.owns(value):
            value = checks.real_array(name, value)
        return self.backend.asarray(value)

    def _full(self, data: LQRData, batch: tuple[int, ...]) -> LQRData:
        if not isinstance(data, LQRData):
            raise TypeError(f"data must be an LQRData, got {data!r:.80}")
        if (
            self.backend.xp is np
            and [type(a) is np.ndarray and (a.shape, a.dtype) for a in data] == self._ready
            and not batch
        ):
            return data  # on a small tree, the general case would take as long as the solve
        arrays = []
        for name, value, shape, zeros, axes in zip(data._fields, data, self._shapes, self._zeros, _AXES, strict=True):
            array = self._array(
                name, zeros if value is None or (isinstance(value, int | float) and value == 0) else value
            )
            if array.shape != batch + shape:
                spelled = ", ".join(["batch"] * len(batch) + ["n_nodes"] + [f"n{axis}" for axis in axes])
                if len(axes) == 2 and tuple(array.shape[-2:]) != shape[1:] and shape[1:] != (1, 1):
                    # Stretching a number or a vector would fill the matrix, where the user meant its diagonal.
                    raise ValueError(
                        f"{name} must end in whole matrices, ({spelled}) = {batch + shape}, "
                        f"got shape {tuple(array.shape)}"
                    )
                array = checks.broadcast(name, array, batch + shape, f"({spelled})", self.backend.xp)
            arrays.append(array)
        return LQRData(*arrays)

    def _solution(self, result: LQRResult, data: LQRData, x0: Array) -> LQRSolution:
        backend, node, finite = self.backend, result.nonconvex_node, result.finite
        if backend.is_traced(node):
            where = backend.xp.where
            code = where(
                node >= 0, int(Status.NOT_CONVEX), where(finite, int(Status.CONVERGED), int(Status.NOT_FINITE))
            )
            is_sound = backend.xp.isfinite(
                sum(backend.xp.sum(array, axis=tuple(range(node.ndim, array.ndim))) for array in data)
            )
            return LQRSolution(*result[:4], where((code == 0) | is_sound, code, int(Status.NOT_FINITE)), node)
        if finite is True and node < 0:
            return LQRSolution(*result[:4], int(Status.CONVERGED), -1, None, backend.to_numpy)

        node, finite = (backend.to_numpy(part) if backend.owns(part) else np.asarray(part) for part in (node, finite))
        code = np.where(node >= 0, Status.NOT_CONVEX, np.where(finite, Status.CONVERGED, Status.NOT_FINITE))
        culprits = [""] * code.size
        if code.any():
            on_host = [backend.to_numpy(array) for array in (*data, x0)]
            for number, member in enumerate(np.ndindex(code.shape)):
                if code[member] and (culprit := self._first_not_finite([array[member] for array in on_host])):
                    code[member], culprits[number] = Status.NOT_FINITE, culprit
        return LQRSolution(*result[:4], code if code.ndim else int(code), node, culprits, backend.to_numpy)

    def _first_not_finite(self, arrays: list[np.ndarray]) -> str:
        *fields, x0 = arrays
        if not np.isfinite(x0).all():
            return "x0"
        for name, array in zip(LQRData._fields, fields, strict=True):
            is_bad = ~np.isfinite(array).reshape(len(array), -1).all(axis=1)
            is_bad[0] &= name not in "ABc"
            if name in "RMr":
                is_bad &= ~self._structure.is_leaf
            if is_bad.any():
                return f"{name} at node {np.argmax(is_bad)}"
        return ""


def _message(code: int, node: int, culprit: str) -> str:
    if code == Status.CONVERGED:
        return "Solved."
    if code == Status.NOT_CONVEX:
        return (
            f"The problem is not strictly convex: R at node {int(node)} is not positive definite, even with its "
            "children's cost to go folded in. Raise R, or check the signs of Q and M."
        )
    if culprit:
        return f"{culprit} is not finite. Check the data."
    return "The solution is not finite. Check the data for NaN, and for growth that overflows."
