"""Gradients through a solve, against central differences."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import treeilqr as ti
from small_problems import cart
from uncertain import drawn, features

TIGHT = ti.Options(tol=1e-9)


def assert_matches_differences(solver, x0, params, whole_plan=True, **arguments):
    """Of a random linear loss, along a random direction of each argument."""
    rng, given = (
        np.random.default_rng(0),
        {"x0": np.array(x0, float), "u_prev": np.full(solver.problem.nu, 0.1)} | params,
    )

    def solve(x0, u_prev, **params):
        solution = solver.solve(x0, u_prev=u_prev, params=params, **arguments).to_numpy()
        assert solution.converged, solution.message
        return solution

    solution = solve(**given)
    counts = whole_plan | (np.arange(len(solution.x)) == 0)[:, None]
    slopes = {
        "x": counts * rng.normal(size=solution.x.shape),
        "u": counts * rng.normal(size=solution.u.shape),
        "cost": 0.7,
    }
    found = solver.gradient(solution, **slopes, free=dict.fromkeys(solution.free, 2.0))
    for name, value in given.items():
        direction = rng.normal(size=value.shape)
        low, high = (
            sum(np.sum(slope * getattr(plan, field)) for field, slope in slopes.items()) + 2 * sum(plan.free.values())
            for plan in (solve(**given | {name: value + step * direction}) for step in (-1e-4, 1e-4))
        )
        slope = solver.backend.to_numpy(found.params[name] if name in params else getattr(found, name))
        assert_allclose(np.sum(slope * direction), (high - low) / 2e-4, rtol=1e-4, atol=1e-4, err_msg=name)
    return solution


@pytest.mark.only("numba")
@pytest.mark.parametrize("names", ["rates soft", "likelihood free moves soft", "risk"])
def test_random_trees_with_active_bounds_and_rows(backend, names):
    solver = ti.Solver(ti.Problem(**features(names.split())), backend, options=TIGHT)
    pulls = 0
    for tree, x0, params in map(drawn, range(3)):
        solution = assert_matches_differences(solver, x0, params, names != "risk", tree=tree)
        pulls += np.array([solution.multiplier(name).sum() for name in ("u_lower", "power")])
    if names == "risk":
        with pytest.raises(ValueError, match="outside the tail"):
            solver.gradient(solution, u=1.0)
    assert pulls[0] > 0.01
    assert pulls[1] > 0.01 or names != "risk"


def weighted(**changes):
    keywords = cart(
        stage_cost=lambda x, u, p: p.weights @ x**2 + 0.1 * u[0] ** 2,
        terminal_equalities=lambda x, p: x[1] + 0.2 * x[0] ** 2 - p.target,
        state_constraints=lambda x, p: x[1] ** 2 - 0.5 - 0.1 * p.weights[1],
        params={"target": 0.0, "weights": [1.0, 0.1]},
    )
    # Siblings with the same active row would put a corner in the loss.
    n, branch = keywords["tree"].n_nodes, keywords["tree"].branch
    return keywords | changes, {"target": np.full(n, -0.2), "weights": np.add([1.0, 0.1], np.outer(branch, [0, 0.2]))}


def test_a_gradient_with_an_active_row_and_an_equality(backend):
    keywords, params = weighted()
    solution = assert_matches_differences(ti.Solver(ti.Problem(**keywords), backend, options=TIGHT), [2, 0], params)
    assert solution.multiplier("state_constraints").max() > 0.01


_DRAG = ti.table([-2, -1, 0, 1, 2], [-3, -0.8, 0, 1, 2.5])
_LAYER = np.sin(np.arange(160.0)).reshape(80, 2)
MODELS = {
    "kink": {"stage_cost": lambda x, u, p: p.weights @ x**2 + 0.1 * u[0] ** 2 + 0.4 * abs(u[0] - p.target * x[0] ** 2)},
    "loop": {"dynamics": ti.rk4(lambda x, u, p: [x[1], u[0] - p.weights[1] * _DRAG(x[1])], 0.3, steps=12)},
    "root": {"dynamics": ti.radau(lambda x, u, p: [x[1], u[0] - p.weights[1] * ca.sin(x[1])], 0.3, degree=2)},
    "network": {"terminal_cost": lambda x, p: x @ x + np.sum(np.tanh(_LAYER @ (x * p.weights)) ** 2) / 80},
}


@pytest.mark.only("numba")
@pytest.mark.parametrize("name", MODELS)
def test_models_with_structure(backend, name):
    keywords, params = weighted(**MODELS[name])
    assert_matches_differences(ti.Solver(ti.Problem(**keywords), backend, options=ti.Options(tol=1e-7)), [2, 0], params)


@pytest.mark.only("numpy")
def test_the_gradient_is_exact_after_a_gauss_newton_solve(backend):
    keywords, params = weighted()
    solver = ti.Solver(ti.Problem(**keywords), backend, "scan", ti.Options(tol=1e-8, hessian="gauss-newton"))
    assert_matches_differences(solver, [2, 0], params)


@pytest.mark.only("numpy", "numba")
def test_a_batch_has_its_members_gradients_and_a_failure_has_none(backend):
    solver = ti.Solver(ti.Problem(**weighted()[0]), backend, options=TIGHT)
    batch = solver.solve_batch([[2, 0], [1, 0.3]])
    found = solver.gradient(batch, x=1.0, cost=[1, 2])
    alone = solver.gradient(batch[1], x=1.0, cost=2)
    assert_allclose(found.params["weights"][1], alone.params["weights"])
    assert_allclose(found.x0[1], alone.x0)
    with pytest.raises(ValueError, match=r"did not converge \(INFEASIBLE\)"):
        solver.gradient(solver.solve([2, 5]), cost=1)
    with pytest.raises(ValueError, match="another problem"):
        solver.gradient(ti.Solver(ti.Problem(**cart()), backend).solve([2, 0]), cost=1)


def loss_and_slopes(solver):
    """A loss of `x0` and weights that all nodes share, and its slopes by `Solver.gradient`."""

    def loss(x0, weights):
        solution = solver.solve(x0, params={"weights": weights})
        return (solution.u**2).sum() + solution.x[-1, 0] + 3 * solution.cost

    solution = solver.solve([2.0, 0], params={"weights": [1, 0.1]}).to_numpy()
    of_x = np.zeros_like(solution.x)
    of_x[-1, 0] = 1
    found = solver.gradient(solution, x=of_x, u=2 * solution.u, cost=3)
    return loss, (np.asarray(found.x0), np.asarray(found.params["weights"]).sum(axis=0))


@pytest.mark.only("jax")
def test_jax_differentiates_a_solve(backend):
    import jax

    solver = ti.Solver(ti.Problem(**weighted()[0]), backend)
    loss, expected = loss_and_slopes(solver)
    with jax.enable_x64(True):
        slopes = jax.jit(jax.vmap(jax.grad(loss, (0, 1)), (0, None)))(np.array([[2.0, 0], [2, 5]]), np.array([1, 0.1]))
        with pytest.raises(ValueError, match="no gradient in u_bounds"):
            jax.grad(lambda top: solver.solve([2.0, 0], u_bounds=(-1, top)).cost)(1.0)
    for found, slope in zip(slopes, expected, strict=True):
        assert_allclose(found[0], slope, rtol=1e-4)
        assert np.isnan(found[1]).all()


@pytest.mark.only("jax")
def test_jax_grad_of_a_native_model_that_is_rewritten(backend):
    import jax

    keywords, _ = weighted(moves=[0, 1, 2, 4, 6], likelihood=lambda x, u, p: 1 + (p.weights[1] * x[1] - p.target) ** 2)
    loss, _ = loss_and_slopes(ti.Solver(ti.Problem(**keywords, autodiff="jax"), backend))
    _, expected = loss_and_slopes(ti.Solver(ti.Problem(**keywords), "numpy"))
    with jax.enable_x64(True):
        found = jax.grad(loss, (0, 1))(np.array([2.0, 0]), np.array([1, 0.1]))
    assert_allclose(np.hstack(found), np.hstack(expected), rtol=1e-3)


@pytest.mark.only("torch")
@pytest.mark.parametrize("changes", [{}, {"moves": [0, 1, 2, 4, 6]}])
def test_torch_differentiates_a_solve(backend, changes):
    import torch

    solver = ti.Solver(ti.Problem(**weighted(**changes)[0]), backend)
    loss, expected = loss_and_slopes(solver)
    x0, weights = torch.tensor([2.0, 0], requires_grad=True), torch.tensor([1, 0.1], requires_grad=True)
    loss(x0, weights).backward()
    assert_allclose(np.hstack([x0.grad, weights.grad]), np.hstack(expected), rtol=1e-4)
    with pytest.raises(ValueError, match="did not converge"):
        loss(torch.tensor([2.0, 5]), weights).backward()
    with pytest.raises(ValueError, match="gains have no gradient"):
        solver.solve(x0).gains.sum().backward()
