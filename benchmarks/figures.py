"""Draw the paper's four experiments, on Numba, as docs/performance.png.

python -m benchmarks.figures
"""

from functools import partial
from pathlib import Path

import numpy as np

import treeilqr as ti
from benchmarks.peers.hpipm import Hpipm
from benchmarks.problems import springs_lqr
from benchmarks.suite.solves import iterations_to_solve
from benchmarks.timing import in_turn
from treeilqr.plot import new_figure


def _against_hpipm(axes, nx, name, sizes):
    times = []
    for size in sizes:
        tree, nu, data, x0 = springs_lqr(nx, **({"scenarios": 1} | {name: size}))
        ours = [partial(ti.LQRSolver(tree, nx, nu, on).solve, data, x0) for on in ("numba", "numba:threads=1")]
        times.append(1e3 * in_turn([*ours, Hpipm(tree, data, x0).solve], rounds=5))
    axes.loglog(sizes, times, ".-", label=["treeilqr", "treeilqr, one thread", "HPIPM"])
    axes.set(xlabel=name, ylabel="ms", title=f"One LQR, nx {nx}")


def _batches(axes, sizes=(1, 4, 16, 64, 256)):
    for nx, dtype in ((10, "float32"), (10, "float64"), (30, "float64")):
        tree, nu, data, x0 = springs_lqr(nx, 1, 80, dtype)
        solve, times = ti.LQRSolver(tree, nx, nu, f"numba:dtype={dtype}").solve_batch, []
        for size in sizes:
            members = ti.LQRData(*(np.stack([array] * size) for array in data))
            times.append(1e3 * in_turn([partial(solve, members, np.tile(x0, (size, 1)))], rounds=3)[0])
        axes.loglog(sizes, times, ".-", label=f"nx {nx}, {dtype}")
    axes.set(xlabel="batch", ylabel="ms", title="Batches of 80 stages")


def _solved(axes):
    limits = np.arange(1, 401)
    for name, style in (("unicycle", "-"), ("quad_pendulum", "--")):
        for colour, solver in enumerate(("defaults", "paper", "ipopt")):
            share = np.mean(np.array(list(iterations_to_solve(name, solver))) <= limits[:, None], axis=1)
            axes.semilogx(limits, share, f"C{colour}{style}", label=f"{name}, {solver}")
    axes.set(xlabel="iterations", xlim=(1, 400), ylabel="share of 50 starts", title="Starts solved")


if __name__ == "__main__":
    figure = new_figure(10, 7)
    horizon, batches, scenarios, solved = figure.subplots(2, 2).flat
    _solved(solved)
    _against_hpipm(horizon, 30, "horizon", [1, 4, 16, 64, 256, 1024])
    _batches(batches)
    _against_hpipm(scenarios, 10, "scenarios", [2, 8, 32, 128, 512, 1024])
    for axes in figure.axes:
        axes.legend(fontsize="small", loc="upper left")
        axes.grid(alpha=0.3)
    figure.savefig(Path(__file__).parent.parent / "docs" / "performance.png")
