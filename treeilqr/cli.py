"""The `treeilqr` command."""

import argparse
import importlib
import importlib.metadata
import importlib.util
import inspect
import shlex
import sys
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

import numpy as np

import treeilqr as ti
from treeilqr.backend.registry import backend_report
from treeilqr.examples import NAMES, pictures


def main(arguments: Sequence[str] | None = None) -> int:
    """Exits 0 if every solve converged, 1 if not, and 2 on a mistake in the command."""
    options = _parser().parse_args(arguments)
    if options.command == "backends":
        for name, reason in backend_report().items():
            print(f"{name:8} {reason or 'ready'}")
        return 0
    try:
        return _export(options) if options.command == "export" else _run(options)
    except (ValueError, ImportError, OSError) as error:
        print(f"treeilqr: {error}", file=sys.stderr)
        return 2


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="treeilqr", description="Branch model predictive control.")
    parser.add_argument("--version", action="version", version=f"treeilqr {importlib.metadata.version('treeilqr')}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("backends", help="list the backends, and why one cannot run")
    run = commands.add_parser("run", help="solve an example")
    run.add_argument("example", choices=NAMES, type=str.lower)
    run.add_argument("--backend", default="auto", help="such as numpy, numba:threads=1 or jax:dtype=float32")
    run.add_argument("--method", default="auto", choices=("auto", "riccati", "scan"), type=str.lower)
    run.add_argument(
        "--plot", metavar="FILE", type=Path, help="a picture; in closed loop, a .gif animates a driving example"
    )
    run.add_argument("--closed-loop", metavar="STEPS", type=int, help="run the controller instead of planning once")
    run.add_argument("--seed", type=int, default=0, help="picks what the world does in closed loop")
    run.add_argument("--tail", type=float, help="the share of worst scenarios to plan for, on a highway or the battery")
    run.add_argument("--verbose", action="store_true", help="print each iteration")
    export = commands.add_parser("export", help="write an example's controller as C")
    export.add_argument("example", choices=NAMES, type=str.lower)
    export.add_argument("folder", type=Path)
    export.add_argument("--prefix", default="mpc", help="of the files, and of the names in the header")
    export.add_argument("--dtype", default="float64", choices=("float64", "float32"))
    export.add_argument("--real-time", action="store_true", help="one linearisation per step, as a rule")
    return parser


def _export(options: argparse.Namespace) -> int:
    problem = importlib.import_module(f"treeilqr.examples.{options.example}").make_problem()
    solver = ti.Solver(problem, f"numpy:dtype={options.dtype}", options=ti.Options(real_time=options.real_time))
    ti.export(ti.Controller(solver), options.folder, prefix=options.prefix)
    print(f"wrote {options.folder}. Build it with: make -C {shlex.quote(str(options.folder))}")
    return 0


def _run(options: argparse.Namespace) -> int:
    example = importlib.import_module(f"treeilqr.examples.{options.example}")
    if options.plot:
        _check_plot(options, example)
    if options.tail is not None and not inspect.signature(example.make_problem).parameters.get("tail"):
        raise ValueError("--tail is for highway, reactive_highway and battery")
    began, problem = (
        time.perf_counter(),
        example.make_problem(**{"tail": options.tail} if options.tail is not None else {}),
    )
    solver = ti.Solver(problem, options.backend, options.method, ti.Options(verbose=options.verbose))
    tree, seconds = problem.tree, time.perf_counter() - began
    size = f"{tree.n_nodes} nodes, {len(tree.leaves)} scenario{'s' * (len(tree.leaves) > 1)}"
    print(f"{options.example}: {size}; {solver.backend.config}, {solver.method}; set up in {seconds:.1f} s")
    converged = _plan(options, example, solver) if options.closed_loop is None else _control(options, example, solver)
    if options.plot:
        print(f"wrote {options.plot}")
    return 0 if converged else 1


def _rounded(vector: np.ndarray) -> str:
    return f"[{', '.join(f'{entry:.4g}' for entry in vector)}]"


def _check_plot(options: argparse.Namespace, example: ModuleType) -> None:
    """Before the solve, so that a slip costs no waiting."""
    if not importlib.util.find_spec("matplotlib"):
        raise ImportError('--plot needs Matplotlib: pip install "treeilqr[plot]" (".[plot]" in a clone)')
    importlib.import_module("matplotlib").use("agg")
    if not options.plot.parent.is_dir():
        raise ValueError(f"--plot: the folder {options.plot.parent} does not exist")
    if options.plot.suffix.lower() == ".gif" and (options.closed_loop is None or example not in pictures.ANIMATED):
        raise ValueError("--plot: a .gif needs a driving example with --closed-loop. Use a .png here.")
    if not options.plot.suffix:
        raise ValueError(f"--plot: give the file a type, as in {options.plot}.png")


def _plan(options: argparse.Namespace, example: ModuleType, solver: ti.Solver) -> bool:
    arguments = example.solve_arguments(solver.problem.tree, example.X0)
    began = time.perf_counter()
    solution = solver.solve(example.X0, **arguments).to_numpy()
    milliseconds = 1e3 * (time.perf_counter() - began)
    print(f"{solution.status}: {solution.message} It took {milliseconds:.0f} ms (a first solve may compile).")
    print(f"cost {solution.cost:.6g}, violation {solution.violation:.1e}, first input {_rounded(solution.u[0])}")
    if options.plot:
        pictures.draw_plan(example, solver.problem, solution, arguments.get("params", {})).savefig(options.plot)
    return solution.converged


def _control(options: argparse.Namespace, example: ModuleType, solver: ti.Solver) -> bool:
    if options.closed_loop < 1 or options.seed < 0:
        raise ValueError("--closed-loop must be at least 1, and --seed at least 0")
    is_animated = bool(options.plot) and options.plot.suffix.lower() == ".gif"
    episode = example.episode(solver.problem.tree, options.closed_loop, options.seed)
    run = ti.simulate(ti.Controller(solver), episode, keep_plans=is_animated)
    print(f"{len(run.u)} steps: " + ", ".join(f"{count} {status}" for status, count in Counter(run.status).items()))
    print(f"median per step: iterations {np.median(run.iterations):g}, time {1e3 * np.median(run.seconds):.2f} ms")
    print(f"final state {_rounded(run.x[-1])}")
    if is_animated:
        pictures.animate(example, episode, run).save(options.plot, writer="pillow")
    elif options.plot:
        pictures.draw_run(example, solver.problem, run, options.seed).savefig(options.plot)
    return bool((run.status == ti.Status.CONVERGED).all())
