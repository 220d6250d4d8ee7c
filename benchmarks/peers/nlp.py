"""IPOPT and fatrop, from the CasADi wheel, on the very expressions that treeilqr traced."""

import casadi as ca
import numpy as np

from treeilqr.backend.tape import ARITHMETIC
from treeilqr.problem import statement_of

_SETTINGS = {"ipopt": {"print_level": 0, "sb": "yes", "max_iter": 1000}, "fatrop": {"print_level": 0, "max_iter": 1000}}


def _replayed(function, z, params):
    operations = {
        **ARITHMETIC,
        "sin": ca.sin,
        "cos": ca.cos,
        "input": lambda argument, index: (z, params)[argument][index],
        "constant": ca.SX,
    }
    slots = function.replay(operations)
    return ca.vertcat(*(slots[slot] for slot in function.outputs[0]))


class Nlp:
    """For the four reference problems, whose only constraints are bounds and `state_constraints`.

    Variables and rows are in stage order, as fatrop needs. Bounds are bounds on the variables.
    """

    def __init__(self, name, problem, params, tol=1e-5):
        tree, model, nx, nu = problem.tree, statement_of(problem).source, problem.nx, problem.nu
        n = tree.n_nodes
        values = np.hstack([np.empty((n, 0)), *(params[key].reshape(n, -1) for key in problem.params)])
        self._is_variable = np.ones((n, nx + nu), dtype=bool)
        self._is_variable[tree.leaves, nx:] = False
        z = [ca.SX.sym("z", int(count)) for count in self._is_variable.sum(axis=1)]
        cost, rows, is_equality = 0, [], []
        for node in range(n):
            children = np.flatnonzero(tree.parents == node)
            for child in children:
                rows.append(z[child][:nx] - _replayed(model.dynamics, z[node], ca.SX(values[child])))
                is_equality += [True] * nx
            own = _replayed(
                model.inner if children.size else model.leaf, ca.vertcat(z[node], ca.SX.zeros(nu)), ca.SX(values[node])
            )
            cost += tree.weight[node] * own[0]
            if node and own.numel() > 1:
                rows.append(own[1:])
                is_equality += [False] * (own.numel() - 1)

        options = {"print_time": False, name: _SETTINGS[name] | {"tol": tol}}
        if name == "fatrop":
            options |= {"structure_detection": "auto", "equality": is_equality}
        self._solver = ca.nlpsol("nlp", name, {"x": ca.vertcat(*z), "f": cost, "g": ca.vertcat(*rows)}, options)
        self._row_lower = ca.DM(np.where(is_equality, 0, -np.inf))
        self._bounds = [
            np.hstack([statement_of(problem).x_bounds[side], statement_of(problem).u_bounds[side]]) for side in (0, 1)
        ]
        self._nx = nx

    def prepare(self, x0, guess):
        """A function that solves from `x0`, and gives the cost."""
        n = len(self._is_variable)
        start = np.hstack([guess[0], np.tile(guess[1], (n, 1))])
        arguments = {"lbg": self._row_lower, "ubg": 0}
        for key, array in zip(("x0", "lbx", "ubx"), (start, *self._bounds), strict=True):
            array[0, : self._nx] = x0
            arguments[key] = ca.DM(array[self._is_variable])
        return lambda: float(self._solver(**arguments)["f"])

    def outcome(self):
        """`(converged, iterations)` of the last solve."""
        stats = self._solver.stats()
        return stats["success"], stats["iter_count"]
