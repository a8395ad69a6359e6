"""Where each jump from each cell ends: at a neighbour, a wall, or the edge of a region."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from fpsolver.linalg.stencil import Offset, shift
from fpsolver.models.base import Model, sample
from fpsolver.models.domain import NO_EXIT, REGION, wall_exit
from fpsolver.schemes.volumes.grid import Grid

_BISECTIONS = 16  # The secant step that follows squares their error, to about 1e-10 of a cell.
NEAREST = 1e-9  # An edge stays this share of a cell from its centre, so that rates are finite.


class Geometry(NamedTuple):
    """The jumps from each cell, by offset.

    Attributes:
        centres: The cells' centres, with a harmless point in place of each that is not live.
        step: The way to the neighbour's centre, or to the cell's mirror image in a wall.
        reach: The share of that step that can be taken.
        exit: The number of the exit that the jump takes.
    """

    offsets: tuple[Offset, ...]
    live: Bool[Array, "*box"]
    centres: Float[Array, "*box dim"]
    step: Float[Array, "offsets *box dim"]
    reach: Float[Array, "offsets *box"]
    reflected: Bool[Array, "offsets *box"]
    exit: Int[Array, "offsets *box"]


def geometry(grid: Grid, offsets: tuple[Offset, ...], model: Model) -> Geometry:
    """The geometry of jumps to neighbouring cells."""
    dim, shape = len(grid.capacity), (len(offsets), *grid.capacity)
    live, reflected = jnp.ones(grid.capacity, bool), jnp.zeros(shape, bool)
    exit, steps = jnp.full(shape, NO_EXIT), []
    for axis, sides in enumerate(grid.sides):
        x, edges = jnp.asarray(grid.centres[axis]), jnp.asarray(grid.edges[axis])
        index, n = jnp.arange(len(x)), grid.size[axis]
        live &= grid.spread(axis, index < n)
        sign = np.array([offset[axis] for offset in offsets]).reshape(-1, *[1] * dim)
        step = jnp.zeros(shape)
        for upper, (end, face) in enumerate(
            [(index == 0, edges[:-1]), (index >= n - 1, edges[1:])]
        ):
            heading = sign == 2 * upper - 1
            length = jnp.where(end, 2 * (face - x), jnp.roll(x, 1 - 2 * upper) - x)
            step = jnp.where(heading, grid.spread(axis, length)[None], step)
            crosses = heading & grid.spread(axis, end)[None]
            if sides[upper] != "periodic":
                absorbs = grid.absorbing(model, axis, upper, grid.points(grid.centres))
                absorbed = crosses & jnp.broadcast_to(absorbs, grid.capacity)[None]
                exit = jnp.where(absorbed, wall_exit(axis, upper), exit)
                reflected |= crosses & ~absorbed
        steps.append(step)
    step, centres = jnp.stack(steps, -1), grid.points(grid.centres)
    wall = reflected | (exit != NO_EXIT)
    reach = jnp.where(wall, 0.5, 1.0)

    if (level := model.level()) is not None:
        live &= sample(level, centres) > 0

        def height(share: Array) -> Array:
            return sample(level, grid.wrapped(centres[None] + share[..., None] * step))

        beside = jnp.stack([shift(live, offset) for offset in offsets])
        cut = live[None] & jnp.where(wall, height(reach) < 0, ~beside)
        reach = jnp.where(cut, _edge(height, reach, cut), reach)
        exit = jnp.where(cut, REGION, exit)
        # The model may be NaN inside the region, which would spread into derivatives.
        harmless = centres.reshape(-1, dim)[jnp.argmax(live)]
        centres = jnp.where(live[..., None], centres, jnp.broadcast_to(harmless, centres.shape))
    step = jnp.where(live[None, ..., None], step, 0)
    return Geometry(offsets, live, centres, step, reach, reflected & (exit == NO_EXIT), exit)


def _edge(height: Callable[[Array], Array], reach: Array, cut: Array) -> Array:
    """Where the height changes sign. A last secant step makes that differentiable."""

    def halve(k: Array, low: Array) -> Array:
        middle = low + reach * 0.5 ** (k + 1)
        return jnp.where(lax.stop_gradient(height(middle)) > 0, middle, low)

    low = lax.stop_gradient(lax.fori_loop(0, _BISECTIONS, halve, jnp.zeros_like(reach)))
    width = reach * 0.5**_BISECTIONS
    outside, inside = height(low), height(low + width)
    drop = jnp.where(cut & (outside > inside), outside - inside, 1)
    return jnp.maximum(low + width * outside / drop, NEAREST)
