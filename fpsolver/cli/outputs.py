"""The flags that say where a result goes, shared by all commands."""

import signal
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from fpsolver.cli.report import say
from fpsolver.errors import InputError

if TYPE_CHECKING:
    from xarray import Dataset

_NETCDF = {"", ".nc", ".nc4", ".netcdf", ".cdf", ".h5", ".hdf5", ".hdf"}
_PICTURES = set(".png .pdf .svg .jpg .jpeg .eps .ps .gif .tif .tiff .bmp .webp".split())
_OTHER_FORMATS = set(
    ".csv .tsv .txt .json .jsonl .xlsx .xls .ods .npy .npz .mat .pkl .pickle .parquet .feather "
    ".rds .rdata .toml .yaml .yml .xml .html .md .tex .docx .py .ipynb .zip .gz .tar".split()
)


def names_a_file(path: str) -> bool:
    """Whether the path ends like a file of a well-known format."""
    return Path(path).suffix.lower() in (_NETCDF - {""}) | _PICTURES | _OTHER_FORMATS


@Parameter(name="*", group="Output")
@dataclass(kw_only=True, frozen=True)
class OutputFlags:
    json: Annotated[
        bool, Parameter(help="Print one JSON object instead of the table.", show_default=False)
    ] = False
    out: Annotated[str | None, Parameter(help="Store the result in this netCDF file.")] = None
    plot: Annotated[str | None, Parameter(help="Draw it in this .png, .pdf or .svg file.")] = None

    def check(self) -> None:
        """Refuse paths that cannot be written. Call this before any long work."""
        from fpsolver.io.destination import check_destination
        from fpsolver.pictures.figures import picture_format

        targets = [check_destination(path) for path in (self.out, self.plot) if path is not None]
        if len(set(targets)) < len(targets):
            raise InputError("--out and --plot name the same file. Give each its own.")
        if self.plot is not None:
            picture_format(self.plot)
        if self.out is not None:
            _check_ending(self.out)

    def write(self, tabulate: Callable[[], "Dataset"]) -> None:
        """Write the files asked for. The dataset is made only then, as xarray is slow to import."""
        from fpsolver.io.netcdf import save_dataset
        from fpsolver.pictures.figures import save_picture

        if self.out is None and self.plot is None:
            return
        dataset = tabulate()
        # While files are written, Ctrl-C has to unwind, so that no partial file stays behind.
        previous = signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            if self.out is not None:
                save_dataset(dataset, self.out)
            if self.plot is not None:
                save_picture(dataset, self.plot)
        finally:
            signal.signal(signal.SIGINT, previous)


def _check_ending(out: str) -> None:
    """Other programs go by a file's ending, so it must not promise another format."""
    if (ending := Path(out).suffix.lower()) in _NETCDF:
        return
    if names_a_file(out):
        other = "--plot for a picture" if ending in _PICTURES else "--json for the numbers as text"
        raise InputError(
            f"--out writes netCDF, but {out!r} ends in {ending}. End it in .nc, or use {other}."
        )
    say(f"{out!r} will be a netCDF file, whose usual ending is .nc.")


TABLE_ONLY = OutputFlags()
