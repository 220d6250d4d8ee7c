"""Imported controllers beside do-mpc's own, each in closed loop with do-mpc's simulator.

python -m benchmarks.imported [name ...]
"""

import contextlib
import io
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

import treeilqr as ti
from benchmarks.timing import geometric_mean

STEPS = {
    "chain": 50,
    "masses": 50,
    "heater": 50,
    "bicycle": 100,
    "racer": 100,
    "fishery": 50,
    "discs": 100,
    "tank": 50,
    "kite": 200,
    "double_pendulum": 100,
    "fermenter": 100,
    "polymeriser": 40,
}
COMPILING_STEPS = 2


class Run(NamedTuple):
    median: float
    mean: float
    """Of the steps' times. The mean includes filling in `data`."""
    cost: float
    excess: float


def closed_loop(mpc, simulator, steps):
    seconds = np.zeros(steps)
    for step in range(steps):
        x = simulator.x0.cat.full()
        began = time.perf_counter()
        u = mpc.make_step(x)
        if step in (COMPILING_STEPS - 1, steps - 1):
            fields = [mpc.data[name] for name in ("_x", "_u", "_z", "_tvp", "_p")]
        seconds[step] = time.perf_counter() - began
        with contextlib.redirect_stdout(io.StringIO()):  # IPOPT's log of the algebraic states
            simulator.make_step(u)

    moves = np.diff(fields[1], axis=0, prepend=0) / mpc._u_scaling.cat.full().T
    cost, excess = (moves**2 @ mpc.rterm_factor.cat.full()).sum(), 0.0
    for step, given in enumerate(zip(*fields, strict=True)):
        rows = mpc._nl_cons_fun(*given, 0) - mpc._nl_cons_ub.cat, mpc._x_lb.cat - given[0], given[0] - mpc._x_ub.cat
        cost += float(mpc.lterm_fun(*given))
        excess = max(excess, *(row.full().max(initial=0) * (step > 0) for row in rows))
    return Run(np.median(seconds[COMPILING_STEPS:]), seconds[COMPILING_STEPS:].mean(), cost, excess)


if __name__ == "__main__":
    sys.path.append(str(Path(__file__).parent.parent / "tests"))
    warnings.simplefilter("ignore", FutureWarning)  # CasADi's, about do-mpc's calls of NumPy
    import do_mpc_models

    print("Beside do-mpc    median ms: ours   do-mpc    ratio  of means     cost   excess  do-mpc's")
    ratios = []
    for name in sys.argv[1:] or STEPS:
        (original, plant), peers = (getattr(do_mpc_models, name)() for _ in range(2))
        ours, theirs = closed_loop(ti.from_do_mpc(original), plant, STEPS[name]), closed_loop(*peers, STEPS[name])
        ratios.append((theirs.median / ours.median, theirs.mean / ours.mean))
        times = f"{1e3 * ours.median:15.2f} {1e3 * theirs.median:8.1f} {ratios[-1][0]:8.1f} {ratios[-1][1]:9.1f}"
        results = f"{(ours.cost - theirs.cost) / abs(theirs.cost):+8.2%} {ours.excess:8.1e} {theirs.excess:8.1e}"
        print(f"{name:16} {times} {results}", flush=True)
    print("geometric means: {:.1f} and {:.1f}\n".format(*map(geometric_mean, zip(*ratios, strict=True))))
