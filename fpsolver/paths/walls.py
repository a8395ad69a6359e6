"""How near the edges of the domain come to the escaping paths, and where they go with more noise.

The prefactor integrates Gaussians over all space: in the well, across the path and at the saddle.
An edge z standard deviations from one of them changes ln τ by less than exp(−z²/2). If its distance
grows with the standard deviation, that change is smooth in the noise's amplitude, and a series can
follow it.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fpsolver.errors import InputError
from fpsolver.models.domain import Axis
from fpsolver.models.inspection import check_finite
from fpsolver.models.sde import SDE
from fpsolver.paths.landscape import Landscape
from fpsolver.runtime.floats import TINY

_FAR = 7  # An edge this many standard deviations away changes ln τ by 2e-11.
_RAYS, _ALONG = 128, 56  # The lines from a saddle, and the points on each, that look for a region.
_NO_NOISE = 1e-12  # Below this share of its value in the well, the noise across a wall vanishes.


class Tube(NamedTuple):
    """The Gaussians about one route: in its well, on sections across it, and at its saddle."""

    centres: np.ndarray
    covariances: np.ndarray
    at_edge: bool  # Whether the saddle lies on the absorbing edge, which the prefactor allows for.


class Wall(NamedTuple):
    """One side of the box, as seen from the Gaussians that it may cut.

    Attributes:
        gaps, spreads: Per Gaussian, the wall's distance, and the standard deviation towards it.
        shares: Per Gaussian, its route's share of the escapes.
        pivot: The distance from the nearest well or saddle, which grows with the noise.
    """

    axis: int
    upper: int
    name: str
    gaps: np.ndarray
    spreads: np.ndarray
    shares: np.ndarray
    pivot: float

    def shift(self, gain: float) -> float:
        """How far it moves out, to stay as many standard deviations from its well or saddle."""
        return self.pivot * (gain**0.5 - 1)

    def effects(self, gain: float = 1.0) -> np.ndarray:
        """Per Gaussian, a bound on what the wall does to ln τ, once it has moved."""
        gaps = np.maximum(self.gaps + self.shift(gain), 0)
        return self.shares * np.exp(-(gaps**2) / (2 * gain * self.spreads**2 + TINY))


def walls_near(
    land: Landscape, axes: Sequence[Axis], tubes: Sequence[Tube], shares: np.ndarray
) -> list[Wall]:
    """The walls that cut a Gaussian. One that absorbs short of a saddle is a route of its own."""
    found = []
    for k, upper in np.ndindex(len(axes), 2):
        side, at = axes[k].sides[upper], (axes[k].min, axes[k].max)[upper]
        if side == "periodic" or axes[k].open[upper]:
            continue
        rows = []
        for tube, share in zip(tubes, shares, strict=True):
            points = np.vstack([tube.centres[0], tube.centres[0]])
            points[1, k] = at
            inside, across = land.at(points).covariance[:, k, k]
            last = len(tube.centres) - 1
            for index, (x, covariance) in enumerate(zip(*tube[:2], strict=True)):
                gap, spread = (at - x[k]) * (2 * upper - 1), abs(covariance[k, k]) ** 0.5
                if side == "absorbing":
                    counts = index == last and not (tube.at_edge and gap < spread / 100)
                else:  # Where the noise vanishes, the density ends by itself.
                    counts = not across < _NO_NOISE * inside
                if counts and gap < _FAR * spread:
                    rows.append((gap, spread, share, index in (0, last)))
        if rows:
            gaps, spreads, weights, fixed = np.transpose(rows)
            wall = Wall(k, upper, f"{side} wall {axes[k].name} = {at:g}", gaps, spreads, weights, 0)
            pivot = gaps[(wall.effects() * fixed).argmax()] * fixed.any()
            found.append(wall._replace(pivot=float(pivot)))
    return found


def region_effect(land: Landscape, tube: Tube) -> float:
    """A bound on what an absorbing region just beyond the saddle does to ln τ."""
    if tube.at_edge or land.sde.absorbing is None:
        return 0.0
    variances, ways = np.linalg.eigh(tube.covariances[-1] / np.outer(land.width, land.width))
    root = land.width[:, None] * ways * np.abs(variances) ** 0.5
    towards = -land.at(tube.centres[-1:]).normal @ root
    rays = np.vstack([towards, np.random.default_rng(0).normal(size=(_RAYS, land.dim))])
    rays /= np.linalg.norm(rays, axis=1, keepdims=True) + TINY
    z = np.linspace(0, _FAR, _ALONG + 1)
    points = land.clip(tube.centres[-1] + z[1:, None, None] * (rays @ root.T))
    inside = (land.at(points.reshape(-1, land.dim)).level <= 0).reshape(_ALONG, -1).any(1)
    return float(np.exp(-(z[inside.argmax()] ** 2) / 2) * inside.any())


def moved(sde: SDE, tubes: Sequence[Tube], kept: Sequence[Wall], gain: float) -> list[Axis] | None:
    """The axes for `gain` times the intensity, or None if the model is not defined on them.

    The walls in `kept` keep their effect. The other reflecting ones make no difference under the
    model's own noise, so they move out of reach where they can.
    """
    points = np.vstack([tube.centres for tube in tubes])
    margin = _FAR * np.sqrt(gain * np.abs(tubes[0].covariances[0].diagonal()))
    room = np.stack([points.min(0) - margin, points.max(0) + margin], 1)
    axes, shifts = list(sde.axes), {(wall.axis, wall.upper): wall.shift(gain) for wall in kept}
    for k, upper in np.ndindex(len(axes), 2):
        axis, outward = axes[k], 2 * upper - 1
        at, needed = (axis.min, axis.max)[upper], (k, upper) in shifts
        shift = shifts.get((k, upper), outward * (room[k, upper] - at))
        if needed or (axis.sides[upper] == "reflecting" and shift > 0 and not axis.open[upper]):
            with suppress(InputError):
                to = float(at + outward * shift)
                trial = replace(axis, max=to) if upper else replace(axis, min=to)
                check_finite(sde, [x.stand_in() for x in (*axes[:k], trial, *axes[k + 1 :])])
                axes[k], needed = trial, False
        if needed:
            return None
    return axes
