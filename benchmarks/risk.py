"""The reactive highway in closed loop, for several tails; and the pictures of docs/uncertainty.md.

python -m benchmarks.risk
"""

from pathlib import Path

import matplotlib.pyplot as pyplot
import numpy as np

import treeilqr as ti
from treeilqr.examples import battery, pictures, reactive_highway

TAILS, SEEDS, STEPS = (1, 0.5, 0.2, 0), range(60), 50
IMAGES = Path(__file__).parent.parent / "docs"

if __name__ == "__main__":
    figure, (above, below) = pyplot.subplots(2, figsize=(8, 4.6), layout="constrained")
    print("tail     mean    worst   converged   median iterations, ms")
    for index, tail in enumerate(TAILS):
        solver = ti.Solver(reactive_highway.make_problem(tail), "numba:threads=1")
        runs = ti.simulate_many(solver, [reactive_highway.episode(solver.problem.tree, STEPS, seed) for seed in SEEDS])
        costs = np.array([reactive_highway.cost_of(run, seed) for run, seed in zip(runs, SEEDS, strict=True)])
        share = np.mean([run.status == ti.Status.CONVERGED for run in runs])
        iterations, seconds = (np.median([getattr(run, name) for run in runs]) for name in ("iterations", "seconds"))
        print(f"{tail:4} {costs.mean():8.0f} {costs.max():8.0f} {share:10.1%} {iterations:8.0f} {1e3 * seconds:8.1f}")
        above.plot(*runs[0].x[:, :2].T, color=f"C{index}", label=f"tail = {tail}")
        below.plot(np.linspace(0, 100, len(costs)), np.sort(costs), color=f"C{index}")
    above.plot(*reactive_highway.true_path(runs[0].x, 0)[:, :2].T, "k:", label="the other car")
    above.set(xlabel="along the road [m]", ylabel="across [m]", title="One run")
    below.set(xlabel="percentile", ylabel="closed-loop cost", title=f"{len(SEEDS)} runs")
    figure.legend(loc="outside right center")
    figure.savefig(IMAGES / "reactive-highway.png", dpi=90)

    problem = battery.make_problem()
    arguments = battery.solve_arguments(problem.tree, battery.X0)
    plan = ti.Solver(problem, "numba").solve(battery.X0, **arguments)
    pictures.draw_plan(battery, problem, plan, arguments["params"]).savefig(IMAGES / "battery.png", dpi=70)
