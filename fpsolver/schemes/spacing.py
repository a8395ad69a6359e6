"""How densely faces lie along an axis, and where some must be."""

import math
from typing import NamedTuple

import numpy as np

from fpsolver.models.domain import Domain

_OVERSHOOT = 1.1  # A cell may be this much wider than its error allows, which costs under a digit.
_REPAIRS = 8  # These rounds of adding cells where one is too wide leave none that matters.
# By dimension, cells grow by this ratio away from a feature. On a power law, each cell of high
# degree then has an error near 1e-11, 1e-9 and 1e-6.
GRADING = {1: 4, 2: 6, 3: 6}
_PARTS = 4  # A graded cell is described by this many intervals.


class Spacing(NamedTuple):
    """For each interval between `ends`: its share of a cell, and the widest cell allowed on it.

    Attributes:
        pins: Points between the walls that must be faces, in order.
        wall_cells: Whether one cell must reach from each wall to the nearest of those.
    """

    ends: np.ndarray
    cells: np.ndarray
    widest: np.ndarray
    pins: np.ndarray = np.zeros(0)
    wall_cells: tuple[bool, bool] = (False, False)

    def faces(self) -> np.ndarray:
        """The faces of the fewest cells that will do."""
        spacing = self
        for _ in range(_REPAIRS):
            faces = spacing._cut(spacing.counts())
            # A cell that straddles a sudden change of spacing can be too wide for its fine side.
            middles = (self.ends[1:] + self.ends[:-1]) / 2
            cell = (np.searchsorted(faces, middles) - 1).clip(0, len(faces) - 2)
            excess = np.ones(len(faces) - 1)
            np.maximum.at(excess, cell, np.diff(faces)[cell] / self.widest)
            if excess.max() < _OVERSHOOT:
                break
            spacing = spacing._replace(cells=spacing.cells * np.minimum(excess, 2)[cell])
        return faces

    def counts(self) -> np.ndarray:
        """The fewest cells between each pin and the next."""
        return np.maximum(np.ceil(self._shares().round(1)), 1).astype(int)

    def exactly(self, count: int) -> np.ndarray:
        """The faces of `count` cells. If those are too few for the pins, there are none."""
        if count <= len(self.pins):
            return Spacing(*self[:3]).exactly(count)
        counts, shares = np.ones(len(self.pins) + 1, int), self._shares()
        counts += (shares / shares.sum() * (count - len(counts))).astype(int)
        while counts.sum() < count:
            counts[(shares / counts).argmax()] += 1
        return self._cut(counts)

    def finer(self, factor: float) -> "Spacing":
        return self._replace(cells=self.cells * factor)

    def mirrored(self) -> "Spacing":
        flipped = -self.ends[::-1], self.cells[::-1], self.widest[::-1], -self.pins[::-1]
        return Spacing(*flipped, self.wall_cells[::-1])

    def _marks(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells up to each end, and up to each wall and pin."""
        total = np.concatenate([[0], np.cumsum(self.cells)])
        return total, np.concatenate([[0], np.interp(self.pins, self.ends, total), total[-1:]])

    def _shares(self) -> np.ndarray:
        shares = np.diff(self._marks()[1])
        shares[[0, -1]] *= np.logical_not(self.wall_cells)
        return shares

    def _cut(self, counts: np.ndarray) -> np.ndarray:
        (total, marks), fixed = self._marks(), np.append(0, np.cumsum(counts))
        faces = np.interp(np.interp(np.arange(fixed[-1] + 1), fixed, marks), total, self.ends)
        faces[fixed[1:-1]] = self.pins
        return faces


class Fixed(NamedTuple):
    """The part of a `Spacing` that all meshes of an axis share."""

    pins: np.ndarray
    wall_cells: tuple[bool, bool]


def pinned(spacing: Spacing, domain: Domain, axis: int) -> Spacing:
    return spacing._replace(**fixed(domain, axis)._asdict())


def fixed(domain: Domain, axis: int) -> Fixed:
    """The faces on an axis's breaks, and those of its singular walls' cells."""
    features, limits = domain.features_of(axis), domain.axes[axis]
    (lower, upper), breaks = features.wall_cells, features.breaks
    low, high = limits.min + lower, limits.max - upper
    pins = np.concatenate([[low], breaks[(breaks > low) & (breaks < high)], [high]])
    pins = pins[(pins > limits.min) & (pins < limits.max)]
    return Fixed(pins, (lower > 0, upper > 0))


def following(spacing: Spacing, domain: Domain, axis: int) -> Spacing:
    """A first spacing, with the faces and the narrow cells that an axis's features ask for."""
    features, growth = domain.features_of(axis), math.log(GRADING[len(domain.axes)])
    if not len(features.places):
        return pinned(spacing, domain, axis)
    order = np.argsort(features.places)
    places, widths = features.places[order], features.widths[order]
    low, high = spacing.ends[[0, -1]]
    # Each limit also holds at its neighbours, grown with the distance.
    for step in (1, -1):
        x, own = places[::step], widths[::step]
        for k in np.arange(1, len(x)):
            own[k] = min(own[k], own[k - 1] + growth * abs(x[k] - x[k - 1]))

    ends, gaps = [spacing.ends, places], np.diff(places, prepend=low, append=high)
    for sign, gap in ((-1, gaps[:-1]), (1, gaps[1:])):
        for k in np.flatnonzero(gap > widths):
            steps = np.arange(1, _PARTS * math.log1p(growth * gap[k] / widths[k]) / growth)
            ends.append(places[k] + sign * widths[k] / growth * np.expm1(growth * steps / _PARTS))
    cuts = np.unique(np.concatenate(ends).clip(low, high))
    middles = (cuts[1:] + cuts[:-1]) / 2
    near = (np.searchsorted(places, middles) - np.arange(2)[:, None]).clip(0, len(places) - 1)
    limit = (widths[near] + growth * np.abs(middles - places[near])).min(0)
    old = (np.searchsorted(spacing.ends, middles) - 1).clip(0, len(spacing.cells) - 1)
    density = np.maximum((spacing.cells / np.diff(spacing.ends))[old], 1 / limit)
    return pinned(Spacing(cuts, density * np.diff(cuts), spacing.widest[old]), domain, axis)
