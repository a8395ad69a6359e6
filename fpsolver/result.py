"""What every result can do: draw and store itself."""

from typing import TYPE_CHECKING

import equinox as eqx

from fpsolver import registry
from fpsolver.io.destination import FilePath, check_destination
from fpsolver.io.kinds import tabulate
from fpsolver.io.netcdf import save_dataset
from fpsolver.io.plots import draw

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from xarray import Dataset


class Result(eqx.Module):
    """A pytree of values and status. It is drawn from its dataset, as a stored one is."""

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the result, on the Matplotlib axes `ax` or in a new figure."""
        registry.complete()
        return draw(self, ax)

    def to_xarray(self) -> "Dataset":
        """The result as a dataset, with parameters and versions."""
        registry.complete()
        return tabulate(self)

    def save(self, path: FilePath) -> None:
        """Write the dataset to a netCDF file, which `fp.load` reads."""
        check_destination(path)
        save_dataset(self.to_xarray(), path)
