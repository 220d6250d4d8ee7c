import pickle

import numpy as np
import pytest

import treeilqr as ti
from small_problems import cart, solve

pytestmark = pytest.mark.only("jax")


@pytest.fixture(scope="module")
def jax():
    import jax

    return jax


@pytest.fixture(scope="module")
def solver():
    return ti.Solver(ti.Problem(**cart(rate_cost=lambda du, p: du @ du)), "jax")


def test_float64_leaves_the_users_precision_alone(jax, solver):
    solution = solver.solve([2, 0])
    assert isinstance(solution.u, jax.Array)
    assert solution.u.dtype == np.float64
    assert jax.numpy.ones(1).dtype == np.float32


def test_new_numbers_never_recompile(jax, solver, caplog):
    first, odds = solver.solve([2, 0]), solver.problem.tree.probabilities.round()
    with jax.log_compiles():
        solver.solve([1, 1], params={"target": np.arange(15)}, probabilities=odds, u_prev=[1])
        solver.solve([1, 1], x_bounds=(-9, 9), u_bounds=ti.soft((-1, 2), 3), guess=first)
        solver.solve(np.float32([1, 1]), guess=([0, 0], 1))
        assert not caplog.records
        jax.jit(lambda x: x + 1)(0)
        assert caplog.records


@pytest.mark.parametrize("x64", [False, True])
def test_a_solve_runs_inside_jit_and_vmap(jax, solver, x64):
    def plan(x0, target, limit):
        return solver.solve(x0, params={"target": target}, u_bounds=(-limit, limit))

    x0s, targets, limits = np.array([[2.0, 0], [-1, 0.5]]), np.array([0.0, 1]), np.array([1, 0.25])
    with jax.enable_x64(x64):
        batch = jax.jit(jax.vmap(plan))(x0s, targets, limits)
    assert batch.status.tolist() == [ti.Status.CONVERGED] * 2
    for member, arguments in enumerate(zip(x0s, targets, limits, strict=True)):
        np.testing.assert_allclose(batch.to_numpy().u[member], plan(*arguments).u, atol=1e-6)


def test_a_solution_is_a_guess_inside_jit(jax, solver):
    with jax.enable_x64(True):
        first = solver.solve([2, 0])
        again = jax.jit(lambda guess: solver.solve([2, 0], guess=guess))(first)
    assert again.converged
    assert again.iterations == 1


def test_a_solve_is_one_program_whose_size_ignores_the_horizon(jax):
    def program(horizon):
        solver = ti.Solver(ti.Problem(**cart(ti.Tree.scenarios(horizon, {2: 2}))), "jax")
        with jax.enable_x64(True):
            return str(jax.make_jaxpr(lambda x0: solver.solve(x0).u)(np.ones(2)))

    short, long = program(10), program(400)
    assert "callback" not in short
    assert short.count(" = ") == long.count(" = ")


def test_a_neural_network_as_dynamics(jax):
    W1, W2 = (np.random.default_rng(0).normal(size=shape) / 3 for shape in ((8, 3), (2, 8)))

    def keywords(xp, **more):
        def dynamics(x, u, p):
            return x + 0.3 * xp.array([x[1], u[0]]) + 0.2 * W2 @ xp.tanh(W1 @ xp.concatenate([x, u]))

        # The second row is violated at the root, where it must be ignored.
        return cart(dynamics=dynamics, constraints=lambda x, u, p: [u[0] ** 2 - 0.64, x[1] - 0.05], **more)

    problem = pickle.loads(pickle.dumps(ti.Problem(**keywords(jax.numpy, autodiff="jax"))))
    solution, expected = ti.Solver(problem, "jax").solve([2, 0.1]), solve(keywords(np), "numpy", [2, 0.1])
    assert solution.converged
    np.testing.assert_allclose(solution.u, expected.u, atol=1e-6)
    with pytest.raises(TypeError, match="autodiff='jax'"):
        ti.Problem(**keywords(jax.numpy))


def test_a_models_products_keep_full_precision(jax):
    W = np.eye(2, dtype=np.float32)
    keywords = cart(dynamics=lambda x, u, p: jax.numpy.tanh(W @ x) + u, autodiff="jax")
    solver = ti.Solver(ti.Problem(**keywords), "jax:dtype=float32")
    text = jax.jit(lambda x0: solver.solve(x0).u).lower(np.ones(2, np.float32)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


def test_a_missing_gpu_is_reported(jax):
    if jax.default_backend() != "cpu":
        pytest.skip("there is a GPU")
    with pytest.raises(ti.BackendError, match="JAX finds no gpu"):
        ti.Solver(ti.Problem(**cart()), "jax:device=gpu")


def test_a_native_model_is_not_exported(backend, tmp_path):
    problem = ti.Problem(ti.Tree.chain(2), 1, 1, dynamics=lambda x, u, p: x + u, autodiff="jax")
    with pytest.raises(ValueError, match="autodiff"):
        ti.export(ti.Controller(ti.Solver(problem, backend)), tmp_path)
