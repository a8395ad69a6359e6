"""The parts that the datasets of all kinds of result share.

The names here and in each result's variables are the file format: see docs/reference/files.md.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array

from fpsolver.io.names import free_name, netcdf_name
from fpsolver.models.base import Model, sample
from fpsolver.models.domain import Axis

if TYPE_CHECKING:
    from xarray import Dataset

FORMAT_VERSION = 1

# Stand-ins for the user's axis names until `name_axes` knows which names are free.
DIMS = ("axis 0", "axis 1", "axis 2")

EXIT, TARGET = 1, 2  # The values of `exit_role` where the process can leave. Elsewhere it is 0.
# Given an exit's name and a function that evaluates another just beyond it: whether it counts.
Counts = Callable[[str, Callable[[Callable[[Array], Array]], np.ndarray]], np.ndarray | bool]


def versions() -> dict[str, str]:
    """Of the packages on which the numbers depend."""
    from importlib.metadata import PackageNotFoundError, version

    found = {}
    for package in ("fpsolver", "jax", "jaxlib", "numpy"):
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            found[package] = "unknown"
    return found


def header(kind: str, model: str) -> dict[str, str | int]:
    """The attributes of every stored dataset: what it is, and which versions made it."""
    made_by = {f"{package}_version": x for package, x in versions().items()}
    own = {"kind": kind, "model": model}
    return {"format": "fpsolver", "format_version": FORMAT_VERSION, **own, **made_by}


def on_grid(function: Callable[[Array], Array], lines: Sequence[np.ndarray]) -> np.ndarray:
    """A function of position on a tensor grid."""
    points = np.stack(np.meshgrid(*lines, indexing="ij"), -1)
    return np.asarray(jax.jit(lambda x: sample(function, x))(points))


def add_grid(
    dataset: "Dataset",
    model: Model,
    axes: Sequence[Axis],
    centres: Sequence[np.ndarray],
    edges: Sequence[np.ndarray],
    counts: Counts | None = None,
) -> tuple[str, ...]:
    """Add a grid with the model's boundary, and return the dimensions of a field on it.

    They get their final names from `name_axes`. `counts` tells a target from other exits.
    """
    dims = DIMS[: len(axes)]
    dataset.coords["axis"] = [axis.name for axis in axes]
    for dim, axis, x, ends in zip(dims, axes, centres, edges, strict=True):
        sides = dict(zip(("lower", "upper"), axis.sides, strict=True))
        dataset.coords[dim] = dim, x, {"long_name": axis.name, **sides}
        dataset.coords[f"{dim}_edge"] = ends
    dataset["volume"] = dims, reduce(np.multiply.outer, map(np.diff, edges))
    roles = np.zeros(dataset["volume"].shape, np.int8)

    def role(name: str, beyond: Sequence[np.ndarray]) -> np.ndarray:
        return np.where(
            counts is not None and counts(name, lambda f: on_grid(f, beyond)), TARGET, EXIT
        )

    if (level := model.level()) is not None:
        dataset["absorbing"] = dims, on_grid(level, centres)
        roles[...] = (dataset["absorbing"].values <= 0) * role("region", centres)
    in_part = False
    for k, upper in np.ndindex(len(axes), 2):
        if axes[k].sides[upper] == "absorbing":
            at, last = edges[k][[-upper]], centres[k][[-upper]]
            wall, beyond = ([*centres[:k], x, *centres[k + 1 :]] for x in (at, 2 * at - last))
            level = model.wall_level(k, upper)
            in_part |= level is not None
            own = role(f"{axes[k].name}.{('lower', 'upper')[upper]}", beyond)
            layer = (slice(None),) * k + (slice(-1, None) if upper else slice(1),)
            absorbs = level is None or on_grid(level, wall) < 0
            roles[layer] = np.where(absorbs, own, roles[layer])
    if counts or in_part:
        dataset["exit_role"] = dims, roles
    return dims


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


def grid_edges(dataset: "Dataset") -> list[np.ndarray]:
    return [dataset[f"{dim}_edge"].values for dim in grid_dims(dataset)]


def stored_parameters(dataset: "Dataset") -> dict[str, float]:
    """The parameters of a dataset, by name."""
    return dict(zip(dataset["parameter"].values, dataset["parameter_value"].values, strict=True))
