"""`fpsolver plot`: the picture of a stored result."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from fpsolver.cli.outputs import OutputFlags
from fpsolver.cli.runtime import on_device
from fpsolver.errors import InputError


def plot(
    file: Annotated[str, Parameter(help="A netCDF file written by --out, or a sweep's folder.")],
    /,
    *,
    out: Annotated[
        str | None,
        Parameter(alias="--plot", help="The picture to write. FILE with .png if left out."),
    ] = None,
) -> int:
    """Draw a stored result, and print the picture's path."""
    from fpsolver.io.destination import resolve
    from fpsolver.io.netcdf import load
    from fpsolver.sweeps.dataset import sweep_dataset
    from fpsolver.sweeps.running import collect
    from fpsolver.sweeps.store import DATASET

    if resolve(file).is_dir():
        with on_device("cpu"):
            dataset = sweep_dataset(collect(file))
        file = str(Path(file).expanduser() / DATASET)
    else:
        dataset = load(file)
    picture = str(Path(file).with_suffix(".png")) if out is None else out
    if resolve(picture) == resolve(file):
        raise InputError(f"The picture would replace {file!r}. Give it another name with --out.")
    output = OutputFlags(plot=picture)
    output.check()
    output.write(lambda: dataset)
    print(picture)
    return 0
