"""A problem as it is laid out for one backend and one set of options."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from treeilqr.backend import Backend, Structure
from treeilqr.backend.kernels import Array
from treeilqr.ilqr.rows import Rows
from treeilqr.lqr.methods import structure_of
from treeilqr.model.scaled import Model
from treeilqr.model.statement import Shown, Statement
from treeilqr.options import Options
from treeilqr.tree import Tree


@dataclass(frozen=True, eq=False)
class Origin:
    """The part that a solution keeps. It is small, since it travels with every pickle."""

    tree: Tree
    rows: Rows
    options: Options
    backend: Backend
    shown: Shown | None

    def by_free_name(self, flat: Array) -> dict[str, Array]:
        values, end = {}, 0
        for name, shape in self.shown.free.items() if self.shown else ():
            values[name] = self.backend.xp.reshape(
                flat[..., end : (end := end + math.prod(shape))], (*flat.shape[:-1], *shape)
            )
        return values


class Prepared(NamedTuple):
    statement: Statement
    model: Model
    structure: Structure
    rows: Rows
    options: Options
    backend: Backend

    @classmethod
    def of(cls, statement: Statement, options: Options, backend: Backend) -> "Prepared":
        model = statement.model(backend, is_rounded=options.adaptive)
        structure = structure_of(statement.tree, model.nodes.nx, statement.nu)
        return cls(statement, model, structure, Rows(model.nodes), options, backend)

    def on(self, statement: Statement) -> "Prepared":
        """The same problem on another tree."""
        return self._replace(
            statement=statement, structure=structure_of(statement.tree, self.structure.nx, statement.nu)
        )

    def origin(self) -> Origin:
        return Origin(self.statement.tree, self.rows, self.options, self.backend, self.statement.shown)
