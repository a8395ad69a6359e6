"""The result of `solve`, as a dataset and a picture."""

from collections.abc import Callable
from functools import singledispatch
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array

from fpsolver.analyses import exits
from fpsolver.analyses.extended import Extended
from fpsolver.analyses.output.extended import series_dataset
from fpsolver.analyses.output.frame import gridded_frame
from fpsolver.analyses.solution import Solution
from fpsolver.errors import InputError
from fpsolver.io.boundaries import wrapped
from fpsolver.io.datasets import (
    GRIDDED,
    by_parameter,
    grid_dims,
    name_axes,
)
from fpsolver.io.drawing import (
    MARKER,
    PATH_COLOUR,
    Style,
    draw_log_density,
    legend,
    title,
)
from fpsolver.io.kinds import register
from fpsolver.io.plots import draw, draw_dataset
from fpsolver.models.base import Model
from fpsolver.paths.path import Escape, OptimalPath

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from xarray import Dataset

_LARGEST_DOT = 70  # Its area, in square points.
# Painters of what a model's own `add_path` has stored.
OVERLAYS: list[Callable[["Dataset", "Axes"], None]] = []


def solution_dataset(
    solution: Solution, path: Escape | None = None, *, derivatives: bool = True
) -> "Dataset":
    """A solution with an optimal path."""
    if isinstance(solution, Extended) and solution.lacks:
        return series_dataset(solution)
    dataset, dims = gridded_frame("solution", solution)
    dataset["log_tau"] = float(solution.log_tau)
    if derivatives:
        dataset["gradient"] = by_parameter(dataset, solution.gradient)
        dataset["gradient_error"] = by_parameter(dataset, solution.gradient_error)
    dataset["order"] = float(solution.order)
    dataset["qsd"] = dims, np.asarray(solution.qsd), {"long_name": "quasi-stationary density"}
    dataset["density_floor"] = float(solution.density_floor)
    if (hazard := solution.hazard) is not None:
        dataset["hazard"] = dims[-1], np.asarray(hazard), {"long_name": "rate of escape"}
    if exits.are_real(solution.model):
        _add_exits(dataset, solution)
    add_path(solution.model, dataset, path)
    return name_axes(dataset)


@singledispatch
def add_path(model: Model, dataset: "Dataset", path: Escape | None) -> None:
    """Add an optimal path. A model with an instanton of its own registers its way here."""
    if isinstance(path, OptimalPath):
        add_points(dataset, np.asarray(path.x), float(path.action), path.gradient)


def add_points(
    dataset: "Dataset", points: np.ndarray, action: float, gradient: dict[str, Array]
) -> None:
    dataset["path"] = ("path_point", "axis"), points[:, : dataset.sizes["axis"]]
    dataset["action"] = action
    dataset["action_gradient"] = by_parameter(dataset, gradient)


def _add_exits(dataset: "Dataset", solution: Solution) -> None:
    shares, errors = solution.exit_probability, solution.exit_probability_error
    dataset.coords["exit"] = list(shares)
    dataset["exit_probability"] = "exit", [float(shares[name]) for name in shares]
    dataset["exit_probability_error"] = "exit", [float(errors[name]) for name in shares]
    points, weights = solution.exit_points
    dataset["exit_points"] = ("exit_point", "axis"), points
    dataset["exit_share"] = "exit_point", weights


def _paint(dataset: "Dataset", ax: "Axes") -> None:
    density, log_tau = dataset["qsd"].values, float(dataset["log_tau"])
    if not np.isfinite(log_tau) or not np.any(density > 0):
        raise InputError("This solve failed, so it has no density to draw. Solve with a new plan.")
    # The density at the saddle is about 1/τ of the peak's. Far below that, nothing matters.
    decades = 1.15 * max(log_tau, 0) / np.log(10) + 3
    draw_log_density(dataset, ax, density, "quasi-stationary density", decades)
    if density.ndim == 2 and "path" in dataset.data_vars:
        draw_path(ax, wrapped(dataset, dataset["path"].values), "end of the path")
    for overlay in OVERLAYS:
        overlay(dataset, ax)
    if "exit_share" in dataset.data_vars:
        _exits(dataset, ax)
    legend(ax)
    title(dataset, ax, f"ln τ = {log_tau:.6g}")


def draw_path(ax: "Axes", points: np.ndarray, end: str) -> None:
    u, v = points.T
    ax.plot(u, v, color=PATH_COLOUR, linewidth=2, label="optimal path")
    ax.plot(u[0], v[0], marker="o", label="attractor", **MARKER)
    ax.plot(u[-1], v[-1], marker="X", markersize=8, label=end, clip_on=False, zorder=4, **MARKER)


def _exits(dataset: "Dataset", ax: "Axes") -> None:
    points, shares = dataset["exit_points"].values, dataset["exit_share"].values
    if points.shape[1] == 2 and len(shares):
        # Cells differ in size, so equal stretches of the picture are compared instead.
        box = [dataset[f"{dim}_edge"].values[[0, -1]] for dim in grid_dims(dataset)]
        u, v = (np.clip(along, *limits) for along, limits in zip(points.T, box, strict=True))
        total, *moments = (np.histogram2d(u, v, 50, box, weights=shares * w)[0] for w in (1, u, v))
        seen = total > 0.005 * total.max()
        x, y = (moment[seen] / total[seen] for moment in moments)
        style: Style = {
            "color": "#ff5fd2",
            "edgecolors": "black",
            "linewidths": 0.4,
            "clip_on": False,
        }
        area = _LARGEST_DOT / total.max()
        ax.scatter(x, y, area * total[seen], zorder=3, **style)
        largest = float(f"{total.max():.1g}")
        for share in (largest, largest / 10):
            ax.scatter([], [], area * share, label=f"{100 * share:g}% of the exits", **style)
    if dataset.sizes["exit"] > 1:
        for name, share in zip(
            dataset["exit"].values, dataset["exit_probability"].values, strict=True
        ):
            ax.plot([], [], " ", label=f"P({name}) = {share:.3g}")


register("solution", Solution, solution_dataset, (*GRIDDED, "log_tau", "gradient", "qsd"), _paint)


@draw.register(Solution)
def _draw(solution: Solution, ax: "Axes | None" = None) -> "Figure":
    # The picture shows no derivatives, and compiling them can take longer than the solve.
    return draw_dataset(solution_dataset(solution, derivatives=False), ax)
