"""The optimal path of an SDE, as a dataset and a picture."""

from typing import TYPE_CHECKING

import numpy as np

from fpsolver.domain.search import closed
from fpsolver.io.boundaries import draw_boundary, wrapped
from fpsolver.io.datasets import COMMON, add_grid, by_parameter, frame, grid_dims, on_grid
from fpsolver.io.drawing import MARKER, PATH_COLOUR, draw_flow, legend, symbol, title
from fpsolver.io.kinds import register
from fpsolver.paths.path import OptimalPath

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

_FLOW_POINTS = 96  # Per axis. Streamlines and a region's edge look smooth with this many.
_ARROWS = 16  # On one axis, the drift's direction is shown at this many places.


def _dataset(path: OptimalPath) -> "Dataset":
    dataset = frame("path", path)
    dataset.coords["axis"] = [axis.name for axis in path.model.axes]
    dataset["path_x"] = ("point", "axis"), np.asarray(path.x)
    dataset["path_p"] = ("point", "axis"), np.asarray(path.p)
    dataset["action"] = float(path.action)
    dataset["action_gradient"] = by_parameter(dataset, path.gradient)
    if len(path.model.axes) <= 2:
        axes = closed(path.model).axes
        centres = [axis.samples(_FLOW_POINTS) for axis in axes]
        edges = [np.linspace(axis.min, axis.max, _FLOW_POINTS + 1) for axis in axes]
        dims = add_grid(dataset, path.model, axes, centres, edges)
        dataset["drift"] = (*dims, "axis"), on_grid(path.model.velocity, centres)
    return dataset


def _paint(dataset: "Dataset", ax: "Axes") -> None:
    points = dataset["path_x"].values[:, :2]
    names = [symbol(str(name)) for name in dataset["axis"].values]
    if len(names) == 1:  # The phase plane, in which the area under a path is its action.
        points, names = np.hstack([points, dataset["path_p"].values]), [*names, "momentum"]
    has_flow = "drift" in dataset.data_vars
    points = wrapped(dataset, points) if has_flow else points
    ax.plot(*points.T, color=PATH_COLOUR, linewidth=2, zorder=3, label="optimal path")
    ax.plot(*points[0], marker="o", zorder=4, clip_on=False, label="start", **MARKER)
    ax.plot(*points[-1], marker="X", markersize=8, zorder=4, clip_on=False, label="end", **MARKER)
    if has_flow:
        _flow(dataset, ax)
    else:  # A path along one axis is straight, and its rounding errors must not fill the picture.
        for values, limit in zip(points.T, ("xlim", "ylim"), strict=True):
            if np.ptp(values) < 1e-5 * (span := np.ptp(points, axis=0).max()):
                ax.set(**{limit: (values[0] - span / 2, values[0] + span / 2)})
    ax.set_xlabel(names[0], parse_math=False)
    ax.set_ylabel(names[1], parse_math=False)
    legend(ax)
    title(dataset, ax, f"action = {float(dataset['action']):.6g}")


def _flow(dataset: "Dataset", ax: "Axes") -> None:
    dims, drift = grid_dims(dataset), dataset["drift"].values
    if len(dims) == 2:
        draw_flow(ax, dataset[dims[0]].values, dataset[dims[1]].values, drift)
    else:
        shown = slice(len(drift) // _ARROWS // 2, None, len(drift) // _ARROWS)
        x, sign = dataset[dims[0]].values[shown], np.sign(drift[shown, 0])
        ax.axhline(0, color="0.6", linewidth=0.8, label="drift")
        for way, marker in ((1, ">"), (-1, "<")):
            ax.plot(x[sign == way], 0 * x[sign == way], marker, color="0.6", markersize=4)
    for dim, limit in zip(dims, ("xlim", "ylim"), strict=False):
        ax.set(**{limit: dataset[f"{dim}_edge"].values[[0, -1]]})
    draw_boundary(dataset, ax)


_REQUIRED = (*COMMON, "action", "action_gradient", "axis", "path_x", "path_p")
register("path", OptimalPath, _dataset, _REQUIRED, _paint)
