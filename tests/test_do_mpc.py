"""The importer against do-mpc itself."""

import pickle

import casadi as ca
import numpy as np
import pytest

import treeilqr as ti
from do_mpc_models import do_mpc, double_pendulum, heater, masses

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
