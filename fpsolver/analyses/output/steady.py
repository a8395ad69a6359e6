"""Passage times, committors and stationary states, as datasets and pictures."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fpsolver.analyses import exits
from fpsolver.analyses.committor import Committor
from fpsolver.analyses.output.frame import gridded_frame
from fpsolver.analyses.passage import Passage
from fpsolver.analyses.stationary import Stationary
from fpsolver.io.datasets import GRIDDED, grid_dims
from fpsolver.io.drawing import draw_field, draw_log_density, legend, log10, mark_start, title
from fpsolver.io.kinds import register
from fpsolver.messages import from_log
from fpsolver.models.checks import definite
from fpsolver.models.network import JumpModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

_RARE = 0.01  # A state below this share of the highest would not show on a linear scale.
_BROAD = 9  # A peak spans at least so many points.


def _passage(passage: Passage) -> "Dataset":
    dataset, dims = gridded_frame("passage", passage)
    dataset["start"] = "axis", passage.plan.finest.coordinates(np.asarray(passage.start))
    for name in ("log_tau", "log_std", "std_error"):
        dataset[name] = float(getattr(passage, name))
    dataset["field"] = dims, np.asarray(passage.field), {"long_name": "mean first-passage time"}
    if np.isinf(dataset["field"]).any():
        dataset["log_field"] = dims, np.asarray(passage.log_field)
    return dataset


def _paint_passage(dataset: "Dataset", ax: "Axes") -> None:
    if "log_field" in dataset.data_vars:
        logs = dataset["log_field"].values
        draw_field(dataset, ax, np.exp(logs - np.nanmax(logs)), "mean time over the longest")
    else:
        draw_field(dataset, ax, dataset["field"].values, "mean first-passage time")
    mark_start(dataset, ax)
    legend(ax)
    title(dataset, ax, f"mean time {from_log(dataset['log_tau'])}")


def _committor(committor: Committor) -> "Dataset":
    target, sde, mesh = committor._target, definite(committor.model), committor.plan.finest

    def counts(name: str, beyond: Callable[..., np.ndarray]) -> np.ndarray | bool:
        if isinstance(target, tuple):
            return exits.names(sde)[name] in target
        return beyond(lambda x: jnp.reshape(target(mesh.states(x), sde.params), ())) < 0

    dataset, dims = gridded_frame("committor", committor, counts)
    if committor.log_probability is not None:
        dataset["start"] = "axis", mesh.coordinates(np.asarray(committor.start))
        dataset["log_probability"] = float(committor.log_probability)
    dataset["field"] = dims, np.asarray(committor.field), {"long_name": "committor"}
    return dataset


def _paint_committor(dataset: "Dataset", ax: "Axes") -> None:
    field, label = dataset["field"].values, "probability to exit at the target"
    started = "log_probability" in dataset.data_vars
    log_probability = float(dataset["log_probability"]) if started else 0.0
    # On a linear scale, a rare exit would look impossible.
    if log_probability < np.log(1e-2):
        draw_field(dataset, ax, log10(field), f"log₁₀ {label}", log_probability / np.log(10) - 3)
    else:
        draw_field(dataset, ax, field, label)
    mark_start(dataset, ax)
    legend(ax)
    title(dataset, ax, f"probability {from_log(log_probability)}" if started else "Committor")


def _stationary(state: Stationary) -> "Dataset":
    dataset, dims = gridded_frame("stationary", state)
    dataset["density"] = dims, np.asarray(state.density), {"long_name": "stationary density"}
    dataset["density_floor"] = float(state.density_floor)
    dataset["current"] = ("axis", *dims), np.asarray(state.current)
    dataset["current_error"] = "axis", np.asarray(state.current_error)
    dataset["flux_scale"] = _flux_scale(state)
    return dataset


def _flux_scale(state: Stationary) -> float:
    """The size of the drift and diffusion fluxes, whose small difference the current is."""
    model, width = state.model, max(float(edges[-1] - edges[0]) for edges in state.edges)

    def speed(x: Array) -> Array:
        if isinstance(model, JumpModel):
            return model.jump_rates(state.plan.finest.states(x)).sum() / width
        return jnp.linalg.norm(model.velocity(x)) + jnp.trace(model.diffusivity(x)) / width

    points = np.stack(np.meshgrid(*state.coords, indexing="ij"), -1)
    speeds = jax.jit(jax.vmap(speed))(points.reshape(-1, points.shape[-1]))
    return float(np.nanmax(np.asarray(speeds) * np.ravel(state.density)))


def _rarest_peak(density: np.ndarray) -> float:
    """The height of the lowest broad peak. A ripple in a tail has zeros close by."""
    from scipy import ndimage

    peaks = (ndimage.maximum_filter(density, _BROAD) == density) & (
        ndimage.minimum_filter(density, _BROAD) > density / _BROAD
    )
    return float(density[peaks].min(initial=density.max()))


def _paint_stationary(dataset: "Dataset", ax: "Axes") -> None:
    density, current = dataset["density"].values, dataset["current"].values
    if (rarest := _rarest_peak(density)) < _RARE * density.max():
        decades = np.log10(density.max() / rarest) + 4
        draw_log_density(dataset, ax, density, "stationary density", decades)
    else:
        draw_field(dataset, ax, density, "stationary density")
    # In detailed balance only the grid's error is left, and its streamlines would mislead.
    noise = 10 * min(max(float(dataset["error"]), 1e-4), 1e-2) * float(dataset["flux_scale"])
    if density.ndim == 1 and "current_error" in dataset.data_vars:
        noise = float(dataset["current_error"][0] / dataset["volume"].sum()) * 10
    strongest = np.linalg.norm(current, axis=0).max()
    if strongest <= noise:
        headline = "Stationary state"
    elif density.ndim == 1:
        headline = f"Current {np.average(current[0], weights=dataset['volume'].values):.4g}"
    else:
        headline = f"Current up to {strongest:.3g}"
        _streamlines(dataset, ax, max(noise, 0.02 * strongest))
    legend(ax)
    title(dataset, ax, headline)


def _streamlines(dataset: "Dataset", ax: "Axes", weakest: float) -> None:
    from scipy.interpolate import RegularGridInterpolator

    # Matplotlib needs even spacing.
    centres = [dataset[dim].values for dim in grid_dims(dataset)]
    x, y = (np.linspace(c[0], c[-1], 200) for c in centres)
    u, v = (
        RegularGridInterpolator(centres, component)(tuple(np.meshgrid(x, y)))
        for component in dataset["current"].values
    )
    size = np.hypot(u, v)
    u, v = (np.ma.masked_where(size < weakest, component) for component in (u, v))
    ax.streamplot(x, y, u, v, color="white", linewidth=0.3 + 1.4 * size / size.max(), density=1.4)


_PASSAGE = ("start", "log_tau", "log_std", "std_error", "field")
register("passage", Passage, _passage, (*GRIDDED, *_PASSAGE), _paint_passage)
register("committor", Committor, _committor, (*GRIDDED, "field"), _paint_committor)
_STATIONARY = ("density", "current", "flux_scale")
register("stationary", Stationary, _stationary, (*GRIDDED, *_STATIONARY), _paint_stationary)
