"""The cost and the violation of a plan, from the problem's own functions on plain numbers."""

from types import SimpleNamespace

import numpy as np

from ipopt import read_bounds, unwrap


def flat(value):
    if isinstance(value, list | tuple):
        return [entry for part in value for entry in flat(part)]
    if isinstance(value, np.ndarray):
        return list(value.ravel())
    return value.elements() if hasattr(value, "elements") else [value]


def judge(keywords, arguments, x, u):
    tree, given = keywords["tree"], keywords.get
    values = given("params", {}) | arguments.get("params", {})
    per_node = {
        name: np.broadcast_to(values[name], (tree.n_nodes, *np.shape(default)))
        for name, default in given("params", {}).items()
    }
    cost, violations = 0.0, [np.abs(x[0] - arguments["x0"]).max()]

    def numbers(function, *inputs):
        return np.array(flat(function(*inputs)), dtype=float)

    def charge(excess, penalty, weight):
        nonlocal cost
        excess, is_hard = np.maximum(excess, 0), np.broadcast_to(np.isinf(penalty), excess.shape)
        cost += weight * np.sum(np.where(is_hard, 0, penalty) * excess)
        violations.extend(excess[is_hard])

    for node, (parent, weight) in enumerate(zip(tree.parents, tree.weight, strict=True)):
        p, is_leaf = SimpleNamespace(**{name: rows[node] for name, rows in per_node.items()}), node in tree.leaves
        prefix, inputs = ("terminal_", (x[node], p)) if is_leaf else ("", (x[node], u[node], p))
        change = u[node] - (u[parent] if node else arguments.get("u_prev", 0))
        if node:
            violations.extend(np.abs(numbers(keywords["dynamics"], x[parent], u[parent], p) - x[node]))
        for name, on in (
            [("terminal_cost", inputs)] if is_leaf else [("stage_cost", inputs), ("rate_cost", (change, p))]
        ):
            cost += weight * numbers(given(name), *on)[0] if given(name) else 0
        if given(prefix + "equalities"):
            violations.extend(np.abs(numbers(given(prefix + "equalities"), *inputs)))
        for rows, on in ((given(prefix + "constraints"), inputs), (node and given("state_constraints"), (x[node], p))):
            for function, penalty in map(unwrap, rows.values() if isinstance(rows, dict) else filter(None, [rows])):
                charge(numbers(function, *on), penalty, weight)
        vectors = {"x_bounds": x[node]} if node else {}
        for name, vector in (vectors | ({} if is_leaf else {"u_bounds": u[node], "rate_bounds": change})).items():
            for sign, limit, penalty in read_bounds(given(name), len(vector)):
                charge(sign * (vector - limit), penalty, weight)
    return cost, np.max(violations)
