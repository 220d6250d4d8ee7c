"""Three tracking plants for the real-time comparison, each with input bounds that a disturbance makes active."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import casadi as ca
import numpy as np

import treeilqr as ti


class Plant(NamedTuple):
    """A stage costs `Σ weights * (z - goal)²` in `z = (x, u)`, and the last state `terminal` times its part."""

    rates: Callable
    """Of CasADi columns."""
    dt: float
    horizon: int
    goal: np.ndarray
    weights: np.ndarray
    terminal: float
    bounds: tuple
    x0: np.ndarray
    noise: np.ndarray
    """The spread of the disturbance of each state, per step."""

    def problem(self, dynamics=None):
        nx = len(self.x0)

        def distance(vector, part):
            return ca.dot(ca.DM(self.weights[part]), (vector - ca.DM(self.goal[part])) ** 2)

        return ti.Problem(
            ti.Tree.chain(self.horizon),
            nx,
            len(self.goal) - nx,
            dynamics=dynamics or (lambda x, u, p: self.advance()(x, u)),
            stage_cost=lambda x, u, p: distance(ca.vertcat(x, u), slice(None)),
            terminal_cost=lambda x, p: self.terminal * distance(ca.vertcat(x), slice(nx)),
            u_bounds=self.bounds,
        )

    def symbols(self):
        return ca.SX.sym("x", len(self.x0)), ca.SX.sym("u", len(self.goal) - len(self.x0))

    def advance(self):
        """One step of the classic Runge-Kutta rule."""
        x, u = self.symbols()
        return ca.Function("advance", [x, u], [ti.rk4(lambda x, u, p: self.rates(x, u), self.dt)(x, u, None)])

    def disturbances(self, steps, seed):
        """Every twenty-fifth is a kick."""
        sizes = np.where(np.arange(steps) % 25 == 24, 8, 1)
        return sizes[:, None] * self.noise * np.random.default_rng(seed).normal(size=(steps, len(self.x0)))

    def cost(self, x, u):
        return self.weights @ (np.append(x, u) - self.goal) ** 2


def cart_pendulum():
    """A pole of 0.1 kg and 0.8 m, upright on a cart of 1 kg."""
    cart, pole, length, gravity = 1.0, 0.1, 0.8, 9.81

    def rates(x, u):
        sin, cos = ca.sin(x[1]), ca.cos(x[1])
        acceleration = (u[0] + pole * sin * (gravity * cos - length * x[3] ** 2)) / (cart + pole * sin**2)
        return ca.vertcat(x[2], x[3], acceleration, (acceleration * cos + gravity * sin) / length)

    weights, x0, noise = np.array([10, 10, 0.1, 0.1, 0.02]), np.array([1, 0.2, 0, 0]), np.array([0, 0, 0.03, 0.06])
    return Plant(rates, 0.05, 20, np.zeros(5), weights, 10, (np.array([-6.0]), np.array([6.0])), x0, noise)


def quadrotor():
    """Position, attitude as a quaternion, velocity and body rates. The inputs are the rotors' thrusts."""
    mass, arm, drag, gravity, inertia = 1.0, 0.15, 0.02, 9.81, ca.DM([0.01, 0.01, 0.02])

    def rates(x, u):
        w, axis, spin = x[3], x[4:7], x[10:]
        thrust = ca.vertcat(0, 0, ca.sum1(u) / mass)
        turned = thrust + 2 * ca.cross(axis, ca.cross(axis, thrust) + w * thrust)
        torque = ca.vertcat(arm * (u[1] - u[3]), arm * (u[2] - u[0]), drag * (u[0] - u[1] + u[2] - u[3]))
        attitude = ca.vertcat(-ca.dot(axis, spin), w * spin + ca.cross(axis, spin)) / 2
        turning = (torque - ca.cross(spin, inertia * spin)) / inertia
        return ca.vertcat(x[7:10], attitude, turned - ca.DM([0, 0, gravity]), turning)

    goal = np.r_[0, 0, 0, 1, np.zeros(9), np.full(4, mass * gravity / 4)]
    weights, noise = np.repeat([20, 2, 1, 0.1, 0.2], [3, 4, 3, 3, 4]), np.repeat([0, 0.03, 0.08], [7, 3, 3])
    x0 = goal[:13] + np.r_[1, -1, -1, np.zeros(10)]
    return Plant(rates, 0.05, 20, goal, weights, 5, (np.full(4, 1.5), np.full(4, 3.2)), x0, noise)


def hanging_chain():
    """Four masses on springs, between a wall and an end whose velocity is the input. After Wirsching et al. (2006)."""
    mass, stiffness, rest_length, gravity = 0.033, 1.0, 0.033, ca.DM([0, 0, -9.81])

    def rates(x, u):
        points = [ca.DM.zeros(3), *ca.vertsplit(x[:15], 3)]
        spans = [after - before for before, after in pairwise(points)]
        pulls = [stiffness * (1 - rest_length / ca.sqrt(0.0001 + ca.sumsqr(span))) * span for span in spans]
        return ca.vertcat(x[15:], u, *((pulls[i + 1] - pulls[i]) / mass + gravity for i in range(4)))

    free, end = ca.SX.sym("free", 12), np.array([1.0, 0, 0])
    at_rest = ca.Function("rest", [free], [rates(ca.vertcat(free, end, np.zeros(12)), np.zeros(3))[15:]])
    hanging = ca.rootfinder("hanging", "newton", at_rest)(np.outer([0.2, 0.4, 0.6, 0.8], [1, 0, -1]).ravel())
    goal = np.r_[hanging.full().ravel(), end, np.zeros(15)]
    weights, noise = np.repeat([1, 25, 1, 0.1], [12, 3, 12, 3]), np.repeat([0, 0.03], [15, 12])
    x0 = goal[:27] + np.r_[np.outer(np.arange(1, 6) / 5, [-0.4, 0.5, 0.5]).ravel(), np.zeros(12)]
    return Plant(rates, 0.1, 40, goal, weights, 10, (np.full(3, -0.2), np.full(3, 0.2)), x0, noise)


PLANTS = {make.__name__: make for make in (cart_pendulum, quadrotor, hanging_chain)}
