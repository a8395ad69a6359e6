"""Graded tensor grids, all cut from one smooth map per axis so that their errors extrapolate.

An axis of a rough model has instead a skeleton of faces on its features, which is divided evenly.
"""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.polynomial.chebyshev import chebval, chebvander

from fpsolver.models.domain import SAMPLES, Domain
from fpsolver.runtime.tracing import Numbers
from fpsolver.schemes.contract import Mesh, Shape, anchor_indices
from fpsolver.schemes.spacing import Spacing, following

# The logarithm of a map's slope is a series of this many cosines, fitted at this many points.
_TERMS, _FITTED = 24, 256
# Terms above this order are damped, which keeps the map's features wider than the coarsest cells.
_DAMPED = 7
# Six Gauss points integrate so smooth a slope over half a cell to rounding.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
# A margin of this share of the cells, which are largest at a wall, cuts a box's error severalfold.
_MARGIN = 1 / 12

_FEWEST = 8  # The smooth part of a solution gets this many of the skeleton's cells at least.

# Along one axis: the edges, the centres, and the distance between centres at each edge.
Cut = tuple[np.ndarray, np.ndarray, np.ndarray]


class Map:
    """A smooth increasing map from [0, 1] onto an axis, with slope near 1/wavenumber.

    The logarithm of the slope is a cosine series, so the map continues smoothly past a wall.
    """

    def __init__(self, low: float, high: float, wavenumber: np.ndarray, periodic: bool) -> None:
        self.low, self.high = low, high
        cumulative = np.concatenate([[0], np.cumsum(wavenumber)])
        s = (np.arange(_FITTED) + 0.5) / _FITTED
        at = np.interp(s, cumulative / cumulative[-1], np.arange(len(cumulative)))
        log_slope = -np.log(np.interp(at, np.arange(len(wavenumber)) + 0.5, wavenumber))
        order = np.arange(_TERMS)
        kept = (order > 0) * (order % 2 == 0 if periodic else 1)
        # A matrix product here would leave BLAS threads spinning while the solve needs the cores.
        series = 2 * (chebvander(np.cos(np.pi * s), _TERMS - 1).T * log_slope).mean(1)
        self._series = np.exp(-((order / _DAMPED) ** 2)) * kept * series

    def _slope(self, s: np.ndarray) -> np.ndarray:
        return np.exp(chebval(np.cos(np.pi * s), self._series))

    def cut(self, n: int) -> Cut:
        nodes = (np.arange(2 * n)[:, None] + (1 + _NODES) / 2) / (2 * n)
        steps = np.cumsum((self._slope(nodes) * _WEIGHTS).sum(1)) / (4 * n)
        scale = (self.high - self.low) / steps[-1]
        points = np.concatenate([[self.low], self.low + scale * steps[:-1], [self.high]])
        return points[::2], points[1::2], scale * self._slope(np.arange(n + 1) / n) / n


class Grid(Mesh):
    """Cells in a box, with one unknown each.

    Attributes:
        spacing: Per axis, the distance between centres at each edge.
        breaks: Per axis, whether the model breaks at each edge.
        peclet_limits, drift_scales: Those of the domain, which shape the flux.
    """

    spacing: tuple[Numbers, ...]
    breaks: tuple[Numbers, ...]
    peclet_limits: Numbers
    drift_scales: Numbers

    @classmethod
    def cut(
        cls,
        domain: Domain,
        shape: Shape,
        capacity: Shape,
        *,
        quick_compile: bool,
        widened: bool = False,
    ) -> Self:
        """The grid of `shape` cells on the domain's box, or that grid with a margin around it."""
        cuts = [_cut(domain, axis, n) for axis, n in enumerate(shape)]
        if widened:
            cuts = list(map(_widen, cuts, margins(domain, shape)))
        size = np.array([len(centres) for _, centres, _ in cuts])
        edges, centres, spacing = padded(cuts, capacity)
        return cls(
            centres=centres,
            edges=edges,
            size=size,
            anchors=anchor_indices(domain.anchors, [cut[1] for cut in cuts], capacity),
            open_sides=np.array(domain.open_sides),
            sides=tuple(axis.sides for axis in domain.axes),
            rough=domain.rough,
            deep=domain.deep,
            breaks=tuple(_on_breaks(domain, axis, x) for axis, x in enumerate(edges)),
            quick_compile=quick_compile,
            spacing=spacing,
            peclet_limits=np.array(domain.peclet_limits, dtype=float),
            drift_scales=np.array(domain.drift_scales, dtype=float),
        )


def padded(cuts: Sequence[Cut], capacity: Shape) -> list[tuple[np.ndarray, ...]]:
    """The edges, the centres and the spacings of all axes, with room for `capacity` cells."""
    spare = [room - len(centres) for room, (_, centres, _) in zip(capacity, cuts, strict=True)]
    rows = ([np.pad(x, (0, n), "edge") for x in cut] for cut, n in zip(cuts, spare, strict=True))
    return list(zip(*rows, strict=True))


def _cut(domain: Domain, axis: int, n: int) -> Cut:
    if domain.features_of(axis).any():
        return _divided(domain, axis, n)
    limits = domain.axes[axis]
    return Map(limits.min, limits.max, domain.wavenumbers[axis], limits.periodic).cut(n)


def _on_breaks(domain: Domain, axis: int, edges: np.ndarray) -> np.ndarray:
    marks = np.isin(edges, domain.features_of(axis).breaks)
    return marks | ((edges == edges[-1]) & marks[0] & domain.axes[axis].periodic)


def margins(domain: Domain, shape: Shape) -> list[tuple[int, int]]:
    """Cells added below and above each axis when a box is widened."""
    return [
        (lower * math.ceil(_MARGIN * n), upper * math.ceil(_MARGIN * n))
        for (lower, upper), n in zip(domain.open_sides, shape, strict=True)
    ]


def _widen(cut: Cut, extra: tuple[int, int]) -> Cut:
    edges, centres, spacing = cut

    def continued(points: np.ndarray, offset: float) -> np.ndarray:
        down, up = (np.arange(1, n + 1) - offset for n in extra)
        below, above = edges[0] - spacing[0] * down[::-1], edges[-1] + spacing[-1] * up
        return np.concatenate([below, points, above])

    return continued(edges, 0), continued(centres, 0.5), np.pad(spacing, extra, mode="edge")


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


def _divided(domain: Domain, axis: int, n: int) -> Cut:
    """The skeleton, divided evenly into n cells."""
    size = skeleton_size(domain, axis)
    size = n if n % size else size
    faces = _spacing(domain, axis).exactly(size)
    edges = np.interp(np.arange(n + 1), np.arange(0, n + 1, n // size), faces)
    widths = np.pad(np.diff(edges), 1, "wrap" if domain.axes[axis].periodic else "edge")
    return edges, (edges[1:] + edges[:-1]) / 2, (widths[1:] + widths[:-1]) / 2
