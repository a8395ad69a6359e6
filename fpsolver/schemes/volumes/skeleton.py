"""Grids for a rough model: a skeleton of faces that follows its features, divided evenly."""

import numpy as np

from fpsolver.models.domain import SAMPLES, Domain
from fpsolver.schemes.spacing import Spacing, following

_FEWEST = 8  # The smooth part of a solution gets so many of the skeleton's cells at least.


def _spacing(domain: Domain, axis: int) -> Spacing:
    ends = np.linspace(domain.axes[axis].min, domain.axes[axis].max, SAMPLES + 1)
    shares = domain.wavenumbers[axis] / domain.wavenumbers[axis].sum()
    smooth = Spacing(ends, _FEWEST * shares, np.full(SAMPLES, np.inf))
    # Graded cells take at most about half of a grid.
    graded = following(smooth, domain, axis).cells.sum() - _FEWEST
    return following(smooth.finer(max(graded / _FEWEST, 1)), domain, axis)


def skeleton_size(domain: Domain, axis: int) -> int:
    """The skeleton's cells: a power of two, which divides the sizes of fine grids. 1 for none."""
    if not domain.features_of(axis).any():
        return 1
    return 1 << int(_spacing(domain, axis).counts().sum() - 1).bit_length()


def divided(domain: Domain, axis: int, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Edges, centres, and the distance between centres at each edge, for n cells."""
    size = skeleton_size(domain, axis)
    size = n if n % size else size
    faces = _spacing(domain, axis).exactly(size)
    edges = np.interp(np.arange(n + 1), np.arange(0, n + 1, n // size), faces)
    widths = np.pad(np.diff(edges), 1, "wrap" if domain.axes[axis].periodic else "edge")
    return edges, (edges[1:] + edges[:-1]) / 2, (widths[1:] + widths[:-1]) / 2
