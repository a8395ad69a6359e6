"""What every result can do: draw and store itself.

The output layer registers the implementations, so that analyses do not depend on its code.
"""

from functools import singledispatch
from importlib import import_module
from os import PathLike
from typing import TYPE_CHECKING, Any

import equinox as eqx

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset


@singledispatch
def draw(result: object, ax: Any = None) -> "Figure":
    raise TypeError(f"A {type(result).__name__} has no plot.")


@singledispatch
def tabulate(result: object) -> "Dataset":
    raise TypeError(f"A {type(result).__name__} has no dataset.")


@singledispatch
def store(result: object, path: str | PathLike[str]) -> None:
    raise TypeError(f"A {type(result).__name__} cannot be stored.")


def _register() -> None:
    """A result that was unpickled can be here before the output layer has been loaded."""
    import_module("fpsolver.analyses.output")


class Result(eqx.Module):
    """A pytree of values and status."""

    def plot(self, ax: Any = None) -> "Figure":
        """Draw the result, on the Matplotlib axes `ax` or in a new figure."""
        _register()
        return draw(self, ax)

    def to_xarray(self) -> "Dataset":
        """The result as a dataset, with parameters and versions."""
        _register()
        return tabulate(self)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the dataset to a netCDF file, which `fp.load` reads."""
        _register()
        store(self, path)
