"""The shape of every field of the contract's records. All signatures, structs and workspaces follow from these."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from treeilqr.backend import Direction, Evaluation, Instance, LQRData, NodeProgram, Point, Relaxation
from treeilqr.codegen.values import Pointer, Value


@dataclass(frozen=True)
class Field:
    """An array of reals with one packed row of this shape per node; or with `None`, one number."""

    shape: tuple[int, ...] | None
    n_rows: int | None = field(default=None, repr=False)
    """If that is not the number of nodes. No code depends on it."""

    def full_shape(self, n_nodes: int) -> tuple[int, ...] | None:
        return None if self.shape is None else (self.n_rows or n_nodes, *self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape or ())


NUMBER = Field(None)


def per_node(*shape: int) -> Field:
    return Field(shape)


class Plan(NamedTuple):
    """What a tree LQR fills. Until a node's state is known, `p` waits in `costates` and `k` in `u`."""

    x: Any
    u: Any
    costates: Any
    K: Any
    P: Any


class Records:
    """The contract's own records, with a `Field` in each place."""

    def __init__(self, nx: int, nu: int, n_params: int = 0, n_rows: int = 0, n_bounded: int = 0) -> None:
        one, x, u, rows = per_node(), per_node(nx), per_node(nu), per_node(n_rows)
        xx, xu, ux, uu = per_node(nx, nx), per_node(nx, nu), per_node(nu, nx), per_node(nu, nu)
        self.instance = Instance(per_node(n_params), weight=one, share=one, limits=per_node(2 * n_bounded), caps=rows)
        self.point = Point(x=x, u=u, costates=x, duals=rows)
        self.direction = Direction(x=x, u=u, costates=x)
        self.relaxation = Relaxation(estimates=rows, penalty=NUMBER, smoothing=NUMBER)
        self.evaluation = Evaluation(costs=one, rows=rows, multipliers=rows, curvatures=rows)
        self.lqr = LQRData(A=xx, B=xu, Q=xx, R=uu, c=x, M=ux, q=x, r=u)
        self.plan = Plan(x=x, u=u, costates=x, K=ux, P=xx)

    @classmethod
    def of(cls, program: NodeProgram) -> "Records":
        sizes = program.n_params, len(program.is_equality), len(program.bounded)
        return cls(program.structure.nx, program.structure.nu, *sizes)


class Rows:
    """A field as a kernel sees it. `rows[node]` points at a node's entries."""

    def __init__(self, start: Pointer, declared: Field, stride: Value | None = None) -> None:
        self.shape: Any = declared.shape
        self._start, self.size, self._stride = start, declared.size, declared.size if stride is None else stride

    def __getitem__(self, node: Any) -> Pointer:
        return self._start + node * self._stride


def leaves(nest: Any) -> list[Any]:
    found = []
    for part in nest if isinstance(nest, tuple) else (nest,):
        if isinstance(part, tuple):
            found += leaves(part)
        else:
            found.append(part)
    return found
