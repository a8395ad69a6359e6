"""The result of `solve`, as a dataset and a picture."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from fpsolver.allee.master import MasterEquation
from fpsolver.allee.model import Allee
from fpsolver.allee.output import add_instanton
from fpsolver.allee.reactions import PaperUnits
from fpsolver.analyses.solution import Solution
from fpsolver.errors import InputError
from fpsolver.io.datasets import (
    GRIDDED,
    by_parameter,
    grid_dims,
    gridded_frame,
    name_axes,
    stored_parameters,
)
from fpsolver.io.drawing import MARKER, PATH_COLOUR, draw_field, legend, log10, title
from fpsolver.io.kinds import register
from fpsolver.io.plots import draw_dataset
from fpsolver.models.base import Model
from fpsolver.paths.instanton import Instanton, instanton_or_none
from fpsolver.result import draw

if TYPE_CHECKING:
    from xarray import Dataset


def own_gradient(model: Model, slopes: dict[str, Any]) -> dict[str, Any]:
    """Derivatives in N, I and T, as derivatives in the parameters of a model that rescales."""
    if not isinstance(model, PaperUnits):
        return slopes

    def linearised(model: PaperUnits) -> Any:
        return sum(slopes[name] * value for name, value in model.rescaled().parameters().items())

    return jax.grad(linearised)(model).parameters()


def _own_points(model: PaperUnits, path: Instanton) -> np.ndarray:
    """The rescaled path as rows of (q, ξ), or of (n, ξ) for the master equation."""
    delta, size = float(model.delta), float(model.K) if isinstance(model, MasterEquation) else 1
    return np.column_stack(
        [size * (1 + delta * np.asarray(path.q)), delta**2 * np.asarray(path.xi)]
    )


def solution_dataset(
    solution: Solution, path: Any = None, *, derivatives: bool = True
) -> "Dataset":
    """A solution with an optimal path. The Allee model's is cheap, so it need not be given."""
    dataset, dims = gridded_frame("solution", solution)
    dataset["log_tau"] = float(solution.log_tau)
    if derivatives:
        dataset["gradient"] = by_parameter(dataset, solution.gradient)
        dataset["gradient_error"] = by_parameter(dataset, solution.gradient_error)
    dataset["order"] = float(solution.order)
    dataset["qsd"] = dims, np.asarray(solution.qsd), {"long_name": "quasi-stationary density"}
    if not solution.model.chooses_box():
        _add_exits(dataset, solution)
    if path is None and isinstance(solution.model, Allee | PaperUnits):
        path = instanton_or_none(solution.model)
    if isinstance(path, Instanton) and isinstance(solution.model, Allee):
        add_instanton(dataset, path)
    elif path is not None:
        model = solution.model
        points = _own_points(model, path) if isinstance(model, PaperUnits) else np.asarray(path.x)
        dataset["path"] = ("path_point", "axis"), points.reshape(len(points), -1)[:, : len(dims)]
        dataset["action"] = float(path.action)
        dataset["action_gradient"] = by_parameter(dataset, own_gradient(model, path.gradient))
    return name_axes(dataset)


def _add_exits(dataset: "Dataset", solution: Solution) -> None:
    shares, errors = solution.exit_probability, solution.exit_probability_error
    dataset.coords["exit"] = list(shares)
    dataset["exit_probability"] = "exit", [float(shares[name]) for name in shares]
    dataset["exit_probability_error"] = "exit", [float(errors[name]) for name in shares]
    points, weights = solution.exit_points
    dataset["exit_points"] = ("exit_point", "axis"), points
    dataset["exit_share"] = "exit_point", weights


def _paint(dataset: "Dataset", ax: Any) -> None:
    density, log_tau = dataset["qsd"].values, float(dataset["log_tau"])
    if not np.isfinite(log_tau) or not np.any(density > 0):
        raise InputError("This solve failed, so it has no density to draw. Solve with a new plan.")
    level = log10(density)
    # The density at the saddle is about 1/τ of the peak's. Far below that, nothing matters.
    floor = level.max() - 1.15 * max(log_tau, 0) / np.log(10) - 3
    draw_field(dataset, ax, level, "log₁₀ quasi-stationary density", floor)
    if density.ndim == 2:
        _path(dataset, ax)
    elif "path_q" in dataset.data_vars:
        _predicted_density(dataset, ax, level.max())
    if "exit_share" in dataset.data_vars:
        _exits(dataset, ax)
    legend(ax)
    title(dataset, ax, f"ln τ = {log_tau:.6g}")


def _path(dataset: "Dataset", ax: Any) -> None:
    if "path" in dataset.data_vars:
        (u, v), end = _wrapped(dataset, dataset["path"].values).T, "end of the path"
    elif "path_q" in dataset.data_vars:
        (u, v), end = (dataset[f"path_{name}"].values for name in grid_dims(dataset)), "saddle"
    else:
        return
    ax.plot(u, v, color=PATH_COLOUR, linewidth=2, label="optimal path")
    ax.plot(u[0], v[0], marker="o", label="attractor", **MARKER)
    ax.plot(u[-1], v[-1], marker="X", markersize=8, label=end, clip_on=False, zorder=4, **MARKER)


def _wrapped(dataset: "Dataset", points: np.ndarray) -> np.ndarray:
    """A path brought back into the box, with a gap wherever it crosses a periodic seam."""
    for k, dim in enumerate(grid_dims(dataset)):
        if dataset[dim].attrs.get("lower") == "periodic":
            low, high = dataset[f"{dim}_edge"].values[[0, -1]]
            points = points.copy()
            points[:, k] = low + (points[:, k] - low) % (high - low)
            seams = np.flatnonzero(abs(np.diff(points[:, k])) > (high - low) / 2)
            points = np.insert(points, seams + 1, np.nan, axis=0)
    return points


def _predicted_density(dataset: "Dataset", ax: Any, peak: float) -> None:
    # On one axis the path is only an interval, so show the density that it predicts.
    ax.lines[-1].set_label("Fokker–Planck")
    q, p = dataset["path_q"].values, dataset["path_p"].values
    action = np.concatenate([[0], np.cumsum((p[1:] + p[:-1]) / 2 * np.diff(q))])
    drop = stored_parameters(dataset)["N"] * np.abs(action) / np.log(10)
    ax.plot(q, peak - drop, "--", color=PATH_COLOUR, label="optimal path, exp(−N∫p dq)")


def _exits(dataset: "Dataset", ax: Any) -> None:
    points, shares = dataset["exit_points"].values, dataset["exit_share"].values
    if points.shape[1] == 2 and len(shares):
        # Cells differ in size, so equal stretches of the picture are compared instead.
        box = [dataset[f"{dim}_edge"].values[[0, -1]] for dim in grid_dims(dataset)]
        u, v = (np.clip(along, *limits) for along, limits in zip(points.T, box, strict=True))
        total, *moments = (np.histogram2d(u, v, 50, box, weights=shares * w)[0] for w in (1, u, v))
        seen = total > 0.005 * total.max()
        x, y = (moment[seen] / total[seen] for moment in moments)
        style = {"color": "#ff5fd2", "edgecolors": "black", "linewidths": 0.4, "clip_on": False}
        ax.scatter(x, y, 70 * total[seen] / total.max(), zorder=3, label="exits", **style)
    if dataset.sizes["exit"] > 1:
        for name, share in zip(
            dataset["exit"].values, dataset["exit_probability"].values, strict=True
        ):
            ax.plot([], [], " ", label=f"P({name}) = {share:.3g}")


register("solution", Solution, solution_dataset, (*GRIDDED, "log_tau", "gradient", "qsd"), _paint)


@draw.register(Solution)
def _draw(solution: Solution, ax: Any = None) -> Any:
    # The picture shows no derivatives, and compiling them can take longer than the solve.
    return draw_dataset(solution_dataset(solution, derivatives=False), ax)
