"""Conservative finite volumes: from a model and a grid to jump rates between cells."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fpsolver.discretisation.correlation import with_correlation
from fpsolver.discretisation.flux import speed
from fpsolver.discretisation.geometry import REGION, Geometry, geometry, sample, spread
from fpsolver.discretisation.grid import Grid
from fpsolver.discretisation.operator import Offset, Operator, shift
from fpsolver.models.base import Model
from fpsolver.models.kernels import model_kernel

STENCIL = ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1), (1, -1), (-1, 1))


class Jumps(NamedTuple):
    """The rate of every jump, into a cell or out of the domain, and where it leads."""

    rates: Array
    where: Geometry

    @property
    def offsets(self) -> tuple[Offset, ...]:
        return STENCIL[: len(self.rates)]


def jumps(model: Model, grid: Grid) -> Jumps:
    dim, correlated = len(grid.capacity), model.correlated()
    where = geometry(grid, STENCIL[: 8 if correlated else 2 * dim], model.level())
    D = sample(model.diffusivity, where.centres)
    rates, D_faces = _along_axes(model, grid, where, D, correlated)
    if correlated:
        rates = with_correlation(rates, grid, STENCIL, where, D, D_faces)
    if model.steps(where.centres[0, 0]) is not None:
        rates = rates.at[:2].set(jnp.moveaxis(sample(model.steps, where.centres), -1, 0))
    return Jumps(jnp.where(where.live[None] & ~where.reflected, rates, 0), where)


def discretise(model: Model, grid: Grid) -> Operator:
    """The model's operator on the grid. It is differentiable in the model's parameters."""
    found = jumps(model, grid)
    leaves, live = found.where.exit >= 0, found.where.live
    periodic = [lower == "periodic" for lower, _ in grid.sides] + [False]
    return Operator(
        rates=jnp.where(leaves, 0, found.rates),
        kill=jnp.where(live, jnp.where(leaves, found.rates, 0).sum(0), 1),
        live=live,
        extent=jnp.append(jnp.asarray(grid.size), 1)[:2],
        offsets=found.offsets,
        periodic=(periodic[0], periodic[1]),
        rung=grid.rung,
    )


# Compiled apart from the linear algebra, which every model then shares.
operator_on = model_kernel(discretise)


def _along_axes(
    model: Model, grid: Grid, where: Geometry, D_cells: Array, correlated: bool
) -> tuple[Array, Array]:
    """The rates up and down each axis, and the diffusivity where each such jump leaves its cell."""
    dim = len(grid.capacity)
    axes, signs = np.repeat(np.arange(dim), 2), np.tile([1.0, -1.0], dim)[:, None, None]
    step, reach, reflected, exit = (part[: 2 * dim] for part in where[2:])
    wall, cut = reflected | (exit >= 0), exit == REGION

    # Selections, unlike stacks and gathers, fuse with their neighbours and so take no memory.
    def by_axis(*values: Array) -> Array:
        return jnp.where(axes[:, None, None] == 0, values[0], values[-1])

    def own_axis(vectors: Array) -> Array:
        return by_axis(vectors[..., 0], vectors[..., -1])

    def along(tensors: Array) -> Array:
        return by_axis(tensors[..., 0, 0], tensors[..., -1, -1])

    def at_faces(values: tuple) -> Array:
        ends = [[spread(grid, a, x)[None] for x in (v[1:], v[:-1])] for a, v in enumerate(values)]
        return by_axis(*(jnp.where(signs > 0, upper, lower) for upper, lower in ends))

    length = jnp.where(where.live[None], signs * own_axis(step), 1)
    half = signs * (at_faces(grid.edges) - own_axis(where.centres[None]))
    half = jnp.where(where.live[None], half, 1)
    h = jnp.where(cut, length, at_faces(grid.spacing)) * reach
    # A model may be singular right at a wall, and a reflecting one needs no value there.
    share = jnp.where(wall, reach * (1 - 1e-10), half / length)
    share = jnp.where(reflected & (not correlated), 0, share)
    faces = where.centres[None] + share[..., None] * step

    D_faces = sample(model.diffusivity, faces)
    D_face = along(D_faces)
    here = along(D_cells[None])
    there = jnp.where(wall, D_face, jnp.stack(list(map(shift, here, STENCIL))))
    # Itô's flux vP − ∂(DP) is (v − ∂D)P − D∂P.
    v = signs * own_axis(sample(model.velocity, faces)) - (there - here) / h
    D = jnp.where(wall, D_face, (here + there) / 2)

    steepness, ripple = (jnp.asarray(x)[axes, None, None] for x in (grid.steepness, grid.ripple))
    lent = jnp.zeros(())
    if correlated:
        across = jnp.repeat(half[::2] + half[1::2], 2, axis=0)[::-1]
        lent = jnp.where(wall, 0, jnp.abs(D_cells[None, ..., 0, 1]) * h / across)
    # An absorbing wall has a boundary layer that no grid need resolve, so it is always fitted.
    out = speed(v, D, lent, h, jnp.where(wall, jnp.inf, steepness), ripple)
    if correlated:  # the correction at a reflecting wall needs the rate that the wall takes away
        out = jnp.where(reflected, (here + D_face) / (4 * h) + v / 2, out)
    if model.level() is not None:
        # A cut cell ends where its outer flux is centred: half way to the edge when diffusion rules
        # (Shortley and Weller), and downstream when drift does.
        drift = v * h
        half = jnp.where(cut, h * (1 + drift / jnp.sqrt(drift**2 + 36 * D**2 + 1e-200)) / 2, half)
    width = jnp.repeat(half[::2] + half[1::2], 2, axis=0)
    return out / jnp.maximum(width, 1e-9 * length), D_faces
