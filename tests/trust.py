"""Random convex problems on random trees, in random units, with each verdict judged from outside.

python tests/trust.py [COUNT] prints how many are right, failed and falsely converged, and then the textbook's table.
"""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import ipopt
import textbook
import treeilqr as ti
from judge import judge
from units import in_units

INF = np.inf
DRAWS_PER_FAMILY = 50
RIGHT, FAILED, FALSELY_CONVERGED, FALSELY_INFEASIBLE = "right", "failed", "falsely converged", "falsely infeasible"


def random_tree(rng):
    parents, odds, frontier = [-1], [1.0], [0]
    for _ in range(rng.integers(8, 22)):
        following = []
        for node in frontier:
            count = int(rng.integers(2, 4)) if len(frontier) < 4 and rng.random() < 0.15 else 1
            following += range(len(parents), len(parents) + count)
            parents += [node] * count
            odds += rng.dirichlet(np.full(count, 1.5)).tolist()
        frontier = following
    return ti.Tree(parents, odds)


def family(seed):
    """The keywords that many problems share. All their numbers are parameters. Every third has linear costs."""
    rng = np.random.default_rng(seed)
    nx, nu, is_linear = int(rng.integers(1, 6)), int(rng.integers(1, 4)), seed % 3 == 0

    def of_state(x, p):
        return p.x_price.T @ x if is_linear else p.x_price.T @ (x - p.goal) ** 2

    keywords = {
        "tree": random_tree(rng), "nx": nx, "nu": nu, "dynamics": lambda x, u, p: p.A @ x + p.B @ u + p.c,
        "stage_cost": lambda x, u, p: of_state(x, p) + p.u_price.T @ (u if is_linear else u**2),
        "terminal_cost": lambda x, p: p.last * of_state(x, p),
        "state_constraints": {"slab": lambda x, p: [p.normal.T @ x - p.above, p.below - p.normal.T @ x]},
    }  # fmt: skip
    features = {
        "constraints": lambda x, u, p: p.normal.T @ x + p.lever.T @ u - p.mixed,
        "terminal_equalities": lambda x, p: p.sum.T @ x - p.end,
        "terminal_constraints": lambda x, p: (x - p.centre).T @ (x - p.centre) - p.radius**2,
        "rate_cost": lambda du, p: 0.3 * du.T @ du,
    }
    keywords |= {
        name: function
        for name, function in features.items()
        if rng.random() < 0.3 and not (is_linear and name == "rate_cost")
    }
    if rng.random() < 0.3:
        keywords["state_constraints"]["soft"] = ti.soft(lambda x, p: p.sum.T @ x - p.ceiling, 3.0)
    vectors = dict.fromkeys(("c", "x_price", "goal", "normal", "sum", "centre"), nx) | {"u_price": nu, "lever": nu}
    shapes = (
        vectors
        | {"A": (nx, nx), "B": (nx, nu)}
        | dict.fromkeys(("last", "above", "below", "mixed", "end", "radius", "ceiling"), ())
    )
    return keywords | {"params": {name: np.zeros(shape) for name, shape in shapes.items()}}, is_linear


def draw(keywords, is_linear, rng, is_feasible=True):
    """Numbers for a family. The constraints are drawn around a plan that follows the dynamics."""
    tree, nx, nu = keywords["tree"], keywords["nx"], keywords["nu"]
    n = tree.n_nodes

    def sparse(*shape):
        return rng.normal(size=shape) * (rng.random(shape) < 0.7)

    A = np.eye(nx) + 0.25 * sparse(nx, nx)
    A *= rng.uniform(0.7, 1.05) / np.abs(np.linalg.eigvals(A)).max()
    p = {
        "A": (A * (1 + 0.05 * rng.normal(size=(3, nx, nx))))[tree.branch],
        "B": 0.3 * (sparse(nx, nu) + np.eye(nx, nu)),
        "c": 0.05 * rng.integers(2) * rng.normal(size=(3, nx))[tree.branch],
        "goal": 2 * rng.integers(2) * rng.normal(size=nx),
        "last": 10 ** rng.uniform(0, 2),
        "x_price": rng.normal(size=nx)
        if is_linear
        else 10 ** rng.uniform(-1, 1, nx) * (np.arange(nx) <= rng.integers(nx)),
        "u_price": rng.normal(size=(n, nu)) if is_linear else 10 ** rng.uniform(-2, 0, nu),
    } | {name: rng.normal(size=size) for name, size in (("normal", nx), ("sum", nx), ("lever", nu))}
    lower = -rng.uniform(0.3, 2, nu) * (rng.random(nu) < 0.8)
    upper = rng.uniform(0.3, 2, nu)
    x, u = np.zeros((n, nx)), lower + (upper - lower) * rng.uniform(0.2, 0.8, (n, nu))
    x[0] = rng.normal(size=nx) * (rng.random() < 0.8)
    for node, parent in list(enumerate(tree.parents))[1:]:
        x[node] = p["A"][node] @ x[parent] + p["B"] @ u[parent] + p["c"][node]

    def slack(size=None):
        return 10 ** rng.uniform(-1.3, 0.5, size)

    def sometimes(limit, absent, share):
        return np.where(rng.random(len(limit)) < share, absent, limit)

    level = x @ p["normal"]
    p |= {"above": np.full(n, level.max() + slack()), "below": np.full(n, level.min() - slack())}
    p |= {"mixed": (level + u @ p["lever"]).max() + slack(), "end": x @ p["sum"], "ceiling": rng.normal()}
    p |= {"centre": x + 0.3 * rng.uniform(-1, 1, nx), "radius": 0.3 * nx**0.5 + slack()}
    if not is_feasible:
        node = rng.integers(1, n)
        p["below"][node] = p["above"][node] + slack()
    bounds = {
        "x_bounds": (sometimes(x.min(axis=0) - slack(nx), -INF, 0.5), sometimes(x.max(axis=0) + slack(nx), INF, 0.5)),
        "u_bounds": (lower, upper) if is_linear else (sometimes(lower, -INF, 0.3), sometimes(upper, INF, 0.3)),
    }
    return keywords | bounds, {"x0": x[0], "params": p}


def verdicts(seed, numbers, backend="numba"):
    """Of these problems from one family, each with its solution. Every tenth is infeasible."""
    shared, is_linear = family(seed)
    solver = None
    for number in numbers:
        rng, is_feasible = np.random.default_rng([seed, number]), number % 10 != 9
        keywords, arguments = draw(shared, is_linear, rng, is_feasible)
        converted, moved, units = in_units(keywords, arguments, rng)
        solver = solver or ti.Solver(ti.Problem(**converted), backend)
        solution = solver.solve(**moved, x_bounds=converted["x_bounds"], u_bounds=converted["u_bounds"]).to_numpy()
        if solution.status == ti.Status.INFEASIBLE:
            yield FALSELY_INFEASIBLE if is_feasible else RIGHT, solution
        elif not solution.converged:
            yield FAILED, solution
        else:
            cost, violation = judge(keywords, arguments, solution.x / units.x, solution.u / units.u)
            best = ipopt.solve(keywords, **arguments).cost if is_feasible else np.nan
            errors = abs(cost - best), abs(solution.cost / units.cost - best)
            is_right = violation <= 1e-4 and max(errors) <= 1e-4 * max(abs(best), 1)
            yield RIGHT if is_right else FALSELY_CONVERGED, solution


def tally(seed):
    counts = Counter()
    for number, (verdict, solution) in enumerate(verdicts(seed, range(DRAWS_PER_FAMILY), "numba:threads=1")):
        counts[verdict] += 1
        if verdict != RIGHT:
            print(f"family {seed}, draw {number}: {verdict}. {solution.message}", flush=True)
    return counts


def beside_ipopt(name):
    keywords, arguments = textbook.PROBLEMS[name]()
    ours, theirs = ti.Solver(ti.Problem(**keywords), "numba").solve(**arguments), ipopt.solve(keywords, **arguments)
    cost = f"{ours.cost:.7g}" if ours.converged else ours.status
    cells = name, keywords["tree"].n_nodes, cost, f"{theirs.cost:.7g}", ours.iterations, theirs.iterations
    return f"| {' | '.join(map(str, cells))} |"


if __name__ == "__main__":
    n_families = -(-int(sys.argv[1] if sys.argv[1:] else 10_000) // DRAWS_PER_FAMILY)
    with ProcessPoolExecutor() as executor:
        counts = sum(executor.map(tally, range(1000, 1000 + n_families)), Counter())
        table = list(executor.map(beside_ipopt, textbook.PROBLEMS))
    print(", ".join(f"{counts[name]} {name}" for name in (RIGHT, FAILED, FALSELY_INFEASIBLE, FALSELY_CONVERGED)))
    print("| Problem | Nodes | Cost | IPOPT's | Iterations | IPOPT's |", *table, sep="\n")
    sys.exit(counts[FALSELY_CONVERGED] > 0)
