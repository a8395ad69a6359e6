"""Where the process leaves: the named exits, and the flow through them."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fpsolver.discretisation.finite_volume import jumps
from fpsolver.discretisation.geometry import REGION, wrapped
from fpsolver.discretisation.grid import Grid
from fpsolver.models.base import Model
from fpsolver.models.domain import Axis
from fpsolver.models.kernels import model_kernel


def names(model: Model, axes: Sequence[Axis]) -> dict[str, int]:
    """The number of each exit, by a name such as "x.lower" or "region"."""
    walls = {
        f"{axis.name}.{side}": 2 * k + upper
        for k, axis in enumerate(axes)
        for upper, side in enumerate(("lower", "upper"))
        if getattr(axis, side) == "absorbing"
    }
    return walls if model.level() is None else walls | {"region": REGION}


@model_kernel
def _flows(model: Model, grid: Grid, mass: Array) -> tuple[Array, Array, Array]:
    rates, where = jumps(model, grid)
    flow = jnp.where(where.exit >= 0, mass[None] * rates, 0)
    points = wrapped(grid, where.centres[None] + where.reach[..., None] * where.step)
    return flow * (1 / jax.lax.stop_gradient(flow.sum())), where.exit, points


@model_kernel
def shares(model: Model, grid: Grid, mass: Array) -> Array:
    """The share of the outflow from `mass` through each exit, by its number."""
    flow, exit, _ = _flows(model, grid, mass)
    return jnp.stack([jnp.where(exit == k, flow, 0).sum() for k in range(REGION + 1)]) / flow.sum()


def locations(model: Model, grid: Grid, mass: Array) -> tuple[np.ndarray, np.ndarray]:
    """For each cell that probability leaves from, a point on the boundary and its share."""
    flow, _, points = jax.device_get(_flows(model, grid, mass))
    total = flow.sum(0)
    leaving = total > 0
    strongest = np.take_along_axis(points, flow.argmax(0)[None, ..., None], 0)[0]
    return strongest[leaving], total[leaving] / total[leaving].sum()
