"""From a model and a grid to the jumps between cells: where each ends, and its rate."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from fpsolver.linalg.stencil import Offset, shift
from fpsolver.models.base import Model, sample
from fpsolver.models.domain import NO_EXIT, REGION, wall_exit
from fpsolver.runtime.floats import NEGLIGIBLE_RATE
from fpsolver.runtime.tracing import Numbers
from fpsolver.schemes.volumes.flux import Half, logarithmic_mean, speed, speed_across
from fpsolver.schemes.volumes.grid import Grid

_BISECTIONS = 16  # The secant step that follows squares their error, to about 1e-10 of a cell.
_NEAREST = 1e-9  # An edge stays this share of a cell from its centre, so that rates are finite.

_INSIDE = 1 - 1e-10  # A model may be singular right at a wall, so it is read this far towards it.
# Near a cell Péclet number z = 0, a fitted flux is centred z/12 of a cell downstream. With this
# scale, z/sqrt(z² + scale²)/2 has that slope.
_CENTRING = 6
# Each side of a break is read this share of a cell from it, and some units in the last place.
_BESIDE, _LAST_PLACES = 1e-8, 16 * np.finfo(float).eps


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


def _geometry(grid: Grid, offsets: tuple[Offset, ...], model: Model) -> Geometry:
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
        ends = (index == 0, edges[:-1]), (index >= n - 1, edges[1:])
        for upper, (end, face) in enumerate(ends):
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
    return jnp.maximum(low + width * outside / drop, _NEAREST)


def stencil(dim: int, *, correlated: bool) -> tuple[Offset, ...]:
    """Up and down each axis; for correlated noise, then both ways along each diagonal."""
    ways = list(np.eye(dim, dtype=int))
    if correlated:
        ways += [way for a, b in combinations(ways, 2) for way in (a + b, a - b)]
    return tuple(tuple((sign * way).tolist()) for way in ways for sign in (1, -1))


def diffusion_jumps(model: Model, grid: Grid) -> tuple[Float[Array, "offsets *box"], Geometry]:
    """The rate of every jump, into a cell or out of the domain, and where it leads."""
    offsets = stencil(len(grid.sides), correlated=model.correlated())
    where = _geometry(grid, offsets, model)
    rates, D, D_faces = _along_axes(model, grid, where)
    if model.correlated():
        rates = _with_correlation(rates, grid, where, D, D_faces)
    return rates, where


def _along_axes(model: Model, grid: Grid, where: Geometry) -> tuple[Array, Array, Array]:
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
    position = own_axis(where.centres[None])
    half = jnp.where(where.live[None], signs * (at_faces(grid.edges) - position), 1)
    h = jnp.where(cut, length, at_faces(grid.spacing)) * reach
    # A reflecting wall needs no value at all, unless the noise is correlated.
    rounding = jnp.minimum(_LAST_PLACES * jnp.abs(position) / length, reach / 2)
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
        near = Half(v_near, here, D_near, half)
        far = Half(v_far, D_far, there, jnp.where(broken, h - half, 1))
        out = jnp.where(broken, speed_across(near, far, stratonovich=model.is_stratonovich()), out)
    if correlated:  # The correction at a reflecting wall needs the rate that the wall takes away.
        out = jnp.where(reflected, (here + D_face) / (4 * h) + v / 2, out)
    if model.level() is not None:
        # A cut cell ends where its outer flux is centred: half way to the edge when diffusion rules
        # (Shortley and Weller), and downstream when drift does.
        downstream = v * h / jnp.sqrt((v * h) ** 2 + (_CENTRING * D) ** 2 + NEGLIGIBLE_RATE)
        half = jnp.where(cut, h * (1 + downstream) / 2, half)
    width = jnp.repeat(half[::2] + half[1::2], 2, axis=0)
    return out / jnp.maximum(width, _NEAREST * length), D_cells, D_faces


def _with_correlation(
    along_axes: Array, grid: Grid, where: Geometry, D: Array, D_faces: Array
) -> Array:
    """The rates of all jumps, given those up and down each axis under uncorrelated noise.

    2·Dxy·∂x∂y is a second difference along the diagonal that has the sign of Dxy, less one along
    each axis. It is always second order, and the rates stay positive while the cells suit the
    noise.
    """
    widths = [grid.spread(axis, jnp.diff(edges)) for axis, edges in enumerate(grid.edges)]
    widths = [jnp.where(where.live, width, 1) for width in widths]
    reach = jnp.where(where.reflected, 1, where.reach)
    second_difference = 2 / (reach * jnp.repeat(reach[::2] + reach[1::2], 2, axis=0))
    blocked = where.reflected | (where.exit != NO_EXIT)
    rates = list(along_axes)
    for pair in combinations(range(len(widths)), 2):
        mixed = D[..., pair[0], pair[1]] / (widths[pair[0]] * widths[pair[1]])
        rising, falling = jnp.where(mixed >= 0, mixed, 0), jnp.where(mixed >= 0, 0, -mixed)
        size = rising + falling
        for strength in (rising, rising, falling, falling):
            rates.append(strength * second_difference[len(rates)])
        for k in (2 * axis + down for axis in pair for down in range(2)):
            rates[k] -= size * second_difference[k]

            # Dropping the jumps through a reflecting wall leaves a first-order error, since the
            # solution meets the wall at a slant. The no-flux condition turns what is lost into
            # motion along the wall.
            axis, sign = k // 2, sum(where.offsets[k])
            if grid.sides[axis][sign > 0] != "reflecting":
                continue
            other = sum(pair) - axis
            normal = D_faces[k, ..., axis, axis]
            slant = D_faces[k, ..., axis, other] / jnp.where(normal > 0, normal, 1)
            slant *= widths[axis] / widths[other]
            up, down = 2 * other, 2 * other + 1
            turning = (shift(slant, where.offsets[up]) - shift(slant, where.offsets[down])) / 2
            turning = jnp.where(blocked[up] | blocked[down], 0, turning)
            drift = sign * (mixed - slant * along_axes[k]) - mixed * turning / 2
            diffusion = (size - mixed * slant) / 2
            for way, added in ((up, diffusion + drift / 2), (down, diffusion - drift / 2)):
                rates[way] += jnp.where(where.reflected[k], added, 0) * second_difference[way]
    return jnp.stack(rates)
