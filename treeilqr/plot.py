"""Pictures of plans, closed-loop runs and convergence. Each function gives a Matplotlib figure."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from treeilqr.problem import Problem, statement_of
from treeilqr.solution import Solution, answer_of
from treeilqr.status import Status

if TYPE_CHECKING:
    from treeilqr.mpc.simulation import Run

__all__ = ["convergence", "plan", "run"]

_MOST_COLOURED_SCENARIOS = 10


def plan(
    solution: Solution,
    problem: Problem | None = None,
    *,
    dt: float | None = None,
    states: Sequence[str] = (),
    inputs: Sequence[str] = (),
    figure: Any = None,
) -> Any:
    """A fan of scenarios for each state and input.

    Args:
        problem: draws its bounds.
        dt: the time per stage, for the horizontal axis.
        states, inputs: their names.
        figure: a figure or subfigure to draw in.
    """
    if solution.x.ndim != 2:
        raise ValueError("plot one member of a batch, as in plan(solution[0])")
    solution, tree = solution.to_numpy(), solution.tree
    nx, time = solution.x.shape[1], tree.stage * (dt or 1)
    figure, panels = _panels(figure, _names(states, nx, "x") + _names(inputs, solution.u.shape[1], "u"), dt)
    for path, style in scenario_styles(tree):
        for axes, values in zip(panels, solution.x[path].T, strict=False):
            axes.plot(time[path], values, **style)
        for axes, values in zip(panels[nx:], solution.u[path[:-1]].T, strict=True):
            axes.stairs(values, time[path], baseline=None, **style)
    _draw_bounds(panels, problem)
    return figure


def run(
    run: "Run",
    problem: Problem | None = None,
    *,
    dt: float | None = None,
    states: Sequence[str] = (),
    inputs: Sequence[str] = (),
    figure: Any = None,
) -> Any:
    """The states, inputs and solver effort of a closed-loop run. The arguments are as for `plan`."""
    nx, time = run.x.shape[1], np.arange(len(run.x)) * (dt or 1)
    names = _names(states, nx, "x") + _names(inputs, run.u.shape[1], "u") + ["iterations", "step time [ms]"]
    figure, panels = _panels(figure, names, dt)
    for axes, values in zip(panels, run.x.T, strict=False):
        axes.plot(time, values)
    for axes, values in zip(panels[nx:], [*run.u.T, run.iterations, 1e3 * run.seconds], strict=True):
        axes.stairs(values, time, baseline=None, linewidth=1.5)
    _draw_bounds(panels, problem)
    if (unconverged := run.status != Status.CONVERGED).any():
        panels[-2].plot(time[:-1][unconverged], run.iterations[unconverged], "C3x", label="not converged")
        panels[-2].legend()
    return figure


def convergence(solution: Solution, *, figure: Any = None) -> Any:
    """The residuals at each iteration of a solve with `Options(history=True)`."""
    if not solution.history or solution.x.ndim != 2:
        raise ValueError("convergence needs one solution, from a solver with Options(history=True)")
    figure = figure or new_figure(6, 4)
    axes = figure.subplots()
    for name in ("stationarity", "defect", "violation", "smoothing"):
        values = np.array([getattr(line, name) for line in solution.history])
        axes.plot(np.where(values > 0, values, np.nan), ".-", label=name)
    axes.axhline(answer_of(solution).origin.options.tol, color="k", linestyle=":", label="tol")
    axes.set(xlabel="iteration", yscale="log")
    axes.legend()
    return figure


def new_figure(width: float, height: float) -> Any:
    try:
        import matplotlib.pyplot as pyplot
    except ImportError as error:
        raise ImportError('plots need Matplotlib: pip install "treeilqr[plot]" (".[plot]" in a clone)') from error
    return pyplot.figure(figsize=(width, height), layout="constrained")


def scenario_styles(tree: Any) -> list[tuple[np.ndarray, dict[str, Any]]]:
    """Each scenario's nodes, and how to draw its line."""
    is_few = len(tree.leaves) <= _MOST_COLOURED_SCENARIOS
    return [
        (
            tree.path(leaf),
            {"color": f"C{index if is_few else 0}", "alpha": 1 if is_few else 0.4, "linewidth": 1.5 if is_few else 0.8},
        )
        for index, leaf in enumerate(tree.leaves)
    ]


def _names(given: Sequence[str], size: int, letter: str) -> list[str]:
    if len(given) not in (0, size):
        raise ValueError(f"expected {size} names for {letter}, got {len(given)}")
    return list(given) or [f"{letter}[{index}]" for index in range(size)]


def _panels(figure: Any, names: list[str], dt: float | None) -> tuple[Any, list[Any]]:
    columns = min(len(names), 3 if len(names) in (5, 6, 9) else 4)
    rows = -(-len(names) // columns)
    figure = figure or new_figure(3 * columns, 2.2 * rows)
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(len(names))]
    for axes, name in zip(panels, names, strict=True):
        axes.set_title(name, fontsize="medium")
        axes.grid(alpha=0.3)
    for axes in panels[-columns:]:
        axes.set_xlabel("time" if dt else "stage")
    return figure, panels


def _draw_bounds(panels: list[Any], problem: Problem | None) -> None:
    """Those that are the same at every node, unless they are so far off that they would flatten the curves."""
    if problem is None:
        return
    statement = statement_of(problem)
    for x_bounds, u_bounds in zip(statement.x_bounds[:2], statement.u_bounds[:2], strict=True):
        for axes, limits in zip(panels, np.hstack([x_bounds, u_bounds]).T, strict=False):
            low, high = axes.get_ylim()
            is_input = panels.index(axes) >= problem.nx
            if (
                np.isfinite(limits[0])
                and (limits == limits[0]).all()
                and (is_input or abs(limits[0] - (low + high) / 2) < 5 * (high - low))
            ):
                axes.axhline(limits[0], color="k", linestyle="--", linewidth=0.8)
