"""The part of a dataset that all results on meshes share."""

from typing import TYPE_CHECKING

import numpy as np

from fpsolver.analyses.gridded import Gridded
from fpsolver.io.datasets import Counts, add_grid, frame
from fpsolver.models.sde import SDE

if TYPE_CHECKING:
    from xarray import Dataset


def gridded_frame(
    kind: str, result: Gridded, counts: Counts | None = None
) -> tuple["Dataset", tuple[str, ...]]:
    """A frame with the finest grid and the notes; and the dimensions of a field on that grid.

    A point, such as a start, is a variable over `axis`.
    """
    dataset = frame(kind, result)
    axes = [axis for axis in result.plan.axes if axis.name in result.names]
    centres, edges = ([np.asarray(x) for x in lines] for lines in (result.coords, result.edges))
    dims = add_grid(dataset, result.model, axes, centres, edges, counts)
    if isinstance(result.model, SDE) and (period := result.model.period) is not None:
        dataset["period"] = float(period)
    dataset.attrs["method"] = result.method
    dataset.attrs["tol"] = float(result.tol)
    dataset.attrs["grids"] = " ".join("x".join(map(str, shape)) for shape in result.shapes)
    dataset.attrs["notes"] = "\n".join(result.notes)
    return dataset, dims
