"""Pictures and files. Importing this gives every result its `plot`, `to_xarray` and `save`."""

from typing import TYPE_CHECKING, Any

from fpsolver.allee import output as instantons  # noqa: F401 (they register)
from fpsolver.analyses.output import (
    dynamics,  # noqa: F401 (they register)
    fields,  # noqa: F401 (they register)
    solutions,  # noqa: F401 (they register)
)
from fpsolver.inference import output as fits  # noqa: F401 (they register)
from fpsolver.io.destination import FilePath, check_destination
from fpsolver.io.netcdf import load, save_dataset
from fpsolver.io.plots import draw_dataset
from fpsolver.paths import output as paths  # noqa: F401 (they register)
from fpsolver.result import Result, draw, store, tabulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["load"]


def _draw(result: Result, ax: Any = None) -> "Figure":
    return draw_dataset(tabulate(result), ax)


def _store(result: Result, path: FilePath) -> None:
    check_destination(path)
    save_dataset(tabulate(result), path)


# Any result with a dataset is drawn and stored from it, so a stored one looks like a fresh one.
draw.register(Result, _draw)
store.register(Result, _store)
