"""Pictures of results, drawn from their datasets."""

import io
import os
from functools import singledispatch
from pathlib import Path
from typing import TYPE_CHECKING, cast

from fpsolver.errors import InputError
from fpsolver.io.destination import FilePath, write_atomically
from fpsolver.io.kinds import KINDS, tabulate
from fpsolver.io.projection import in_a_plane

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from xarray import Dataset

_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps")
_SIZE = 6.4, 4.2


def picture_format(path: FilePath) -> str:
    """The picture format that the ending of a path names."""
    ending = Path(path).suffix.lower().removeprefix(".")
    if ending not in _FORMATS:
        raise InputError(
            f"{os.fspath(path)!r} names no picture format. End it in .{', .'.join(_FORMATS)}."
        )
    return ending


def draw_dataset(dataset: "Dataset", ax: "Axes | None" = None) -> "Figure":
    """Draw a dataset on `ax`, or in a new pyplot figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=_SIZE, layout="constrained")
    KINDS[dataset.attrs["kind"]].paint(in_a_plane(dataset), ax)
    return cast("Figure", ax.get_figure(root=True))


@singledispatch
def draw(result: object, ax: "Axes | None" = None) -> "Figure":
    """Draw a result. A kind may register a way that needs less than its whole dataset."""
    return draw_dataset(tabulate(result), ax)


def save_picture(dataset: "Dataset", path: FilePath) -> None:
    """Draw a dataset into a file. This leaves pyplot alone, so it needs no display."""
    from matplotlib.figure import Figure

    ending, content = picture_format(path), io.BytesIO()
    figure = draw_dataset(dataset, Figure(figsize=_SIZE, layout="constrained").subplots())
    figure.savefig(content, format=ending, dpi=150)
    write_atomically(path, content.getvalue())
