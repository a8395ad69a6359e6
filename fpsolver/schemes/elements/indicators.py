"""Where a mesh is too coarse, as told by the highest Legendre modes in each cell.

The error of a rate or a time is bilinear: the part of the forward flux that a cell cannot hold,
times the part of the backward solution that it cannot hold. So a cell may be coarse wherever either
is smooth or negligible. The error of a field is its own highest modes.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Shaped

from fpsolver.linalg.anchored import Anchored
from fpsolver.linalg.cells import CellOperator
from fpsolver.linalg.lobatto import basis
from fpsolver.runtime.compiling import kernel
from fpsolver.runtime.floats import SMALLEST_ACCURATE, TINY
from fpsolver.runtime.tracing import Numbers
from fpsolver.safety import CORNER_SAFETY, INDICATOR_SCALE
from fpsolver.schemes.contract import Goal, Resolution

# In a symmetric cell every other mode vanishes. So a mode stands with this share of the one below,
# which is about how fast the modes of a resolved solution fall.
_MODE_BELOW = 0.3
# A field's relative error is not asked for where it is below this share of its cell's largest
# value, which it is only on a wall where it vanishes.
_ON_WALL = 1e-6
# In a plane a sink leaves a peak that no mesh resolves, and that the answer does not have. Its cell
# counts with this share.
_AT_SINK = 1e-3

_HARMLESS = 0.01  # A product of the highest modes below this leaves a rate its first digits.
# A cell holds a decay of six e-folds with ease. Its high modes are then the peak at an anchor.
_GENTLE = 6


class AxisErrors(NamedTuple):
    """Per layer of cells along an axis. A decay is the ratio of modes that are two degrees apart.

    Attributes:
        value: The estimated error of the value.
        decay: The decay of the product behind that estimate.
        backward_decay: That of its backward factor, which is slow at a singularity.
        field: The error of a field that the tolerance bounds.
        shown: The error of a density that is only shown.
    """

    value: Float[Array, " cells"]
    decay: Float[Array, " cells"]
    backward_decay: Float[Array, " cells"]
    field: Float[Array, " cells"]
    field_decay: Float[Array, " cells"]
    shown: Float[Array, " cells"]


@partial(kernel, static=(3,))
def resolution(
    operator: CellOperator, goal: Goal, wall_cells: Sequence[Numbers], rough: bool
) -> Resolution:
    """`wall_cells` marks the cells at singular walls. A `rough` model may break within a cell."""
    operator, goal = jax.lax.stop_gradient((operator, goal))
    box = operator.kill.shape
    inconsistency = jnp.zeros(())
    if goal.forward is not None and goal.backward is not None:
        scales, backward = jnp.ravel(goal.scale), goal.backward.reshape(-1, 1, *box)
        forward = jax.vmap(jnp.divide)(goal.forward.reshape(-1, *box), scales)
        if goal.offsets is not None:
            backward = jnp.concatenate([backward, goal.offsets.reshape(len(scales), -1, *box)], 1)
        sinks = jnp.broadcast_to(goal.sinks, forward.shape)
        checks = jax.vmap(_inconsistency, (None, 0, 0, 0))(operator, forward, backward, sinks)
        inconsistency = jnp.where(jnp.isinf(scales), 0, checks).max()
        if goal.unstopped is not None:
            forward = jax.vmap(jnp.divide)(goal.unstopped, scales)
        elif len(box) > 1:
            forward *= jnp.where(_over_cells(sinks[0] > 0), _AT_SINK, 1)[None]
        goal = goal._replace(forward=forward, backward=backward)
    axes, products = zip(
        *(_along(operator, goal, *one) for one in enumerate(wall_cells)), strict=True
    )
    if rough:
        breaks = [_within_cells(operator, goal, k) * ~own for k, own in enumerate(wall_cells)]
        axes = _with_added(axes, breaks)
    # Once the product nears 1, the solution that it was taken from is itself wrong.
    error = sum(errors.value.sum() + errors.field.sum() for errors in axes) + sum(products) ** 3
    staircase = _staircase(operator, goal)
    return Resolution(error + staircase + inconsistency, staircase, axes)


def _with_added(axes: Sequence[AxisErrors], added: Sequence[Array]) -> tuple[AxisErrors, ...]:
    return tuple(x._replace(value=x.value + more) for x, more in zip(axes, added, strict=True))


def _inconsistency(
    operator: CellOperator, forward: Array, backward: Array, sinks: ArrayLike
) -> Array:
    """How far forward·A·backward is from 1. It is large if the elimination has lost its digits."""
    nearest = jnp.abs(backward).argmin(0, keepdims=True)
    transport = jnp.take_along_axis(jax.vmap(operator.transport)(backward), nearest, 0)[0]
    return jnp.abs((forward * ((operator.kill + sinks) * backward[0] + transport)).sum() - 1)


def by_cell(u: Array, axis: int) -> Shaped[Array, "lines cells nodes"]:
    """A field on each line of nodes along an axis, cut into its cells."""
    nodes = basis(u.ndim).nodes
    return jnp.moveaxis(u, axis, -1).reshape(-1, u.shape[axis] // nodes, nodes)


def mode_tails(fields: Array, axis: int) -> Float[Array, "2 fields cells lines"]:
    """The size of the highest modes of some fields, and of those two degrees lower."""
    cell, lines = basis(fields.ndim - 1), jnp.moveaxis(fields, 1 + axis, -1)
    modes = jnp.abs(lines.reshape(-1, cell.nodes) @ cell.to_modes[:-5:-1].T)
    sizes = modes[:, ::2] + _MODE_BELOW * modes[:, 1::2]
    return sizes.reshape(len(lines), -1, lines.shape[-1] // cell.nodes, 2).transpose(3, 0, 2, 1)


def flux_tails(operator: CellOperator, forward: Array, axis: int) -> Array:
    """`mode_tails` of the flux of some forward vectors along an axis."""
    density, widths = forward / operator.weights(axis)[None], operator.widths[axis]
    diffusive = mode_tails(operator.diffusion[axis][None] * density, axis)
    drifting = mode_tails(operator.drift[axis][None] * density, axis)
    # The derivative of the highest mode has about this squared norm on a cell of unit width.
    stiffness = 2 * operator.basis.degree**2
    return drifting + diffusive * stiffness / widths[None, None, :, None]


def _along(
    operator: CellOperator, goal: Goal, axis: int, wall_cells: Numbers
) -> tuple[AxisErrors, Array]:
    """The errors along one axis, and the whole product of the highest modes."""
    widths, weights = operator.widths[axis][None, None, :, None], operator.weights(axis)[None]
    box = operator.kill.shape

    def of_masses(masses: Array) -> Float[Array, "2 cells"]:
        sizes = mode_tails(masses.reshape(-1, *box) / weights, axis) * widths
        return sizes.sum(3).max(1) * ~wall_cells[None]

    nothing = jnp.zeros((2, widths.size))
    product = by_backward = field = singular = nothing
    if goal.forward is not None and goal.backward is not None:
        # A singular wall's cell has an error of its own, which follows from its power law.
        flux = flux_tails(operator, goal.forward, axis) * ~wall_cells[None, None, :, None]
        # The backward solutions differ by constants, so the least has the least rounding.
        backward = mode_tails(goal.backward.reshape(-1, *box), axis)
        backward = backward.reshape(2, len(goal.forward), -1, *flux.shape[2:]).min(2)
        product, by_backward = (flux * backward).sum((1, 3)), (flux[:1] * backward).sum((1, 3))
        if operator.mixed is not None:
            singular = (flux * backward * _corners(operator, axis)[None, None]).sum((1, 3))
    if goal.masses is not None:
        field += of_masses(goal.masses)
    if goal.relative is not None:
        volumes = operator.live * operator.volumes()
        size = jnp.abs(goal.relative)
        counted = size > jnp.maximum(_ON_WALL * _over_cells(size), SMALLEST_ACCURATE)
        inverse = jnp.where(counted, volumes / volumes.sum() / jnp.where(counted, size, 1), 0)
        lines = by_cell(inverse, axis).sum(2).T
        field += (mode_tails(goal.relative[None], axis)[:, 0] * lines[None]).sum(2)
    shown = nothing if goal.shown is None else of_masses(goal.shown)

    def decay(sizes: Array) -> Array:
        return jnp.minimum(sizes[0] / (sizes[1] + TINY), 1)

    value = INDICATOR_SCALE * product[0] * decay(product) + CORNER_SAFETY * singular[0]
    errors = AxisErrors(value, decay(product), decay(by_backward), field[0], decay(field), shown[0])
    return errors, product[0].sum()


def _corners(operator: CellOperator, axis: int) -> Bool[Array, "cells lines"]:
    """The cells that touch a wall of this axis and one of another."""
    cell, axes = jnp.indices(operator.kill.shape) // operator.basis.nodes, range(operator.kill.ndim)
    at_wall = [
        ((cell[k] == 0) | (cell[k] == operator.extent[k] - 1)) & (not operator.periodic[k])
        for k in axes
    ]
    both = at_wall[axis] & reduce(jnp.logical_or, [at_wall[k] for k in axes if k != axis])
    return by_cell(both, axis)[..., 0].T


def _within_cells(operator: CellOperator, goal: Goal, axis: int) -> Float[Array, " cells"]:
    """Per layer, the error from a break in it: a coefficient's highest modes times its effect."""
    count = operator.widths[axis].size
    if goal.forward is None or goal.backward is None:
        return jnp.zeros(count)

    cells, to_highest = partial(by_cell, axis=axis), operator.basis.to_modes[-3:]
    walls = (0, 0), (operator.extent[axis] - 1, operator.basis.degree)

    def tails(coefficient: Array) -> Float[Array, "lines cells"]:
        # A wall's own node has been changed, so the polynomial of the other nodes stands for it.
        modes, index = cells(coefficient) @ to_highest.T, jnp.arange(count)[None, :, None]
        for cell, node in () if operator.periodic[axis] else walls:
            share = (to_highest[:, node] / to_highest[-1, node])[None, None]
            modes -= jnp.where(index == cell, modes[..., -1:] * share, 0)
        return jnp.abs(modes).sum(2)

    def errors(forward: Array, backward: Array) -> Array:
        u, total = jnp.abs(backward).argmin(0, keepdims=True), jnp.zeros(count)
        for other in range(forward.ndim):
            slopes = jax.vmap(lambda v, k=other: operator.derivatives(v, k).forward)(backward)
            bends = jax.vmap(lambda v, k=other: operator.derivatives(v, k).backward)(slopes)
            for coefficient, effect in ((operator.drift, slopes), (operator.diffusion, bends)):
                weight = cells(jnp.abs(forward * jnp.take_along_axis(effect, u, 0)[0]))[..., 1:-1]
                total += (tails(coefficient[other]) * weight.sum(2)).sum(0)
        return total

    return jax.vmap(errors)(goal.forward, goal.backward).sum(0)


def _staircase(operator: CellOperator, goal: Goal) -> Array:
    """How much could change if an absorbing region's edge moved within the cells that it cuts."""
    inside = operator.live & (operator.total_rate() == 0) & (operator.kill > 0)
    cut = _over_cells(inside) & _over_cells(operator.live & ~inside)
    error = jnp.zeros(())
    if goal.forward is not None and goal.backward is not None:
        u = goal.backward[:, 0]
        change = jax.vmap(_over_cells)(u) + jax.vmap(_over_cells)(-u)
        error += (jnp.abs(goal.forward) * jnp.where(inside, operator.kill, 0)[None] * change).sum()
    if goal.shown is not None:
        masses = jnp.abs(goal.shown).reshape(-1, cut.size)
        error += (masses * cut.reshape(1, -1)).sum(1).max()
    return error if goal.relative is None else error + cut.sum() / operator.live.sum()


def _over_cells(u: Array) -> Array:
    """At each node, the largest value in its cell."""
    cell = basis(u.ndim)
    cells = u.reshape([n for size in u.shape for n in (size // cell.nodes, cell.nodes)])
    largest = cells.max(range(1, cells.ndim, 2), keepdims=True)
    return jnp.broadcast_to(largest, cells.shape).reshape(u.shape)


@kernel
def with_passes(
    resolution: Resolution, operator: CellOperator, anchors: Array, wall_cells: Sequence[Numbers]
) -> Resolution:
    """The resolution, with an error for each layer that leaves a rate between wells in doubt.

    A cell that cannot hold the density's decay leaks. If a well drains through such a leak, the
    answer no longer depends on how fast it does, so the answer's own error cannot show the fault.
    The rates out of each well and into each are therefore checked too, for their first digits.
    """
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
    by_axis = _with_added(resolution.by_axis, added)
    return resolution._replace(error=resolution.error + sum(map(jnp.sum, added)), by_axis=by_axis)


def _steep(operator: CellOperator, axis: int) -> Bool[Array, "cells lines"]:
    """Where the drift could make a density fall steeply within a cell."""
    drift, diffusion = jnp.abs(operator.drift[axis]), operator.diffusion[axis]
    falls = drift * operator.weights(axis) / (diffusion + TINY)
    return by_cell(falls, axis).sum(2).T > _GENTLE
