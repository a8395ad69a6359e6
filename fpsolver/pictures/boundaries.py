"""The boundary of a model in a picture: walls, absorbing regions, targets and periodic seams."""

from typing import TYPE_CHECKING

import numpy as np

from fpsolver.io.datasets import EXIT, TARGET, grid_dims, grid_edges

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

_COLOURS = {EXIT: "#f28e2b", TARGET: "#e5247a"}
_FILLS = {EXIT: "0.85", TARGET: "#f9d3e4"}
_ALONG_A_LINE = 4000  # This many points place a region's end to within a pixel.


def to_walls(dataset: "Dataset", values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x, y and the values for a contour plot that fills the box."""
    pairs = zip(grid_dims(dataset), grid_edges(dataset), strict=True)
    x, y = (np.r_[edges[0], dataset[dim].values, edges[-1]] for dim, edges in pairs)
    return x, y, np.pad(values, 1, "edge").T


def wrapped(dataset: "Dataset", points: np.ndarray) -> np.ndarray:
    """A path brought back into the box, with a gap wherever it crosses a periodic seam."""
    for k, dim in enumerate(grid_dims(dataset)):
        if dataset[dim].attrs.get("lower") == "periodic":
            low, high = dataset[f"{dim}_edge"].values[[0, -1]]
            points = points.copy()
            points[:, k] = low + (points[:, k] - low) % (high - low)
            seams = np.flatnonzero(abs(np.diff(points[:, k])) > (high - low) / 2)
            points = np.insert(points, seams + 1, np.nan, axis=0)
    return points


def draw_boundary(dataset: "Dataset", ax: "Axes") -> None:
    """Draw whatever absorbs, and the seams of periodic axes."""
    if dataset.attrs["model"] == "Allee":  # Its walls only stand in for infinity.
        return
    known = "exit_role" in dataset.data_vars
    roles = dataset["exit_role"].values if known else np.full(dataset["volume"].shape, EXIT)
    names = {EXIT: "other exit" if (roles == TARGET).any() else "absorbing", TARGET: "target"}
    _walls(dataset, ax, roles, names)
    if "absorbing" in dataset.data_vars:
        level = np.nan_to_num(dataset["absorbing"].values, posinf=1e300, neginf=-1e300)
        for role, name in names.items():
            own = np.where((roles == role) | (level > 0), level, np.abs(level) + 1e-300)
            if own.min() <= 0:
                _region(dataset, ax, own, role, f"{name} region")


def _walls(dataset: "Dataset", ax: "Axes", roles: np.ndarray, names: dict[int, str]) -> None:
    edges = grid_edges(dataset)
    for k, dim in enumerate(grid_dims(dataset)):
        whole = ax.axhline if k else ax.axvline
        for side, end in (("lower", 0), ("upper", -1)):
            kind, at = dataset[dim].attrs.get(side), edges[k][end]
            if kind == "periodic":
                seam = whole(at, color="0.45", linestyle=(0, (3, 2)), linewidth=3, clip_on=False)
                seam.set(label=_once(ax, "periodic seam"), zorder=2.6)
            if kind != "absorbing":
                continue
            along = np.atleast_1d(roles.take(end, k))
            # A corner may hold the role of the other wall.
            along = np.pad(along[1:-1], 1, "edge") if len(along) > 2 else along
            for role in set(along.tolist()) & set(names):
                if (along == role).all():
                    line = whole(at)
                else:
                    ends = np.where(
                        np.repeat(along == role, 2), edges[1 - k].repeat(2)[1:-1], np.nan
                    )
                    (line,) = ax.plot(*(np.full(len(ends), at), ends)[:: 1 - 2 * k])
                line.set(color=_COLOURS[role], linewidth=4, clip_on=False, zorder=2.6)
                line.set(label=_once(ax, names[role]), solid_capstyle="butt")


def _once(ax: "Axes", label: str) -> str:
    """The label, hidden from the legend if that has it already."""
    return "_" * (label in ax.get_legend_handles_labels()[1]) + label


def _region(dataset: "Dataset", ax: "Axes", level: np.ndarray, role: int, label: str) -> None:
    fill, edge = _FILLS[role], _COLOURS[role]
    if level.ndim == 1:
        (dim,), (edges,) = grid_dims(dataset), grid_edges(dataset)
        x = np.linspace(edges[0], edges[-1], _ALONG_A_LINE)
        inside, across = np.interp(x, dataset[dim].values, level) <= 0, ax.get_xaxis_transform()
        ax.fill_between(x, 0, 1, inside, transform=across, fc=fill, ec=edge, linewidth=2)
    elif level.min() < 0:
        ax.contourf(*to_walls(dataset, level), [level.min(), 0], colors=fill, zorder=2.1)
        ax.contour(*to_walls(dataset, level), [0], colors=edge, linewidths=2, zorder=2.2)
    ax.fill([], [], label=label, facecolor=fill, edgecolor=edge, linewidth=2)
