"""The nested dissection of a rectangle of cells: which cells are eliminated together, and when.

Grid lines cut the rectangle into equal boxes. A box eliminates the cells inside it, and leaves a
matrix of rates between the cells on its rim. Neighbouring boxes then merge, and the line between
them is next. A box's front is its own cells, then its rim, then one place for absorption.

Three things keep the work low:
- Boxes are alike, so that a level is one batch with one table. For that the grid is padded to a
  power of two times a small leaf's side, and line 0 of each axis lies on the rims.
- Line 0 is eliminated early, by the few boxes that touch it.
- The last few boxes drop the sides that lie outside the grid, and join a periodic line's copies.

All this depends on the shape alone, and is worked out on the host before anything is compiled.
"""

from collections import Counter
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from fpsolver.linalg.stencil import Offset

_FOURFOLD = 16  # Boxes with sides below this merge four at a time, since their cost is in copies.
_ALIKE = 16  # From this many boxes on, they share one table. Fewer gain more by dropping sides.
_WIDEST_LEAF = 5  # Smaller leaves add a level, and larger ones work on a mostly empty matrix.
_BATCHED = 8  # A level with this many boxes can still be taken in pieces.

Pair = tuple[int, int]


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


def require_neighbours(offsets: tuple[Offset, ...]) -> None:
    """Refuse jumps that a grid line would not stop, which an elimination would silently drop."""
    if any(len(offset) != 2 or max(map(abs, offset)) > 1 for offset in offsets):
        raise NotImplementedError(
            f"This elimination takes jumps to neighbouring cells in a plane, not {offsets}."
        )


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
