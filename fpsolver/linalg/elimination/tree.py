"""The nested dissection of a box with any number of axes, whose couplings have any reach.

The box is cut into leaves. A leaf holds the couplings whose lowest corner lies in it, so it touches
its own nodes and the first few layers beyond its upper faces. A box eliminates the nodes that
nothing outside it touches, and leaves a matrix on the rest, its rim. Boxes then merge, until one is
left. The boxes of a level are padded to one size, and so make one batch.

The order depends on the layout alone, and is worked out on the host before anything is compiled.

A stencil's fronts are inverted without subtraction. Those of cells have rates of both signs, and
are inverted with pivoting.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial, reduce
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from fpsolver.linalg.cells import CellOperator
from fpsolver.linalg.elimination.inverse import inverse
from fpsolver.linalg.elimination.pivoting import inverse_by_blocks, pivoted_inverse
from fpsolver.linalg.elimination.steps import Step, sweep
from fpsolver.linalg.lobatto import basis
from fpsolver.linalg.operator import UNCHECKED
from fpsolver.linalg.stencil import Offset, StencilOperator
from fpsolver.runtime.compiling import platform

# Lower levels merge into one while it has no more own nodes and parts than this. Their cost is in
# copies and in compiling, and not in arithmetic.
_SMALL_FRONT, _MOST_PARTS = 220, 9
_COPIES = 3  # Eliminating a front takes the room of three more.
AT_WALLS = 1  # This level holds only the leaves at a wall, and replaces what they had left.

_LEAF = 4  # Smaller leaves add a level, and larger ones work on a mostly empty matrix.
_BATCHED = 200  # A CPU takes larger fronts one at a time, which then stay in its cache.


class Layout(NamedTuple):
    """Per axis: the nodes, the most in a leaf, how far a coupling reaches, and whether it wraps."""

    shape: tuple[int, ...]
    leaf: tuple[int, ...]
    reach: tuple[int, ...]
    periodic: tuple[bool, ...]


class Level(NamedTuple):
    """A batch of boxes. Nodes are flat indices, and padding is a spare node after the last.

    Attributes:
        own, rim: The nodes that each box eliminates, and those that it leaves. Together they are
            its front. The rim ends in the spare node, which stands for absorption.
        parts: The boxes of the level below that make up each box. For leaves, their positions.
        places: Where each node of the parts' rims lies in the front. For leaves, each node that
            they touch, in the order of a tensor grid.
    """

    own: np.ndarray
    rim: np.ndarray
    parts: np.ndarray
    places: np.ndarray


class _Line(NamedTuple):
    """Per box along one axis: its first node, and counted from there, the end of those it touches,
    and the range of those that nothing else touches.
    """

    start: np.ndarray
    touched: np.ndarray
    first: np.ndarray
    stop: np.ndarray

    @property
    def inner(self) -> np.ndarray:
        return np.maximum(self.stop - self.first, 0)


def _line(cuts: np.ndarray, reach: int, periodic: bool) -> _Line:
    start, widths, count = cuts[:-1], np.diff(cuts), len(cuts) - 1
    wraps = periodic and count > 1
    touched = widths + reach if wraps else np.minimum(widths + reach, cuts[-1] - start)
    first = np.full(count, reach)
    if not wraps:
        first[0] = 0
    return _Line(start, touched, first, widths)


def _lines(layout: Layout) -> list[list[_Line]]:
    """The boxes of each level along each axis, from the leaves up."""
    counts = [
        max(-(-n // leaf), 1 + wraps)
        for n, leaf, wraps in zip(layout.shape, layout.leaf, layout.periodic, strict=True)
    ]
    cuts = [np.array([0, count]) for count in counts]
    found = []
    while True:
        parts = zip(cuts, counts, layout.shape, layout.reach, layout.periodic, strict=True)
        found.append([_line(x * n // count, k, wraps) for x, count, n, k, wraps in parts])
        leaves = np.array([np.diff(x).max() for x in cuts])
        if leaves.max() == 1:
            break
        # The cut with the fewest nodes comes first.
        widths = leaves * layout.leaf / np.maximum(layout.reach, 1)
        axis = int(np.argmax(np.where(leaves > 1, widths, 0)))
        pieces, x = 3 if leaves[axis] == 3 else 2, cuts[axis]
        steps = np.diff(x)[:, None] * np.arange(pieces + 1) // pieces
        cuts[axis] = np.unique(x[:-1, None] + steps)
    kept = [found[-1]]
    for lines in found[-2::-1]:
        small = len(kept) > 1 and _own(lines, kept[-2]) <= _SMALL_FRONT
        if small and _parts(lines, kept[-2]).shape[1] <= _MOST_PARTS:
            kept.pop()
        kept.append(lines)
    # Leaves at a wall eliminate its nodes in a level of their own, or all would be padded to them.
    pairs = zip(kept[0], layout.reach, strict=True)
    return [[line._replace(first=np.full_like(line.first, k)) for line, k in pairs], *kept]


def _largest_difference(pairs: list[tuple[np.ndarray, np.ndarray]]) -> int:
    """Over all boxes, the largest difference between two products with one factor per axis."""
    kinds = [np.unique(np.stack(pair), axis=1).astype(float) for pair in pairs]
    more, fewer = (reduce(np.multiply.outer, factors) for factors in zip(*kinds, strict=True))
    return int((more - fewer).max())


def _own(lines: list[_Line], below: list[_Line] | None) -> int:
    gone = [0 * line.start for line in lines]
    if below:
        pairs = zip(lines, below, strict=True)
        gone = [
            np.add.reduceat(part.inner, np.searchsorted(part.start, a.start)) for a, part in pairs
        ]
    return max(_largest_difference([(a.inner, b) for a, b in zip(lines, gone, strict=True)]), 1)


def _rim(lines: list[_Line]) -> int:
    return _largest_difference([(line.touched, line.inner) for line in lines]) + 1


def sizes(layout: Layout) -> list[tuple[int, int, int]]:
    """Per level: the boxes, and the own nodes and the rim of each. This is cheap at any size."""
    found = _lines(layout)
    table = [
        (math.prod(len(line.start) for line in lines), _own(lines, below), _rim(lines))
        for lines, below in zip(found, [None, *found], strict=False)
    ]
    away = math.prod(int((line.first > 0).sum()) for line in found[AT_WALLS])
    table[AT_WALLS] = max(table[0][0] - away, 1), table[AT_WALLS][1], table[0][2]
    return table


def factor_bytes(layout: Layout) -> int:
    """The memory of the factors, and of the most that one level holds while it makes its own."""
    boxes, own, rim = np.array(sizes(layout), float).T
    work = np.append(0, (boxes * rim**2)[:-1]) + (boxes + _COPIES) * (own + rim) ** 2
    return int(8 * (boxes @ (own * (own + 2 * rim)) + work.max()))


def _spread(tables: list[np.ndarray]) -> list[np.ndarray]:
    """Tables over (box, item) along each axis, shaped to broadcast over all boxes and items."""
    dim = len(tables)
    return [
        np.expand_dims(table, tuple(k for k in range(2 * dim) if k % dim != axis))
        for axis, table in enumerate(tables)
    ]


def _by_box(table: np.ndarray) -> np.ndarray:
    return table.reshape(math.prod(table.shape[: table.ndim // 2]), -1)


def _flat(tables: list[np.ndarray], shape: list[int], absent: int) -> np.ndarray:
    """Per box, the flat index of each item, from its index along each axis or −1."""
    spread = _spread(tables)
    index = reduce(lambda total, one: total * one[1] + one[0], zip(spread, shape, strict=True), 0)
    return _by_box(np.where(reduce(np.logical_and, [x >= 0 for x in spread]), index, absent))


def _parts(lines: list[_Line], below: list[_Line]) -> np.ndarray:
    tables = []
    for line, part in zip(lines, below, strict=True):
        bounds = np.append(np.searchsorted(part.start, line.start), len(part.start))
        index = bounds[:-1, None] + np.arange(np.diff(bounds).max())
        tables.append(np.where(index < bounds[1:, None], index, -1))
    return _flat(tables, [len(part.start) for part in below], -1)


@lru_cache(maxsize=8)
def bisect(layout: Layout) -> tuple[Level, ...]:
    """The levels, from the leaves up."""
    shape, spare = list(layout.shape), math.prod(layout.shape)
    found, left = _lines(layout), np.zeros((0, 0), int)
    levels: list[Level] = []
    gone = np.arange(spare + 1) == spare
    for lines, below, (_, own, rim) in zip(found, [None, *found], sizes(layout), strict=False):
        steps = [np.arange(line.touched.max())[None] for line in lines]
        along = list(zip(lines, steps, shape, strict=True))
        touched = [
            np.where(j < a.touched[:, None], (a.start[:, None] + j) % n, -1) for a, j, n in along
        ]
        nodes = _flat(touched, shape, spare)
        inner = [(j >= a.first[:, None]) & (j < a.stop[:, None]) for a, j, _ in along]
        is_own = _by_box(reduce(np.logical_and, _spread(inner))) & ~gone[nodes]
        is_rim = ~is_own & ~gone[nodes]
        place = np.where(is_own, is_own.cumsum(1) - 1, own + is_rim.cumsum(1) - 1)
        place = np.where(is_own | is_rim, place, own + rim - 1)
        front = np.full((len(nodes), own + rim), spare)
        np.put_along_axis(front, place, np.where(is_own | is_rim, nodes, spare), 1)
        gone[front[:, :own]] = True

        positions = np.indices([len(line.start) for line in lines]).reshape(len(shape), -1)
        parts = positions.T
        if below:
            parts = _parts(lines, below)
            rims = np.where(parts[..., None] >= 0, left[parts], spare).reshape(len(parts), -1)
            at = zip(np.unravel_index(rims % spare, shape), lines, positions, shape, strict=True)
            local = [(x - line.start[box, None]) % n for x, line, box, n in at]
            index = np.ravel_multi_index(local, [j.size for j in steps], mode="clip")
            place = np.where(rims < spare, np.take_along_axis(place, index, 1), own + rim - 1)
            place, parts = place.reshape(*parts.shape, -1), parts.clip(0)
        used: np.ndarray | slice = slice(None)
        if len(levels) == AT_WALLS:
            used = np.union1d(0, np.flatnonzero(is_own.any(1)))
            left = left.copy()
            left[used] = front[used, own:]
        else:
            left = front[:, own:]
        tables = front[:, :own], front[:, own:], parts, place
        levels.append(Level(*(table[used].astype(np.int32) for table in tables)))
    return tuple(levels)


def leaves(layout: Layout) -> tuple[tuple[int, ...], np.ndarray]:
    """The shape of the nodes that a leaf touches, and the nodes along each side of each leaf."""
    lines = _lines(layout)[0]
    widths = np.meshgrid(*(line.stop for line in lines), indexing="ij")
    touched = tuple(int(line.touched.max()) for line in lines)
    return touched, np.stack(widths, -1).reshape(-1, len(lines))


def layout_of_cells(cells: Sequence[int], periodic: Sequence[bool]) -> Layout:
    dim, nodes = len(cells), basis(len(cells)).nodes
    return Layout(tuple(n * nodes for n in cells), (nodes,) * dim, (1,) * dim, tuple(periodic))


def layout_of_jumps(
    shape: Sequence[int], offsets: Sequence[Offset], periodic: Sequence[bool]
) -> Layout:
    reach = np.abs(offsets).max(0)
    leaf = np.maximum(2 * reach, _LEAF)
    return Layout(tuple(shape), tuple(leaf.tolist()), tuple(reach.tolist()), tuple(periodic))


class Tree(eqx.Module):
    """Factors of an operator. Its cells must have no padding along a periodic axis."""

    steps: tuple[Step, ...]
    layout: Layout = eqx.field(static=True)

    def __init__(self, operator: CellOperator | StencilOperator) -> None:
        if isinstance(operator, CellOperator):
            self.layout = layout_of_cells(tuple(map(len, operator.widths)), operator.periodic)
        else:
            self.layout = layout_of_jumps(operator.kill.shape, operator.offsets, operator.periodic)
        kill, steps, left = jnp.append(operator.kill.ravel(), 1), [], jnp.zeros(())
        for depth, level in enumerate(bisect(self.layout)):
            tables: tuple[np.ndarray, ...]
            if depth:
                front, tables = partial(_merged, left), (level.parts, level.places)
            elif isinstance(operator, CellOperator):
                front, tables = partial(_cell, operator), (level.parts, level.places)
            else:
                touched, widths = leaves(self.layout)
                nodes = np.take_along_axis(np.hstack([level.own, level.rim]), level.places, 1)
                front, tables = partial(_jumps, operator, touched), (nodes, level.places, widths)
            invert = (
                _of_rates if isinstance(operator, StencilOperator) else _of_cells(depth > AT_WALLS)
            )
            step, rest = _eliminated(level, kill, front, tables, invert, left)
            left = left.at[level.parts[:, 0]].set(rest) if depth == AT_WALLS else rest
            steps.append(step)
        self.steps = tuple(steps)

    def solve(self, f: Float[Array, "c *box"], transpose: bool = False) -> Float[Array, "c *box"]:
        """A⁻¹f, or A⁻ᵀf."""
        u = jnp.pad(f.reshape(len(f), -1).T, ((0, 1), (0, 0)))
        nodes = [(level.own, level.rim) for level in bisect(self.layout)]
        return sweep(nodes, self.steps, u, transpose)[:-1].T.reshape(f.shape)


Invert = Callable[[Array, Array, Array], Array]  # From own rates, leaving rates and kill to times.


def _of_rates(rates: Array, leaving: Array, kill: Array) -> Array:
    return inverse(rates, leaving.sum(1))


def _of_cells(wide: bool) -> Invert:
    invert = inverse_by_blocks if wide else partial(pivoted_inverse, wide=False)
    return lambda rates, leaving, kill: invert(jnp.diag(kill) - rates)


def _eliminated(
    level: Level,
    kill: Array,
    front_of: Callable[..., Array],
    tables: PyTree,
    invert: Invert,
    below: Array,
) -> tuple[Step, Array]:
    """A level's factors, and the rates that it leaves on its rims."""
    own, size = level.own.shape[1], level.own.shape[1] + level.rim.shape[1]

    def eliminate(box: PyTree) -> tuple[Step, Array]:
        front, lost = front_of(size, *box[1]), kill.at[box[0]].get(**UNCHECKED)
        absorbed = np.arange(size - own)[None] == size - own - 1
        leaving = front[:own, own:] + jnp.where(absorbed, lost[:, None], 0)
        times = invert(front[:own, :own], leaving, lost)
        step = Step(times, times @ leaving, front[own:, :own])
        return step, front[own:, own:] + step.entries @ step.exits

    if platform() != "cpu" or size <= _BATCHED:
        return jax.vmap(eliminate)((level.own, tables))

    def store(k: Array, found: tuple[Step, Array]) -> tuple[Step, Array]:
        box = jax.tree.map(lambda table: jnp.asarray(table)[k], (level.own, tables))
        put = partial(lax.dynamic_update_index_in_dim, index=k, axis=0)
        return jax.tree.map(put, found, eliminate(box))

    # Filled with zeros, the arrays of all levels would be made at once, and take twice the memory.
    def room(*shape: int) -> Array:
        return jnp.full((len(level.own), *shape), below.ravel()[0])

    rim = size - own
    empty = Step(room(own, own), room(own, rim), room(rim, own)), room(rim, rim)
    return lax.fori_loop(0, len(level.own), store, empty)


def _added(size: int, rows: Array, columns: Array, rates: Array) -> Array:
    front = jnp.zeros(size * size).at[rows * size + columns].add(rates, **UNCHECKED)
    return front.reshape(size, size)


def _merged(below: Array, size: int, parts: Array, places: Array) -> Array:
    """A front from its parts. Padding lands in the last corner, which is never read."""
    return _added(size, places[:, :, None], places[:, None], below.at[parts].get(**UNCHECKED))


def _cell(operator: CellOperator, size: int, position: Array, places: Array) -> Array:
    return -operator.block(position, places, size)


def _jumps(
    operator: StencilOperator,
    touched: tuple[int, ...],
    size: int,
    nodes: Array,
    places: Array,
    widths: Array,
) -> Array:
    """A leaf's front, from the jumps whose lowest corner lies in it."""
    offsets = np.array(operator.offsets)[:, None]
    corners = np.indices(touched).reshape(len(touched), -1).T[None]
    kind, corner = np.nonzero((corners + np.abs(offsets) < touched).all(2))
    corners, offsets = corners[0, corner], offsets[kind, 0]
    starts, ends = (
        np.ravel_multi_index(tuple((corners + np.maximum(sign * offsets, 0)).T), touched)
        for sign in (-1, 1)
    )
    rates = jnp.pad(operator.rates.reshape(len(operator.offsets), -1), ((0, 0), (0, 1)))
    rates = rates.at[kind, nodes[starts]].get(**UNCHECKED)
    rates = jnp.where((corners < widths[None]).all(1), rates, 0)
    return _added(size, places[starts], places[ends], rates)
