"""The parts that the datasets of all kinds of result share.

The names here and in each kind's module are the file format, which docs/files.md describes.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Protocol

import numpy as np
from jaxtyping import ArrayLike

from fpsolver.errors import InputError
from fpsolver.io.names import free_name, netcdf_name
from fpsolver.models.base import Model
from fpsolver.runtime.tracing import is_traced

if TYPE_CHECKING:
    from xarray import Dataset

FORMAT_VERSION = 1

# The variables of `frame` and of `gridded_frame`.
COMMON = ("parameter_value", "error", "converged")
GRIDDED = (*COMMON, "volume")

# Stand-ins for the user's axis names until `name_axes` knows which names are free.
DIMS = ("axis 0", "axis 1", "axis 2")


class Judged(Protocol):
    """A result of a model, with its status."""

    @property
    def model(self) -> Model: ...
    @property
    def error(self) -> ArrayLike: ...
    @property
    def converged(self) -> ArrayLike: ...


def header(kind: str, model: str) -> dict[str, str | int]:
    """The attributes of every stored dataset: what it is, and which versions made it."""
    from importlib.metadata import PackageNotFoundError, version

    attrs: dict[str, str | int] = {
        "format": "fpsolver",
        "format_version": FORMAT_VERSION,
        "kind": kind,
    }
    attrs["model"] = model
    for package in ("fpsolver", "jax", "jaxlib", "numpy"):
        try:
            attrs[f"{package}_version"] = version(package)
        except PackageNotFoundError:
            attrs[f"{package}_version"] = "unknown"
    return attrs


def frame(kind: str, result: Judged) -> "Dataset":
    """Parameters, status and versions."""
    from xarray import Dataset

    if is_traced(result):
        raise InputError("A result cannot be drawn or stored inside jit, grad or vmap. Return it.")
    if np.ndim(result.converged) or np.ndim(result.error) > 1:
        raise InputError(
            "This is a batch of results. Pick one to draw or store, with "
            "jax.tree.map(lambda x: x[i], batch)."
        )
    parameters, attrs = result.model.parameters(), header(kind, type(result.model).__name__)
    dataset = Dataset(coords={"parameter": np.array(list(parameters), dtype=str)}, attrs=attrs)
    dataset["parameter_value"] = by_parameter(dataset, parameters)
    dataset["error"] = float(np.max(result.error))
    dataset["converged"] = bool(result.converged)
    return dataset


def by_parameter(dataset: "Dataset", values: Mapping[str, ArrayLike]) -> tuple[str, np.ndarray]:
    """Numbers keyed by parameter name, as a variable over `parameter`."""
    return "parameter", np.array(
        [np.asarray(values[name], float) for name in dataset["parameter"].values]
    )


def name_axes(dataset: "Dataset") -> "Dataset":
    """Give the grid's dimensions the user's names, with a trailing _ where a name is taken."""
    for dim in DIMS:
        if dim in dataset.dims:
            taken = {*dataset.variables, *dataset.dims}
            name = free_name(netcdf_name(dataset[dim].attrs["long_name"]), taken, ("", "_edge"))
            dataset = dataset.rename({dim: name, f"{dim}_edge": f"{name}_edge"})
    return dataset


def grid_dims(dataset: "Dataset") -> tuple[str, ...]:
    """The stored names of the grid's axes, in the model's order."""
    return tuple(str(dim) for dim in dataset["volume"].dims)


def stored_parameters(dataset: "Dataset") -> dict[str, float]:
    """The parameters of a dataset, by name."""
    return dict(zip(dataset["parameter"].values, dataset["parameter_value"].values, strict=True))
