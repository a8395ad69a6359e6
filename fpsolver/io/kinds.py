"""The kinds of result that can be stored and drawn.

A kind is one module that calls `register`, and that `exports` imports. Its builder starts from
`datasets.frame`, and its painter sees only the dataset, so a stored result looks like a fresh one.
"""

from collections.abc import Callable, Sequence
from functools import singledispatch
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from fpsolver.io.datasets import name_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

Painter = Callable[["Dataset", "Axes"], None]
Own = TypeVar("Own")


class Kind(NamedTuple):
    required: tuple[str, ...]
    paint: Painter


KINDS: dict[str, Kind] = {}


@singledispatch
def tabulate(result: object) -> "Dataset":
    raise TypeError(f"A {type(result).__name__} has no dataset.")


def register(
    kind: str,
    result_type: type[Own],
    build: Callable[[Own], "Dataset"],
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
