"""A model's coefficients at the nodes of a mesh, with what the walls do to them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fpsolver.linalg.cells import RESISTED
from fpsolver.linalg.lobatto import basis
from fpsolver.models.base import Model, sample
from fpsolver.models.domain import NO_EXIT, REGION, wall_exit
from fpsolver.schemes.elements.cells import Cells

# A model may jump at a face or be singular at a wall, so it is read this share of a cell inside,
# and at least a few units in the last place.
_INSIDE, _LAST_PLACES = 1e-11, 4 * np.finfo(float).eps
# An absorbing node is left this much faster than noise brings probability to it. That moves the
# wall by this share of the distance between nodes, which no tolerance can see.
_ABSORPTION = 1e12
# On a wall, a coefficient vanishes if it is below this share of the next node's.
_VANISHING = 1e-4
# One that diverges is cut to this multiple of the next node's, which keeps the other terms above
# rounding. A node's probability is inverse to its rates, so the cut changes less than 1e-8.
_DIVERGING = 1e4
# It keeps at least this power of that ratio, so that of two that diverge the faster still rules,
# as the diffusion around a pole must.
_KEPT = 0.42
_LINEAR = 0.01  # Within this share, a noise counts as proportional to the distance.


class Coefficients(NamedTuple):
    """The drift and diffusivity, and the rate of each way out with the number of its exit."""

    points: Float[Array, "*box dim"]
    drift: Float[Array, "dim *box"]
    diffusivity: Float[Array, "dim dim *box"]
    losses: Float[Array, "ways *box"]
    exits: Int[Array, "ways *box"]


def coefficients(model: Model, mesh: Cells) -> Coefficients:
    """The ways out are the lower and upper wall of each axis, and then any absorbing region."""
    dim, live = len(mesh.sides), mesh.live()
    points = mesh.points([_nodes(mesh, axis) for axis in range(dim)])
    level = model.level()
    free = live if level is None else live & (sample(level, points) > 0)
    # The model may be NaN inside a region, which would spread into derivatives.
    harmless = jnp.broadcast_to(points.reshape(-1, dim)[jnp.argmax(free)], points.shape)
    read_at = jnp.where(free[..., None], points, harmless)
    b = jnp.where(free[None], jnp.moveaxis(sample(model.velocity, read_at), -1, 0), 0)
    D = jnp.moveaxis(sample(model.diffusivity, read_at), (-2, -1), (0, 1))
    D = jnp.where(free[None, None], D, 0)
    losses, exits = [], []
    for axis, upper in np.ndindex(dim, 2):
        last = mesh.size[axis] - 1
        on_wall = free & mesh.spread(axis, jnp.arange(live.shape[axis]) == upper * last)
        loss, side = jnp.zeros(live.shape), mesh.sides[axis][upper]
        absorbs = mesh.absorbing(model, axis, upper, points)
        if side != "periodic":
            weight = mesh.basis.end_weight * mesh.widths(axis)[upper * last // mesh.basis.nodes]
            lumped = jnp.asarray(mesh.lumps[axis])[upper * last // mesh.basis.nodes]
            D = _unstuck(b, D, axis, 2 * upper - 1, on_wall & lumped)
            parts = (
                [(on_wall, absorbs)]
                if isinstance(absorbs, bool)
                else [(on_wall & absorbs, True), (on_wall & ~absorbs, False)]
            )
            for nodes, kind in parts:
                b, D, added = _at_wall(b, D, axis, 2 * upper - 1, nodes, kind, weight)
                loss += added
        losses.append(loss)
        exits.append(jnp.where(on_wall & absorbs, wall_exit(axis, upper), NO_EXIT))
    if level is not None:
        # Nodes in a region absorb at once, so its edge is a staircase between the nodes.
        weight = (
            mesh.basis.end_weight
            * jnp.stack([mesh.widths(axis).min() for axis in range(dim)]).min()
        )
        fastest = jax.lax.stop_gradient(jnp.abs(b).max() / weight + D.max() / weight**2)
        losses.append(jnp.where(live & ~free, _ABSORPTION * fastest, 0))
        exits.append(jnp.where(live & ~free, REGION, NO_EXIT))
    return Coefficients(points, b, D, jnp.stack(losses), jnp.stack(exits))


def _nodes(mesh: Cells, axis: int) -> Array:
    faces = jnp.asarray(mesh.faces[axis])
    low, high = faces[:-1, None], faces[1:, None]
    inside = _INSIDE * (high - low)
    lowest, highest = (
        low + inside + _LAST_PLACES * abs(low),
        high - inside - _LAST_PLACES * abs(high),
    )
    return jnp.clip(low + (high - low) * mesh.basis.points[None], lowest, highest).ravel()


def _unstuck(b: Array, D: Array, axis: int, outward: int, nodes: Array) -> Array:
    """The diffusivity, with the next node's at those nodes of a singular wall that have too little.

    A node holds probability in inverse proportion to its rates, which would be far more than the
    power law gives it. A noise in proportion to the distance, with an inward drift, is exact.
    """
    own, first, second = (jnp.roll(D[axis, axis], k * outward, axis) for k in range(3))
    linear = (
        jnp.abs(second * basis(nodes.ndim).points[1] / basis(nodes.ndim).points[2] - first)
        < _LINEAR * first
    )
    weak = nodes & (own < first) & ~(linear & (outward * b[axis] < 0))
    return D.at[axis, axis].set(jnp.where(weak, first, own))


def _at_wall(
    b: Array, D: Array, axis: int, outward: int, on_wall: Array, absorbs: bool, weight: Array
) -> tuple[Array, Array, Array]:
    """The drift and diffusivity with one wall's changes, and the rate of absorption by it."""

    def inwards(values: Array, nodes: int = 1) -> Array:
        return jnp.roll(values, nodes * outward, axis - on_wall.ndim)

    def bounded(values: Array) -> Array:
        most = _DIVERGING * jnp.maximum(jnp.abs(inwards(values)), jnp.abs(inwards(values, 2)))
        diverges = jnp.broadcast_to(on_wall, values.shape) & (jnp.abs(values) > most) & (most > 0)
        ratio = jax.lax.stop_gradient(jnp.where(diverges, _DIVERGING * jnp.abs(values) / most, 1))
        return jnp.where(
            diverges, jnp.sign(values) * most * jnp.maximum(ratio**_KEPT / _DIVERGING, 1), values
        )

    b, D = bounded(b), bounded(D)
    # Where drift and noise both vanish, a node would have no way off the wall. It takes its
    # neighbour's, which changes the model only within the last cell.
    push, spread = outward * b[axis], D[axis, axis]
    noiseless = on_wall & (spread <= _VANISHING * inwards(spread))
    stuck = noiseless & (jnp.abs(push) <= _VANISHING * jnp.abs(inwards(push)))
    push = jnp.where(stuck, inwards(push), push)
    spread = jnp.where(noiseless if absorbs else stuck, inwards(spread), spread)
    leaving = jnp.where(on_wall & (push > 0), push, 0)
    if absorbs:
        loss = leaving / weight + jnp.where(on_wall, _ABSORPTION * spread / weight**2, 0)
    else:
        # With no flux through the wall, a drift into it acts only along the noise's slant.
        leaving = jnp.maximum(leaving - RESISTED * spread / weight, 0)
        slant = D[:, axis] / jnp.where(spread > 0, spread, 1)[None]
        b, loss = b - outward * leaving[None] * slant, jnp.zeros_like(push)
    return b.at[axis].set(outward * (push - leaving)), D.at[axis, axis].set(spread), loss
