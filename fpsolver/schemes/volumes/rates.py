"""From a model and a grid to the rates of jumps between cells."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fpsolver.linalg.stencil import Offset, shift
from fpsolver.models.base import Model, sample
from fpsolver.models.domain import NO_EXIT, REGION
from fpsolver.runtime.floats import NEGLIGIBLE_RATE
from fpsolver.runtime.tracing import Numbers
from fpsolver.schemes.volumes.correlation import with_correlation
from fpsolver.schemes.volumes.flux import speed
from fpsolver.schemes.volumes.geometry import NEAREST, Geometry, geometry
from fpsolver.schemes.volumes.grid import Grid
from fpsolver.schemes.volumes.interfaces import Half, logarithmic_mean, speed_across

_INSIDE = 1 - 1e-10  # A model may be singular right at a wall, so it is read this far towards it.
# Near a cell Péclet number z = 0, a fitted flux is centred z/12 of a cell downstream. With this
# scale, z/sqrt(z² + scale²)/2 has that slope.
_CENTRING = 6
# Each side of a break is read this share of a cell from it, and some units in the last place.
_BESIDE, _LAST_PLACES = 1e-8, 16 * np.finfo(float).eps


class Jumps(NamedTuple):
    """The rate of every jump, into a cell or out of the domain, and where it leads."""

    rates: Float[Array, "offsets *box"]
    where: Geometry


def stencil(dim: int, *, correlated: bool) -> tuple[Offset, ...]:
    """Up and down each axis; for correlated noise, then both ways along each diagonal."""
    ways = list(np.eye(dim, dtype=int))
    if correlated:
        ways += [way for a, b in combinations(ways, 2) for way in (a + b, a - b)]
    return tuple(tuple((sign * way).tolist()) for way in ways for sign in (1, -1))


def diffusion_jumps(model: Model, grid: Grid) -> Jumps:
    offsets = stencil(len(grid.sides), correlated=model.correlated())
    where = geometry(grid, offsets, model)
    rates, D, D_faces = along_axes(model, grid, where)
    if model.correlated():
        rates = with_correlation(rates, grid, where, D, D_faces)
    return Jumps(rates, where)


def along_axes(model: Model, grid: Grid, where: Geometry) -> tuple[Array, Array, Array]:
    """The rates up and down each axis, and the diffusivity at the centres and at those faces."""
    dim, correlated = len(grid.sides), model.correlated()
    axes = np.repeat(np.arange(dim), 2).reshape(-1, *[1] * dim)
    signs = np.tile([1.0, -1.0], dim).reshape(axes.shape)
    step, reach, reflected, exit = (part[: 2 * dim] for part in where[3:])
    wall, cut = reflected | (exit != NO_EXIT), exit == REGION

    # Selections, unlike stacks and gathers, fuse with their neighbours and so take no memory.
    def by_axis(values: Sequence[Array]) -> Array:
        chosen = values[0]
        for axis, value in enumerate(values):
            chosen = jnp.where(axes == axis, value, chosen)
        return chosen

    def own_axis(vectors: Array) -> Array:
        return by_axis([vectors[..., axis] for axis in range(dim)])

    def along(tensors: Array) -> Array:
        return by_axis([tensors[..., axis, axis] for axis in range(dim)])

    def at_faces(values: Sequence[Numbers]) -> Array:
        ends = [[grid.spread(a, x)[None] for x in (v[1:], v[:-1])] for a, v in enumerate(values)]
        return by_axis([jnp.where(signs > 0, upper, lower) for upper, lower in ends])

    length = jnp.where(where.live[None], signs * own_axis(step), 1)
    half = signs * (at_faces(grid.edges) - own_axis(where.centres[None]))
    half = jnp.where(where.live[None], half, 1)
    h = jnp.where(cut, length, at_faces(grid.spacing)) * reach
    # A reflecting wall needs no value at all, unless the noise is correlated.
    rounding = jnp.minimum(
        _LAST_PLACES * jnp.abs(own_axis(where.centres[None])) / length, reach / 2
    )
    share = jnp.where(wall, reach * _INSIDE - rounding, half / length)
    share = jnp.where(reflected & (not correlated), 0, share)
    faces = where.centres[None] + share[..., None] * step

    D_cells, D_faces = sample(model.diffusivity, where.centres), sample(model.diffusivity, faces)
    D_face, here = along(D_faces), along(D_cells[None])
    there = jnp.where(wall, D_face, jnp.stack(list(map(shift, here, where.offsets))))
    # Itô's flux vP − ∂(DP) is (v − ∂D)P − D∂P.
    v = signs * own_axis(sample(model.velocity, faces)) - (there - here) / h
    D = jnp.where(wall, D_face, logarithmic_mean(here, there) if grid.rough else (here + there) / 2)

    D_diagonal = jnp.zeros(())
    if correlated:
        widths = half[::2] + half[1::2]
        mixed = [
            sum(jnp.abs(D_cells[..., a, b]) / widths[b] for b in range(dim) if b != a)
            for a in range(dim)
        ]
        D_diagonal = jnp.where(wall, 0, h * by_axis([jnp.asarray(x)[None] for x in mixed]))
    # An absorbing wall has a boundary layer that no grid need resolve, so it is always fitted.
    peclet_limit = jnp.where(wall, jnp.inf, jnp.asarray(grid.peclet_limits)[axes])
    out = speed(v, D, D_diagonal, h, peclet_limit, jnp.asarray(grid.drift_scales)[axes])
    if grid.rough:
        broken = at_faces(grid.breaks) & ~wall & where.live[None]
        aside = jnp.where(broken, _BESIDE + _LAST_PLACES * jnp.abs(own_axis(faces)) / length, 0)
        before, after = (grid.wrapped(faces + (k * aside)[..., None] * step) for k in (-1, 1))
        (v_near, D_near), (v_far, D_far) = (
            (signs * own_axis(sample(model.velocity, x)), along(sample(model.diffusivity, x)))
            for x in (before, after)
        )
        near, far = (
            Half(v_near, here, D_near, half),
            Half(v_far, D_far, there, jnp.where(broken, h - half, 1)),
        )
        out = jnp.where(broken, speed_across(near, far, stratonovich=model.is_stratonovich()), out)
    if correlated:  # The correction at a reflecting wall needs the rate that the wall takes away.
        out = jnp.where(reflected, (here + D_face) / (4 * h) + v / 2, out)
    if model.level() is not None:
        # A cut cell ends where its outer flux is centred: half way to the edge when diffusion rules
        # (Shortley and Weller), and downstream when drift does.
        downstream = v * h / jnp.sqrt((v * h) ** 2 + (_CENTRING * D) ** 2 + NEGLIGIBLE_RATE)
        half = jnp.where(cut, h * (1 + downstream) / 2, half)
    width = jnp.repeat(half[::2] + half[1::2], 2, axis=0)
    return out / jnp.maximum(width, NEAREST * length), D_cells, D_faces
