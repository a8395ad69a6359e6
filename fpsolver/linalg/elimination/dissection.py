"""Nested dissection: n³ work on an n×n grid, in a number of batched levels that grows as log n.

Grid lines cut the rectangle into equal boxes. A box eliminates the cells inside it, and leaves a
matrix of rates between the cells on its rim. Neighbouring boxes then merge, and the line between
them is next. A box's front is its own cells, then its rim, then one place for absorption.

Three things keep the work low:
- Boxes are alike, so that a level is one batch with one table. For that the grid is padded to a
  power of two times a small leaf's side, and line 0 of each axis lies on the rims.
- Line 0 is eliminated early, by the few boxes that touch it.
- The last few boxes drop the sides that lie outside the grid, and join a periodic line's copies.

The ordering depends on the shape alone, and is worked out before anything is compiled.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import chain, product
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from fpsolver.linalg.elimination.inverse import inverse
from fpsolver.linalg.elimination.steps import Step, sweep, thin_product
from fpsolver.linalg.operator import UNCHECKED
from fpsolver.linalg.stencil import Offset, StencilOperator, require_neighbours, shift
from fpsolver.runtime.compiling import platform

_FOURFOLD = 16  # Boxes with sides below this merge four at a time, since their cost is in copies.
_ALIKE = 16  # From this many boxes on, they share one table. Fewer gain more by dropping sides.
_WIDEST_LEAF = 5  # Smaller leaves add a level, and larger ones work on a mostly empty matrix.
_BATCHED = 8  # A level with this many boxes can still be taken in pieces.

Pair = tuple[int, int]

_CACHED_CELLS = 2**12  # A CPU takes at least this many cells at a time, which fit in its cache.
_FEWEST_PIECES, _MOST_PIECES = 4, 64  # Outside this range, pieces were measured to gain nothing.


class Level(NamedTuple):
    """A batch of boxes, with the cells that each eliminates and leaves. Padding is a spare cell.

    Attributes:
        sources: For boxes that are alike, where each entry of the front stands in the rim matrices
            of the box's parts, laid end to end.
        sums: With `sources`, pairs (to, from) of those positions that must first be added up.
        places: For the last boxes, the place of each part's rim cells in the front, or −1.
            For the boxes on line 0, the places of `own` in their rim.
        boxes: The boxes on line 0.
    """

    own: np.ndarray
    rim: np.ndarray
    sources: np.ndarray | None = None
    sums: np.ndarray | None = None
    places: np.ndarray | None = None
    boxes: np.ndarray | None = None


class Ordering(NamedTuple):
    """The cells of each smallest box, and the levels in stages.

    Within a stage, the boxes of its last level are independent of one another.
    """

    patches: np.ndarray
    stages: tuple[list[Level], ...]


def leaf_side(n: int, wraps: bool) -> Pair:
    """The side of the smallest boxes, and how often it doubles to cover n cells."""
    doublings = 0
    while n > _WIDEST_LEAF << doublings and not (wraps and n % (2 << doublings)):
        doublings += 1
    return -(-n >> doublings), doublings


@lru_cache(maxsize=16)
def dissect(shape: Pair, offsets: tuple[Offset, ...], periodic: tuple[bool, bool]) -> Ordering:
    (p, a), (q, b) = map(leaf_side, shape, periodic)
    whole, spare = (p << a, q << b), shape[0] * shape[1]
    sides = _sides((p, q), whole)
    # Boxes are numbered so that the parts of each are consecutive.
    corners = [np.zeros((1, 2), int)]
    for part, box in zip(sides[-2::-1], sides[::-1], strict=False):
        corners.insert(0, (corners[0][:, None] + np.array(_origins(part, box))).reshape(-1, 2))
    gone = np.zeros(spare + 1, bool)

    def cells(depth: int, local: list[Pair]) -> np.ndarray:
        at = corners[depth][:, None] + np.array(local, dtype=int).reshape(-1, 2)
        i, j = (at[..., k] % shape[k] if periodic[k] else at[..., k] for k in range(2))
        found = np.where((i < shape[0]) & (j < shape[1]), i * shape[1] + j, spare)
        return np.where(gone[found], spare, found).astype(np.int32)

    patches = cells(0, list(product(range(p), range(q))))
    alike = max(sum(len(c) >= _ALIKE for c in corners), 1)
    local = min(max(sum(max(side) ** 2 <= max(shape) for side in sides), 1), alike)
    stages: list[list[Level]] = [[], [], [], []]
    small, edge, large, last = stages
    for depth, box in enumerate(sides[:alike]):
        own, sources, sums = _merge(sides[depth - 1], box) if depth else _leaf(box, offsets)
        rims = cells(depth, _rim(box))
        (small if depth < local else large).append(Level(cells(depth, own), rims, sources, sums))
        if depth + 1 == local and (level := _line_zero(rims, spare)):
            edge.append(level)
            gone[level.own] = True
            rims = cells(depth, _rim(box))
    for count in [len(c) for c in corners[alike:]] or [1]:
        level = _last(rims, count, spare)
        (large if count >= _BATCHED else last).append(level)
        rims = level.rim
    return Ordering(patches, tuple(stage for stage in stages if stage))


def _sides(first: Pair, whole: Pair) -> list[Pair]:
    """The sides of the boxes, level by level. The shorter one doubles first."""
    sides = [first]
    while (box := sides[-1]) != whole:
        free = [k for k in range(2) if box[k] < whole[k]]
        if max(box) >= _FOURFOLD:
            free = [min(free, key=lambda k: (box[k], -whole[k]))]
        sides.append((box[0] << (0 in free), box[1] << (1 in free)))
    return sides


def _origins(part: Pair, box: Pair) -> list[Pair]:
    return list(product(range(0, box[0], part[0]), range(0, box[1], part[1])))


def _rim(box: Pair) -> list[Pair]:
    rows = product((0, box[0]), range(box[1] + 1))
    return [*rows, *((i, j) for j in (0, box[1]) for i in range(1, box[0]))]


def _leaf(box: Pair, offsets: tuple[Offset, ...]) -> tuple[list[Pair], np.ndarray, None]:
    """A smallest box reads each jump at the lower corner of the rectangle that the jump spans."""
    own = list(product(range(1, box[0]), range(1, box[1])))
    place = {cell: k for k, cell in enumerate(own + _rim(box))}
    count = len(offsets) + 2  # Each cell gives its jumps, its kill rate and a 0.
    sources = np.full((len(place) + 1,) * 2, count - 1, np.int32)
    for cell, (i, j) in enumerate(product(range(box[0]), range(box[1]))):
        for source, (a, b) in enumerate((*offsets, (0, 0)), cell * count):
            start = i + (a < 0), j + (b < 0)
            sources[place[start], place[start[0] + a, start[1] + b] if a or b else -1] = source
    return own, sources, None


def _merge(part: Pair, box: Pair) -> tuple[list[Pair], np.ndarray, np.ndarray]:
    rims = [[(i + a, j + b) for a, b in _rim(part)] for i, j in _origins(part, box)]
    own = sorted(set().union(*rims) - set(_rim(box)))
    place = {cell: k for k, cell in enumerate(own + _rim(box))}
    size = len(rims[0]) + 1
    nothing = size * size - 1  # Nothing leaves absorption, so this entry is always 0.
    sources = np.full((len(place) + 1,) * 2, nothing, np.int32)
    sums = []
    for k, rim in enumerate(rims):
        places = [place[cell] for cell in rim]
        block = np.ix_(places, [*places, -1])
        earlier, new = sources[block], k * size**2 + np.arange(size**2 - size).reshape(-1, size)
        sources[block] = np.where(earlier == nothing, new, earlier)
        shared = (earlier != nothing) & ~np.eye(size - 1, size, dtype=bool)
        sums.append(np.stack([earlier[shared], new[shared]]))
    return own, sources, np.concatenate(sums, axis=1).astype(np.int32)


def _line_zero(rims: np.ndarray, spare: int) -> Level | None:
    """The cells that lie on one rim only, which no merge would ever reach."""
    alone = np.bincount(rims.ravel())[rims] == 1
    alone &= rims != spare
    boxes = np.flatnonzero(alone.any(1))
    if len(rims) == 1 or not len(boxes):
        return None
    alone, rims = alone[boxes], rims[boxes]
    places = np.argsort(~alone, axis=1, kind="stable")[:, : alone.sum(1).max()]
    used = np.take_along_axis(alone, places, 1)
    own = np.where(used, np.take_along_axis(rims, places, 1), spare)
    return Level(own, np.where(alone, spare, rims), places=np.where(used, places, -1), boxes=boxes)


def _last(rims: np.ndarray, count: int, spare: int) -> Level:
    """Merge into `count` boxes, each of which eliminates the cells that no other one has."""
    groups = rims.reshape(count, -1, rims.shape[1])
    members = [[c for c in dict.fromkeys(g.ravel().tolist()) if c != spare] for g in groups]
    shared = Counter(cell for cells in members for cell in cells)
    own = _padded([[c for c in cells if shared[c] == 1] for cells in members], spare, 1)
    rim = _padded([[c for c in cells if shared[c] > 1] for cells in members], spare, 0)
    places = np.empty_like(groups)
    for k, front in enumerate(np.concatenate([own, rim], axis=1)):
        place = dict(zip(front.tolist(), range(len(front)), strict=True)) | {spare: -1}
        places[k] = np.vectorize(place.get, otypes=[int])(groups[k])
    return Level(own, rim, places=places)


def _padded(rows: list[list[int]], spare: int, least: int) -> np.ndarray:
    width = max(least, *map(len, rows))
    return np.array([row + [spare] * (width - len(row)) for row in rows], np.int32)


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
            own = (own.mT @ self.leaves).mT if transpose else thin_product(self.leaves, own)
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
