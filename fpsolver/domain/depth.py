"""Whether the wells of an SDE on one axis are too deep for floating point."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fpsolver.domain.pilot import PER_DEVIATION
from fpsolver.models.base import Model, sample
from fpsolver.models.domain import SAMPLES, Domain
from fpsolver.models.kernels import model_kernel
from fpsolver.roughness.walls import Question
from fpsolver.runtime.floats import DEEP_LOG_TAU

_POINTS = 8192  # They give a barrier to a part in a thousand, also of a rough model.
# A flux is exact on an even slope, so a length scale may span 60 e-folds. A cell's rates then
# stay within range.
_E_FOLDS = 60
_TYPICAL = 0.98  # Slopes and curvatures take this quantile, since walls and jumps stand out.


def even_wavenumber(slope: float, curvature: float) -> float:
    """The inverse length scale of a deep solution, from those of its logarithm."""
    return max(slope / _E_FOLDS, PER_DEVIATION * curvature**0.5)


def deepened(model: Model, domain: Domain, question: Question) -> Domain | None:
    """The domain for a solve in logarithms, if one is needed."""
    (axis,) = domain.axes
    if domain.singularities.unreached:
        return None
    x, h = axis.samples(_POINTS), (axis.max - axis.min) / _POINTS
    slope, inside = jax.device_get(_slopes(model, x[:, None]))
    slope = np.where(inside, 0, slope)
    wells = np.searchsorted(x, domain.anchors[:, 0]).clip(0, _POINTS - 1)
    exits = inside.copy()
    exits[[0, -1]] |= np.array(axis.sides) == "absorbing"
    if axis.periodic:  # Three turns show every barrier from both of its sides.
        slope, exits, wells = np.tile(slope, 3), np.tile(exits, 3), wells + _POINTS
    if not np.isfinite(slope).all():
        return None
    potential, points = np.cumsum(slope) * h, list(wells)
    if question.start is not None:
        if exits.any() and question.horizon < np.inf:  # What falls into a deep well stays there.
            points.clear()
        start = min(np.searchsorted(x, question.start[0]), _POINTS - 1)
        points.append(start + _POINTS * axis.periodic)
    goals = np.flatnonzero(exits) if exits.any() else wells[[potential[wells].argmin()]]
    depth = max(_barrier(potential, point, goals, question.timed) for point in points)
    if depth < DEEP_LOG_TAU:
        return None
    marks = [*points, *goals]
    between = slope[min(marks) : max(marks) + 1]
    scales = (np.quantile(np.abs(y), _TYPICAL) for y in (between, np.diff(between) / h))
    wavenumber = np.full(SAMPLES, even_wavenumber(*scales))
    return replace(domain, wavenumbers=(wavenumber,), depth=depth, deep=True)


def _barrier(potential: np.ndarray, point: int, goals: np.ndarray, timed: bool) -> float:
    """The barrier on the way to the nearest goal on either side: for a time, the lower of them."""
    left, right = goals[goals <= point][-1:], goals[goals >= point][:1]
    tops = [potential[min(goal, point) : max(goal, point) + 1].max() for goal in (*left, *right)]
    return float((min if timed else max)(tops) - potential[point])


@model_kernel
def _slopes(model: Model, points: Array) -> tuple[Array, Array]:
    """The slope of the potential in units of the noise, and the points in an absorbing region."""
    level = model.level() or (lambda x: jnp.ones(()))
    slope = sample(lambda x: -model.velocity(x)[0] / model.diffusivity(x)[0, 0], points)
    return slope, sample(level, points) <= 0
