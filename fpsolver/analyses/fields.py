"""Fields between the cells: their value at a point, and their limit over a ladder of grids."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from fpsolver.analyses.extrapolation import Limit, extrapolate
from fpsolver.analyses.gridded import trimmed
from fpsolver.analyses.ladder import Plan
from fpsolver.compiling import kernel
from fpsolver.discretisation.grid import Grid

# Cells in an interpolation. Its error, of order h⁶, must not disturb the extrapolation.
_STENCIL = 6


def at_point(grid: Grid, field: Array, live: Array, point: Array) -> Array:
    """The value at a point of a field on an operator's cells.

    Cells that are not live must hold the boundary value. Near them, the field is taken as linear.
    """
    targets = list(point[:, None])
    smooth, valid = on_lattice(grid, field, live, targets)
    return jnp.where(valid, smooth, on_lattice(grid, field, live, targets, 2)[0])[0, 0]


@partial(kernel, static=(4,))
def on_lattice(
    grid: Grid, field: Array, live: Array, targets: Sequence[Array], stencil: int = _STENCIL
) -> tuple[Array, Array]:
    """A field at a tensor grid of points, and where only live cells went into it."""
    for axis, target in enumerate(targets):
        cells, weights = _lagrange(grid, axis, target, stencil)
        values = jnp.moveaxis(field, axis, 0)[cells]
        positive = (values > 1e-290).all(1)
        logs = jnp.log(jnp.where(positive[:, None], values, 1))
        plain, geometric = ((weights[..., None] * u).sum(1) for u in (values, logs))
        geometric = jnp.exp(geometric)
        # An exponential tail is smoother in the logarithm; a field that vanishes at a wall is not.
        rough, rough_log = (
            jnp.abs(jnp.diff(u, u.shape[1] - 1, axis=1)[:, 0]) for u in (values, logs)
        )
        result = jnp.where(positive & (geometric * rough_log < rough), geometric, plain)
        field = jnp.moveaxis(result, 0, axis)
        live = jnp.moveaxis(jnp.moveaxis(live, axis, 0)[cells].all(1), 0, axis)
    return field, live


def _lagrange(grid: Grid, axis: int, target: Array, stencil: int) -> tuple[Array, Array]:
    """Each target's cells and their weights."""
    x, edges = jnp.asarray(grid.centres[axis]), jnp.asarray(grid.edges[axis])
    n = jnp.asarray(grid.size)[axis]
    stencil = min(stencil, len(x))
    wanted = jnp.minimum(jnp.searchsorted(x, target), n) - stencil // 2
    first = wanted if grid.sides[axis][0] == "periodic" else jnp.clip(wanted, 0, n - stencil)
    turns, cells = jnp.divmod(first[:, None] + jnp.arange(stencil)[None], n)
    nodes = x[cells] + turns * (edges[-1] - edges[0])
    same = jnp.eye(stencil, dtype=bool)[None]
    gaps = jnp.where(same, 1, nodes[:, :, None] - nodes[:, None, :])
    weights = jnp.where(same, 1, (target[:, None] - nodes)[:, None, :] / gaps).prod(2)
    return cells, weights


def cell_volumes(grid: Grid) -> Array:
    """The size of each of an operator's cells, and 1 for padding."""
    widths = [jnp.diff(jnp.asarray(edges)) for edges in grid.edges] + [jnp.ones(1)]
    volumes = widths[0][:, None] * widths[1][None, :]
    return jnp.where(volumes > 0, volumes, 1)


def limit(plan: Plan, rungs: Sequence[tuple[Array, Array]], *, relative: bool) -> Limit:
    """A field on the finest grid's cells, extrapolated from (field, live cells) on each grid.

    The error is the integral of the absolute error; or, if `relative`, the mean relative error.
    """
    count, shape = len(plan.shapes), plan.shapes[-1]
    finest = plan.grids[count - 1]
    # Targets keep their padding, so that this is compiled once for grids that share a capacity.
    parts = [
        on_lattice(grid, *rung, finest.centres)
        for grid, rung in zip(plan.grids[: count - 1], rungs, strict=False)
    ]
    values, valid = zip(*parts, rungs[count - 1], strict=True)
    found = _limit(values, valid, cell_volumes(finest), tuple(plan.sizes), relative)
    return found._replace(value=trimmed(found.value, shape))


@partial(kernel, static=(3, 4))
def _limit(parts: Any, valid: Any, volumes: Array, sizes: tuple[int, ...], relative: bool) -> Limit:
    finest, trusted = parts[-1], jnp.stack(valid).all(0)
    values = jnp.where(trusted[None], jnp.stack(parts), finest[None])
    # In the logarithm, which keeps the sign and the accuracy of the tails.
    positive = (values > 1e-290).all(0)
    logs = jnp.log(jnp.where(positive[None], values, 1))
    measure = jnp.where(trusted & positive, volumes, 0)
    measure = measure / measure.sum() if relative else measure * finest
    best, error, order = extrapolate(logs, sizes, jax.lax.stop_gradient(measure))
    if not relative:
        error += (
            jnp.where(
                positive, 0, jnp.abs(values[-1] - values[max(len(sizes) - 2, 0)]) * volumes
            ).sum()
            * 3
        )
    # Far out in the tails, the coarse grids may be too far off to extrapolate from.
    sound = positive & (jnp.abs(best - logs[-1]) < 2)
    field = jnp.where(sound, jnp.exp(jnp.where(sound, best, 0)), finest)
    return Limit(field, jnp.where(jnp.isfinite(values).all(), error, jnp.inf), order)
