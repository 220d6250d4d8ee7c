"""Plants written for do-mpc. Each function gives a controller that is set up, and a simulator at the same state."""

import warnings
from types import SimpleNamespace

import casadi as ca
import numpy as np
from scipy.linalg import expm

from treeilqr.examples import stirred_tank

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # about its optional extras
    import do_mpc

INF = np.inf


def variables(model, kind, *names):
    return [model.set_variable(kind, name) for name in names]


def controller(model, rates, bounds, **settings):
    """`bounds` maps a name to `(lower, upper)`, or to those and a scale."""
    for name, rate in zip(model.x.keys(), rates, strict=True):
        model.set_rhs(name, rate)
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(**{"store_full_solution": True} | settings)
    mpc.settings.supress_ipopt_output()
    for name, (lower, upper, *scale) in bounds.items():
        kind = next(kind for kind in ("_x", "_u", "_z") if name in model[kind[1:]].keys())  # noqa: SIM118
        mpc.bounds["lower", kind, name], mpc.bounds["upper", kind, name] = lower, upper
        mpc.scaling[kind, name] = scale[0] if scale else 1
    return mpc


def started(mpc, x0, tvp=None, truth=None):
    """`tvp` gives each time-varying parameter as a function of time, and `truth` the plant's other parameters."""
    simulator = do_mpc.simulator.Simulator(mpc.model)
    simulator.set_param(t_step=mpc.settings.t_step)
    if mpc.model.model_type == "continuous" and mpc.model.n_z:
        simulator.set_param(integration_tool="idas")
    forecast, now, real = mpc.get_tvp_template(), simulator.get_tvp_template(), simulator.get_p_template()
    times = mpc.settings.t_step * np.arange(mpc.settings.n_horizon + 1)

    def filled(template, at):
        template.master = ca.DM(np.column_stack([function(at) for function in tvp.values()]).ravel())
        return template

    if tvp:
        mpc.set_tvp_fun(lambda t: filled(forecast, t + times))
        simulator.set_tvp_fun(lambda t: filled(now, t + times[:1]))
    for name, value in (truth or {}).items():
        real[name] = value
    simulator.set_p_fun(lambda t: real)
    for part in (mpc, simulator):
        part.setup()
        part.x0 = np.array(x0, float)
        part.set_initial_guess()
    return mpc, simulator


def masses(symbols="SX", **settings):
    """Discrete, with an algebraic state that has a bound and a cost."""
    model = do_mpc.model.Model("discrete", symbols)
    x, (force,), (spring,) = (
        model.set_variable("_x", "x", (4, 1)),
        variables(model, "_u", "force"),
        variables(model, "_z", "spring"),
    )
    (stiffness,) = variables(model, "_p", "stiffness")
    model.set_alg("hardening", spring + 0.2 * spring**3 - stiffness * (x[0] - x[2]))
    following = x + 0.25 * ca.vertcat(x[1], force - spring - 0.3 * x[1], x[3], spring - x[2] - 0.3 * x[3])
    bounds = {"force": (-1, 1), "x": (-2, 2), "spring": (-0.9, 0.9)}
    mpc = controller(model, [following], bounds, **{"n_horizon": 7, "t_step": 0.25} | settings)
    x, spring = model.x["x"], model.z["spring"]
    mpc.set_objective(mterm=ca.sumsqr(x), lterm=ca.sumsqr(x) + 0.1 * spring**2)
    mpc.set_rterm(force=0.05)
    mpc.set_uncertainty_values(stiffness=np.array([1.0, 1.2]))
    return started(mpc, [0.5, 1, 0, -0.2], truth={"stiffness": 1.0})


def heater(symbols="SX", limit=None, custom_rterm=False, **settings):
    """A room with a forecast, an uncertain loss that its cost and its `nl_cons` read, and a tabulated heat pump."""
    model = do_mpc.model.Model("continuous", symbols)
    (room, floor), (power,) = variables(model, "_x", "room", "floor"), variables(model, "_u", "power")
    (outside, _), (loss,) = variables(model, "_tvp", "outside", "price"), variables(model, "_p", "loss")
    gain = ca.interpolant("gain", "bspline", [[-20, 10, 25, 40, 90]], [4.5, 4, 3.2, 2.3, 1])
    model.set_expression("drain", loss * (room - outside))
    rates = floor - room - loss * (room - outside), gain(floor) * power - 2 * (floor - room)
    bounds = {"power": (0, 5, 4), "floor": (10, 25.5, 20), "room": (15, INF, 20)}
    mpc = controller(model, rates, bounds, **{"n_horizon": 6, "t_step": 0.7} | settings)
    room, power, drain = model.x["room"], model.u["power"], model.aux["drain"]
    mpc.set_objective(
        mterm=(room - 20) ** 2 * model.p["loss"], lterm=(room - 22) ** 2 + model.tvp["price"] * power + 0.1 * drain
    )
    if custom_rterm:
        mpc.set_rterm(rterm=0.2 * (power - 4 * mpc.u_prev["power"]) ** 2 + 0.01 * (power * room / 20) ** 2)
    else:
        mpc.set_rterm(power=2.0)
    if limit is not None:
        mpc.set_nl_cons("drain", drain + 0.1 * power, ub=3.6, **limit)
    mpc.terminal_bounds["upper", "room"] = 20.5
    mpc.set_uncertainty_values(loss=np.array([0.2, 0.23]))
    forecast = {"outside": lambda t: 5 + 2 * np.sin(t), "price": lambda t: 1 + 0.8 * np.cos(2 * t)}
    return started(mpc, [17, 19], forecast, {"loss": 0.2})


def kite(horizon=80):
    """It pulls as hard as it can, above a least height. After Erhard and Strauch's model of a towing kite."""
    model = do_mpc.model.Model("continuous")
    (theta, _, psi), (steer,) = variables(model, "_x", "theta", "phi", "psi"), variables(model, "_u", "steer")
    glide, wind = variables(model, "_p", "glide", "wind")
    ratio = glide - 0.028 * steer**2
    airspeed = wind * ratio * ca.cos(theta)
    turn = -airspeed / (400 * ca.sin(theta)) * ca.sin(psi)
    model.set_expression(
        "pull", 150 * (wind * ca.cos(theta)) ** 2 * (ratio + 1) * ca.sqrt(ratio**2 + 1) * ca.cos(theta)
    )
    rates = airspeed / 400 * (ca.cos(psi) - ca.tan(theta) / ratio), turn, airspeed / 400 * steer + turn * ca.cos(theta)
    bounds = {"theta": (0, np.pi / 2), "phi": (-np.pi / 2, np.pi / 2), "psi": (-np.pi, np.pi), "steer": (-10, 10)}
    mpc = controller(model, rates, bounds, n_horizon=horizon, t_step=0.15)
    mpc.set_objective(mterm=ca.DM(0), lterm=-model.aux["pull"] / 1e4)
    mpc.set_rterm(steer=0.5)
    height = 400 * ca.sin(model.x["theta"]) * ca.cos(model.x["phi"])
    mpc.set_nl_cons("height", -height, ub=-100, soft_constraint=True, penalty_term_cons=1e4)
    mpc.set_uncertainty_values(glide=np.array([6.0]), wind=np.array([10.0]))
    return started(mpc, [0.39, 0.6, 0.1], truth={"glide": 6.0, "wind": 10.0})


def double_pendulum(horizon=100):
    """It swings up on a cart, past an obstacle. Lagrange's equations fix the accelerations, as algebraic states."""
    model = do_mpc.model.Model("continuous")
    q, dq, ddq = (model.set_variable(kind, name, (3, 1)) for kind, name in (("_x", "q"), ("_x", "dq"), ("_z", "ddq")))
    (force,), (goal,) = variables(model, "_u", "force"), variables(model, "_tvp", "goal")
    rods = [0.5 * ca.vertcat(ca.sin(angle), ca.cos(angle)) for angle in (q[1], q[2])]
    cart = ca.vertcat(q[0], 0)
    centres = cart + rods[0] / 2, cart + rods[0] + rods[1] / 2
    kinetic = 0.3 * dq[0] ** 2 + sum(0.1 * ca.sumsqr(ca.jtimes(c, q, dq)) for c in centres) + ca.sumsqr(dq[1:]) / 480
    potential = sum(0.2 * 9.81 * centre[1] for centre in centres)
    momenta = ca.gradient(kinetic, dq)
    change = ca.jtimes(momenta, ca.vertcat(q, dq), ca.vertcat(dq, ddq))
    model.set_alg("lagrange", change - ca.gradient(kinetic - potential, q) - ca.vertcat(force, 0, 0))
    model.set_expression("cost", kinetic - potential + 10 * (q[0] - goal) ** 2)
    model.set_expression("end", kinetic - potential)
    joints = cart, cart + rods[0], cart + rods[0] + rods[1]
    model.set_expression("clearance", ca.vertcat(*(ca.norm_2(joint - ca.DM([0, 0.6])) - 0.315 for joint in joints)))
    mpc = controller(model, [dq, ddq], {"force": (-4, 4)}, n_horizon=horizon, t_step=0.04, collocation_deg=3)
    mpc.set_objective(mterm=model.aux["end"], lterm=model.aux["cost"])
    mpc.set_rterm(force=0.1)
    mpc.set_nl_cons("obstacle", -model.aux["clearance"], 0)
    return started(mpc, [0, 0.9 * np.pi, 0.9 * np.pi, 0, 0, 0], {"goal": lambda t: np.where(t < 4, -0.8, 0.8)})


def bicycle(horizon=10):
    """It changes lane and gathers speed."""
    model = do_mpc.model.Model("continuous")
    _, _, heading, speed = variables(model, "_x", "along", "side", "heading", "speed")
    steer, push = variables(model, "_u", "steer", "push")
    slip = ca.atan(0.5 * ca.tan(steer))
    rates = speed * ca.cos(heading + slip), speed * ca.sin(heading + slip), speed / 0.3 * ca.sin(slip), push
    bounds = {
        "along": (-50, 50),
        "side": (-2, 2),
        "heading": (-1.5, 1.5),
        "speed": (-5, 5),
        "steer": (-1, 1),
        "push": (-5, 5),
    }
    mpc = controller(model, rates, bounds, n_horizon=horizon, t_step=0.05)
    cost = (model.x["side"] - 2) ** 2 + (model.x["along"] - 3) ** 2 + model.x["speed"] ** 2
    mpc.set_objective(mterm=cost, lterm=cost)
    mpc.set_rterm(steer=1.0, push=1e-3)
    return started(mpc, [0, 0, 0, 0.1])


def fermenter(horizon=20):
    """Fed-batch, with an uncertain yield and feed. It maximises the product."""
    model = do_mpc.model.Model("continuous")
    (cells, food, product, volume), (feed,) = (
        variables(model, "_x", "cells", "food", "product", "volume"),
        variables(model, "_u", "feed"),
    )
    gain, supply = variables(model, "_p", "gain", "supply")
    growth, dilution = 0.02 * food / (0.05 + food + food**2 / 5), feed / volume
    eaten = (growth / gain + 0.004 / 1.2) * cells
    rates = (growth - dilution) * cells, dilution * (supply - food) - eaten, 0.004 * cells - dilution * product, feed
    bounds = {"cells": (0, 3.7), "food": (-0.01, INF), "product": (0, 3), "volume": (0, INF), "feed": (0, 0.2)}
    mpc = controller(model, rates, bounds, n_horizon=horizon, n_robust=1, t_step=1.0, collocation_ni=2)
    mpc.set_objective(mterm=-model.x["product"], lterm=-model.x["product"])
    mpc.set_rterm(feed=1.0)
    mpc.set_uncertainty_values(gain=np.array([0.5, 0.4, 0.3]), supply=np.array([200.0, 220.0, 180.0]))
    return started(mpc, [1, 0.5, 0, 120], truth={"gain": 0.4, "supply": 200.0})


def polymeriser(horizon=20):
    """A stiff semi-batch reactor with two coolers, which must keep within 2 K of its temperature. Time is in hours.

    After the industrial case of Lucia, Andersson, Brandt, Diehl and Engell (2014).
    """
    model = do_mpc.model.Model("continuous")
    names = "water", "monomer", "polymer", "reactor", "steel", "jacket", "loop", "coolant", "fed", "adiabatic"
    water, monomer, polymer, reactor, steel, jacket, loop, coolant, _, _ = variables(model, "_x", *names)
    feed, to_jacket, to_cooler = variables(model, "_u", "feed", "to_jacket", "to_cooler")
    heat, rate = variables(model, "_p", "heat", "rate")
    mass, share = water + monomer + polymer, polymer / (monomer + polymer)
    inside, outside = (rate * ca.exp(-8500 / (8.314 * at)) * (4 * (1 - share) + 32 * share) for at in (reactor, loop))
    wall, looped = 65 * (17280 * water + 3600 * monomer + 360 * polymer) / mass, monomer * 200 / mass
    reacting, cooling = inside * (monomer - looped), 3.6e6 * (loop - coolant)
    made, flows = reacting + outside * looped, 5 * 20000 * (reactor - loop)
    rates = [
        0.333 * feed, 0.667 * feed - made, made,
        (3 * feed * (298.15 - reactor) - wall * (reactor - steel) - flows + heat * reacting) / (5 * mass),
        wall * (reactor - 2 * steel + jacket) / (0.47 * 39000),
        (300000 * 4.2 * (to_jacket - jacket) + wall * (steel - jacket)) / (4.2 * 5000),
        (flows - cooling + heat * outside * looped) / (5 * 200),
        (100000 * 4.2 * (to_cooler - coolant) + cooling) / (4.2 * 1000), feed,
    ]  # fmt: skip
    rates.append(heat / (5 * mass) * (rates[1] - (rates[0] + rates[1] + rates[2]) * monomer / mass) + rates[3])
    bounds = {"water": (0, INF, 10), "monomer": (0, INF, 10), "polymer": (26, INF, 10), "reactor": (361.15, INF)}
    bounds |= {"steel": (298, 400), "jacket": (298, 400), "loop": (288, 400), "coolant": (288, 400)}
    bounds |= {"fed": (0, 30000, 10), "adiabatic": (-INF, 382.15), "feed": (0, 3e4, 100)}
    bounds |= dict.fromkeys(("to_jacket", "to_cooler"), (333.15, 373.15))
    mpc = controller(model, rates, bounds, n_horizon=horizon, n_robust=1, t_step=50 / 3600, collocation_ni=2)
    mpc.settings.nlpsol_opts["ipopt.mumps_pivtol"] = 1e-3  # with the default, IPOPT takes minutes per step
    mpc.set_objective(mterm=-model.x["polymer"], lterm=-model.x["polymer"])
    mpc.set_rterm(feed=0.002, to_jacket=0.004, to_cooler=0.002)
    mpc.set_nl_cons("hot", model.x["reactor"], ub=365.15, soft_constraint=True, penalty_term_cons=1e4)
    mpc.set_uncertainty_values(heat=950 * np.array([1, 1.3, 0.7]), rate=7 * np.array([1, 1.3, 0.7]))
    x0 = [10000, 853, 26.5, 363.15, 363.15, 363.15, 308.15, 308.15, 300, 363.15 + 853 * 950 / (5 * 10879.5)]
    return started(mpc, x0, truth={"heat": 950.0, "rate": 7.0})


def tank(horizon=20):
    """Van de Vusse's reaction in Klatt and Engell's cooled tank, with two uncertain rate constants."""
    model = do_mpc.model.Model("continuous")
    x, u = variables(model, "_x", "a", "b", "reactor", "jacket"), variables(model, "_u", "feed", "cooling")
    alpha, beta = variables(model, "_p", "alpha", "beta")
    rates = stirred_tank.rates(x, u, SimpleNamespace(alpha=alpha, beta=beta))
    bounds = {"a": (0.1, 2), "b": (0.1, 2), "reactor": (50, INF, 100), "jacket": (50, 140, 100)}
    bounds |= {"feed": (5, 100, 100), "cooling": (-8500, 0, 2000)}
    mpc = controller(model, rates, bounds, n_horizon=horizon, n_robust=1, t_step=stirred_tank.DT)
    mpc.set_objective(mterm=(model.x["b"] - 0.6) ** 2, lterm=(model.x["b"] - 0.6) ** 2)
    mpc.set_rterm(feed=0.1, cooling=1e-3)
    mpc.set_nl_cons("hot", model.x["reactor"], ub=140, soft_constraint=True, penalty_term_cons=100)
    mpc.set_uncertainty_values(alpha=np.array([1, 1.05, 0.95]), beta=np.array([1, 1.1, 0.9]))
    return started(mpc, stirred_tank.X0, truth={"alpha": 1.0, "beta": 1.0})


def chain(horizon=7):
    """Discrete and linear: two masses on springs, of which one is pushed."""
    model = do_mpc.model.Model("discrete")
    x, (force,) = model.set_variable("_x", "x", (4, 1)), variables(model, "_u", "force")
    flow = expm(0.5 * np.array([[0, 1, 0, 0, 0], [-2, 0, 1, 0, 1], [0, 0, 0, 1, 0], [1, 0, -2, 0, 0], [0] * 5]))
    bounds = {"force": (-0.5, 0.5), "x": (-np.array([4, 10, 4, 10]), np.array([4, 10, 4, 10]))}
    mpc = controller(model, [flow[:4] @ ca.vertcat(x, force)], bounds, n_horizon=horizon, t_step=0.5)
    mpc.set_objective(mterm=ca.sumsqr(model.x["x"]), lterm=ca.sumsqr(model.x["x"]))
    mpc.set_rterm(force=1e-4)
    return started(mpc, [2.5, -1.5, 1, 2])


def discs(horizon=20):
    """Three discs on a shaft of springs, with a lagging motor at each end. The middle one follows steps."""
    model = do_mpc.model.Model("continuous")
    angle, speed, motor = (model.set_variable("_x", *each) for each in (("angle", 3), ("speed", 3), ("motor", 2)))
    wanted, (goal,) = model.set_variable("_u", "wanted", 2), variables(model, "_tvp", "goal")
    twists = ca.DM([2.7e-3, 2.66e-3, 3.05e-3, 2.86e-3]) * ca.diff(ca.vertcat(motor[0], angle, motor[1]))
    rates = speed, (ca.diff(twists) - 8e-5 * speed) / 2.25e-4, 100 * (wanted - motor)
    mpc = controller(model, rates, {"wanted": (-5, 5), "angle": (-7, 7)}, n_horizon=horizon, t_step=0.1)
    mpc.set_objective(mterm=ca.DM(1), lterm=(angle[1] - goal) ** 2)
    mpc.set_rterm(wanted=1e-2)
    return started(mpc, [0.3, -0.2, 0.1, 0, 0, 0, 0, 0], {"goal": lambda t: 1.5 * np.sin(2.4 * np.floor(t / 1.95))})


def racer(horizon=10):
    """A small car on Pacejka's tyres, which are stiff at its slow start. It steers for a lane and a speed."""
    model = do_mpc.model.Model("continuous")
    _, side, heading, ahead, across, yaw = variables(model, "_x", "along", "side", "heading", "ahead", "across", "yaw")
    steer, throttle = variables(model, "_u", "steer", "throttle")
    front = 30 * ca.sin(1.3 * ca.atan(3 * (steer - ca.atan2(across + 0.18 * yaw, ahead))))
    rear, drive = 35 * ca.sin(1.3 * ca.atan(3 * ca.atan2(0.15 * yaw - across, ahead))), (20 - ahead) * throttle - 2
    rates = [
        ahead * ca.cos(heading) - across * ca.sin(heading), ahead * ca.sin(heading) + across * ca.cos(heading), yaw,
        (drive - 0.6 * ahead**2 - front * ca.sin(steer)) / 5.7 + across * yaw,
        (rear + front * ca.cos(steer)) / 5.7 - ahead * yaw, (0.18 * front * ca.cos(steer) - 0.15 * rear) / 0.2,
    ]  # fmt: skip
    bounds = {"side": (-2, 2), "heading": (-1.5, 1.5), "ahead": (0.1, 5), "across": (-2, 2), "yaw": (-4, 4)}
    mpc = controller(model, rates, bounds | {"steer": (-0.5, 0.5), "throttle": (0, 1)}, n_horizon=horizon, t_step=0.05)
    cost = (side - 1) ** 2 + (ahead - 2) ** 2 + 0.1 * across**2
    mpc.set_objective(mterm=cost, lterm=cost)
    mpc.set_rterm(steer=1.0, throttle=0.01)
    return started(mpc, [0, 0, 0, 0.1, 0, 0])


def fishery(horizon=25):
    """Lotka and Volterra's predator and prey, to be fished into balance."""
    model = do_mpc.model.Model("continuous")
    (prey, hunters), (effort,) = variables(model, "_x", "prey", "hunters"), variables(model, "_u", "effort")
    rates = prey * (1 - hunters - 0.4 * effort), hunters * (prey - 1 - 0.2 * effort)
    mpc = controller(model, rates, {"prey": (0, 2), "hunters": (0, 2), "effort": (0, 1)}, n_horizon=horizon, t_step=0.3)
    mpc.set_objective(mterm=(prey - 1) ** 2 + (hunters - 1) ** 2, lterm=(prey - 1) ** 2 + (hunters - 1) ** 2)
    mpc.set_rterm(effort=0.01)
    return started(mpc, [0.5, 0.7])
