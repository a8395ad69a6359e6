"""The part of a dataset that all results on meshes share."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from fpsolver.analyses.gridded import Gridded
from fpsolver.io.datasets import DIMS, frame

if TYPE_CHECKING:
    from xarray import Dataset


def gridded_frame(kind: str, result: Gridded) -> tuple["Dataset", tuple[str, ...]]:
    """A frame with the finest grid, its walls and the notes; and the dimensions of a field on it.

    The dimensions get their final names after the builder returns. A point, such as a start, is a
    variable over `axis`.
    """
    dataset = frame(kind, result)
    names, coords = result.names, [np.asarray(x) for x in result.coords]
    dims, axes = DIMS[: len(names)], {axis.name: axis for axis in result.plan.axes}
    dataset.coords["axis"] = list(names)
    for dim, name, centres, edges in zip(dims, names, coords, result.edges, strict=True):
        sides = {"lower": axes[name].lower, "upper": axes[name].upper}
        dataset.coords[dim] = dim, centres, {"long_name": name, **sides}
        dataset.coords[f"{dim}_edge"] = np.asarray(edges)
    dataset["volume"] = dims, np.asarray(result.volumes)
    if (level := result.model.level()) is not None:
        points = np.stack(np.meshgrid(*coords, indexing="ij"), -1)
        values = jax.jit(jax.vmap(level))(points.reshape(-1, len(dims)))
        dataset["absorbing"] = dims, np.asarray(values).reshape(points.shape[:-1])
    dataset.attrs["method"] = result.method
    dataset.attrs["tol"] = float(result.tol)
    dataset.attrs["grids"] = " ".join("x".join(map(str, shape)) for shape in result.shapes)
    dataset.attrs["notes"] = "\n".join(result.notes)
    return dataset, dims
