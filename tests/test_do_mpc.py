"""The importer against do-mpc itself."""

import pickle

import casadi as ca
import numpy as np
import pytest

import treeilqr as ti
from do_mpc_models import chain, do_mpc, double_pendulum, fermenter, heater, kite, masses, polymeriser
from treeilqr.problem import statement_of

pytestmark = [
    pytest.mark.only("numba"),
    pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning"),
]

SOFT = {"soft_constraint": True, "penalty_term_cons": 2.0}
CASES = {
    "discrete": lambda: masses(n_robust=0),
    "discrete, MX, with a terminal bound": lambda: masses("MX", use_terminal_bounds=True),
    "a tree with a shared slack": lambda: heater(n_robust=2, limit=SOFT | {"maximum_violation": 0.4}),
    "a hard row, MX": lambda: heater("MX", n_robust=1, limit={}, collocation_ni=2),
    "a soft row, legendre": lambda: heater(limit=SOFT | {"maximum_violation": 0.05}, collocation_type="legendre"),
    "custom rterm": lambda: heater(n_robust=1, custom_rterm=True, cons_check_colloc_points=False),
    "single slack": lambda: heater(limit=SOFT, nl_cons_single_slack=True, nl_cons_check_colloc_points=True),
    "dae": lambda: double_pendulum(horizon=8),
}


@pytest.mark.parametrize("name", CASES)
def test_each_step_solves_do_mpcs_problem(name):
    mpc, simulator = CASES[name]()
    ours = ti.from_do_mpc(mpc, "numba", ti.Options(tol=1e-7))
    for _ in range(4):
        u, expected = ours.make_step(simulator.x0), mpc.make_step(simulator.x0)
        assert ours.solver_stats["success"]
        assert u.shape == expected.shape
        optimum = float(mpc.S.get_function("nlp_f")(mpc.opt_x_num, mpc.opt_p_num))
        assert ours.controller.solution.cost == pytest.approx(optimum, rel=1e-5)
        simulator.make_step(expected)
    for field in ("_x", "_u", "_z", "_tvp", "_p", "_time", "_aux", "opt_p_num"):
        np.testing.assert_allclose(getattr(ours.data, field), getattr(mpc.data, field), atol=2e-4, err_msg=field)
    for kind in ("_x", "_u", "_z", "_aux"):
        for key in set(mpc.model[kind[1:]].keys()) - {"default"}:
            np.testing.assert_allclose(*(each.data.prediction((kind, key)) for each in (ours, mpc)), atol=1e-3)
    np.testing.assert_allclose(ours.opt_x_num["_x", 1, 0, 0], mpc.opt_x_num["_x", 1, 0, 0], atol=1e-4)
    assert ours.t0 == mpc.t0


def test_it_stands_in_for_graphics_and_saving(tmp_path):
    import matplotlib.pyplot as pyplot

    mpc, simulator = heater(n_robust=1)
    ours = ti.from_do_mpc(mpc)
    graphics, (figure, axes) = do_mpc.graphics.Graphics(ours.data), pyplot.subplots()
    graphics.add_line("_x", "room", axes)
    for _ in range(20):
        simulator.make_step(ours.make_step(simulator.x0.cat.full()))
    graphics.plot_results()
    graphics.plot_predictions()
    np.testing.assert_allclose(np.ravel(axes.lines[0].get_ydata()), simulator.data["_x", "room"].ravel())
    pyplot.close(figure)
    do_mpc.data.save_results([ours, simulator], "run", f"{tmp_path}/")
    np.testing.assert_array_equal(pickle.loads((tmp_path / "run.pkl").read_bytes())["mpc"]["_u"], ours.data["_u"])
    assert (len(mpc.data["_u"]), mpc.t0) == (0, 0)

    ours.reset_history()
    for each in (ours, mpc):
        each.x0, each.u0 = np.array([18.0, 20.0]), np.array([0.5])
        each.bounds["upper", "_u", "power"] = 0.7
        each.set_initial_guess()
    np.testing.assert_allclose(*(each.make_step(np.array([18.0, 20.0])) for each in (ours, mpc)), atol=1e-5)
    assert ours.data["_u"].tolist() == [[pytest.approx(0.7)]]


@pytest.mark.parametrize("config", ["numba", "numpy"])
def test_what_is_filled_in_late_is_as_if_each_step_had(config):
    """References that were taken before, edits in place, a cleared history, and new bounds in mid-run."""
    mpc, simulator = masses(store_full_solution=False, store_solver_stats=["success", "iter_count"])
    ours = ti.from_do_mpc(mpc, config, ti.Options(tol=1e-7))
    held = [(each.data, each.x0, each.u0, each.z0) for each in (ours, mpc)]
    for step in range(9):
        x = simulator.x0.cat.full()
        for each in (ours, mpc):
            if step == 2:
                each.reset_history()
            if step == 4:
                each.u0["force"] = 0.3
            if step == 6:
                each.bounds["upper", "_u", "force"] = 0.2
        u, expected = ours.make_step(x), mpc.make_step(x)
        np.testing.assert_allclose(u, expected, atol=1e-4)
        simulator.make_step(expected)
        x[:] = u[:] = np.nan  # they are the caller's
    saved = pickle.dumps(held[0][0])
    assert b"treeilqr" not in saved
    for field in ("_x", "_u", "_z", "_p", "_time", "_aux", "opt_p_num", "success"):
        np.testing.assert_allclose(pickle.loads(saved)[field], held[1][0][field], atol=1e-4, err_msg=field)
    for own, theirs in zip(held[0][1:], held[1][1:], strict=True):
        np.testing.assert_allclose(own.cat, theirs.cat, atol=1e-4)


def test_a_bad_measurement_is_refused_or_ridden_out():
    mpc, simulator = chain()
    ours = ti.from_do_mpc(mpc)
    ours.make_step(simulator.x0)
    with pytest.raises(ValueError, match="x0"):
        ours.make_step(np.zeros(3))
    assert np.abs(ours.make_step(np.full((4, 1), np.nan))) <= 0.5
    assert not ours.solver_stats["success"]
    assert ours.data["success"].ravel().tolist() == [1, 0]


def test_the_line_can_be_run_again():
    mpc, simulator = chain()
    first = ti.from_do_mpc(mpc)
    simulator.make_step(first.make_step(simulator.x0))
    second = ti.from_do_mpc(first, options=ti.Options(tol=1e-7))
    np.testing.assert_allclose(second.make_step(simulator.x0), first.make_step(simulator.x0), atol=1e-4)
    np.testing.assert_allclose(second.data["opt_p_num"], first.data["opt_p_num"])


def run(ours, simulator, steps):
    """The iterations of each step, all of which must converge."""
    iterations = []
    for _ in range(steps):
        simulator.make_step(ours.make_step(simulator.x0))
        assert ours.solver_stats["success"]
        iterations.append(ours.solver_stats["iter_count"])
    return np.array(iterations)


def test_the_kite_does_not_park_in_a_stale_minimum():
    """From here, shifted plans put off the dive for ever, and the pull fades. Under do-mpc its mean is 3.6e5."""
    mpc, simulator = kite()
    mpc.x0 = simulator.x0 = np.array([0.5, -0.2, 0.5])
    ours = ti.from_do_mpc(mpc)
    run(ours, simulator, 244)
    assert ours.data["_aux", "pull"][-144:].mean() > 3.5e5


def test_habits_save_iterations_and_change_no_input():
    inputs, iterations = [], []
    for learns in (False, True):
        mpc, simulator = fermenter(horizon=10)
        ours = ti.from_do_mpc(mpc, options=ti.Options(tol=1e-7))
        statement_of(ours.controller.solver.problem).learns_habits = learns
        iterations.append(run(ours, simulator, 20)[5:].sum())
        inputs.append(ours.data["_u"])
    np.testing.assert_allclose(*inputs, atol=1e-5)
    assert iterations[1] < 0.75 * iterations[0]


@pytest.mark.slow
def test_a_stiff_economic_plant_does_not_crawl():
    """If the smoothing falls while the steps are damped, some of these take a thousand iterations."""
    mpc, simulator = polymeriser()
    assert run(ti.from_do_mpc(mpc), simulator, 18).max() < 100


def tiny(edit=None, integer=False, **settings):
    model = do_mpc.model.Model("discrete")
    x, gain = model.set_variable("_x", "x"), model.set_variable("_p", "gain")
    model.set_rhs("x", x + gain * model.set_variable("_u", "valve", input_type_integer=integer))
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(n_horizon=3, t_step=1.0, **settings)
    mpc.set_objective(mterm=x**2, lterm=x**2)
    mpc.set_rterm(valve=1.0)
    mpc.set_uncertainty_values(gain=np.array([1.0, 2.0]))
    mpc.prepare_nlp()
    if edit == "nlp_obj":
        mpc.nlp_obj += mpc.opt_x["_x", 2, 0, 0] ** 2
    if edit == "nlp_cons":
        for part, addition in (
            (mpc.nlp_cons, mpc.opt_x["_u", 1, 0]),
            (mpc.nlp_cons_lb, ca.DM(0)),
            (mpc.nlp_cons_ub, ca.DM(0)),
        ):
            part.append(addition)
    if edit == "lb_opt_x":
        mpc.lb_opt_x["_u", 1] = 0.5
    if edit != "setup":
        mpc.create_nlp()
    return mpc


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"integer": True}, "integer inputs valve"),
        ({"open_loop": True, "n_robust": 1}, "open_loop"),
        *(({"edit": name}, name) for name in ("nlp_obj", "nlp_cons", "lb_opt_x", "setup")),
    ],
)
def test_what_it_cannot_reproduce_is_refused_by_name(changes, words):
    with pytest.raises(ValueError, match=words):
        ti.from_do_mpc(tiny(**changes))
