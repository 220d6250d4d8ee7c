"""do-mpc's controllers for the neutraliser, and for the stirred tank with the settings of its own example.

It keeps IPOPT's default tolerance: at 1e-5 its inputs are far from the optimum, since the cost is so flat.
"""

import warnings
from types import SimpleNamespace

import casadi as ca
import numpy as np

from treeilqr.examples import neutraliser, stirred_tank

_STATES = {"a": (0.1, 2, 1), "b": (0.1, 2, 1), "reactor": (50, np.inf, 100), "jacket": (50, 140, 100)}
_INPUTS = {"feed": (5, 100, 100), "cooling": (-8500, 0, 2000)}


with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # about its optional extras
    import do_mpc


def neutraliser_controller():
    model = do_mpc.model.Model("continuous")
    x, u = model.set_variable("_x", "x", (3, 1)), model.set_variable("_u", "u")
    p = SimpleNamespace(inflow=model.set_variable("_p", "inflow"))
    model.set_rhs("x", ca.vertcat(*neutraliser.rates(x.elements(), [u], p)))
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(n_horizon=20, n_robust=1, t_step=neutraliser.DT, collocation_deg=3, cons_check_colloc_points=False)
    mpc.settings.supress_ipopt_output()
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = 0, 2
    mpc.set_objective(mterm=neutraliser.miss(model.x["x"], p), lterm=neutraliser.miss(model.x["x"], p))
    mpc.set_rterm(u=0.1)
    mpc.set_uncertainty_values(inflow=neutraliser.INFLOWS)
    return _started(mpc, neutraliser.X0)


def _started(mpc, x0):
    mpc.setup()
    mpc.x0 = x0
    mpc.set_initial_guess()
    return lambda state: mpc.make_step(state[:, None]).ravel()


def controller():
    """A function from the state to the input."""
    model = do_mpc.model.Model("continuous")
    x, u = ([model.set_variable(kind, name) for name in names] for kind, names in (("_x", _STATES), ("_u", _INPUTS)))
    p = SimpleNamespace(**{name: model.set_variable("_p", name) for name in ("alpha", "beta")})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about NumPy's functions on CasADi's symbols
        for name, rate in zip(_STATES, stirred_tank.rates(x, u, p), strict=True):
            model.set_rhs(name, ca.SX(rate))
    model.setup()

    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(n_horizon=20, n_robust=1, t_step=stirred_tank.DT, collocation_deg=2, collocation_ni=2)
    mpc.settings.supress_ipopt_output()
    for kind, variables in (("_x", _STATES), ("_u", _INPUTS)):
        for name, (lower, upper, scale) in variables.items():
            mpc.bounds["lower", kind, name], mpc.bounds["upper", kind, name] = lower, upper
            mpc.scaling[kind, name] = scale
    mpc.set_objective(mterm=(model.x["b"] - 0.6) ** 2, lterm=(model.x["b"] - 0.6) ** 2)
    mpc.set_rterm(feed=0.1, cooling=1e-3)
    mpc.set_nl_cons("hot", model.x["reactor"], ub=140, soft_constraint=True, penalty_term_cons=100)
    mpc.set_uncertainty_values(alpha=np.array([1, 1.05, 0.95]), beta=np.array([1, 1.1, 0.9]))
    return _started(mpc, stirred_tank.X0)
