import multiprocessing
import os
import pickle
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import treeilqr as ti
from small_problems import cart, cart_plant

X0S = np.array([[2, 0], [-1, 0.5], [np.nan, 0], [0.3, -1], [0, 0.1]])
TARGETS = np.linspace(-1, 1, 5)[:, None]


@pytest.fixture(scope="module")
def solver(backend):
    return ti.Solver(ti.Problem(**cart(rate_cost=lambda du, p: du @ du)), backend)


def assert_each_member_solved(solver, batch):
    for member, (x0, target) in enumerate(zip(X0S, TARGETS, strict=True)):
        alone = solver.solve(x0, params={"target": target}, u_prev=target)
        assert (batch[member].status, batch.message[member]) == (alone.status, alone.message)
        np.testing.assert_allclose(batch.to_numpy().u[member], alone.to_numpy().u, atol=1e-9)
    assert batch.converged.tolist() == [True, True, False, True, True]


def solve_batch(solver, **arguments):
    return solver.solve_batch(X0S, params={"target": TARGETS}, u_prev=TARGETS, **arguments)


def test_a_batch_equals_its_members_and_can_warm_start_another(solver):
    batch = solve_batch(solver)
    assert_each_member_solved(solver, batch)
    assert solve_batch(solver, guess=batch).to_numpy().iterations.tolist() == [1, 1, 0, 1, 1]


@pytest.mark.only("numpy", "numba", "jax")
@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_a_batch_spreads_over_an_executor(solver, kind):
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(3) if kind == "threads" else ProcessPoolExecutor(1, spawn) as executor:
        assert_each_member_solved(solver, solve_batch(solver, executor=executor))


@pytest.mark.only("numpy", "numba", "jax")
def test_a_process_builds_a_solver_once(solver):
    first, second = (pickle.loads(pickle.dumps(solver)) for _ in range(2))
    assert first is second
    assert first.solve([1, 0]).cost == solver.solve([1, 0]).cost
    assert ti.Solver(pickle.loads(pickle.dumps(solver.problem)), "numpy").solve([1, 0]).cost == pytest.approx(
        first.solve([1, 0]).cost
    )


@pytest.mark.only("numba")
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
def test_a_dask_campaign_survives_the_death_of_a_worker(solver, tmp_path):
    from distributed import Client, LocalCluster

    marker, caller = tmp_path / "died", os.getpid()

    def fatal_plant(x, u, step):
        if step == 3 and os.getpid() != caller and not marker.exists():
            marker.touch()
            time.sleep(0.2)
            os._exit(1)
        return x + 0.3 * np.array([x[1], u[0]])

    def episodes(plant):
        return [ti.Episode([start, 0], plant, steps=6) for start in np.linspace(-2, 2, 8)]

    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **settings
        ) as cluster,
        Client(cluster) as client,
    ):
        runs = ti.simulate_many(solver, episodes(fatal_plant), executor=client)
        assert_each_member_solved(solver, solve_batch(solver, executor=client.get_executor()))
    assert marker.exists()
    for run, expected in zip(runs, ti.simulate_many(solver, episodes(cart_plant)), strict=True):
        np.testing.assert_array_equal(run.x, expected.x)


@pytest.mark.only("numba")
def test_problems_can_be_built_and_solved_in_several_threads():
    def first_input(limit):
        keywords = cart(dynamics=lambda x, u, p: x + 0.3 * np.array([np.sin(x[1]), u[0]]))
        return ti.Solver(ti.Problem(**keywords), "numba").solve([5, 0], u_bounds=(-limit, limit)).u[0, 0]

    limits = np.linspace(0.1, 0.5, 8)
    with ThreadPoolExecutor(4) as executor:
        np.testing.assert_allclose(list(executor.map(first_input, limits)), -limits, atol=1e-5)


def test_a_progress_bar_can_be_asked_for(capsys):
    solver = ti.Solver(ti.Problem(**cart()), "numpy")
    ti.simulate(ti.Controller(solver), ti.Episode([0.1, 0], cart_plant, steps=3), progress=True)
    assert capsys.readouterr().err.endswith(f"[{'#' * 30}] 3/3\n")


@pytest.mark.only("numpy")
def test_unpickling_a_task_builds_no_solver(solver, monkeypatch):
    """Dask's scheduler does that, and may have no device to build one on."""

    class Relaying(ThreadPoolExecutor):
        def submit(self, function, task):
            with monkeypatch.context() as patch:
                patch.setattr(ti.Solver, "__init__", None)
                relayed = pickle.dumps(pickle.loads(pickle.dumps(task)))
            return super().submit(function, pickle.loads(relayed))

    unseen = ti.Solver(solver.problem, "numpy")
    with Relaying(1) as executor:
        assert_each_member_solved(solver, solve_batch(unseen, executor=executor))


@pytest.mark.only("jax", "emulator")
def test_a_pool_that_forks_is_refused(solver):
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as executor,
        pytest.raises(ValueError, match="spawn"),
    ):
        solve_batch(solver, executor=executor)
