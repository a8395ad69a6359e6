"""The mixed derivatives of correlated noise, as jumps along diagonals.

2·Dxy·∂x∂y is a second difference along the diagonal that has the sign of Dxy, less one along each
axis. It is always second order, and the rates stay positive while the cells suit the noise.
"""

from itertools import combinations

import jax.numpy as jnp
from jaxtyping import Array

from fpsolver.linalg.stencil import shift
from fpsolver.models.domain import NO_EXIT
from fpsolver.schemes.volumes.geometry import Geometry
from fpsolver.schemes.volumes.grid import Grid


def with_correlation(
    along_axes: Array, grid: Grid, where: Geometry, D: Array, D_faces: Array
) -> Array:
    """The rates of all jumps, given those up and down each axis under uncorrelated noise."""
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
