"""An independent answer: the keywords of a `Problem`, written out as one NLP for IPOPT.

It shares no code with the solver. Soft constraints get slack variables, and functions see raw CasADi symbols.
"""

import time
from types import SimpleNamespace

import casadi as ca
import numpy as np


def column(value):
    return ca.vertcat(*value) if isinstance(value, list | tuple) else ca.vertcat(value)


def unwrap(value, penalty=np.inf):
    return (value.content, value.penalty) if hasattr(value, "penalty") else (value, penalty)


class Transcription:
    def __init__(self):
        self.variables, self.lower, self.upper, self.guess = [], [], [], []
        self.rows, self.row_lower = [], []
        self.cost = 0

    def variable(self, guess, lower=-np.inf, upper=np.inf, scale=1.0):
        symbol = ca.SX.sym("v", len(guess))
        self.variables.append(symbol)
        for values, value in ((self.guess, guess), (self.lower, lower), (self.upper, upper)):
            values.extend(np.broadcast_to(value, len(guess)) / scale)
        return symbol * ca.DM(scale)

    def equal(self, value):
        self.rows.append(value)
        self.row_lower.extend([0.0] * value.numel())

    def at_most_zero(self, value, penalty, weight=1):
        for row, price in zip(value.elements(), np.broadcast_to(penalty, value.numel()), strict=True):
            if np.isfinite(price):
                slack = self.variable([0.0], lower=0.0)
                self.cost += weight * price * slack
                row = row - slack
            self.rows.append(row)
            self.row_lower.append(-np.inf)

    def bounded(self, guess, bounds, scale=1.0):
        """A variable whose hard bounds IPOPT keeps at every iterate."""
        sides = list(read_bounds(bounds, len(guess)))
        hard = [np.where(np.isinf(penalty), limit, sign * np.inf) for sign, limit, penalty in sides]
        value = self.variable(guess, *hard, scale)
        self.within(value, [(sign, np.where(np.isinf(p), np.inf, limit), p) for sign, limit, p in sides])
        return value

    def within(self, value, sides):
        for sign, limit, penalty in sides:
            for i in np.flatnonzero(np.isfinite(limit)):
                self.at_most_zero(sign * (value[i] - limit[i]), penalty[i])


def read_bounds(bounds, size):
    pair, shared = unwrap(bounds or (-np.inf, np.inf))
    for sign, side in zip((-1, 1), pair, strict=True):
        yield sign, *(np.broadcast_to(part, size).astype(float) for part in unwrap(side, shared))


def solve(keywords, x0, params=None, guess=None, u_prev=0.0, tol=1e-9):
    given = keywords.get
    tree, nx, nu = keywords["tree"], keywords["nx"], keywords["nu"]
    n, leaves = tree.n_nodes, set(tree.leaves.tolist())
    x_guess, u_guess = (
        np.broadcast_to(part, (n, size)) for part, size in zip(guess or (x0, 0.0), (nx, nu), strict=True)
    )
    nlp, xs, us, odds, weights, costs = Transcription(), [], [], [1] * n, [], []
    free = {
        name: nlp.variable(value.guess.ravel(), value.lower.ravel(), value.upper.ravel())
        for name, value in given("params", {}).items()
        if hasattr(value, "guess")
    }
    values = {
        name: np.broadcast_to((params or {}).get(name, default), (n, *np.shape(default)))
        for name, default in given("params", {}).items()
        if name not in free
    }
    ps = [SimpleNamespace(**{name: ca.DM(value[node]) for name, value in values.items()}, **free) for node in range(n)]
    for node, (parent, p) in enumerate(zip(tree.parents, ps, strict=True)):
        is_leaf, nlp.cost = node in leaves, 0
        weights.append(weights[parent] * odds[node] if node else 1)
        x = nlp.bounded(x_guess[node], given("x_bounds"), given("x_scale", 1.0)) if node else ca.SX(ca.DM(x0))
        if is_leaf:
            u = ca.SX.zeros(nu)
        elif given("moves") and tree.stage[node] not in given("moves"):
            u = us[parent]
            nlp.within(
                u, [(s, np.where(np.isinf(c), np.inf, at), c) for s, at, c in read_bounds(given("u_bounds"), nu)]
            )
        else:
            u = nlp.bounded(u_guess[node], given("u_bounds"), given("u_scale", 1.0))
        xs.append(x)
        us.append(u)
        if node:
            nlp.equal((column(keywords["dynamics"](xs[parent], us[parent], p)) - x) / ca.DM(given("x_scale", 1.0)))
        prefix, arguments = ("terminal_", (x, p)) if is_leaf else ("", (x, u, p))
        if cost := given("terminal_cost" if is_leaf else "stage_cost"):
            nlp.cost += cost(*arguments)
        if equalities := given(prefix + "equalities"):
            nlp.equal(column(equalities(*arguments)))
        for functions, inputs in (
            (given(prefix + "constraints"), arguments),
            (node and given("state_constraints"), (x, p)),
        ):
            for function in functions.values() if isinstance(functions, dict) else filter(None, [functions]):
                function, penalty = unwrap(function)
                nlp.at_most_zero(column(function(*inputs)), penalty)
        if not is_leaf:
            children = np.flatnonzero(tree.parents == node)
            likelihood = given("likelihood") if len(children) > 1 else None
            shares = [tree.probabilities[k] * (likelihood(x, u, ps[k]) if likelihood else 1) for k in children]
            total = sum(shares)
            if likelihood:  # as a variable, so that the Hessian stays sparse
                total = nlp.variable([1.0])
                nlp.equal(sum(shares) - total)
            for child, share in zip(children, shares, strict=True):
                odds[child] = share / total
            change = u - (us[parent] if node else ca.DM(np.broadcast_to(u_prev, nu)))
            nlp.cost += given("rate_cost", lambda du, p: 0)(change, p)
            nlp.within(change, read_bounds(given("rate_bounds"), nu))
        costs.append(nlp.cost)

    nlp.cost = sum(weight * cost for weight, cost in zip(weights, costs, strict=True))
    if risk := given("risk"):
        nlp.cost = threshold = nlp.variable([0.0])
        for leaf in tree.leaves[tree.weight[tree.leaves] > 0]:
            excess = sum(costs[node] for node in tree.path(leaf)) - threshold
            nlp.at_most_zero(excess, 1 / risk.tail if risk.tail else np.inf, weights[leaf])
    variables = ca.vertcat(*nlp.variables)
    programme = {"x": variables, "f": nlp.cost, "g": ca.vertcat(*nlp.rows)}
    # With equalities that are almost dependent, the defaults can fail, or settle for an "acceptable" point.
    tries = []
    for care in ({}, {"mumps_pivtol": 1e-2, "perturb_always_cd": "yes"}):
        settings = {"print_level": 0, "sb": "yes", "tol": tol, "bound_relax_factor": 0} | care
        solver = ca.nlpsol("nlp", "ipopt", programme, {"print_time": False, "ipopt": settings})
        began = time.perf_counter()
        answer = solver(x0=nlp.guess, lbx=nlp.lower, ubx=nlp.upper, lbg=nlp.row_lower, ubg=0)
        stats = solver.stats()
        tries += [(answer, stats, time.perf_counter() - began)] * stats["success"]
        if stats["return_status"] == "Solve_Succeeded":
            break
    assert tries, stats["return_status"]
    answer, stats, seconds = tries[-1]
    found = [ca.horzcat(*xs).T, ca.horzcat(*us).T, ca.SX(ca.vertcat(*odds)), *free.values()]
    x, u, odds, *chosen = map(np.array, ca.Function("plan", [variables], found)(answer["x"]))
    figures = {"cost": float(answer["f"]), "iterations": stats["iter_count"], "seconds": seconds}
    return SimpleNamespace(x=x, u=u, probabilities=odds[:, 0], free=dict(zip(free, chosen, strict=True)), **figures)
