"""Fields between the centres of a grid."""

from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fpsolver.runtime.compiling import kernel
from fpsolver.runtime.floats import SMALLEST_ACCURATE
from fpsolver.runtime.tracing import Numbers
from fpsolver.schemes.contract import Field
from fpsolver.schemes.volumes.grid import Grid

# With this many cells the error is of order h⁶, which does not disturb the extrapolation.
STENCIL = 6


@partial(kernel, static=(3,))
def interpolate(
    grid: Grid, field: Field, targets: Sequence[Numbers], stencils: tuple[int, ...]
) -> Field:
    """A field at a tensor grid of points, by polynomials through so many cells along each axis."""
    values, live = field
    for axis, target in enumerate(targets):
        cells, weights = _lagrange(grid, axis, jnp.asarray(target), stencils[axis])
        weights = jnp.expand_dims(weights, range(2, values.ndim + 1))
        near = jnp.moveaxis(values, axis, 0)[cells]
        positive = (near > SMALLEST_ACCURATE).all(1)
        logs = jnp.log(jnp.where(positive[:, None], near, 1))
        plain, geometric = (weights * near).sum(1), jnp.exp((weights * logs).sum(1))
        # An exponential tail is smoother in the logarithm; a field that vanishes at a wall is not.
        rough, rough_log = (jnp.abs(jnp.diff(u, u.shape[1] - 1, 1)[:, 0]) for u in (near, logs))
        result = jnp.where(positive & (geometric * rough_log < rough), geometric, plain)
        values = jnp.moveaxis(result, 0, axis)
        live = jnp.moveaxis(jnp.moveaxis(live, axis, 0)[cells].all(1), 0, axis)
    return Field(values, live)


def _lagrange(grid: Grid, axis: int, target: Array, stencil: int) -> tuple[Array, Array]:
    """Each target's cells and their weights."""
    x, edges, n = jnp.asarray(grid.centres[axis]), grid.edges[axis], grid.size[axis]
    stencil = min(stencil, len(x))
    wanted = jnp.minimum(jnp.searchsorted(x, target), n) - stencil // 2
    if grid.rough:  # A stencil stays on its own side of a break, if there is room.
        index, marks = jnp.arange(len(x) + 1), jnp.asarray(grid.breaks[axis])
        cell = jnp.clip(jnp.searchsorted(jnp.asarray(edges), target, side="right") - 1, 0, n - 1)
        low = lax.cummax(jnp.where(marks, index, -stencil))[cell]
        high = lax.cummin(jnp.where(marks, index, n + stencil), reverse=True)[cell + 1]
        wanted = jnp.where(high - low < stencil, wanted, jnp.clip(wanted, low, high - stencil))
    first = wanted if grid.periodic[axis] else jnp.clip(wanted, 0, n - stencil)
    turns, cells = jnp.divmod(first[:, None] + jnp.arange(stencil)[None], n)
    nodes = x[cells] + turns * (edges[-1] - edges[0])
    same = jnp.eye(stencil, dtype=bool)[None]
    gaps = jnp.where(same, 1, nodes[:, :, None] - nodes[:, None, :])
    weights = jnp.where(same, 1, (target[:, None] - nodes)[:, None, :] / gaps).prod(2)
    return cells, weights
