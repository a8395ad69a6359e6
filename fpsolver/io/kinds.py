"""The kinds of result that can be stored and drawn.

A kind is one module that calls `register`, and one import in this package's `__init__`. Its builder
starts from `datasets.frame` or `datasets.gridded_frame`, and its painter sees only the dataset, so
a stored result looks like a fresh one.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from fpsolver.io.datasets import name_axes
from fpsolver.result import tabulate

if TYPE_CHECKING:
    from xarray import Dataset

Painter = Callable[["Dataset", Any], None]


class Kind(NamedTuple):
    required: tuple[str, ...]
    paint: Painter


KINDS: dict[str, Kind] = {}


def register(
    kind: str,
    result_type: type,
    build: Callable[[Any], "Dataset"],
    required: Sequence[str],
    paint: Painter,
) -> None:
    """Give a type of result its `to_xarray`, `save` and `plot`, and let `fp.load` read it.

    Args:
        kind: The name that `build` gives to its frame.
        required: The variables without which a file is damaged, such as `(*GRIDDED, "density")`.
        paint: Draws the dataset on Matplotlib axes.
    """
    KINDS[kind] = Kind(tuple(required), paint)
    tabulate.register(result_type, lambda result: name_axes(build(result)))
