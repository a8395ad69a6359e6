"""The pictures of an escape: its density, its series in the noise, and its optimal path."""

from typing import TYPE_CHECKING

import numpy as np

from fpsolver.errors import InputError
from fpsolver.io.datasets import grid_dims, stored_parameters
from fpsolver.pictures.boundaries import draw_boundary, wrapped
from fpsolver.pictures.drawing import (
    MARKER,
    PATH_COLOUR,
    Style,
    draw_flow,
    draw_log_density,
    legend,
    log10,
    symbol,
    title,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

_LARGEST_DOT = 70  # Its area, in square points.
_ARROWS = 16  # On one axis, the drift's direction is shown at this many places.
_STYLES = {"q": "-", "xi": "-", "p": "--", "P": "--"}


def solution(dataset: "Dataset", ax: "Axes") -> None:
    density, log_tau = dataset["qsd"].values, float(dataset["log_tau"])
    if not np.isfinite(log_tau) or not np.any(density > 0):
        raise InputError("This solve failed, so it has no density to draw. Solve with a new plan.")
    # The density at the saddle is about 1/τ of the peak's. Far below that, nothing matters.
    decades = 1.15 * max(log_tau, 0) / np.log(10) + 3
    draw_log_density(dataset, ax, density, "quasi-stationary density", decades)
    if density.ndim == 2 and "path" in dataset.data_vars:
        _draw_path(ax, wrapped(dataset, dataset["path"].values), "end of the path")
    elif "path_q" in dataset.data_vars and density.ndim == 2:  # The Allee model's own path.
        points = [dataset[f"path_{name}"].values for name in grid_dims(dataset)]
        _draw_path(ax, np.column_stack(points), "saddle")
    elif "path_q" in dataset.data_vars:
        _predicted_density(dataset, ax, log10(density).max())
    if "exit_share" in dataset.data_vars:
        _exits(dataset, ax)
    legend(ax)
    title(dataset, ax, f"ln τ = {log_tau:.6g}")


def _draw_path(ax: "Axes", points: np.ndarray, end: str) -> None:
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


def _predicted_density(dataset: "Dataset", ax: "Axes", peak: float) -> None:
    # On one axis the path is only an interval, so show the density that it predicts.
    ax.lines[-1].set_label("Fokker–Planck")
    q, p = dataset["path_q"].values, dataset["path_p"].values
    action = np.concatenate([[0], np.cumsum((p[1:] + p[:-1]) / 2 * np.diff(q))])
    drop = stored_parameters(dataset)["N"] * np.abs(action) / np.log(10)
    ax.plot(q, peak - drop, "--", color=PATH_COLOUR, label="optimal path, exp(−N∫p dq)")


def series(dataset: "Dataset", ax: "Axes") -> None:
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


def path(dataset: "Dataset", ax: "Axes") -> None:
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


def instanton(dataset: "Dataset", ax: "Axes") -> None:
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
    _draw_path(inset, np.column_stack([q, xi]), "saddle")
    inset.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
    inset.set_title("The path over the drift", fontsize="small")
