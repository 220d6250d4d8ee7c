"""Each spelling is run on numbers, and that is the answer for its tape."""

import math

import casadi as ca
import numpy as np
import pytest
from array_api_compat import array_namespace

import treeilqr as ti

A = np.array([[2.0, 0.5, 0], [0.5, 3, 1], [0, 1, 4]])
_x = ca.SX.sym("x", 3)
_m = ca.MX.sym("x", 3)
SX_FUNCTION, MX_FUNCTION = (
    ca.Function("f", [_x], [ca.sin(_x) * _x[0]]),
    ca.Function("g", [_m], [ca.mtimes(A, _m) ** 2]),
)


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
}
PARAMS = {"k": 1.5, "M": np.arange(6.0).reshape(3, 2)}


def problem_with(**functions):
    functions = {"dynamics": lambda x, u, p: x, "stage_cost": lambda x, u, p: u @ u} | functions
    return ti.Problem(ti.Tree.chain(2), 3, 2, params=PARAMS, **functions)


def evaluate(function, z, weights):
    flat = np.concatenate([np.ravel(value) for value in PARAMS.values()])
    return [part[0] for part in function.derivatives.evaluate(np, np.asarray, z[None], flat[None], weights[None])]


@pytest.mark.filterwarnings("ignore:(?s).*numpy function was called on a casadi value")
@pytest.mark.parametrize("name", SPELLINGS)
def test_a_spelling_gives_its_own_values_and_derivatives(name):
    function, rng = SPELLINGS[name], np.random.default_rng(0)
    tape, p = problem_with(dynamics=function)._source.dynamics, type("P", (), PARAMS)

    def on_numbers(z):
        result = function(z[:3].copy(), z[3:].copy(), p)
        result = np.array(
            [float(entry) for entry in result] if isinstance(result, list | tuple) else result, dtype=float
        )
        return result.ravel()

    for z, weights in zip(rng.normal(size=(3, 5)), rng.normal(size=(3, 3)), strict=True):
        values, jacobian, hessian = evaluate(tape, z, weights)
        steps = 1e-6 * np.eye(5)
        slopes = [(on_numbers(z + step) - on_numbers(z - step)) / 2e-6 for step in steps]
        bends = [
            weights @ (evaluate(tape, z + step, weights)[1] - evaluate(tape, z - step, weights)[1]) / 2e-6
            for step in steps
        ]
        np.testing.assert_allclose(values, on_numbers(z), rtol=1e-12, atol=1e-12)
        np.testing.assert_allclose(jacobian, np.transpose(slopes), rtol=1e-5, atol=1e-6)
        np.testing.assert_allclose(hessian, bends, rtol=1e-5, atol=1e-6)


def test_a_model_written_for_casadi_alone():
    cost = problem_with(stage_cost=lambda x, u, p: ca.mtimes([x.T, A, x]) + u[: u.size1(), 0].T @ u)._source.inner
    z = np.arange(5.0)
    assert evaluate(cost, z, np.ones(1))[0] == pytest.approx(z[:3] @ A @ z[:3] + 25)


def test_a_norm_at_zero_has_finite_derivatives():
    cost = problem_with(stage_cost=lambda x, u, p: np.linalg.norm(x) ** 2)._source.inner
    assert all(np.isfinite(part).all() for part in evaluate(cost, np.zeros(5), np.ones(1)))


def branching(x, u, p):
    return x if x[0] > 0 else -x


def into_numbers(x, u, p):
    out = np.zeros(3)
    out[0] = x[0]
    return out


def slice_into_numbers(x, u, p):
    out = np.zeros(3)
    out[:2] += u
    return out


TABLE = ca.interpolant("table", "linear", [[0, 1, 2]], [0, 1, 4])


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (branching, r"function branching.*np\.where"),
        (lambda x, u, p: [max(x[0], 0), 0, 0], r"np\.maximum"),
        (lambda x, u, p: [math.sin(x[0]), 0, 0], r"np\.sin"),
        (lambda x, u, p: [math.sin(ca.cos(x[0])), 0, 0], r"np\.sin"),
        (into_numbers, r"into_numbers.*np\.zeros_like"),
        (slice_into_numbers, r"np\.zeros_like"),
        (lambda x, u, p: x[x > 0], r"np\.where"),
        (lambda x, u, p: x * p.mass, "unknown parameter 'mass': params declares k, M"),
        (lambda x, u, p: x[:2], "must return nx = 3 numbers, got 2"),
        (lambda x, u: x, r"takes \(x, u, p\)"),
        (lambda x, u, p: None, "return statement"),
        (lambda x, u, p: x * ca.SX.sym("mine"), "symbols of its own"),
        (lambda x, u, p: x * TABLE(x[0]), r"np\.interp"),
        (ti.rk4(lambda x, u, p: u, 0.1), "rates must return nx = 3"),
    ],
)
def test_what_cannot_be_traced_is_refused_with_the_remedy(function, message):
    array = np.array
    with pytest.raises((TypeError, ValueError), match=f"dynamics.*{message}"):
        problem_with(dynamics=function)
    assert np.array is array


@pytest.mark.parametrize(("integrator", "order"), [(ti.euler, 1), (ti.rk4, 4)])
def test_integrators_have_their_order(integrator, order):
    errors = [
        abs(integrator(lambda x, u, p: [-x[0]], 1.0, steps)(np.ones(1), None, None)[0] - np.exp(-1))
        for steps in (16, 32)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)
