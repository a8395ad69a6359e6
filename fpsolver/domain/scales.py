"""The length scales of a solution, read off a pilot's excursions from the wells.

The factors here were tuned on seeded random models for the fewest cells that meet a tolerance.
They change the cost of a solve, and not its error estimate.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from fpsolver.linalg.stencil import StencilOperator
from fpsolver.models.base import Model, sample
from fpsolver.models.domain import Domain
from fpsolver.models.kernels import model_kernel
from fpsolver.runtime.floats import NEGLIGIBLE_RATE, SMALLEST_ACCURATE
from fpsolver.schemes.contract import Mesh

_LENGTHS = 12  # The range that matters spans at least this many length scales.
_PER_DEVIATION = 2  # A Gaussian has this many length scales per standard deviation.
_FADING = 0.1  # Beyond the range that matters, cells grow on this share of it.
_GRADED = 0.1  # A cell below this share of the mean width is there for a feature.
_TRAVELLED = 1e-2  # A cell with more visits per escape than this lies on a way out.
# Slopes and Péclet numbers are taken at these quantiles, since anchors and walls leave outliers.
_STEEP, _ADVECTIVE = 0.95, 0.9
_PECLET_MARGIN = 2.5  # A flux is fitted up to this multiple of the density's own slope.
_CORRELATED = 0.2  # With a weaker mean correlation, cells of any shape keep the rates positive.


class Excursions(NamedTuple):
    """What a pilot saw.

    Attributes:
        times: Per well, the time that one excursion spends in each cell.
        visits: The most visits to each cell per escape from any well, or from the start.
        matters: The cells that the answer depends on.
        escaping: Per well, the visits to each cell by the one excursion that escapes.
    """

    grid: Mesh
    operator: StencilOperator
    times: Sequence[np.ndarray]
    visits: np.ndarray
    matters: np.ndarray
    escaping: Sequence[np.ndarray]


def axis_scales(seen: Excursions, prior: Domain, axis: int) -> tuple[np.ndarray, float, float]:
    """The wavenumbers, Péclet limit and drift scale of one axis. `Domain` describes them."""

    def lines(array: Array | np.ndarray) -> np.ndarray:
        return np.moveaxis(np.asarray(array), axis, 0).reshape(len(x), -1)

    limits, x, operator = prior.axes[axis], np.asarray(seen.grid.centres[axis]), seen.operator
    width, gap = np.diff(seen.grid.edges[axis])[:, None], np.diff(x)[:, None]
    used = x[lines(seen.matters).any(1)]
    # Cells that follow a feature already resolve it, and its scales say nothing of the rest.
    graded_below = _GRADED * width.mean() if len(prior.features_of(axis).places) else 0
    extent = max(np.ptp(used) + 2 * width.min(), graded_below * len(x))
    wavenumber, slope, mass = _LENGTHS / extent, 0.0, 0 * lines(seen.visits)
    usable = lines(operator.live & (seen.visits > _TRAVELLED) & (operator.kill <= 0))
    usable = usable & (width > graded_below)
    for time in map(lines, seen.times):
        mass += time / time.sum() / len(seen.times)
        valid = usable & (time > SMALLEST_ACCURATE)
        both = valid[1:] & valid[:-1]
        gradient = np.diff(np.log(np.where(valid, time, 1) / width), axis=0) / gap
        inner = both[1:] & both[:-1]
        curvature = (np.abs(np.diff(gradient, axis=0)) / width[1:-1])[inner]
        if curvature.size:
            # The median is taken, since the anchor and the walls leave kinks.
            weight = np.sqrt(time[1:-1][inner])
            typical = np.quantile(curvature, 0.5, weights=weight, method="inverted_cdf")
            wavenumber = max(wavenumber, _PER_DEVIATION * np.sqrt(typical))
            slope = max(slope, np.quantile(np.abs(gradient[both]), _STEEP))

    away = np.abs(limits.samples()[:, None] - used).min(1) / (_FADING * extent + width.max())
    graded = np.maximum(wavenumber / np.hypot(1, away), prior.wavenumbers[axis])
    if limits.periodic:
        graded = np.full_like(graded, graded.max())

    # Exponential fitting is kept while the noise can resist the drift on the density's scale.
    # The diagonal jumps of correlated noise have taken half their rates from those along the axis.
    diagonal = [k for k, o in enumerate(operator.offsets) if o[axis] and np.count_nonzero(o) > 1]
    taken = operator.rates[diagonal].sum(0) / 2
    up, down = (lines(operator.rates[2 * axis + k] + taken) * width for k in range(2))
    up, down, weight = up[:-1], down[1:], (mass[1:] + mass[:-1]) / 2
    drift_scale = np.sqrt(((up - down) ** 2 * weight).sum())
    ratio = np.maximum(up, NEGLIGIBLE_RATE) / np.maximum(down, NEGLIGIBLE_RATE)
    peclet = (np.abs(np.log(ratio)) / gap)[usable[1:] & usable[:-1]]
    limit = _PECLET_MARGIN * max(slope, wavenumber)
    fitted = len(prior.axes) == 1 or not peclet.size or np.quantile(peclet, _ADVECTIVE) < limit
    return graded, np.inf if fitted else limit, drift_scale


def slopes(seen: Excursions, prior: Domain, axis: int) -> np.ndarray:
    """Along an axis, the steepest slope of the density's logarithm on any way out."""
    x, width = np.asarray(seen.grid.centres[axis]), np.diff(seen.grid.edges[axis])[:, None]
    steepest = np.zeros(len(x) - 1)
    for time, escaping in zip(seen.times, seen.escaping, strict=True):
        # The anchor and the cells that absorb leave kinks.
        smooth = (time > SMALLEST_ACCURATE) & (seen.operator.kill <= 0) & (escaping > 0)
        density, visits, smooth = (
            np.moveaxis(a, axis, 0).reshape(len(x), -1) for a in (time, escaping, smooth)
        )
        gradient = np.abs(np.diff(np.log(np.where(smooth, density, 1) / width), axis=0))
        weights = np.where(smooth[1:] & smooth[:-1], np.minimum(visits[1:], visits[:-1]), 0)
        mean = (gradient * weights).sum(1) / np.maximum(weights.sum(1), _TRAVELLED)
        steepest = np.maximum(steepest, mean / np.diff(x))
    return np.interp(prior.axes[axis].samples(), (x[1:] + x[:-1]) / 2, steepest)


def proportioned(model: Model, domain: Domain, seen: Excursions) -> Domain:
    """The domain with cells shaped like a correlated noise, on which all rates stay positive."""
    D = np.asarray(_diffusivities(model, seen.grid))[seen.matters & seen.operator.live]
    noises = np.sqrt(np.diagonal(D, axis1=1, axis2=2))
    if not any(
        np.abs(D[:, a, b]).sum() > _CORRELATED * (noises[:, a] * noises[:, b]).sum()
        for a, b in combinations(range(len(domain.axes)), 2)
    ):
        return domain
    steps = noises.mean(0) * [k.max() for k in domain.wavenumbers]
    raised = tuple(k * steps.max() / s for k, s in zip(domain.wavenumbers, steps, strict=True))
    return replace(domain, wavenumbers=raised, proportioned=True)


@model_kernel
def _diffusivities(model: Model, grid: Mesh) -> Array:
    return sample(model.diffusivity, grid.points(grid.centres))
