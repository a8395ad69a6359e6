"""A ln τ from the series in the noise, as a dataset and a picture of that series."""

from typing import TYPE_CHECKING

import numpy as np

from fpsolver.analyses.extended import Extended
from fpsolver.io.datasets import COMMON, by_parameter, frame
from fpsolver.io.drawing import PATH_COLOUR, legend, title
from fpsolver.io.kinds import KINDS, Kind

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset


def series_dataset(solution: Extended) -> "Dataset":
    dataset, series = frame("series", solution), solution.sources.series
    dataset["log_tau"] = float(solution.log_tau)
    dataset["gradient"] = by_parameter(dataset, solution.gradient)
    dataset["gradient_error"] = by_parameter(dataset, solution.gradient_error)
    dataset["action"], dataset["log_C"] = series.limit.action, series.limit.log_C
    dataset.coords["gain"] = "gain", series.gains, {"long_name": "factor on the noise's intensity"}
    dataset["louder_log_tau"] = "gain", series.log_taus
    dataset.attrs.update(method="series", tol=float(solution.tol), notes="\n".join(solution.notes))
    return dataset


def _paint(dataset: "Dataset", ax: "Axes") -> None:
    action, gains, log_tau = (
        float(dataset["action"]),
        dataset["gain"].values,
        float(dataset["log_tau"]),
    )
    rest = np.append(dataset["louder_log_tau"].values - action / gains, dataset["log_C"])
    ax.plot(
        np.append(gains, 0) / action,
        rest,
        "o-",
        markevery=slice(-1),
        label="solves with more noise",
    )
    ax.plot(0, rest[-1], "s", markersize=9, label="prefactor")
    ax.plot(1 / action, log_tau - action, "x", color=PATH_COLOUR, markersize=9, label="this model")
    ax.set(xlabel="1/action", ylabel="ln τ − action")
    legend(ax)
    title(dataset, ax, f"ln τ = {log_tau:.9g}")


_REQUIRED = "log_tau", "gradient", "action", "log_C", "gain", "louder_log_tau"
KINDS["series"] = Kind((*COMMON, *_REQUIRED), _paint)
