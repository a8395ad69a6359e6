"""Walls where the noise vanishes or the drift diverges, classified as Feller did.

At a distance d from the wall, let the diffusivity go as d^α, the inward drift as d^β, and
ρ = drift·d/diffusivity. The scale density goes as d^−ρ and the speed density as d^(ρ − α). So the
wall attracts if ρ < 1, and is then reached in a finite time if α < 2. It can reflect if the speed
density has a finite integral.
"""

import math
from typing import NamedTuple

import numpy as np

from fpsolver.roughness.probe import Probe

# A cell narrower than this share of its position would lose its nodes to rounding.
_LAST_PLACES = 1e-9
# At 0, the least share of the axis, by the power of the noise: rates of order D/d² stay in range.
_DEEPEST, _DEEPEST_IF_SCALE_FREE = 1e-30, 1e-100
_SPAN = 4  # A power is measured over so many halvings.
_CANCELLED = 14  # A coefficient that rounds to 0 has four digits so many doublings further out.
SAME = 1e-4  # Measured powers that differ by less than this are equal.
STEEP = 50  # Beyond this ρ the drift rules, and the power of the noise no longer matters.


class Wall(NamedTuple):
    """How a model behaves towards a wall. The arrays have one entry per line that meets it.

    Attributes:
        scale: The distance within which that behaviour holds.
        floor: The width of the narrowest cell that can lie at the wall.
        distance: The distance at which the powers were measured.
        pushed: Whether the drift at the wall points inwards.
    """

    alpha: np.ndarray
    beta: np.ndarray
    rho: np.ndarray
    lines: np.ndarray
    scale: float
    floor: float
    distance: float
    pushed: bool

    @property
    def noiseless(self) -> bool:
        """Whether the axis has no noise near the wall at all."""
        return bool(np.isnan(self.alpha).all())

    @property
    def singular(self) -> bool:
        return (
            bool(((np.abs(self.alpha) > 100 * SAME) | (np.abs(self.rho) > 10 * SAME)).any())
            and not self.noiseless
        )

    @property
    def attracts(self) -> np.ndarray:
        return self.rho < 1 - SAME

    @property
    def delay(self) -> np.ndarray:
        """The power of the time that the last stretch to an attracting wall takes."""
        return np.where((self.rho < -STEEP) | np.isnan(self.alpha), 1 - self.beta, 2 - self.alpha)

    @property
    def reached(self) -> np.ndarray:
        return self.attracts & (self.delay > SAME)

    @property
    def mass(self) -> np.ndarray:
        """The power of the probability near a wall that reflects. At 0 or below, it traps."""
        return self.rho - self.alpha + 1


def examined(probe: Probe, axis: int, upper: int, lines: np.ndarray) -> Wall | None:
    """A wall's behaviour, or None if it lies in the absorbing region."""
    at, length, inward = probe.limits[axis, upper], probe.lengths[axis], 1 - 2 * upper
    floor = min(max(_LAST_PLACES * abs(at), _DEEPEST * length), length / 2 ** (_SPAN + 4))
    x = at + inward * length * 0.5 ** np.arange(2, math.log2(length / floor))
    values, d = probe.along(axis, x, lines).values, np.abs(x - at)
    free = np.isfinite(values[[axis, probe.dim + axis], :, : _SPAN + 1]).all((0, 2))
    free &= ~np.isnan(values[axis, :, min(len(d) - 1, 2 * _CANCELLED)])
    if not free.any():
        return None
    b, D = inward * values[axis, free], values[probe.dim + axis, free]
    sound = (np.isfinite(b + D) & ((D > 0) | (D[:, :1] == 0))).all(0)
    last = len(d) - 1 if sound.all() else max(int(sound.argmin()) - _CANCELLED, _SPAN)
    b, D, d = b[:, : last + 1], D[:, : last + 1], d[: last + 1]

    def power(f: np.ndarray) -> np.ndarray:
        return np.log(np.abs(f[:, -1 - _SPAN] / f[:, -1])) / np.log(d[-1 - _SPAN] / d[-1])

    rho = np.clip(np.nan_to_num(b * d / D), -1e3 * STEEP, 1e3 * STEEP)
    # The drift's own slope adds a term in d, which this takes out.
    limit = np.where(np.abs(rho[:, -1]) > STEEP, rho[:, -1], 2 * rho[:, -1] - rho[:, -2])
    alpha, beta = power(D), np.nan_to_num(power(b), nan=np.inf)
    deepest = _DEEPEST_IF_SCALE_FREE * length if (np.abs(alpha - 2) < SAME).all() else floor
    floor = max(_LAST_PLACES * abs(at), deepest) if sound.all() else d[-1]
    wall = Wall(alpha, beta, limit, lines[free], d[0], floor, d[-1], bool((b[:, -1] > 0).all()))
    if wall.singular:
        changed = np.abs(np.clip(rho, -STEEP, STEEP) - np.clip(limit, -STEEP, STEEP)[:, None]) > 0.5
    else:  # A wall may also stand just short of a singularity.
        changed = (np.abs(b) < np.abs(b[:, -1:]) / 2) & (np.abs(b[:, -1:]) * d > 0.01 * D) & (D > 0)
    changed |= np.abs(np.log(D / D[:, -1:]) - alpha[:, None] * np.log(d / d[-1])) > math.log(2)
    return wall._replace(scale=d[changed.any(0)].min(initial=d[0]))
