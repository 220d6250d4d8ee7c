"""Problems from the literature, in their sources' units and with plain guesses.

Each gives the keywords of a `Problem` and of its solve. The discretisations are ours. "COPS" is the test set of Dolan,
Moré and Munson, "Betts" is Practical Methods for Optimal Control, and "Birge and Louveaux" is Introduction to
Stochastic Programming.
"""

import casadi as ca
import numpy as np

import treeilqr as ti
from zoo import INF, among, stepped

PROBLEMS = {}
problem = among(PROBLEMS)


def runge_kutta(rates, dt):
    def dynamics(x, u, p):
        x = ca.vertcat(x)
        k1 = ca.vertcat(*rates(x, u, p))
        k2 = ca.vertcat(*rates(x + dt / 2 * k1, u, p))
        k3 = ca.vertcat(*rates(x + dt / 2 * k2, u, p))
        return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + ca.vertcat(*rates(x + dt * k3, u, p)))

    return dynamics


def free_time(rates, horizon, rule=stepped):
    """The root's last input chooses the final time, and the last state carries it along."""

    def dynamics(x, u, p):
        x, u = ca.vertcat(x), ca.vertcat(u)
        duration = x[-1] + p.first * u[-1]
        return ca.vertcat(rule(rates, duration / horizon)(x[:-1], u, p), duration)

    return {"tree": ti.Tree.chain(horizon), "dynamics": dynamics, "params": {"first": 0.0}}


def first_edge(horizon):
    return {"first": 1.0 * (np.arange(horizon + 1) == 1)}


def no_cost(x, u, p):
    return 0


@problem
def hang_glider():
    """COPS: the longest flight through a thermal."""

    def rates(x, u, p):
        r = (x[0] / 100 - 2.5) ** 2
        w = x[3] - 2.5 * (1 - r) * ca.exp(-r)
        v = ca.sqrt(x[2] ** 2 + w**2)
        drag, lift = (0.5 * 1.13 * 14 * v * c / 100 for c in (0.034 + 0.069662 * u[0] ** 2, u[0]))
        return [x[2], x[3], -lift * w - drag * x[2], lift * x[2] - drag * w - 9.80665]

    x0 = np.array([0, 1000, 13.23, -1.288, 0])
    line = np.linspace([0, 1000, 13.23, -1.288, 100], [1250, 900, 13.23, -1.288, 100], 151)
    return free_time(rates, 150, runge_kutta) | {
        "nx": 5, "nu": 2, "stage_cost": no_cost, "terminal_cost": lambda x, p: -x[0],
        "terminal_equalities": lambda x, p: [x[1] - 900, x[2] - 13.23, x[3] + 1.288],
        "u_bounds": ([0, 50], [1.4, 200]),
    }, {"x0": x0, "params": first_edge(150), "guess": (line, [0.7, 100])}  # fmt: skip


@problem
def goddard_with_free_time():
    """COPS: the highest flight, with a singular arc."""

    def rates(x, u, p):
        return [x[1], (u[0] - 310 * x[1] ** 2 * ca.exp(-500 * (x[0] - 1))) / x[2] - 1 / x[0] ** 2, -2 * u[0]]

    return free_time(rates, 200) | {
        "nx": 4, "nu": 2, "stage_cost": no_cost, "terminal_cost": lambda x, p: -x[0],
        "u_bounds": ([0, 0.05], [3.5, 1]), "x_bounds": ([1, 0, 0.6, -INF], [INF, INF, 1, INF]),
    }, {"x0": [1.0, 0, 1, 0], "params": first_edge(200), "guess": ([1, 0.05, 0.8, 0.2], [1.75, 0.2])}  # fmt: skip


@problem
def arm_in_least_time():
    """COPS: a sliding arm, in spherical coordinates."""

    def rates(x, u, p):
        inertia = ((5 - x[0]) ** 3 + x[0] ** 3) / 3
        return [x[3], x[4], x[5], u[0] / 5, u[1] / (inertia * ca.sin(x[2]) ** 2), u[2] / inertia]

    start, goal = (np.array([4.5, turn, np.pi / 4, 0, 0, 0]) for turn in (0, 2 * np.pi / 3))
    line = np.linspace([*start, 10], [*goal, 10], 101)
    return free_time(rates, 100) | {
        "nx": 7, "nu": 4, "stage_cost": no_cost, "terminal_cost": lambda x, p: x[6],
        "terminal_equalities": lambda x, p: x[:6] - goal,
        "u_bounds": ([-1, -1, -1, 1], [1, 1, 1, 30]),
        "x_bounds": ([0, -np.pi, 0, -INF, -INF, -INF, -INF], [5, np.pi, np.pi, INF, INF, INF, INF]),
    }, {"x0": [*start, 0], "params": first_edge(100), "guess": (line, [0, 0, 0, 10])}  # fmt: skip


@problem
def particle_steering():
    """COPS: reach a height and a speed in least time."""

    def rates(x, u, p):
        return [x[2], x[3], 100 * ca.cos(u[0]), 100 * ca.sin(u[0])]

    line = np.linspace([0, 0, 0, 0, 1], [0, 5, 45, 0, 1], 201)
    return free_time(rates, 200) | {
        "nx": 5, "nu": 2, "stage_cost": no_cost, "terminal_cost": lambda x, p: x[4],
        "terminal_equalities": lambda x, p: [x[1] - 5, x[2] - 45, x[3]],
        "u_bounds": ([-np.pi / 2, 0], [np.pi / 2, INF]),
    }, {"x0": np.zeros(5), "params": first_edge(200), "guess": (line, [0, 1])}  # fmt: skip


@problem
def catalyst_mixing():
    """COPS: a blend of two catalysts along a reactor, with a singular arc."""

    def rates(x, u, p):
        return [u[0] * (10 * x[1] - x[0]), u[0] * (x[0] - 10 * x[1]) - (1 - u[0]) * x[1]]

    return {
        "tree": ti.Tree.chain(200), "nx": 2, "nu": 1, "dynamics": runge_kutta(rates, 1 / 200),
        "stage_cost": no_cost, "terminal_cost": lambda x, p: x[0] + x[1] - 1, "u_bounds": (0, 1),
    }, {"x0": [1.0, 0.0]}  # fmt: skip


@problem
def hanging_chain():
    """COPS: the chain of length 4 with the least potential energy."""
    return {
        "tree": ti.Tree.chain(200), "nx": 2, "nu": 1,
        "dynamics": lambda x, u, p: [x[0] + u[0] / 200, x[1] + ca.sqrt(1 + u[0] ** 2) / 200],
        "stage_cost": lambda x, u, p: (x[0] + u[0] / 400) * ca.sqrt(1 + u[0] ** 2) / 200,
        "terminal_equalities": lambda x, p: [x[0] - 3, x[1] - 4],
    }, {"x0": [1.0, 0.0], "guess": (np.linspace([1, 0], [3, 4], 201), [2.0])}  # fmt: skip


@problem
def shuttle_reentry():
    """Betts: the greatest cross range, in feet, slugs and seconds."""

    def rates(x, u, p):
        height, _, latitude, speed, slope, heading = (x[i] for i in range(6))
        radius, degrees = 20902900 + height, u[0] * 180 / np.pi
        pressure = 0.5 * 0.002378 * ca.exp(-height / 23800) * speed**2 * 2690 / (203000 / 32.174)
        lift = pressure * (-0.20704 + 0.029244 * degrees)
        drag = pressure * (0.07854 - 0.61592e-2 * degrees + 0.621408e-3 * degrees**2)
        gravity, turn = 0.14076539e17 / radius**2, speed / radius * ca.cos(slope)
        return [
            speed * ca.sin(slope),
            turn * ca.sin(heading) / ca.cos(latitude),
            turn * ca.cos(heading),
            -drag - gravity * ca.sin(slope),
            lift * ca.cos(u[1]) / speed + turn - gravity / speed * ca.cos(slope),
            lift * ca.sin(u[1]) / (speed * ca.cos(slope)) + turn * ca.sin(heading) * ca.tan(latitude),
        ]

    start = [260000, 0, 0, 25600, np.radians(-1), np.pi / 2]
    line = np.linspace([*start, 2000], [80000, 0, 0, 2500, np.radians(-5), np.pi / 2, 2000], 201)
    steep = np.radians(89)
    return free_time(rates, 200) | {
        "nx": 7, "nu": 3, "stage_cost": no_cost, "terminal_cost": lambda x, p: -x[2],
        "terminal_equalities": lambda x, p: [x[0] - 80000, x[3] - 2500, x[4] + np.radians(5)],
        "u_bounds": ([-np.pi / 2, -steep, 1000], [np.pi / 2, np.radians(1), 3000]),
        "x_bounds": ([0, -INF, -steep, 1, -steep, -INF, -INF], [INF, INF, steep, INF, steep, INF, INF]),
    }, {"x0": [*start, 0], "params": first_edge(200), "guess": (line, [0.3, -0.7, 2000])}  # fmt: skip


@problem
def hypersensitive():
    """Rao and Mease: two boundary layers, with a long rest between them."""
    return {
        "tree": ti.Tree.chain(2000), "nx": 1, "nu": 1, "dynamics": stepped(lambda x, u, p: [u[0] - x[0] ** 3], 0.05),
        "stage_cost": lambda x, u, p: 0.05 * (x[0] ** 2 + u[0] ** 2), "terminal_equalities": lambda x, p: x[0] - 1.5,
    }, {"x0": [1.0]}  # fmt: skip


@problem
def rayleigh():
    """Maurer and Augustin: an oscillator with a row in both the input and the state."""
    dynamics = stepped(lambda x, u, p: [x[1], -x[0] + x[1] * (1.4 - 0.14 * x[1] ** 2) + 4 * u[0]], 0.015)
    return {
        "tree": ti.Tree.chain(300), "nx": 2, "nu": 1, "dynamics": dynamics,
        "stage_cost": lambda x, u, p: 0.015 * (u[0] ** 2 + x[0] ** 2), "constraints": lambda x, u, p: u[0] + x[0] / 6,
    }, {"x0": [-5.0, -5.0]}  # fmt: skip


@problem
def brachistochrone():
    """Bernoulli: the quickest slide. Each step chooses its own length."""

    def dynamics(x, u, p):
        rates = lambda x, u, p: [x[2] * ca.sin(u[0]), -x[2] * ca.cos(u[0]), 9.80665 * ca.cos(u[0])]  # noqa: E731
        return stepped(rates, u[1])(x, u, p)

    return {
        "tree": ti.Tree.chain(50), "nx": 3, "nu": 2, "dynamics": dynamics, "stage_cost": lambda x, u, p: u[1],
        "terminal_equalities": lambda x, p: [x[0] - 10, x[1] - 5], "u_bounds": ([0, 0.005], [np.pi, 0.1]),
    }, {"x0": [0.0, 10, 0], "guess": (np.linspace([0, 10, 0], [10, 5, 10], 51), [1, 0.04])}  # fmt: skip


@problem
def moon_lander():
    """Meditch: a soft landing on the least fuel."""
    return free_time(lambda x, u, p: [x[1], u[0] / x[2] - 1, -u[0] / 2.349], 100) | {
        "nx": 4, "nu": 2, "stage_cost": no_cost, "terminal_cost": lambda x, p: -x[2],
        "terminal_equalities": lambda x, p: x[:2],
        "u_bounds": ([0, 0.1], [1.227, 5]), "x_bounds": ([-INF, -INF, 0.01, -INF], INF),
    }, {"x0": [1, -0.783, 1, 0], "params": first_edge(100), "guess": ([0.5, -0.5, 0.7, 1], [0.5, 1])}  # fmt: skip


@problem
def fuller():
    """Fuller: the optimal input chatters on its way to a singular arc."""
    return {
        "tree": ti.Tree.chain(1000), "nx": 2, "nu": 1, "dynamics": stepped(lambda x, u, p: [x[1], u[0]], 0.005),
        "stage_cost": lambda x, u, p: 0.005 * x[0] ** 2, "u_bounds": (-1, 1),
    }, {"x0": [0.0, 1.0]}  # fmt: skip


@problem
def lotka_volterra_fishing():
    """Sager: bring prey and predators to rest by fishing, with a singular arc."""

    def rates(x, u, p):
        return [x[0] * (1 - x[1] - 0.4 * u[0]), x[1] * (x[0] - 1 - 0.2 * u[0])]

    return {
        "tree": ti.Tree.chain(240), "nx": 2, "nu": 1, "dynamics": stepped(rates, 0.05),
        "stage_cost": lambda x, u, p: 0.05 * ca.sumsqr(x - 1), "u_bounds": (0, 1),
    }, {"x0": [0.5, 0.7]}  # fmt: skip


@problem
def tumour_therapy():
    """Ledzewicz and Schättler: a dose of inhibitor, with a singular arc. Volumes are in mm³."""

    def rates(x, u, p):
        return [
            -0.084 * x[0] * ca.log(x[0] / x[1]),
            x[1] * (5.85 - 0.02 - 0.00873 * x[0] ** (2 / 3) - 0.15 * u[0]),
            u[0],
        ]

    largest = (5.83 / 0.00873) ** 1.5
    return free_time(rates, 100) | {
        "nx": 4, "nu": 2, "stage_cost": no_cost, "terminal_cost": lambda x, p: x[0],
        "u_bounds": ([0, 0.1], [75, 5]), "x_bounds": ([0.1, 0.1, 0, -INF], [largest, largest, 15, INF]),
    }, {"x0": [largest / 2, largest / 4, 0, 0], "params": first_edge(100)}  # fmt: skip


@problem
def batch_reactor():
    """Ray: the temperature, in kelvins, that yields most of an intermediate."""

    def rates(x, u, p):
        first, second = 4000 * ca.exp(-2500 / u[0]) * x[0] ** 2, 620000 * ca.exp(-5000 / u[0]) * x[1]
        return [-first, first - second]

    return {
        "tree": ti.Tree.chain(100), "nx": 2, "nu": 1, "dynamics": runge_kutta(rates, 0.01),
        "stage_cost": no_cost, "terminal_cost": lambda x, p: -x[1], "u_bounds": (298, 398),
    }, {"x0": [1.0, 0.0]}  # fmt: skip


@problem
def free_flying_robot():
    """Betts, after Sakawa: two thrusters, each written as a push and a pull, on the least fuel."""

    def rates(x, u, p):
        left, right = u[0] - u[1], u[2] - u[3]
        return [x[3], x[4], x[5], (left + right) * ca.cos(x[2]), (left + right) * ca.sin(x[2]), 0.2 * (left - right)]

    x0 = np.array([-10, -10, np.pi / 2, 0, 0, 0])
    return {
        "tree": ti.Tree.chain(120), "nx": 6, "nu": 4, "dynamics": stepped(rates, 0.1),
        "stage_cost": lambda x, u, p: 0.1 * ca.sum1(u), "terminal_equalities": lambda x, p: x, "u_bounds": (0, 1),
    }, {"x0": x0, "guess": (np.linspace(x0, 0 * x0, 121), [0.1] * 4)}  # fmt: skip


@problem
def financial_planning():
    """Birge and Louveaux: stocks and bonds over three periods, in dollars. The last step settles with the goal."""
    tree = ti.Tree.scenarios(4, {0: 2, 1: 2, 2: 2})
    returns, is_last = np.array([[1.25, 1.14], [1.06, 1.12]])[tree.branch], 1.0 * (tree.stage == 3)
    return {
        "tree": tree, "nx": 1, "nu": 2, "params": {"returns": np.ones(2), "last": 0.0},
        "dynamics": lambda x, u, p: ca.dot(p.returns, u),
        "stage_cost": lambda x, u, p: p.last * (4 * u[1] - u[0]),
        "equalities": lambda x, u, p: u[0] + u[1] - x[0] + p.last * (80_000 - 2 * u[1]), "u_bounds": (0, INF),
    }, {"x0": [55_000.0], "params": {"returns": returns, "last": is_last}}  # fmt: skip


@problem
def farmer():
    """Birge and Louveaux: plant 500 acres, and then buy and sell by the ton. The inputs serve both stages."""
    tree = ti.Tree.scenarios(2, {0: 3})
    planting, trading = [150, 230, 260, 0, 0, 0], [238, 210, -170, -150, -36, -10]

    def rows(x, u, p):
        needs = [200 - x[0] - u[0] + u[2], 240 - x[1] - u[1] + u[3], u[4] + u[5] - x[2], u[4] - 6000]
        return [p.first * (ca.sum1(u) - 500), *((1 - p.first) * need for need in needs)]

    is_first = 1.0 * (tree.stage == 0)
    yields = np.outer(np.array([1.2, 1, 0.8])[tree.branch], [2.5, 3, 20])
    return {
        "tree": tree, "nx": 3, "nu": 6, "params": {"first": 0.0, "yields": np.zeros(3), "prices": np.zeros(6)},
        "dynamics": lambda x, u, p: p.yields * u[:3], "stage_cost": lambda x, u, p: ca.dot(p.prices, u),
        "constraints": rows, "u_bounds": (0, INF),
    }, {
        "x0": np.zeros(3),
        "params": {"first": is_first, "yields": yields, "prices": np.where(is_first[:, None], planting, trading)},
    }  # fmt: skip


@problem
def hydrothermal_scheduling():
    """After Pereira and Pinto: water saved now is fuel saved later. 243 scenarios of inflow, in MWh."""
    tree = ti.Tree.scenarios(12, dict.fromkeys((0, 2, 4, 6, 8), 3))
    inflow, price = np.array([0, 5e4, 1e5])[tree.branch], 100 - 50 * np.cos(tree.stage * np.pi / 6)
    return {
        "tree": tree, "nx": 1, "nu": 3, "params": {"inflow": 0.0, "price": 0.0},
        "dynamics": lambda x, u, p: x[0] + p.inflow - u[0] - u[1], "stage_cost": lambda x, u, p: p.price * u[2],
        "equalities": lambda x, u, p: u[0] + u[2] - 1.5e5, "u_bounds": (0, INF), "x_bounds": (0, 2e5),
    }, {"x0": [2e5], "params": {"inflow": inflow, "price": price}}  # fmt: skip


@problem
def stochastic_growth():
    """Brock and Mirman: consume or invest, under logarithmic utility and shocks to output."""
    tree = ti.Tree.scenarios(30, {0: 3, 5: 3, 10: 3})
    return {
        "tree": tree, "nx": 1, "nu": 1, "params": {"shock": 1.0, "discount": 1.0},
        "dynamics": lambda x, u, p: p.shock * x[0] ** 0.36 - u[0],
        "stage_cost": lambda x, u, p: -p.discount * ca.log(u[0]), "u_bounds": (0, INF), "x_bounds": (0, INF),
    }, {"x0": [0.1],
        "params": {"shock": np.array([0.9, 1, 1.1])[tree.branch], "discount": 0.95**tree.stage}}  # fmt: skip


@problem
def zermelo():
    """Bryson and Ho: cross a shear current in least time."""
    return free_time(lambda x, u, p: [ca.cos(u[0]) - x[1], ca.sin(u[0])], 100) | {
        "nx": 3, "nu": 2, "stage_cost": no_cost, "terminal_cost": lambda x, p: x[2],
        "terminal_equalities": lambda x, p: x[:2], "u_bounds": ([-INF, 1], [INF, 20]),
    }, {
        "x0": [3.66, -1.86, 0], "params": first_edge(100),
        "guess": (np.linspace([3.66, -1.86, 5], [0, 0, 5], 101), [2.5, 5]),
    }  # fmt: skip
