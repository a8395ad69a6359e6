"""The Allee model's optimal path, as a dataset and a picture."""

from typing import TYPE_CHECKING

import numpy as np

from fpsolver.allee.exponent import own_gradient
from fpsolver.allee.instanton import Instanton
from fpsolver.allee.master import MasterEquation
from fpsolver.allee.model import Allee
from fpsolver.allee.reactions import PaperUnits
from fpsolver.analyses.output.solutions import OVERLAYS, add_path, add_points, draw_path
from fpsolver.io.datasets import COMMON, by_parameter, frame, grid_dims, stored_parameters
from fpsolver.io.drawing import PATH_COLOUR, draw_flow, log10, symbol, title
from fpsolver.io.kinds import register
from fpsolver.paths.instanton import instanton_or_none
from fpsolver.paths.path import Escape

if TYPE_CHECKING:
    from matplotlib.axes import Axes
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


def _paint(dataset: "Dataset", ax: "Axes") -> None:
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
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    _over_flow(dataset, ax)
    shown = {name: value for name, value in stored_parameters(dataset).items() if name != "N"}
    title(dataset, ax, rf"$\bar S$ = {float(dataset['action']):.6g}", shown)


def _over_flow(dataset: "Dataset", ax: "Axes") -> None:
    """Beside the time course, the path in the plane of q and ξ, if it leaves the line ξ = 0."""
    q, xi, T = dataset["path_q"].values, dataset["path_xi"].values, stored_parameters(dataset)["T"]
    if not (T > 0 and xi.max() > 0):
        return
    inset = ax.inset_axes((1.13, 0, 0.6, 0.62), xlabel="q", ylabel="ξ")
    x, y = np.linspace(-1.5, 1.5, 60), np.linspace(-0.3, 1.3, 60) * xi.max()
    drift = np.stack(np.broadcast_arrays(1 - x[:, None] ** 2 - y, -y / T), -1)
    draw_flow(inset, x, y, drift)
    draw_path(inset, np.column_stack([q, xi]), "saddle")
    inset.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
    inset.set_title("The path over the drift", fontsize="small")


def _beside_solution(model: Allee | PaperUnits, dataset: "Dataset", path: Escape | None) -> None:
    """This path is cheap, so a solution's dataset has it even if it was not given."""
    path = instanton_or_none(model) if path is None else path
    if isinstance(path, Instanton) and isinstance(model, Allee):
        add_instanton(dataset, path)
    elif isinstance(path, Instanton) and isinstance(model, PaperUnits):
        gradient = own_gradient(model, path.gradient)
        add_points(dataset, _own_points(model, path), float(path.action), gradient)


def _own_points(model: PaperUnits, path: Instanton) -> np.ndarray:
    """The rescaled path as rows of (q, ξ), or of (n, ξ) for the master equation."""
    delta, size = float(model.delta), float(model.K) if isinstance(model, MasterEquation) else 1
    return np.column_stack(
        [size * (1 + delta * np.asarray(path.q)), delta**2 * np.asarray(path.xi)]
    )


def _over_solution(dataset: "Dataset", ax: "Axes") -> None:
    if "path_q" in dataset.data_vars and dataset["qsd"].ndim == 2:
        points = [dataset[f"path_{name}"].values for name in grid_dims(dataset)]
        draw_path(ax, np.column_stack(points), "saddle")
    elif "path_q" in dataset.data_vars:
        _predicted_density(dataset, ax, log10(dataset["qsd"].values).max())


def _predicted_density(dataset: "Dataset", ax: "Axes", peak: float) -> None:
    # On one axis the path is only an interval, so show the density that it predicts.
    ax.lines[-1].set_label("Fokker–Planck")
    q, p = dataset["path_q"].values, dataset["path_p"].values
    action = np.concatenate([[0], np.cumsum((p[1:] + p[:-1]) / 2 * np.diff(q))])
    drop = stored_parameters(dataset)["N"] * np.abs(action) / np.log(10)
    ax.plot(q, peak - drop, "--", color=PATH_COLOUR, label="optimal path, exp(−N∫p dq)")


add_path.register(Allee | PaperUnits, _beside_solution)
OVERLAYS.append(_over_solution)
_REQUIRED = (*COMMON, "action", "action_gradient", "t", *(f"path_{name}" for name in _STYLES))
register("instanton", Instanton, _dataset, _REQUIRED, _paint)
