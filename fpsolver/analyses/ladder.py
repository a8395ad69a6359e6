"""A ladder of grids, and the limit of what is read on it."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from fpsolver.analyses.extrapolation import Limit, extrapolate
from fpsolver.discretisation.grid import Grid
from fpsolver.errors import InputError
from fpsolver.models.base import Model
from fpsolver.models.domain import Axis
from fpsolver.tracing import is_traced

Shape = tuple[int, ...]
Progress = Callable[[str], None]

DEFAULT_TOL = 1e-4
FINEST_TOL = 1e-9


class Plan(eqx.Module):
    """The static choices of a solve: box, grids and flux. `fp.plan` makes one.

    Attributes:
        shapes: The cells of each grid, coarsest first.
        tol: The tolerance that the plan was made for.
        memory_needed: If a lack of memory ended the refinement, the bytes for its next step.
    """

    model: Model
    grids: tuple[Grid, ...]  # one per shape; then, for a truncated box, the second one widened
    shapes: tuple[Shape, ...] = eqx.field(static=True)
    axes: tuple[Axis, ...] = eqx.field(static=True)
    tol: float = eqx.field(static=True)
    memory_needed: int = eqx.field(static=True, default=0)

    @property
    def sizes(self) -> list[int]:
        return [shape[-1] for shape in self.shapes]

    def __repr__(self) -> str:
        return f"Plan(grids {', '.join(map(describe, self.shapes))}, tol={self.tol:g})"


class Reading(NamedTuple):
    """What one grid gives: values to extrapolate, their error on that grid, and the rest."""

    value: Any
    slack: Any
    detail: Any


Judge = Callable[[Plan, Sequence[Reading]], Any]  # gives the errors that must meet the tolerance


def describe(shape: Shape) -> str:
    return "×".join(map(str, shape))


def checked_tol(tol: Any) -> float:
    if tol is None:
        return DEFAULT_TOL
    if not isinstance(tol, numbers.Real) or not FINEST_TOL <= float(tol) < math.inf:
        raise InputError(
            f"tol = {tol} cannot be met: rounding allows no less than {FINEST_TOL:g}. "
            f"Give a finite number from there up, such as {DEFAULT_TOL:g}."
        )
    return float(tol)


def combine(plan: Plan, readings: Sequence[Reading], *, logarithms: bool = True) -> Limit:
    """The limit of the readings on a plan's grids, with the error of grid, box and iteration."""
    pairs = [(reading.value, reading.slack) for reading in readings]
    xp: Any = jnp if is_traced(pairs) else np
    values, slack = (xp.stack(part) for part in zip(*pairs, strict=True))
    count, rough = len(plan.shapes), plan.model.level() is not None
    with np.errstate(all="ignore"):
        value, error, order = extrapolate(values[:count], plan.sizes, rough=rough)
    error = error + 4 * slack[:count].max(0) + 1e-12 * (logarithms + xp.abs(value))
    if len(plan.grids) > count:
        error = error + 2 * xp.abs(values[count] - values[1])
    return Limit(value, xp.where(xp.isnan(error), np.inf, error), order)
