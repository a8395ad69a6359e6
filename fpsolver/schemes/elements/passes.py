"""Whether a mesh resolves the ways between several wells.

A cell that cannot hold the density's decay leaks. If a well drains through such a leak, the answer
no longer depends on how fast it does, so the answer's own error cannot show the fault. The rates
out of each well and into each are therefore checked as well, though only for their first digits.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from fpsolver.linalg.anchored import Anchored
from fpsolver.linalg.cells import CellOperator
from fpsolver.runtime.compiling import kernel
from fpsolver.runtime.floats import SMALLEST_ACCURATE, TINY
from fpsolver.runtime.tracing import Numbers
from fpsolver.schemes.contract import Resolution
from fpsolver.schemes.elements.indicators import by_cell, flux_tails, mode_tails

_HARMLESS = 0.01  # A product of the highest modes below this leaves a rate its first digits.
# A cell holds a decay of so many e-folds with ease. Its high modes are then the peak at an anchor.
_GENTLE = 6


@kernel
def with_passes(
    resolution: Resolution, operator: CellOperator, anchors: Array, wall_cells: Sequence[Numbers]
) -> Resolution:
    """The resolution, with an error for each layer that leaves such a rate in doubt."""
    operator = jax.lax.stop_gradient(operator)
    factors = Anchored(operator, anchors, differentiable=False)
    reduced = factors.reduce(jnp.zeros_like(operator.kill))
    forward = factors.escapes(reduced)[0]
    backward = jnp.concatenate([reduced.reach, reduced.lost[None]])
    between = reduced.rates * (1 - jnp.eye(len(anchors)))
    rates = jnp.abs(jnp.concatenate([between, reduced.kill[:, None]], 1))
    # Each rate counts with its share of those from its well, or of those to its end.
    totals = jnp.minimum(rates.sum(1, keepdims=True), rates.sum(0, keepdims=True))
    weights = jnp.where(rates > SMALLEST_ACCURATE, 1 / totals, 0)

    def excess(axis: int) -> Float[Array, " cells"]:
        flux, slopes = flux_tails(operator, forward, axis)[0], mode_tails(backward, axis)[0]
        flux *= _steep(operator, axis)[None]
        products = (jnp.einsum("icl,jcl->cij", flux, slopes) * weights[None]).max((1, 2))
        return jnp.maximum(products - _HARMLESS, 0) ** 2 * ~wall_cells[axis]

    added = [excess(axis) for axis in range(operator.kill.ndim)]
    pairs = zip(resolution.by_axis, added, strict=True)
    by_axis = tuple(own._replace(value=own.value + more) for own, more in pairs)
    return resolution._replace(error=resolution.error + sum(map(jnp.sum, added)), by_axis=by_axis)


def _steep(operator: CellOperator, axis: int) -> Bool[Array, "cells lines"]:
    """Where the drift could make a density fall steeply within a cell."""
    falls = (
        jnp.abs(operator.drift[axis]) * operator.weights(axis) / (operator.diffusion[axis] + TINY)
    )
    return by_cell(falls, axis).sum(2).T > _GENTLE
