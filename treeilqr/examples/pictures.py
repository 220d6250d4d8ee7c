"""The pictures that `treeilqr run` draws: a view from above, over the states and inputs."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

import treeilqr as ti
from treeilqr.examples import battery, highway, intersection, quad_pendulum, reactive_highway, unicycle
from treeilqr.plot import new_figure, scenario_styles

Lines = list[tuple[np.ndarray, dict[str, Any]]]
"""Each line's rows of `x`, and its style."""


def _discs(axes: Any, discs: Any, **style: Any) -> None:
    from matplotlib.patches import Circle

    for x, y, radius in discs:
        axes.add_patch(Circle((x, y), radius, **({"color": "0.75"} | style)))


def _car(axes: Any, centre: Any, heading: float, **style: Any) -> None:
    from matplotlib.patches import Rectangle

    corner = centre - highway.CAR / 2
    axes.add_patch(Rectangle(corner, *highway.CAR, angle=np.degrees(heading), rotation_point="center", **style))


def _unicycle(axes: Any, x: np.ndarray, other: Any, lines: Lines) -> None:
    _discs(axes, unicycle.DISCS)
    axes.plot(*unicycle.GOAL[:2], "k*", markersize=12)


def _quad_pendulum(axes: Any, x: np.ndarray, other: Any, lines: Lines) -> None:
    _discs(axes, quad_pendulum.DISCS)
    for state in x[::10]:
        arm = quad_pendulum.ARM * np.array([np.cos(state[2]), np.sin(state[2])])
        axes.plot(*np.transpose([state[:2] - arm, state[:2] + arm]), "k", linewidth=2)
        axes.plot(
            *np.transpose([state[:2], quad_pendulum.bob(state)]), "C3-o", markevery=[1], markersize=4, linewidth=1
        )


def _intersection(axes: Any, x: np.ndarray, other: np.ndarray, lines: Lines) -> None:
    axes.axhspan(-2, 2, color="0.92")
    axes.axvspan(-2, 2, color="0.92")
    _car(axes, x[0, :2], x[0, 3], color="k", zorder=3)
    _car(axes, other[0], np.pi / 2, color="C3", zorder=3)
    for rows, style in lines:
        nearest = rows[np.argmin(np.linalg.norm(x[rows, :2] - other[rows], axis=1))]
        _discs(axes, [(*other[nearest], intersection.CLEARANCE)], color=style["color"], fill=False, linestyle="--")
        _car(axes, other[nearest], np.pi / 2, color=style["color"], alpha=0.3)
        axes.plot(*x[nearest, :2], "o", color=style["color"])
    if len(lines) == 2:
        axes.legend(axes.lines[:2], ["if it asserts", "if it yields"], loc="upper left")
    axes.set(xlim=(-26, 18), ylim=(-23, 7))
    axes.set_title("Our path, with both cars marked where they come closest", fontsize="medium")


def _highway(axes: Any, x: np.ndarray, other: np.ndarray, lines: Lines) -> None:
    for edge in range(5):
        axes.axhline(3.6 * edge, color="0.6", linestyle="-" if edge % 4 == 0 else "--", linewidth=1)
    _car(axes, x[0, :2], x[0, 3], color="k", zorder=3)
    _car(axes, other[0], 0, color="C3", zorder=3)
    for rows, style in lines:
        axes.plot(*other[rows].T, ":", **style)
    axes.set(xlim=(x[0, 0] - 12, max(x[0, 0] + 50, x[:, 0].max())), ylim=(-1, 15.4))
    axes.set_title("Our path (solid) and the other car's (dotted)", fontsize="medium")


def _prices(axes: Any, tree: ti.Tree, values: np.ndarray) -> None:
    axes.plot(battery.prices(0, values[0], 200, np.random.default_rng(0)).T, color="0.85", linewidth=0.5)
    for rows, style in scenario_styles(tree):
        axes.plot(tree.stage[rows], values[rows], **style)
    axes.set_title("price [€/MWh]: the ensemble, and its tree", fontsize="medium")


_SCENES: dict[ModuleType, Callable[..., None]] = {
    unicycle: _unicycle,
    quad_pendulum: _quad_pendulum,
    intersection: _intersection,
    highway: _highway,
    reactive_highway: _highway,
}
_TRUE_PATHS: dict[ModuleType, Callable[[np.ndarray, int], np.ndarray]] = {
    intersection: lambda x, seed: intersection.other_car(
        intersection.DT * np.arange(len(x)), intersection.true_braking(seed)
    ),
    highway: lambda x, seed: highway.true_path(len(x) - 1, seed)[:, :2],
    reactive_highway: lambda x, seed: reactive_highway.true_path(x, seed)[:, :2],
}
ANIMATED = tuple(_TRUE_PATHS)


def _scene(example: ModuleType, axes: Any, x: np.ndarray, other: Any, lines: Lines) -> None:
    for rows, style in lines:
        axes.plot(*x[rows, :2].T, **style)
    _SCENES[example](axes, x, other, lines)
    axes.set(xlabel=example.STATES[0], ylabel=example.STATES[1], aspect="equal")


def _figure(example: ModuleType, x: np.ndarray, other: Any, lines: Lines) -> tuple[Any, dict[str, Any]]:
    """The whole figure, and the keywords that draw the states and inputs into it."""
    figure = panels = new_figure(10, 8 if example in _SCENES else 6)
    if example in _SCENES:
        above, panels = figure.subfigures(2, 1)
        _scene(example, above.subplots(), x, other, lines)
    return figure, {"dt": example.DT, "states": example.STATES, "inputs": example.INPUTS, "figure": panels}


def draw_plan(example: ModuleType, problem: ti.Problem, solution: ti.Solution, params: Any) -> Any:
    solution = solution.to_numpy()
    figure, keywords = _figure(example, solution.x, params.get("other"), scenario_styles(solution.tree))
    if example is battery:
        above, keywords["figure"] = figure.subfigures(2, 1, height_ratios=(1, 2))
        _prices(above.subplots(), solution.tree, params["price"])
    ti.plot.plan(solution, problem, **keywords)
    return figure


def draw_run(example: ModuleType, problem: ti.Problem, run: ti.Run, seed: int) -> Any:
    other = _TRUE_PATHS[example](run.x, seed) if example in _TRUE_PATHS else None
    figure, keywords = _figure(example, run.x, other, [(np.arange(len(run.x)), {"color": "C0"})])
    ti.plot.run(run, problem, **keywords)
    return figure


def animate(example: ModuleType, episode: ti.Episode, run: ti.Run) -> Any:
    """Each step's plan and forecasts, as a Matplotlib animation. `run` must have kept its plans."""
    figure = new_figure(9, 4)
    figure.set_layout_engine(None)  # laying out each frame afresh is slow, and makes the axes jitter
    figure.subplots_adjust(left=0.08, right=0.98, bottom=0.13, top=0.92)
    axes, lines = figure.subplots(), scenario_styles(run.plans[0].tree)

    from matplotlib.animation import FuncAnimation

    def frame(step: int) -> list[Any]:
        assert episode.arguments is not None
        axes.clear()
        _scene(example, axes, run.plans[step].x, episode.arguments(run.x[step], step)["params"]["other"], lines)
        axes.set_title(f"The plan at {step * example.DT:.1f} s", fontsize="medium")
        return []

    return FuncAnimation(figure, frame, len(run.plans), interval=1000 * example.DT)
