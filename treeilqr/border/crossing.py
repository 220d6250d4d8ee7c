"""A whole solve in the user's units: in across the border, through the driver, and out again."""

from treeilqr.backend import Backend, Instance, Point
from treeilqr.border.records import Entry, Result
from treeilqr.border.scaling import Scaling
from treeilqr.ilqr.assembly import Kit
from treeilqr.ilqr.state import Ending, Start


class Crossing:
    """Like the driver, it only passes arrays between kernels, so that a backend can fuse it with the loop."""

    def __init__(self, backend: Backend, kit: Kit, scaling: Scaling) -> None:
        self._roles = kit.roles
        self._entering, self._leaving = (backend.formula_kernel(kit.structure, formula) for formula in scaling)

    def enter(self, entry: Entry) -> tuple[Instance, Start]:
        limits, guess = (entry.bounds, entry.prices), (entry.x, entry.u, entry.costates, entry.multipliers)
        own = entry.params, entry.weight, entry.share, *limits, *guess, entry.shared
        parents = entry.u, *limits
        params, weight, limits, caps, *point, n_nodes, n_inequalities = self._entering(
            self._roles, *own, *parents, entry.margin, entry.price
        )
        effort = entry.spent, entry.seconds, entry.negligible
        start = Start(Point(*point), entry.penalty, entry.smoothing, n_nodes, n_inequalities, *effort)
        return Instance(params, weight, entry.share, limits, caps), start

    def leave(self, entry: Entry, ending: Ending) -> Result:
        (direction, gains), (costs, rows, multipliers, _) = ending.policy, ending.evaluation
        given = self._roles, entry.weight, entry.bounds, entry.prices, entry.shared
        found = *ending.point[:3], *direction[:2], gains, costs, rows, multipliers, ending.defects
        *arrays, cost, unknown, size, violation, reach = self._leaving(
            *given, *found, entry.x, entry.u, ending.step_to_nan
        )
        figures = ending.kkt_residual, ending.penalty, ending.smoothing, ending.width, size, reach
        return Result._make([*arrays, cost, violation + unknown, *figures, ending.status, ending.iterations])
