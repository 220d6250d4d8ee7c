"""Loops, products, roots and implicit steps: their derivatives, and solves against IPOPT on the written-out problem."""

import re
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import ipopt
import treeilqr as ti
from small_problems import solve
from treeilqr.backend import NumpyBackend
from treeilqr.backend.segments import tape_kernel
from treeilqr.problem import statement_of

P = {"k": 0.7}
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")  # of CasADi, when IPOPT's symbols meet NumPy


def pendulum(x, u, p):
    return [x[1], u[0] * np.cos(x[2]) - p.k * np.sin(x[0]) - 0.1 * x[1] ** 3, u[1] * x[0] - x[2]]


def network(width, seed=0):
    rng = np.random.default_rng(seed)
    V, W, out = (rng.normal(size=shape) / shape[1] ** 0.5 for shape in ((width, 5), (width, width), (3, width)))
    return lambda x, u, p: out @ np.tanh(W @ np.tanh(V @ np.concatenate([x, u]) + p.k))


def layer_that_varies(x, u, p):
    grid = np.linspace(-1, 1, 40)
    return (np.sin(np.outer(grid, grid) * x[0] + p.k) @ np.tanh(grid * x[1] + u[0] * u[1]))[[0, 7, 30]]


def chained_roots(x, u, p):
    for _ in range(3):
        x = ti.root(lambda z, x=x: z - x - 0.1 * np.array(pendulum(z, u, p)), x)
    return x


def nested_roots(x, u, p):
    inner = lambda a: ti.root(lambda b: b**3 + b - a * u[0], 0.0)  # noqa: E731
    return x * ti.root(lambda a: np.exp(a) + a + 0.3 * inner(a) - x[0] * p.k, 0.0)


SPLINE = ti.table((np.linspace(-3, 3, 9), np.linspace(-3, 3, 7)), np.random.default_rng(0).normal(size=(9, 7, 3)))
DYNAMICS = {
    "substeps": ti.rk4(pendulum, 0.5, steps=12),
    "very many substeps": ti.euler(pendulum, lambda p: p.k, steps=300),
    "a loop between functions": lambda x, u, p: np.sin(ti.rk4(pendulum, 0.5, 9)(x * x[::-1], u**2, p)),
    "network": network(48),
    "network in substeps": ti.rk4(network(48), 0.5, steps=3),
    "a matrix that varies": layer_that_varies,
    "radau": ti.radau(pendulum, 0.4),
    "radau in substeps": ti.radau(pendulum, lambda p: p.k, steps=4, degree=2),
    "dae": ti.radau(
        lambda x, z, u, p: [x[1], z[0] - x[0], z[1] * u[1]], 0.3, steps=3, z_guess=[0, 1],
        algebraic=lambda x, z, u, p: [z[0] ** 3 + z[0] - u[0] * z[1], np.log(z[1]) - p.k * np.sin(x[2])],
    ),
    "chained roots": chained_roots,
    "nested roots": nested_roots,
    "an affine root": lambda x, u, p: ti.root(lambda z: (2 + x**2) * z + z[::-1] * np.sin(u[0]) - x * u[1] - p.k, x),
    "a table in a loop": ti.rk4(lambda x, u, p: 0.2 * SPLINE(x[0] + u[0], x[1]) * u[1], 0.2, steps=3),
}  # fmt: skip


def keywords(dynamics, **changes):
    return {
        "tree": ti.Tree.scenarios(6, {1: [0.6, 0.4]}), "nx": 3, "nu": 2, "dynamics": dynamics, "params": P,
        "stage_cost": lambda x, u, p: x.T @ x + 0.3 * u.T @ u, "terminal_cost": lambda x, p: 3 * x.T @ x,
        "u_bounds": (-0.6, 0.6),
    } | changes  # fmt: skip


def tapes_of(problem):
    return statement_of(problem).model(NumpyBackend(), is_rounded=False)


@pytest.mark.only("numpy", "numba", "strict")
@pytest.mark.parametrize("name", DYNAMICS)
def test_both_derivatives_agree_with_differences(backend, name):
    model, rng, h = tapes_of(ti.Problem(**keywords(DYNAMICS[name]))), np.random.default_rng(1), 1e-5
    assert model.dynamics.values.routines
    z = 0.5 * rng.normal(size=5) + np.vstack([np.zeros(5), h * np.eye(5), -h * np.eye(5)])
    params, weights = np.ones((11, model.n_params)), np.tile(rng.normal(size=3), (11, 1))
    params[:, 0] = P["k"]
    with backend.context():
        results = tape_kernel(backend, model.dynamics.derivatives)(*map(backend.asarray, (z, params, weights)))
    values, jacobian, hessian = map(backend.to_numpy, results)
    np.testing.assert_allclose(values[0], DYNAMICS[name](z[0, :3], z[0, 3:], SimpleNamespace(**P)), atol=1e-12)
    np.testing.assert_allclose(jacobian[0].T, (values[1:6] - values[6:]) / (2 * h), atol=1e-7)
    np.testing.assert_allclose(hessian[0], weights[0] @ (jacobian[1:6] - jacobian[6:]) / (2 * h), atol=1e-7)


def length(dynamics):
    def of(tape):
        inner = [getattr(routine, name, None) for routine in set(tape.routines) for name in ("body", "back")]
        return len(tape.instructions) + sum(map(of, filter(None, inner)))

    return of(tapes_of(ti.Problem(**keywords(dynamics))).dynamics.derivatives)


def test_tapes_do_not_grow_with_substeps_nor_with_the_square_of_a_width():
    assert length(ti.rk4(pendulum, 1.0, 200)) < 1.01 * length(ti.rk4(pendulum, 1.0, 20))
    assert length(network(96)) < 2.1 * length(network(48)) < 96 * 96 * 2


def written_out_radau(rates, dt, algebraic=None, nz=0):
    """IPOPT's keywords: the states at three Radau points, and their algebraic states, are further inputs."""
    root6 = 6**0.5
    A = np.array([
        [(88 - 7 * root6) / 360, (296 - 169 * root6) / 1800, (-2 + 3 * root6) / 225],
        [(296 + 169 * root6) / 1800, (88 + 7 * root6) / 360, (-2 - 3 * root6) / 225],
        [(16 - root6) / 36, (16 + root6) / 36, 1 / 9],
    ])  # fmt: skip

    def equalities(x, v, p):
        nx, u, stages = x.numel(), v[:1], ca.horzsplit(ca.reshape(v[1:], -1, 3))
        arguments = [(s[:nx], s[nx:], u, p) if nz else (s, u, p) for s in stages]
        slopes = ca.horzcat(*(ca.vertcat(*rates(*each)) for each in arguments))
        rises = (ca.horzcat(*stages)[:nx, :] - x) @ np.linalg.inv(A).T - dt * slopes
        return ca.vertcat(ca.vec(rises), *(ca.vertcat(*algebraic(*each)) for each in arguments if nz))

    return equalities, lambda x, v, p: ca.reshape(v[1:], -1, 3)[: x.numel(), 2]


def stiff_rates(x, u, p):
    return [u[0] - x[0] * x[1], 1e6 * (x[0] ** 2 + 0.5 - x[1])]


def dae_rates(x, z, u, p):
    return [u[0] - z[0], z[0] - z[1] * x[1]]


def dae_residuals(x, z, u, p):
    return [z[0] + z[0] ** 3 - (x[0] - x[1]), z[1] - np.exp(-z[0])]


@pytest.mark.parametrize(
    ("rates", "algebraic"), [(stiff_rates, None), (dae_rates, dae_residuals)], ids=["stiff", "dae_on_every_backend"]
)
def test_radau_gives_the_optimum_of_collocation(backend, rates, algebraic):
    nz, x0 = 2 * bool(algebraic), [1.5, 0.2]
    shared = {
        "tree": ti.Tree.scenarios(8, {2: 2}), "nx": 2, "params": {"goal": 0.0},
        "stage_cost": lambda x, u, p: (x[1] - p.goal) ** 2 + 0.01 * u[0] ** 2,
        "terminal_cost": lambda x, p: (x[1] - p.goal) ** 2,
    }  # fmt: skip
    params = {"goal": np.array([1.0, 2.0])[shared["tree"].branch]}
    dynamics = ti.radau(rates, 1.0, algebraic=algebraic, z_guess=[0, 1] if nz else None)
    actual = solve(shared | {"nu": 1, "dynamics": dynamics, "u_bounds": (0, 1.5)}, backend, x0, params=params)

    equalities, last_stage = written_out_radau(rates, 1.0, algebraic, nz)
    free = [np.inf] * 3 * (2 + nz)
    written = {"nu": 1 + len(free), "dynamics": last_stage, "equalities": equalities}
    bounds = {"u_bounds": ([0, *np.negative(free)], [1.5, *free])}
    expected = ipopt.solve(shared | written | bounds, x0, params, guess=(x0, 1.0), tol=1e-8)
    assert actual.converged, actual.message
    assert actual.cost == pytest.approx(expected.cost, rel=1e-5)
    np.testing.assert_allclose(actual.x, expected.x, atol=1e-4)


@pytest.mark.parametrize("name", ["substeps", "network", "a table in a loop"])
def test_loops_products_and_tables_are_solved_alike_on_every_backend(backend, name):
    x0 = [1.0, 0.0, -0.5]
    actual = solve(keywords(DYNAMICS[name]), backend, x0)
    assert actual.converged, actual.message
    tree, p = actual.tree, SimpleNamespace(**P)
    following = [DYNAMICS[name](actual.x[parent], actual.u[parent], p) for parent in tree.parents[1:]]
    np.testing.assert_allclose(actual.x[1:], following, atol=1e-5)
    expected = (
        ipopt.solve(keywords(DYNAMICS[name]), x0)
        if name == "substeps"
        else solve(keywords(DYNAMICS[name]), "numpy", x0)
    )
    np.testing.assert_allclose(actual.u, expected.u, atol=1e-4)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_radau_has_its_order_and_damps_what_is_fast(degree):
    A = np.array([[-1.0, 2.0], [-2.0, -1.0]])
    errors = [
        np.abs(ti.radau(lambda x, u, p: A @ x, 1.0, steps, degree)([1, 0], None, None) - linalg.expm(A)[:, 0]).max()
        for steps in (16, 32)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2 * degree - 1, abs=0.15)
    assert abs(ti.radau(lambda x, u, p: -1e9 * x, 1.0, degree=degree)([1], None, None)[0]) < 1e-8


def test_radau_follows_robertsons_reactions():
    def rates(y, u, p):
        slow, fast, fastest = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [fast - slow, slow - fast - fastest, fastest]

    # SciPy's Radau, at a tolerance of 1e-12.
    expected = [0.7158270687, 9.185534765e-06, 0.2841637457]
    np.testing.assert_allclose(ti.radau(rates, 40.0, steps=40)([1, 0, 0], None, None), expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("f", "guess", "expected"),
    [
        (lambda z: np.arctan(z - 1), 30.0, 1.0),
        (lambda z: np.exp(z) - 1000, 0.0, np.log(1000)),
        (lambda z: np.log(z) + 5, 1.0, np.exp(-5)),
        (lambda z: np.exp(z) - 1, 1.0, 0.0),
        (lambda z: [1e9 * z[1] ** 2 - 4e-9, z[0] * z[1] - 2e-3], [1e5, 1e-8], [1e6, 2e-9]),
        (lambda z: [z[0] + np.sin(z[1]), z[1] * (2 + z[0]), z[2] ** 2 - 2 + z[0]], [1, 1, 1], [0, 0, 2**0.5]),
        (lambda z: z**2 + 1, 0.3, np.nan),
        (lambda z: [2 * z[1] - 1, (z[0] - z[1]) / 4 + 1], [1e20, 0], [-3.5, 0.5]),
        (lambda z: [z[0] + z[1], 2 * (z[0] + z[1]) - 1], [0, 0], [np.nan, np.nan]),
        # Their slopes are constant, but they are not affine.
        (lambda z: z + 0.25 * np.floor(z) - 3, 2.0, 2.5),
        (lambda z: z + np.where(z > 1, 2, 0) - 5, 2.0, 3.0),
    ],
)
def test_roots_are_found_from_afar_in_any_units(f, guess, expected):
    np.testing.assert_allclose(ti.root(f, guess), expected, rtol=1e-12, atol=1e-15)


@given(st.floats(-6, 6), st.floats(-3, 3), st.floats(-2, 2))
def test_a_root_is_exact_however_sharply_its_equation_bends(log_size, log_bend, aside):
    """The search ends as soon as it can foretell that its next step would be noise."""
    size, half = 10**log_size, 10 ** (log_size + log_bend)
    found = ti.root(lambda z: z / (half + z) + z / size - size / (half + size) - 1, size * 2**aside)
    assert found == pytest.approx(size, rel=1e-14, abs=0)


@pytest.mark.only("numpy", "numba")
def test_a_root_that_is_not_found_blocks_the_step_and_is_named(backend):
    def level(x, u, p):
        def balance(z):
            return z**2 - (x[0] + u[0])

        return [ti.root(balance, 1.0)]

    problem = {"tree": ti.Tree.chain(1), "nx": 1, "nu": 1, "dynamics": level}
    solution = solve(problem | {"terminal_cost": lambda x, p: (x[0] - 0.05) ** 2}, backend, [4.0])
    assert solution.converged
    assert solution.u[0, 0] == pytest.approx(0.05**2 - 4, abs=1e-5)
    lost = solve(problem | {"u_bounds": (-1, 1)}, backend, [-4.0])
    assert lost.status == ti.Status.NOT_FINITE
    assert re.search(r"dynamics is not finite.*No root was found in treeilqr\.root \(function balance\)", lost.message)


@pytest.mark.only("numba")
@pytest.mark.parametrize("integrator", [ti.radau, lambda *given: ti.rk4(*given, steps=20)], ids=["radau", "rk4"])
def test_a_kink_inside_a_routine_is_solved(backend, integrator):
    """The optimum sits on the saturation, so bounds give the same."""
    cost = {"stage_cost": lambda x, u, p: x[0] ** 2 + 0.1 * x[1] ** 2 + 0.01 * u[0] ** 2}
    shared = {"tree": ti.Tree.chain(12), "nx": 2, "nu": 1} | cost
    clipped = integrator(lambda x, u, p: [x[1], np.clip(u[0], -1, 1) - 0.2 * x[1] * abs(x[1])], 0.3)
    bounded = ti.rk4(lambda x, u, p: [x[1], u[0] - 0.2 * x[1] * ca.fabs(x[1])], 0.3, steps=20)
    actual = solve(shared | {"dynamics": clipped}, backend)
    assert actual.converged, actual.message
    assert actual.cost == pytest.approx(
        ipopt.solve(shared | {"dynamics": bounded, "u_bounds": (-1, 1)}, [2, 0]).cost, rel=1e-4
    )


@pytest.mark.only("numba")
def test_an_implicit_tank_fills_from_empty(backend):
    problem = {
        "tree": ti.Tree.chain(20), "nx": 1, "nu": 1, "x_bounds": (0, None), "u_bounds": (0, 2),
        "dynamics": ti.radau(lambda x, u, p: u - np.sqrt(x), 0.5), "stage_cost": lambda x, u, p: (x[0] - 1) ** 2,
    }  # fmt: skip
    solution = solve(problem, backend, [0.0])
    assert solution.converged, solution.message
    np.testing.assert_allclose([solution.u[0, 0], solution.u[10, 0], solution.x[10, 0]], [2, 1, 1], atol=1e-3)


def test_a_model_that_takes_casadis_derivatives_of_its_symbols_gets_them():
    W = np.random.default_rng(0).normal(size=(48, 48))

    def barrier(x, u, p):
        return ca.jacobian(np.sum(W @ np.tanh(W[:, :3] @ x)), x)

    problem, x = ti.Problem(**keywords(barrier)), np.array([0.1, 0.2, 0.3])
    (values,) = tape_kernel(NumpyBackend(), statement_of(problem).source.dynamics)(
        np.r_[x, 0, 0][None], np.ones((1, 1))
    )
    np.testing.assert_allclose(values[0], W.sum(axis=0) / np.cosh(W[:, :3] @ x) ** 2 @ W[:, :3])
    with pytest.raises(TypeError, match="must run on plain numbers"):
        ti.Problem(**keywords(lambda x, u, p: ca.jacobian(SPLINE(x[0], x[1])[0], x)))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ti.radau(pendulum, 0.1, degree=12), "degree must be at most 9"),
        (lambda: ti.radau(pendulum, -1), "dt must be a positive"),
        (lambda: ti.radau(dae_rates, 0.1, algebraic=dae_residuals), "z_guess"),
        (lambda: ti.radau(dae_rates, 0.1, algebraic=dae_residuals, z_guess=[0, np.nan]), "finite"),
        (
            lambda: ti.radau(dae_rates, 0.1, algebraic=dae_residuals, z_guess=[0, 1, 2])([1, 1], [1], None),
            "algebraic must return 3",
        ),
        (lambda: ti.radau(pendulum, 0.1)(ca.SX.sym("x", 3), [0, 0], None), "not other CasADi symbols"),
        (
            lambda: ti.Problem(**keywords(lambda x, u, p: ti.root(lambda z: z[0] - u[0], x))),
            "each of 3 unknowns, got 1",
        ),
    ],
)
def test_mistakes_are_named(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make()
