"""Each spelling is run on numbers, and that is the answer for its tape."""

import math

import casadi as ca
import numpy as np
import pandas as pd
import pytest
import sympy
from array_api_compat import array_namespace
from numpy import array, sin
from scipy import interpolate, linalg, sparse, special, stats
from scipy.linalg import block_diag

import treeilqr as ti
from processes import python
from treeilqr.model import symbols
from treeilqr.problem import statement_of

A = np.array([[2.0, 0.5, 0], [0.5, 3, 1], [0, 1, 4]])
_x = ca.SX.sym("x", 3)
_m = ca.MX.sym("x", 3)
SX_FUNCTION, MX_FUNCTION = (
    ca.Function("f", [_x], [ca.sin(_x) * _x[0]]),
    ca.Function("g", [_m], [ca.mtimes(A, _m) ** 2]),
)


MX_SOLVES = ca.Function("h", [_m], [ca.solve(A + ca.diag(_m**2), MX_FUNCTION(_m)) + ca.inv(A + _m @ _m.T)[:, 0]])
NEVER_INLINED = ca.Function("k", [_x], [ca.cos(_x) * _x[1]], {"never_inline": True})
_q = sympy.symbols("a b c")
SYMPY_MASS = sympy.lambdify(_q, sympy.Matrix(A) + sympy.diag(*(q**2 for q in _q)))
SYMPY_FORCE = sympy.lambdify(
    [_q], [sympy.Max(_q[0], 0), sympy.Piecewise((_q[1], _q[2] > 0), (1, True)), sympy.sin(_q[2])]
)


def filled_zeros(x, u, p):
    out, turn = np.zeros(3), np.eye(3)
    out[0] = x[0]
    out[1:] += u
    turn[0, 1] = np.sin(x[2])
    return turn @ out


def unpacked(x, u, p):
    a, b, c = x
    a += u[0]
    return a * b, c, 1


def assigned(x, u, p):
    out = np.zeros_like(x)
    out[0] = np.sin(x[1])
    out[1:] += u * p.k
    out[2] *= ca.cos(x[0])
    return out


def in_place(x, u, p):
    x[0] = 2 * x[1]
    x += 1
    return x


def by_namespace(x, u, p):
    xp = array_namespace(x)
    return xp.concat([xp.atan2(x[:2], u), xp.reshape(xp.sum(xp.asarray([x[0], 1.0]) ** 2), (1,))])


SPELLINGS = {
    "array": lambda x, u, p: np.array([x[0] * u[0], np.cos(x[1]), 2.0]),
    "typed array": lambda x, u, p: np.maximum(np.array([x[0], 0, u[1]], dtype=float), 0.1),
    "stack": lambda x, u, p: np.stack([x[2], u[0] ** 2, x[0] / u[1]]),
    "hstack": lambda x, u, p: np.hstack([x[:2] * u, x[2] ** 3]),
    "concatenate": lambda x, u, p: np.concatenate([u, [x[0] * x[1]]]),
    "column": lambda x, u, p: np.vstack([x[0], x[1] * x[2], u[0]]),
    "unpacked": unpacked,
    "assigned": assigned,
    "in place": in_place,
    "namespace": by_namespace,
    "products": lambda x, u, p: A @ x + x @ A @ x + x.dot(x) + np.dot(p.M, u) + x.T @ np.outer(x, x),
    "matrix of symbols": lambda x, u, p: np.array([[np.cos(u[0]), 0, 1], [x[0], 1, 0], [0, u[1], 2]]) @ x,
    "norms": lambda x, u, p: [np.linalg.norm(x), np.linalg.norm(u, 1), np.linalg.norm(p.M - u, axis=1).sum()],
    "solve": lambda x, u, p: np.linalg.solve(A + np.diag(x**2), x) + np.linalg.inv(A + x[0] * np.eye(3))[0],
    "where": lambda x, u, p: np.where((x > 0) | (u[0] > 5), np.sqrt(np.abs(x)), x**2),
    "clip": lambda x, u, p: np.clip(x, -0.5, 0.5) + x.clip(0, None) + np.minimum(u[0], x) + abs(x),
    "arctan2": lambda x, u, p: np.arctan2(x, u[0]) + np.hypot(x, u[1]) + x % 0.7 + 2**x,
    "interp": lambda x, u, p: np.interp(x, [-1, 0, 0.5], [3, 1, 2]) + np.interp(u[0], [-3, 3], x[:2]),
    "cross": lambda x, u, p: np.cross(x, [u[0], 1, u[1]]) + np.cross([0, 0, 1], x),
    "reductions": lambda x, u, p: [np.max(x) + x.min(), np.mean(x**2) + np.prod(u), sum(x) + np.trace(np.outer(u, u))],
    "shapes": lambda x, u, p: np.cumsum(x) + np.roll(x, 1) * np.r_[np.diff(x), u[0]] + np.einsum("ij,j", A, x),
    "others": lambda x, u, p: np.polyval([1, 2, 3], x) + np.sinc(x) + np.logaddexp(x, 0) + np.deg2rad(x) + np.square(x),
    "casadi": lambda x, u, p: x + 0.1 * ca.vertcat(ca.sin(x[0]), ca.sumsqr(u), ca.if_else(x[1] > 0, x[2], u[0])),
    "casadi products": lambda x, u, p: ca.mtimes(A, x) + ca.dot(u, u) + ca.mtimes(p.M, u),
    "mixed": lambda x, u, p: np.array([ca.sin(x[0]), np.cos(ca.exp(x[1])), x[2]]) * ca.norm_2(u),
    "SX function": lambda x, u, p: SX_FUNCTION(x),
    "MX function": lambda x, u, p: MX_FUNCTION(x),
    "MX function with solves": lambda x, u, p: MX_SOLVES(x),
    "named arguments": lambda x, u, p: MX_SOLVES(i0=x)["o0"],
    "function that is never inlined": lambda x, u, p: NEVER_INLINED(x),
    "casadi row of a parameter": lambda x, u, p: [ca.norm_2(u - p.M[i, :]) for i in range(3)],
    "casadi remainders": lambda x, u, p: [ca.fmod(x[0], 0.3), ca.remainder(x[1], 0.3), special.erfinv(np.tanh(x[2]))],
    "filled zeros": filled_zeros,
    "imported by name": lambda x, u, p: sin(array([x[1], 1.0, u[0]])) + np.cos(np.asanyarray([x[0], 2, 3])),
    "lists": lambda x, u, p: [np.max([x[0], x[1]]), np.linalg.norm([x[0], 1.0]), np.minimum.reduce([x[0], u[0], 0.2])],
    "nested lists": lambda x, u, p: np.linalg.solve([[3, x[0], 0], [0, 4, 1], [u[0], 0, 5]], [1, x[2], 3]),
    "casts": lambda x, u, p: (3 * x).astype(int) + (x > 0).astype(float) * x + np.array([x[0], 0, 1], dtype=bool),
    "divisions": lambda x, u, p: x // 0.3 + np.fmod(x, 0.4) + np.round(x, 1),
    "tables": lambda x, u, p: (
        np.interp(x, [0, 1, 2], [0, 1, 3], period=3) + np.interp(x, [-1, 0, 0, 1], [1, 2, 4, 3], 7, 8)
    ),
    "sorting": lambda x, u, p: np.sort(x) + np.ptp(x) + np.std(x),
    "factors": lambda x, u, p: np.linalg.cholesky(A + np.outer(x, x))[2] + np.linalg.pinv(A[:, :2] + u)[0],
    "special": lambda x, u, p: special.ndtr(x) + special.expit(x) + special.erfc(x) + special.ndtri(special.expit(x)),
    "more special": lambda x, u, p: special.xlogy(x, 1 + x * x) + special.huber(0.5, x) + special.exprel(x),
    "special functions": lambda x, u, p: special.softmax(x) + special.logsumexp([x[0], u[0]]),
    "scipy solves": lambda x, u, p: linalg.solve(A, x) + linalg.inv(A + np.diag(x * x))[0] + linalg.norm(x),
    "scipy by name": lambda x, u, p: block_diag(x[0], np.outer(u, u)) @ x,
    "scipy factors": lambda x, u, p: (
        linalg.cho_solve(linalg.cho_factor(A), x) + linalg.lu_solve(linalg.lu_factor(A[::-1]), x)
    ),
    "scipy triangles": lambda x, u, p: linalg.solve_triangular(linalg.cholesky(A + np.outer(x, x)), x, trans="T"),
    "exponential": lambda x, u, p: linalg.expm(-A * u[0] ** 2) @ x,
    "sparse": lambda x, u, p: (
        sparse.csr_array(A) @ x + sparse.csc_matrix(A) * x + x @ sparse.eye(3) + sparse.coo_array(A).dot(x)
    ),
    "sympy": lambda x, u, p: np.linalg.solve(SYMPY_MASS(*x), SYMPY_FORCE(x)) * sympy.Rational(1, 3),
    "pandas": lambda x, u, p: pd.DataFrame(A) @ x + pd.Series([1.0, 2, 3]) * x,
}
PARAMS = {"k": 1.5, "M": np.arange(6.0).reshape(3, 2)}


def problem_with(**functions):
    functions = {"dynamics": lambda x, u, p: x, "stage_cost": lambda x, u, p: u @ u} | functions
    return ti.Problem(ti.Tree.chain(2), 3, 2, params=PARAMS, **functions)


def evaluate(problem, name, z, weights):
    """With every scale at 1."""
    model = statement_of(problem).model(None, is_rounded=False)
    flat = np.ones((1, model.n_params))
    flat[0, model.columns.own] = np.concatenate([np.ravel(value) for value in PARAMS.values()])
    return [part[0] for part in getattr(model, name).derivatives.evaluate(np, np.asarray, z[None], flat, weights[None])]


@pytest.mark.filterwarnings("ignore:(?s).*numpy function was called on a casadi value")
@pytest.mark.parametrize("name", SPELLINGS)
def test_a_spelling_gives_its_own_values_and_derivatives(name):
    function, rng = SPELLINGS[name], np.random.default_rng(0)
    problem, p = problem_with(dynamics=function), type("P", (), PARAMS)

    def on_numbers(z):
        result = function(z[:3].copy(), z[3:].copy(), p)
        result = np.array(
            [float(entry) for entry in result] if isinstance(result, list | tuple) else result, dtype=float
        )
        return result.ravel()

    for z, weights in zip(rng.normal(size=(3, 5)), rng.normal(size=(3, 3)), strict=True):
        values, jacobian, hessian = evaluate(problem, "dynamics", z, weights)
        steps = 1e-6 * np.eye(5)
        slopes = [(on_numbers(z + step) - on_numbers(z - step)) / 2e-6 for step in steps]
        bends = [
            weights
            @ (
                evaluate(problem, "dynamics", z + step, weights)[1]
                - evaluate(problem, "dynamics", z - step, weights)[1]
            )
            / 2e-6
            for step in steps
        ]
        np.testing.assert_allclose(values, on_numbers(z), rtol=1e-12, atol=1e-12)
        np.testing.assert_allclose(jacobian, np.transpose(slopes), rtol=1e-5, atol=1e-6)
        np.testing.assert_allclose(hessian, bends, rtol=1e-5, atol=1e-6)


def test_a_model_written_for_casadi_alone():
    cost = problem_with(stage_cost=lambda x, u, p: ca.mtimes([x.T, A, x]) + u[: u.size1(), 0].T @ u)
    z = np.arange(5.0)
    assert evaluate(cost, "inner", z, np.ones(1))[0] == pytest.approx(z[:3] @ A @ z[:3] + 25)


def test_a_norm_at_zero_has_finite_derivatives():
    cost = problem_with(stage_cost=lambda x, u, p: np.linalg.norm(x) ** 2)
    assert all(np.isfinite(part).all() for part in evaluate(cost, "inner", np.zeros(5), np.ones(1)))


def branching(x, u, p):
    return x if x[0] > 0 else -x


SHARED = np.zeros(3)


def into_numbers(x, u, p):
    SHARED[0] = x[0]
    return SHARED


def counting(x, u, p, calls=[]):  # noqa: B006
    calls.append(None)
    return x * len(calls)


TABLE = ca.interpolant("table", "linear", [[0, 1, 2]], 1)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (branching, r"function branching.*np\.where"),
        (lambda x, u, p: [max(x[0], 0), 0, 0], r"np\.maximum"),
        (lambda x, u, p: [math.sin(x[0]), 0, 0], r"np\.sin"),
        (lambda x, u, p: [math.sin(ca.cos(x[0])), 0, 0], r"np\.sin"),
        (into_numbers, r"into_numbers.*np\.zeros_like"),
        (counting, "does not mean what it means on numbers"),
        (lambda x, u, p: x + np.random.default_rng().normal(), "a random number"),
        (lambda x, u, p: x if isinstance(x[0], float) else 2 * x, "entry 0 is .* in the trace and"),
        (lambda x, u, p: np.matrix(A) * x, "not aligned"),
        (lambda x, u, p: np.add(x, 1, out=x.copy(), where=[True, False, True]), r"np\.where"),
        (lambda x, u, p: np.interp(x, [2, 1, 0], [0, 1, 4]), "rising order"),
        (lambda x, u, p: interpolate.CubicSpline([0, 1, 2], [0, 1, 4])(x), r"treeilqr\.table"),
        (lambda x, u, p: stats.norm.cdf(x), "ndtr"),
        (lambda x, u, p: special.jv(0, x), "jv has no symbolic form"),
        (lambda x, u, p: x[x > 0], r"np\.where"),
        (lambda x, u, p: x * p.mass, "unknown parameter 'mass': params declares k, M"),
        (lambda x, u, p: x[:2], "must return nx = 3 numbers, got 2"),
        (lambda x, u: x, r"takes \(x, u, p\)"),
        (lambda x, u, p: None, "return statement"),
        (lambda x, u, p: x * ca.SX.sym("mine"), "symbols of its own"),
        (lambda x, u, p: x * TABLE(x[0], [0, 1, 4]), "its own grid and values"),
        (ti.rk4(lambda x, u, p: u, 0.1), "rates must return nx = 3"),
    ],
)
def test_what_cannot_be_traced_is_refused_with_the_remedy(function, message):
    with pytest.raises((TypeError, ValueError), match=f"dynamics.*{message}"):
        problem_with(dynamics=function)
    assert np.array is array
    assert type(np) is type(math)


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda x, u, p: ca.norm_fro(ca.SX.eye(3) + x @ x.T), "means something else on CasADi's columns"),
        (lambda x, u, p: x.size1() * ca.sumsqr(u - p.M[1]), "something else on CasADi's matrices, parameters included"),
        (lambda x, u, p: (p.M * x)[0, 0], "fails on NumPy's arrays"),
    ],
)
def test_code_with_two_meanings_gets_a_warning(cost, message):
    with pytest.warns(UserWarning, match=f"stage_cost .*{message}") as caught:
        problem_with(stage_cost=cost)
    assert caught[0].filename == __file__


def test_a_faulty_symbolic_form_cannot_pass(monkeypatch):
    monkeypatch.setitem(symbols.ELEMENTWISE, "cbrt", lambda a: a / 3)
    with pytest.raises(TypeError, match="does not mean what it means on numbers"):
        problem_with(dynamics=lambda x, u, p: np.cbrt(x))


@pytest.mark.parametrize(
    "row", [lambda x, p: x[0] <= 1, lambda x, p: [x[1], (x[0] < 1) & (x[0] > 0)], lambda x, p: x == 0]
)
def test_a_comparison_is_no_constraint(row):
    with pytest.raises(ValueError, match=r"state_constraints returns the truth.*x\[0\] - 1"):
        problem_with(state_constraints=row)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: [np.fmax(np.log(x[0]), 2), ca.fmin(3, np.log(x[0])), np.nan_to_num(np.log(x[0]))], [2, 3, 0]),
        (lambda x: [np.maximum(np.log(x[0]), 2), np.min(np.log(x)), np.clip(np.log(x[0]), 0, 1)], [np.nan] * 3),
        (lambda x: [ca.fmod(x[1], 0.1), np.fmod(x[1], np.inf), x[0] % 0.1], [math.fmod(1, 0.1), 1, -1 % 0.1]),
        (lambda x: [ca.SX(x[1]).printme(0), ca.erfinv(0.9 * x[1]), 0], [1, special.erfinv(0.9), 0]),
    ],
)
def test_edge_cases_are_those_of_the_library(function, expected):
    problem = problem_with(dynamics=lambda x, u, p: function(x))
    with np.errstate(all="ignore"):
        values = evaluate(problem, "dynamics", np.array([-1.0, 1, 1, 0, 0]), np.ones(3))[0]
    np.testing.assert_allclose(values, expected, rtol=1e-12)


def test_functions_are_tried_only_within_their_bounds():
    seen = []

    def dynamics(x, u, p):
        seen.extend(u[:1] if isinstance(u[0], float) else [])
        return x

    problem_with(dynamics=dynamics, u_bounds=(0.05, [0.95, np.inf]))
    assert 0.05 <= min(seen) < max(seen) <= 0.95


@pytest.mark.only("numba")
def test_a_trace_leaves_numba_and_other_threads_alone():
    """Numba learns NumPy's functions at its first compile, which here falls in another thread during the trace."""
    script = """
import pickle, threading, numba, numpy as np, treeilqr as ti
seen = []
def elsewhere():
    seen.append((numba.njit(lambda: np.array([1.0, 2.0]).sum())(), pickle.loads(pickle.dumps(np.asarray))))
def dynamics(x, u, p):
    if not seen and type(np) is not type(pickle):
        (thread := threading.Thread(target=elsewhere)).start(), thread.join()
    return np.sin(np.array([x[0], 1.0])) * numba.njit(lambda: np.asarray([2.0])[0])()
ti.Problem(ti.Tree.chain(2), 2, 1, dynamics=dynamics)
assert seen == [(3.0, np.asarray)], seen
assert numba.njit(lambda: np.array([4.0])[0])() == 4
"""
    python("-c", script)


@pytest.mark.parametrize(("integrator", "order"), [(ti.euler, 1), (ti.rk4, 4)])
def test_integrators_have_their_order(integrator, order):
    errors = [
        abs(integrator(lambda x, u, p: [-x[0]], 1.0, steps)(np.ones(1), None, None)[0] - np.exp(-1))
        for steps in (16, 32)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)
