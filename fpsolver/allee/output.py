"""The Allee model's optimal path, as a dataset and a picture."""

from typing import TYPE_CHECKING, Any

import numpy as np

from fpsolver.io.datasets import COMMON, by_parameter, frame, stored_parameters
from fpsolver.io.drawing import symbol, title
from fpsolver.io.kinds import register
from fpsolver.paths.instanton import Instanton

if TYPE_CHECKING:
    from xarray import Dataset

_STYLES = {"q": "-", "xi": "-", "p": "--", "P": "--"}


def add_instanton(dataset: "Dataset", path: Instanton) -> "Dataset":
    """Add the path and its action to a dataset."""
    dataset.coords["t"] = np.asarray(path.t)
    for name in _STYLES:
        dataset[f"path_{name}"] = "t", np.asarray(getattr(path, name))
    dataset["action"] = float(path.action)
    dataset["action_gradient"] = by_parameter(dataset, path.gradient)
    return dataset


def _dataset(path: Instanton) -> "Dataset":
    return add_instanton(frame("instanton", path), path)


def _paint(dataset: "Dataset", ax: Any) -> None:
    t = dataset["t"].values
    moving = np.zeros(len(t), dtype=bool)
    for name, style in _STYLES.items():
        values = dataset[f"path_{name}"].values
        ax.plot(t, values, style, label=symbol(name))
        from_ends = np.minimum(abs(values - values[0]), abs(values - values[-1]))
        moving |= from_ends > 0.005 * np.ptp(values)
    # Most of the time grid lies in the tails, where the path rests at a fixed point.
    if moving.sum() > 1:
        ax.set_xlim(t[moving][0], t[moving][-1])
    ax.set(xlabel="t", ylabel="coordinates (solid) and momenta (dashed)")
    ax.legend(loc="best")
    shown = {name: value for name, value in stored_parameters(dataset).items() if name != "N"}
    title(dataset, ax, rf"$\bar S$ = {float(dataset['action']):.6g}", shown)


_REQUIRED = (*COMMON, "action", "action_gradient", "t", *(f"path_{name}" for name in _STYLES))
register("instanton", Instanton, _dataset, _REQUIRED, _paint)
