"""Imported controllers beside do-mpc's own, each in closed loop with do-mpc's simulator.

python -m benchmarks.imported [name ...]
"""

import contextlib
import io
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import treeilqr as ti
from benchmarks.timing import geometric_mean

STEPS = {
    "masses": 30,
    "heater": 30,
    "bicycle": 60,
    "kite": 60,
    "double_pendulum": 80,
    "fermenter": 40,
    "polymeriser": 15,
}


def closed_loops(make, steps):
    """The median step time, the cost and the worst excess over a limit: of ours, and of do-mpc's."""
    (original, plant), (peer, peers_plant) = make(), make()
    loops, figures = [(ti.from_do_mpc(original), plant), (peer, peers_plant)], np.zeros((2, steps, 3))
    for step in range(steps):
        for (mpc, simulator), own in zip(loops, figures, strict=True):
            x, before, began = simulator.x0.cat.full(), mpc.u0.cat, time.perf_counter()
            u = mpc.make_step(x)
            seconds = time.perf_counter() - began
            given = [x, u, *(mpc.data[name][-1] for name in ("_z", "_tvp", "_p"))]
            rate = float(mpc.rterm_factor.cat.T @ ((u - before) / mpc._u_scaling.cat) ** 2)
            rows = (mpc._nl_cons_fun(*given, 0) - mpc._nl_cons_ub.cat, mpc._x_lb.cat - x, x - mpc._x_ub.cat)
            excess = max(row.full().max(initial=0) for row in rows) * (step > 0)
            own[step] = seconds, float(mpc.lterm_fun(*given)) + rate, excess
            with contextlib.redirect_stdout(io.StringIO()):  # IPOPT's log of the algebraic states
                simulator.make_step(u)
    return np.median(figures[..., 0], axis=1), figures[..., 1].sum(axis=1), figures[..., 2].max(axis=1)


if __name__ == "__main__":
    sys.path.append(str(Path(__file__).parent.parent / "tests"))
    warnings.simplefilter("ignore", FutureWarning)  # CasADi's, about do-mpc's calls of NumPy
    import do_mpc_models

    print("Beside do-mpc     ms: ours   do-mpc   ratio     cost   excess  do-mpc's")
    ratios = []
    for name in sys.argv[1:] or STEPS:
        (ours, theirs), costs, excesses = closed_loops(getattr(do_mpc_models, name), STEPS[name])
        ratios.append(theirs / ours)
        figures = (
            f"{1e3 * ours:10.2f} {1e3 * theirs:8.1f} {ratios[-1]:7.1f} {(costs[0] - costs[1]) / abs(costs[1]):+8.2%}"
        )
        print(f"{name:16} {figures} {excesses[0]:8.1e} {excesses[1]:8.1e}", flush=True)
    print(f"geometric mean: {geometric_mean(ratios):.1f}\n")
