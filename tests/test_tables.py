"""Tables against SciPy's and CasADi's own interpolators."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate, optimize

import treeilqr as ti
from small_problems import solve
from treeilqr.backend.segments import tape_kernel
from treeilqr.problem import statement_of

RNG = np.random.default_rng(0)
GRID, OTHER = np.cumsum(RNG.uniform(0.1, 1, 12)), np.cumsum(RNG.uniform(0.1, 1, 7)) - 2
VALUES, SHEET = RNG.normal(size=12), RNG.normal(size=(12, 7))
POINTS = np.column_stack([RNG.uniform(-1, 9, 60), RNG.uniform(-3, 3, 60)])
POINTS[:2] = [GRID[0], OTHER[-1]], [GRID[-1], OTHER[3]]


def traced(backend, function, points):
    problem = ti.Problem(
        ti.Tree.chain(1), 2, 1, dynamics=lambda x, u, p: x, terminal_equalities=lambda x, p: function(x)
    )
    inputs = np.column_stack([points, points[:, 0]]), np.ones((len(points), 1))
    with backend.context():
        (values,) = tape_kernel(backend, statement_of(problem).source.leaf)(*map(backend.asarray, inputs))
    return backend.to_numpy(values)[:, 1:].squeeze()


@given(st.integers(2, 9), st.integers(0, 1000))
def test_a_grid_gives_scipys_cubic_spline(n, seed):
    rng = np.random.default_rng(seed)
    grid, values, points = np.cumsum(rng.uniform(0.05, 1, n)), rng.normal(size=(n, 2)), rng.uniform(-0.5, 6, 20)
    expected = interpolate.CubicSpline(grid, values)(points)
    np.testing.assert_allclose(ti.table(grid, values)(points), expected, rtol=1e-8, atol=1e-9)


def test_two_grids_give_a_spline_of_splines(backend):
    table = ti.table((GRID, OTHER), SHEET)
    expected = [interpolate.CubicSpline(OTHER, interpolate.CubicSpline(GRID, SHEET)(a))(b) for a, b in POINTS]
    np.testing.assert_allclose(table(*POINTS.T), expected, rtol=1e-9, atol=1e-10)
    np.testing.assert_allclose(traced(backend, lambda x: table(*x), POINTS), expected, rtol=1e-9, atol=1e-10)


CURVES = {
    "cubic": interpolate.CubicSpline(GRID, SHEET.T, axis=1),
    "periodic": interpolate.CubicSpline(GRID, np.append(VALUES[:-1], VALUES[0]), bc_type="periodic"),
    "bounded": interpolate.CubicSpline(GRID, VALUES, extrapolate=False),
    "pchip": interpolate.PchipInterpolator(GRID, VALUES),
    "quadratic": interpolate.make_interp_spline(GRID, VALUES, k=2),
    "linear": interpolate.make_interp_spline(GRID, VALUES, k=1),
    "jumps": interpolate.PPoly(SHEET.T[:2, :11], GRID),
    "steps": interpolate.BSpline(GRID, VALUES[:11], 0),
}


@pytest.mark.only("numpy", "numba")
@pytest.mark.parametrize("name", CURVES)
def test_scipys_curves(backend, name):
    table, expected = ti.table(CURVES[name]), CURVES[name](POINTS[:, 0]).T
    np.testing.assert_allclose(table(POINTS[:, 0]), expected, rtol=1e-9, atol=1e-10)
    np.testing.assert_allclose(traced(backend, lambda x: table(x[0]), POINTS), expected, rtol=1e-9, atol=1e-10)


@pytest.mark.only("numpy", "numba")
@pytest.mark.parametrize(("method", "fill"), [("linear", None), ("linear", 3.0), ("cubic", np.nan), ("nearest", None)])
def test_scipys_sheets(backend, method, fill):
    sheet = interpolate.RegularGridInterpolator((GRID, OTHER[::-1]), SHEET, method, False, fill)
    table = ti.table(sheet)
    np.testing.assert_allclose(traced(backend, lambda x: table(x[0], x[1]), POINTS), sheet(POINTS), atol=1e-10)


@pytest.mark.only("numpy", "numba")
@pytest.mark.parametrize("kind", ["linear", "bspline"])
def test_a_casadi_interpolant_works_as_it_is(backend, kind):
    sheet = ca.interpolant("sheet", kind, [GRID, OTHER], np.stack([SHEET, SHEET**2]).ravel("F"))
    curve, symbol = ca.interpolant("curve", kind, [GRID], VALUES), ca.MX.sym("m", 2)
    wrapped = ca.Function("wrapped", [symbol], [sheet(symbol) + curve(symbol[0])])
    for function in (sheet, wrapped):
        np.testing.assert_allclose(traced(backend, function, POINTS), function(POINTS.T).T, atol=1e-10)


def dispatch(price):
    return {
        "tree": ti.Tree.chain(6), "nx": 1, "nu": 1, "dynamics": lambda x, u, p: x + u, "params": {"pay": 0.0},
        "stage_cost": lambda x, u, p: price(u[0]) - p.pay * u[0],
    }  # fmt: skip


PAY = np.linspace(0.5, 4, 7)


@pytest.mark.only("numpy", "numba")
def test_a_table_of_5000_points_stays_a_search(backend):
    grid = np.linspace(-3, 3, 5000)
    keywords = dispatch(ti.table(grid, np.exp(grid)))
    assert len(statement_of(ti.Problem(**keywords)).source.inner.instructions) < 100
    solution = solve(keywords, backend, [0.0], params={"pay": PAY})
    np.testing.assert_allclose(solution.u[:-1, 0], np.log(PAY[:-1]), atol=1e-5)


@pytest.mark.only("numba")
@pytest.mark.parametrize("n", [6, 100, 5000])
@pytest.mark.parametrize("source", ["numpy", "casadi"])
def test_an_optimum_on_a_knot_is_found(backend, n, source):
    grid = np.linspace(-3, 3, n)
    price = ca.interpolant("price", "linear", [grid], np.exp(grid))
    keywords = dispatch(price if source == "casadi" else lambda u: np.interp(u, grid, np.exp(grid)))
    solution = solve(keywords | {"u_bounds": (-2.5, 2.5)}, backend, [0.0], params={"pay": PAY})
    assert solution.converged, solution.message
    assert solution.cost == pytest.approx((np.exp(grid) - PAY[:-1, None] * grid).min(axis=1).sum(), abs=1e-4)


@pytest.mark.only("jax")
def test_a_table_runs_in_a_jax_model(backend):
    table = ti.table(GRID, (GRID - 3) ** 2)
    solution = solve(dispatch(table) | {"autodiff": "jax"}, backend, [0.0], params={"pay": 1.0})
    assert solution.u[0, 0] == pytest.approx(optimize.minimize_scalar(lambda u: table(u) - u).x, abs=1e-5)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([0, 2, 1, 3], [1, 2, 3, 4]), "strictly increasing, got 1 after 2 at 2. Sort"),
        (([0, 1, 1, 3], [1, 2, 3, 4]), "repeated"),
        (([0, np.nan, 2], [1, 2, 3]), "grid must be finite, got nan"),
        (([0, 1, 2], [1, np.inf, 3]), r"values must be finite, got inf at \[1\]"),
        (([0, 1, 2], [1, 2]), r"shape of the grid, \(3,\)"),
        (((GRID, OTHER), SHEET.T), r"shape of the grid, \(12, 7\)"),
        (([1], [1]), "at least 2"),
        (([0, 1, 2],), "a grid and its values"),
        ((interpolate.RegularGridInterpolator((GRID, OTHER), SHEET, "pchip"),), "not a polynomial"),
    ],
)
def test_bad_tables_are_named(arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        ti.table(*arguments)
