"""Nested dissection: n³ work on an n×n grid, in a number of batched levels that grows as log n."""

from collections.abc import Callable, Sequence
from itertools import chain

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from fpsolver.linalg.elimination.inverse import inverse
from fpsolver.linalg.elimination.ordering import Level, Ordering, dissect, require_neighbours
from fpsolver.linalg.elimination.steps import Step, product, sweep
from fpsolver.linalg.operator import UNCHECKED
from fpsolver.linalg.stencil import StencilOperator, shift
from fpsolver.runtime.compiling import platform

_CACHED_CELLS = 2**12  # A CPU takes at least this many cells at a time, which fit in its cache.
_FEWEST_PIECES, _MOST_PIECES = 4, 64  # Outside this range, pieces were measured to gain nothing.

Front = Callable[[slice, slice], Array]  # It gives a block of every box's front.


class Dissection(eqx.Module):
    """Factors of any operator with jumps to neighbours in a plane."""

    operator: StencilOperator
    leaves: Float[Array, "boxes own own"]  # The smallest boxes keep only their `times`.
    steps: tuple[Step, ...]

    def __init__(self, operator: StencilOperator) -> None:
        require_neighbours(operator.offsets)
        self.operator = operator
        patches, stages = self._ordering
        jumps = zip(operator.offsets, operator.rates, strict=True)
        cornered = [shift(rate, (int(a < 0), int(b < 0))) for (a, b), rate in jumps]
        data = jnp.stack([*cornered, operator.kill], -1).reshape(operator.kill.size, -1)
        left = jnp.pad(data, (0, 1)).at[patches].get(**UNCHECKED)
        steps: list[Step] = []
        for stage in stages:
            more, left = _run(stage, left, operator.kill.size)
            steps += more
        self.leaves, self.steps = steps[0].times, tuple(steps[1:])

    @property
    def _ordering(self) -> Ordering:
        return dissect(self.operator.kill.shape, self.operator.offsets, self.operator.periodic)

    def solve(self, f: Float[Array, "c n m"], transpose: bool = False) -> Float[Array, "c n m"]:
        """A⁻¹f, or A⁻ᵀf, for each of c sources that vanish off the live cells."""
        first, *levels = chain.from_iterable(self._ordering.stages)
        spare = self.operator.kill.size
        position = np.full(spare + 1, first.own.size, np.int32)
        position[first.own.ravel()] = np.arange(first.own.size)
        inside = jnp.asarray(position[:-1] < first.own.size).reshape(1, *f.shape[1:])

        def flat(u: Array) -> Array:
            return jnp.pad(u.reshape(len(u), -1), ((0, 0), (0, 1))).T

        def through_leaves(source: Array) -> Array:
            own = flat(source).at[first.own].get(**UNCHECKED)
            own = (own.mT @ self.leaves).mT if transpose else product(self.leaves, own)
            values = own.reshape(-1, len(f)).at[position[:-1]].get(mode="fill", fill_value=0)
            return values.T.reshape(f.shape)

        u = flat(f + self.operator.coupling(through_leaves(f), transpose))
        nodes = [(x.own, np.pad(x.rim, ((0, 0), (0, 1)), constant_values=spare)) for x in levels]
        u = sweep(nodes, self.steps, u, transpose)
        u = jnp.where(inside, 0, u[:-1].T.reshape(f.shape))
        return u + through_leaves(f + self.operator.coupling(u, transpose))


def _eliminate(front: Front, padding: ArrayLike) -> tuple[Step, Array]:
    """Eliminate each box's own cells. Also gives the rates that this leaves on the rim."""
    own, rim = slice(np.shape(padding)[1]), slice(np.shape(padding)[1], None)
    leaving = front(own, rim)
    times = inverse(front(own, own), leaving.sum(2) + padding)
    step = Step(times, times @ leaving, front(rim, own))
    return step, front(rim, rim) + step.entries @ step.exits


def _run(stage: Sequence[Level], left: Array, spare: int) -> tuple[list[Step], Array]:
    """Take the rates left so far through some levels."""
    if (boxes := stage[0].boxes) is not None:
        step, rest = _eliminate(_reordered(left[boxes], stage[0]), stage[0].own == spare)
        return [step], left.at[boxes].set(rest, unique_indices=True)

    def through(inputs: tuple[Array, list[PyTree]]) -> tuple[list[Step], Array]:
        (left, tables), steps = inputs, []
        for level, (padding, places) in zip(stage, tables, strict=True):
            size = level.own.shape[1] + level.rim.shape[1] + 1
            if places is None:
                front = _gathered(left, level, len(padding))
            else:
                front = _scattered(left, places, size)
            step, left = _eliminate(front, padding)
            steps.append(step)
        return steps, left

    inputs = left, [(level.own == spare, level.places) for level in stage]
    # A CPU is bound by memory traffic here, so it takes a part of the grid at a time.
    pieces = min(len(stage[-1].own), _MOST_PIECES, 1 << (spare // _CACHED_CELLS).bit_length() >> 1)
    if platform() != "cpu" or pieces < _FEWEST_PIECES:
        return through(inputs)
    split = jax.tree.map(lambda x: x.reshape(pieces, -1, *x.shape[1:]), inputs)
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2), lax.map(through, split))


def _gathered(left: Array, level: Level, boxes: int) -> Front:
    """The fronts of boxes that are alike, from what their parts left."""
    # Flat indices, since XLA would transpose the whole batch for any other gather.
    parts = left.ravel()
    index = np.int32 if parts.size < 2**31 else np.int64
    start = jnp.arange(boxes, dtype=index)[:, None, None] * (parts.size // boxes)

    def read(sources: np.ndarray) -> Array:
        return parts.at[start + sources[None]].get(**UNCHECKED)

    if level.sums is not None:
        parts = parts.at[start + level.sums[None, :1]].add(read(level.sums[1:]), **UNCHECKED)
    return lambda rows, columns: read(np.asarray(level.sources)[rows, columns])


def _scattered(left: Array, places: Array, size: int) -> Front:
    """The fronts of the last boxes. Cells that are dropped have no rates, so may land anywhere."""
    boxes = len(places)
    places = jnp.pad(places, ((0, 0), (0, 0), (0, 1)), constant_values=-1) % size
    places = lax.optimization_barrier(places)
    rows = jnp.arange(boxes, dtype=places.dtype)[:, None, None] * size + places
    to = (rows[..., None] * size + places[:, :, None]).reshape(left.shape)
    fronts = jnp.zeros(boxes * size**2).at[to].add(left, **UNCHECKED).reshape(boxes, size, size)
    return lambda rows, columns: fronts[:, rows, columns]


def _reordered(left: Array, level: Level) -> Front:
    """Fronts with the cells of line 0 brought forward, and blanks where they stood in the rim."""
    places, rim = np.asarray(level.places), np.arange(left.shape[1])
    moved = (places[:, :, None] == rim).any(1)
    order = np.concatenate([places, np.where(moved, -1, rim)], axis=1)
    fronts = jax.vmap(lambda matrix, at: matrix[at][:, at])(left, np.maximum(order, 0))
    fronts = jnp.where((order >= 0)[:, :, None] & (order >= 0)[:, None], fronts, 0)
    return lambda rows, columns: fronts[:, rows, columns]
