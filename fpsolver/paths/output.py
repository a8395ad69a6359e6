"""The optimal path of an SDE, as a dataset and a picture."""

from typing import TYPE_CHECKING

import numpy as np

from fpsolver.io.datasets import COMMON, by_parameter, frame
from fpsolver.io.drawing import MARKER, PATH_COLOUR, legend, symbol, title
from fpsolver.io.kinds import register
from fpsolver.paths.path import OptimalPath

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset


def _dataset(path: OptimalPath) -> "Dataset":
    dataset = frame("path", path)
    dataset.coords["axis"] = [axis.name for axis in path.model.axes]
    dataset["path_x"] = ("point", "axis"), np.asarray(path.x)
    dataset["path_p"] = ("point", "axis"), np.asarray(path.p)
    dataset["action"] = float(path.action)
    dataset["action_gradient"] = by_parameter(dataset, path.gradient)
    return dataset


def _paint(dataset: "Dataset", ax: "Axes") -> None:
    points = dataset["path_x"].values
    names = [symbol(str(name)) for name in dataset["axis"].values]
    if len(names) == 1:  # The phase plane, in which the area under a climb is its action.
        points, names = np.hstack([points, dataset["path_p"].values]), [*names, "momentum"]
    ax.plot(*points.T, color=PATH_COLOUR)
    ax.plot(*points[0], marker="o", label="start", **MARKER)
    ax.plot(*points[-1], marker="X", markersize=8, label="end", **MARKER)
    if len(dataset["axis"]) == 2:
        # A path along one axis is straight, and its rounding errors must not fill the picture.
        for values, limit in zip(points.T, ("xlim", "ylim"), strict=True):
            if np.ptp(values) < 1e-5 * (span := np.ptp(points, axis=0).max()):
                ax.set(**{limit: (values[0] - span / 2, values[0] + span / 2)})
    ax.set_xlabel(names[0], parse_math=False)
    ax.set_ylabel(names[1], parse_math=False)
    legend(ax)
    title(dataset, ax, f"action = {float(dataset['action']):.6g}")


_REQUIRED = (*COMMON, "action", "action_gradient", "axis", "path_x", "path_p")
register("path", OptimalPath, _dataset, _REQUIRED, _paint)
