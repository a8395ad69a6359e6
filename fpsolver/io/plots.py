"""Pictures of results, drawn from their datasets."""

import io
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fpsolver.errors import InputError
from fpsolver.io.destination import FilePath, write_atomically
from fpsolver.io.kinds import KINDS

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset

_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps")
_FIGURE: dict[str, Any] = {"figsize": (6.4, 4.2), "layout": "constrained"}


def picture_format(path: FilePath) -> str:
    """The picture format that the ending of a path names."""
    ending = Path(path).suffix.lower().removeprefix(".")
    if ending not in _FORMATS:
        raise InputError(
            f"{os.fspath(path)!r} names no picture format. End it in .{', .'.join(_FORMATS)}."
        )
    return ending


def draw_dataset(dataset: "Dataset", ax: Any = None) -> "Figure":
    """Draw a dataset on `ax`, or in a new pyplot figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(**_FIGURE)
    KINDS[dataset.attrs["kind"]].paint(dataset, ax)
    return ax.get_figure(root=True)


def save_picture(dataset: "Dataset", path: FilePath) -> None:
    """Draw a dataset into a file. This leaves pyplot alone, so it needs no display."""
    from matplotlib.figure import Figure

    ending, content = picture_format(path), io.BytesIO()
    figure = draw_dataset(dataset, Figure(**_FIGURE).subplots())
    figure.savefig(content, format=ending, dpi=150)
    write_atomically(path, content.getvalue())
