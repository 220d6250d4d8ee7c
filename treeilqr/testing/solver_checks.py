"""Conformance checks of whole solves: against closed forms, and step by step against the NumPy backend."""

import pickle
from typing import Any

import casadi as ca
import numpy as np
from numpy.testing import assert_array_equal

import treeilqr as ti
from treeilqr.backend import Backend, NumpyBackend
from treeilqr.testing.dense import assert_close


def _gust_problem() -> ti.Problem:
    """`x₁ = x₀ + u + gust`, with a gust of -1 or 1, at the cost `u² + E(x₁ - 4)²`. So `u = (4 - x₀ - E gust) / 2`."""
    return ti.Problem(
        ti.Tree([-1, 0, 0], [1, 0.75, 0.25]),
        nx=1,
        nu=1,
        dynamics=lambda x, u, p: x + u + p.gust,
        stage_cost=lambda x, u, p: u @ u,
        terminal_cost=lambda x, p: (x[0] - 4) ** 2,
        state_constraints={"wall": lambda x, p: x[0] - p.wall},
        u_bounds=(-5, 5),
        params={"gust": 0.0, "wall": 10.0},
    )


_GUSTS = np.array([0, -1, 1])


def solver_matches_a_closed_form(backend: Backend) -> None:
    solver = ti.Solver(_gust_problem(), backend)
    free = solver.solve([0], params={"gust": _GUSTS})
    walled = solver.solve([0], params={"gust": _GUSTS, "wall": 2})
    even = solver.solve([0], params={"gust": _GUSTS}, probabilities=[1, 0.5, 0.5])
    bounded = solver.solve([0], params={"gust": _GUSTS}, u_bounds=(-1, 0.5), guess=free)
    for solution, u in ((free, 2.25), (walled, 1), (even, 2), (bounded, 0.5)):
        assert solution.converged, solution.message
        assert_close(backend, solution.u, [[u], [0], [0]], 1e-5)
    assert_close(backend, walled.cost, 1 + 0.75 * 16 + 0.25 * 4, 1e-5)
    assert_close(backend, walled.multiplier("wall"), [[0], [0], [5]], 1e-5)
    assert_close(backend, pickle.loads(pickle.dumps(walled)).x, [[0], [0], [2]], 1e-5)


def solver_batch_members_are_independent(backend: Backend) -> None:
    """One is infeasible and one meets a NaN."""
    walls = np.array([[10], [-20], [np.nan], [2]])
    solution = ti.Solver(_gust_problem(), backend).solve_batch(np.zeros((4, 1)), params={"gust": _GUSTS, "wall": walls})
    assert_array_equal(
        solution.status, [ti.Status.CONVERGED, ti.Status.INFEASIBLE, ti.Status.NOT_FINITE, ti.Status.CONVERGED]
    )
    assert "'wall'] is not finite at node 1" in solution.message[2], solution.message[2]
    assert_close(backend, backend.to_numpy(solution.u)[[0, 3], 0, 0], [2.25, 1], 1e-5)


def _every_operation(x: Any, u: Any, p: Any) -> Any:
    a, b = np.tanh(x[0]) / 2, 1.5 + np.cos(x[1] + u[0])
    smooth = [
        np.tan(a),
        np.arcsin(a),
        np.arccos(a) ** 2,
        np.arctan(b),
        np.arctan2(a, b),
        np.sinh(a),
        np.cosh(a),
        np.arcsinh(b),
    ]
    smooth += [np.arccosh(1 + b), np.arctanh(a), np.exp(a), np.expm1(a), np.log(b), np.log1p(b), b**a, np.sqrt(b)]
    smooth += [ca.hypot(a, b), ca.erf(a), a / b]
    stepped = [np.floor(p.k), np.ceil(p.k), np.sign(-p.k), np.fmod(p.k, 2), ca.remainder(p.k, 2), np.copysign(b, -p.k)]
    stepped += [abs(a - 2), np.minimum(a, b), np.maximum(a, b), np.where((p.k <= 3) & (p.k != 1), a, b), p.k == 2]
    return np.array(smooth + stepped) @ np.linspace(0.05, 0.1, len(smooth + stepped))


def _rich_problem() -> ti.Problem:
    """Not convex, and with every kind of row and every operation of a tape."""
    return ti.Problem(
        ti.Tree([-1, 0, 1, 1, 2, 3, 3, 4, 5, 6, 7, 8, 10], [1, 1, 0.7, 0.3, 1, 0.9, 0.1, 1, 1, 1, 1, 1, 1]),
        nx=3,
        nu=2,
        dynamics=ti.euler(lambda x, u, p: [x[1], u[0] - 2 * np.sin(x[0]) * x[2], u[1] - p.k * x[2] / 4], 0.3),
        stage_cost=lambda x, u, p: _every_operation(x, u, p) + 0.1 * u @ u + 3 * np.cos(x[0] + x[2]),
        terminal_cost=lambda x, p: x @ x,
        constraints={"power": lambda x, u, p: u[0] * x[1] - 0.4},
        state_constraints={"disc": ti.soft(lambda x, p: 0.5 - x[0] ** 2 - x[1] ** 2, 2.0)},
        terminal_equalities=lambda x, p: x[2] + 0.1 * x[0] ** 2 - 0.5,
        u_bounds=(-1.5, 1),
        rate_cost=lambda du, p: 0.2 * du @ du,
        rate_bounds=(-1, 1),
        x_scale=[1, 2, 0.5],
        params={"k": 2.6},
    )


def solver_steps_as_numpy_does(backend: Backend) -> None:
    """A wrong Hessian would still converge, only slowly. So the first iterates are compared too."""
    problem, x0 = _rich_problem(), [0.6, -0.2, 0.3]
    for options in (ti.Options(max_iterations=3), ti.Options.paper(max_iterations=3), ti.Options()):
        actual, expected = (
            ti.Solver(problem, on, options=options).solve(x0) for on in (backend, NumpyBackend(backend.dtype.name))
        )
        assert actual.status == expected.status, actual.message
        for name in ("x", "u", "costates", "multipliers", "cost", "violation"):
            assert_close(backend, getattr(actual, name), getattr(expected, name), 1e-4, single=2e-2)
    assert expected.converged, expected.message


def solver_runs_loops_roots_and_tables(backend: Backend) -> None:
    """A backend that knows only plain tapes gets them in pieces."""
    drag, mixing = ti.table([-2, -1, 0, 1, 2], [-3, -0.8, 0, 1, 2.5]), np.sin(np.arange(160.0)).reshape(80, 2)
    move = ti.rk4(lambda x, u, p: [x[1], u[0] - drag(x[1])], 0.5, steps=8)
    problem = ti.Problem(
        ti.Tree.chain(3),
        nx=2,
        nu=1,
        dynamics=lambda x, u, p: move(x, u, p) + mixing.T @ np.tanh(mixing @ x) / 400,
        stage_cost=lambda x, u, p: u @ u,
        terminal_cost=lambda x, p: ti.root(lambda z: z**3 + z - x[0], 0.0) ** 2,
    )
    actual, expected = (
        ti.Solver(problem, on, options=ti.Options(max_iterations=2)).solve([1, 0.5])
        for on in (backend, NumpyBackend(backend.dtype.name))
    )
    assert_close(backend, actual.u, expected.u, 1e-6, single=1e-2)


def controller_recovers_from_a_nan(backend: Backend) -> None:
    """With a deadline, so that the driver is also stepped from the host."""
    controller = ti.Controller(ti.Solver(_gust_problem(), backend, options=ti.Options(max_seconds=1e6)))
    inputs = [controller.step([x], params={"gust": _GUSTS}) for x in (0, np.nan, 1)]
    assert np.isfinite(inputs[1]).all()
    assert_close(backend, inputs[::2], [[2.25], [1.75]], 1e-5)


ALL = (
    solver_matches_a_closed_form,
    solver_batch_members_are_independent,
    solver_steps_as_numpy_does,
    solver_runs_loops_roots_and_tables,
    controller_recovers_from_a_nan,
)
