"""A dataset on three axes, brought down to the first two for a picture."""

from typing import TYPE_CHECKING

from fpsolver.io.datasets import grid_dims
from fpsolver.io.drawing import symbol

if TYPE_CHECKING:
    from xarray import Dataset

_DENSITIES = ("qsd", "density", "current")


def in_a_plane(dataset: "Dataset") -> "Dataset":
    """Densities become marginals. Any other field is cut at the start, or else in the middle."""
    if "volume" not in dataset.data_vars or dataset["volume"].ndim < 3:
        return dataset
    first, second, last = grid_dims(dataset)
    edges, name = dataset[f"{last}_edge"].values, symbol(dataset[last].attrs["long_name"])
    at = dataset["start"].values[2] if "start" in dataset.data_vars else edges[[0, -1]].mean()
    flat = dataset.sel({last: at}, method="nearest").isel(axis=slice(2))
    view = f"at {name} = {float(flat[last]):.3g}"
    flat = flat.drop_vars(last)
    flat["volume"] = dataset["volume"].sum(last) / (edges[-1] - edges[0])
    for key in set(_DENSITIES) & set(dataset.data_vars):
        own = dataset[key].isel(axis=slice(2), missing_dims="ignore")
        flat[key] = (own * dataset["volume"]).sum(last) / flat["volume"]
        view = f"summed over {name}"
        if "absorbing" in dataset.data_vars:  # Only what absorbs at every depth is drawn.
            flat["absorbing"] = dataset["absorbing"].max(last)
    return flat.assign_attrs(view=view)
