"""A grid of finite volumes, as a `Mesh`."""

from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fpsolver.linalg import elimination
from fpsolver.linalg.operator import Operator
from fpsolver.linalg.stencil import StencilOperator, opposite, shift
from fpsolver.models.base import Model
from fpsolver.models.domain import NO_EXIT
from fpsolver.runtime.compiling import kernel
from fpsolver.runtime.floats import SMALLEST_ACCURATE
from fpsolver.runtime.tracing import Numbers
from fpsolver.schemes.contract import Field, Outflow
from fpsolver.schemes.volumes.grid import Grid
from fpsolver.schemes.volumes.rates import diffusion_jumps

# With this many cells the error is of order h⁶, which does not disturb the extrapolation.
STENCIL = 6


class VolumeMesh(Grid):
    """Cells that exchange probability by jumps."""

    def operator(self, model: Model) -> StencilOperator:
        rates, where = diffusion_jumps(model, self)
        rates = jnp.where(where.live[None] & ~where.reflected, rates, 0)
        leaves = where.exit != NO_EXIT
        return StencilOperator(
            kill=jnp.where(where.live, jnp.where(leaves, rates, 0).sum(0), 1),
            live=where.live,
            rates=jnp.where(leaves, 0, rates),
            extent=jnp.asarray(self.size),
            offsets=where.offsets,
            periodic=self.periodic,
            quick_compile=self.quick_compile,
        )

    def outflow(self, model: Model) -> Outflow:
        rates, where = diffusion_jumps(model, self)
        exits = jnp.where(where.live[None], where.exit, NO_EXIT)
        points = self.wrapped(where.centres[None] + where.reach[..., None] * where.step)
        beyond = self.wrapped(where.centres[None] + where.step)
        return Outflow(jnp.where(exits != NO_EXIT, rates, 0), exits, points, beyond)

    def value_at(self, u: Array, live: Array, point: Array) -> Array:
        # Beside cells that are not live, the field is taken as linear.
        smooth, linear = (
            interpolate(self, Field(u, live), list(point[:, None]), (n,) * u.ndim)
            for n in (STENCIL, 2)
        )
        return jnp.where(smooth.live, smooth.values, linear.values).reshape(())

    def field(self, u: Array, live: Array) -> Field:
        return Field(u, live)

    def masses(self, mass: Array) -> Array:
        return mass

    def current(self, operator: Operator, mass: Array) -> Array:
        assert isinstance(operator, StencilOperator)
        # Each jump carries its flow half way for the cell that it leaves, and half for the next.
        flows = list(zip(operator.offsets, operator.rates * mass[None], strict=True))
        components = [
            sum(offset[axis] * (flow + shift(flow, opposite(offset))) / 2 for offset, flow in flows)
            * self.spread(axis, jnp.diff(edges))
            for axis, edges in enumerate(self.edges)
        ]
        return jnp.stack(components) / self.volumes()[None]

    def interpolate(self, field: Field, targets: Sequence[Numbers]) -> Field:
        return interpolate(self, field, targets, (STENCIL,) * len(targets))

    def memory(self) -> int:
        return elimination.memory(self.capacity, quick_compile=self.quick_compile)


@partial(kernel, static=(3,))
def interpolate(
    grid: Grid, field: Field, targets: Sequence[Numbers], stencils: tuple[int, ...]
) -> Field:
    """A field at a tensor grid of points, by polynomials through `stencils` cells per axis."""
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
