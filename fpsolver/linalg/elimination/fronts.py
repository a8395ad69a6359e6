"""Multifrontal elimination of an operator on cells, on one or two axes.

Each cell first eliminates the nodes inside it, and leaves a matrix on its rim. On a wide mesh,
boxes then merge in pairs along every axis, as in nested dissection. Last, slabs of boxes that span
the mesh are taken in turn along its longest axis. A periodic axis cannot be swept, so a torus is
one slab. The order depends on the capacity alone, and is worked out before anything is compiled.

The rates have both signs and the fronts are inverted with pivoting, so unlike the eliminations of
a stencil, this one subtracts. It keeps relative accuracy only if no well traps the process, which
`Anchored` sees to.

The boxes of a level are one batch, and only the slabs follow one another. But a CPU factors one box
at a time, which stays in its cache, and skips the padding.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from fpsolver.linalg.cells import CellOperator
from fpsolver.linalg.elimination.pivoting import pivoted_inverse
from fpsolver.linalg.elimination.steps import Change, Step, downwards, upwards
from fpsolver.linalg.lobatto import basis
from fpsolver.linalg.operator import UNCHECKED
from fpsolver.runtime.compiling import platform

NODES = basis(2).nodes  # A line has the cells of a plane.
# Boxes merge until a slab has at most this many across. A level takes as long to compile as fifty
# solves take to run, so narrower slabs would not repay it.
_WIDEST_SLAB = 8
_SLAB_IN_1D = 8  # A slab of one cell would have a single node, which is too little for a step.


class Level(NamedTuple):
    """Equal boxes. Nodes are given by their indices from the corner of a box.

    Attributes:
        box: The cells along each side.
        own, rim: The nodes that a box eliminates, and those that it leaves. Together they are its
            front, in that order.
        place: At each node of the box, its place in the front.
        rims_of_parts: The rim nodes of each smaller box within this one. Empty for cells.
    """

    box: np.ndarray
    own: np.ndarray
    rim: np.ndarray
    place: np.ndarray
    rims_of_parts: np.ndarray


def sweep_axis(cells: tuple[int, ...], periodic: tuple[bool, ...]) -> int | None:
    free = [axis for axis, wraps in enumerate(periodic) if not wraps]
    return max(free, key=cells.__getitem__, default=None)


def largest_box(cells: tuple[int, ...], periodic: tuple[bool, ...]) -> int:
    """The side of the boxes that make up a slab. It must divide the cells of a periodic axis."""
    sweep, side = sweep_axis(cells, periodic), 1
    across = [n for axis, n in enumerate(cells) if axis != sweep]
    # A torus is one front, which must have as few boxes in all as a thick slab has.
    most = _WIDEST_SLAB if sweep is not None else math.isqrt(2 * _WIDEST_SLAB)
    while len(cells) > 1 and max(across) // side > most:
        side *= 2
    return side


@lru_cache(maxsize=32)
def levels(cells: tuple[int, ...], periodic: tuple[bool, ...]) -> tuple[Level, ...]:
    """The levels of a mesh with room for these cells, from single cells to slabs."""
    dim, sweep, side = len(cells), sweep_axis(cells, periodic), largest_box(cells, periodic)
    found: list[Level] = []
    for doublings in range(side.bit_length()):
        box = np.full(dim, 1 << doublings)
        nodes, parts = _nodes_left(box, found)
        found.append(_level(box, nodes, ((nodes == 0) | (nodes == box * NODES)).any(1), parts))
    swept = np.arange(dim) == sweep
    slab = np.where(swept, side if dim > 1 else _SLAB_IN_1D, cells)
    nodes, parts = _nodes_left(slab, found)
    # Across a slab, the last nodes are the first ones again, or else lie outside the mesh.
    far = nodes == slab * NODES
    nodes = nodes[~(far & ~swept).any(1)]
    # Its near face comes first, in the order of the far face that the slab before it has left.
    nodes = nodes[np.argsort(nodes @ swept, kind="stable")]
    on_far_face = nodes @ swept == (slab * NODES) @ swept + ~swept.any()
    return *found, _level(slab, nodes, on_far_face, parts)


def _nodes_left(box: np.ndarray, below: list[Level]) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of a box that the levels below have not eliminated, and the same by part."""
    if not below:
        return _indices(box * NODES + 1), np.zeros((0, 0, len(box)), int)
    part = below[-1]
    rims = _indices(box // part.box)[:, None] * part.box * NODES + part.rim
    return np.unique(rims.reshape(-1, len(box)), axis=0), rims


def _level(box: np.ndarray, nodes: np.ndarray, on_rim: np.ndarray, parts: np.ndarray) -> Level:
    own, rim = nodes[~on_rim], nodes[on_rim]
    place = np.zeros(box * NODES + 1, np.int32)
    place[tuple(np.concatenate([own, rim]).T)] = np.arange(len(nodes))
    return Level(box, own, rim, place, parts)


def _indices(shape: np.ndarray) -> np.ndarray:
    return np.indices(shape.tolist()).reshape(len(shape), -1).T


def factor_bytes(cells: tuple[int, ...], periodic: tuple[bool, ...]) -> int:
    """The memory that the factors take."""
    return sum(
        8 * math.prod((cells // level.box).tolist()) * (len(level.own) + len(level.rim)) ** 2
        for level in levels(cells, periodic)
    )


State = TypeVar("State")


class _Box(NamedTuple):
    position: Array  # Counted in boxes along each axis.
    slot: Array  # Its place among the level's factors.
    own: Array  # These are flat indices of nodes.
    rim: Array


class _Walk:
    """The boxes of one level."""

    def __init__(self, operator: CellOperator, level: Level, slabs: bool, batched: bool) -> None:
        self.operator, self.level, self.slabs = operator, level, slabs
        self.capacity = np.array(operator.kill.shape) // (level.box * NODES)
        self.batched = batched and not slabs
        # A loop of unknown length would make any other device wait for the host at every step.
        padding = self.batched or platform() != "cpu"
        self.counts = self.capacity if padding else -(-operator.extent // level.box)

    def box(self, number: Array) -> _Box:
        digits = []
        for count in self.counts[::-1]:
            digits.append(lax.rem(number, count))
            number = lax.div(number, count)
        position, strides = jnp.stack(digits[::-1]), _strides(self.operator.kill.shape)
        corner = position * self.level.box * NODES
        # A rim wraps round a periodic axis. On any other, its entries beyond the wall are 0.
        rim = lax.rem(corner[None] + self.level.rim, self.operator.extent[None] * NODES)
        own = (corner * strides).sum() + self.level.own @ strides
        slot = (position * _strides(tuple(self.capacity))).sum()
        return _Box(position, slot, own, (rim * strides[None]).sum(1))

    def all_at_once(self, function: Callable[[_Box], State]) -> State:
        return jax.vmap(lambda number: function(self.box(number)))(jnp.arange(self.capacity.prod()))

    def in_turn(self, step: Callable[[_Box, State], State], state: State, back: bool) -> State:
        count = self.counts.prod()
        return lax.fori_loop(
            0, count, lambda k, x: step(self.box(count - 1 - k if back else k), x), state
        )


class Fronts(eqx.Module):
    """Factors of an operator on cells, on one or two axes."""

    operator: CellOperator
    steps: tuple[Step, ...]

    def __init__(self, operator: CellOperator) -> None:
        self.operator = operator
        steps, left = [], jnp.zeros(())
        for walk in self._walks(batched=platform() != "cpu"):
            step, left = _factor_level(walk, left)
            steps.append(step)
        self.steps = tuple(steps)

    def _walks(self, *, batched: bool) -> list[_Walk]:
        found = levels(tuple(map(len, self.operator.widths)), self.operator.periodic)
        return [_Walk(self.operator, level, level is found[-1], batched) for level in found]

    def solve(self, f: Float[Array, "c *box"], transpose: bool = False) -> Float[Array, "c *box"]:
        """A⁻¹f, or A⁻ᵀf. Sources are passed up the levels, and values back down."""
        u = f.reshape(len(f), -1).T
        stages = list(zip(self._walks(batched=True), self.steps, strict=True))
        for walk, step in stages:
            u = _pass(walk, partial(upwards, transpose), step, u, back=False)
        for walk, step in stages[::-1]:
            u = _pass(walk, partial(downwards, transpose), step, u, back=True)
        return u.T.reshape(f.shape)


def _factor_level(walk: _Walk, below: Array) -> tuple[Step, Array]:
    """A level's factors, and the matrices that it leaves on its rims, given those of the last."""
    own, rim = len(walk.level.own), len(walk.level.rim)

    def eliminate(box: _Box, carried: Array | None = None) -> tuple[Step, Array]:
        front = _front(walk, box, below, carried)
        kill = walk.operator.kill.ravel().at[box.own].get(**UNCHECKED)
        times = pivoted_inverse(
            front[:own, :own] + jnp.diag(kill), wide=bool(walk.level.rims_of_parts.size)
        )
        step = Step(times, -(times @ front[:own, own:]), -front[own:, :own])
        return step, front[own:, own:] - step.entries @ step.exits

    def store(box: _Box, state: tuple[Step, Array]) -> tuple[Step, Array]:
        put = partial(
            lax.dynamic_update_index_in_dim, index=box.slot, axis=0, allow_negative_indices=False
        )
        step, left = eliminate(box, state[1] if walk.slabs else None)
        return jax.tree.map(put, state[0], step), left if walk.slabs else put(state[1], left)

    if walk.batched:
        steps, left = walk.all_at_once(eliminate)
    else:
        count, shapes = walk.capacity.prod(), [(own, own), (own, rim), (rim, own)]
        empty = Step(*(jnp.zeros((count, *shape)) for shape in shapes))
        left = jnp.zeros((rim, rim) if walk.slabs else (count, rim, rim))
        steps, left = walk.in_turn(store, (empty, left), back=False)
    return steps, left if walk.slabs else left.reshape(*walk.capacity, rim, rim)


def _front(walk: _Walk, box: _Box, below: Array, carried: Array | None) -> Array:
    """A box's transport, from its parts and from what the slab before it has left."""
    operator, level = walk.operator, walk.level
    if not level.rims_of_parts.size:
        return operator.block(box.position, level.place.ravel(), level.place.size)
    size, nodes = len(level.own) + len(level.rim), jnp.asarray(level.rims_of_parts)
    if walk.slabs:
        sweep = sweep_axis(operator.kill.shape, operator.periodic)
        swept = np.arange(operator.kill.ndim)[None, None] == sweep
        nodes = jnp.where(swept, nodes, nodes % (operator.extent[None, None] * NODES))
    places = jnp.asarray(level.place).at[tuple(jnp.moveaxis(nodes, -1, 0))].get(**UNCHECKED)
    ratio, rim = below.shape[:-2] // walk.capacity, below.shape[-1]
    parts = lax.dynamic_slice(below, (*box.position * ratio, 0, 0), (*ratio, rim, rim))
    front = jnp.zeros((size, size)) if carried is None else jnp.pad(carried, (0, len(level.own)))
    entries = places[:, :, None] * size + places[:, None]
    return (
        front.ravel().at[entries].add(parts.reshape(entries.shape), **UNCHECKED).reshape(size, -1)
    )


def _pass(walk: _Walk, change: Callable[..., Change], step: Step, u: Array, *, back: bool) -> Array:
    """u after change(step, own values, rim values) for each box. u has a row per node."""

    def changed(step: Step, box: _Box, u: Array) -> Array:
        own, rim = change(step, *(u.at[nodes].get(**UNCHECKED) for nodes in (box.own, box.rim)))
        u = u if own is None else u.at[box.own].set(own, unique_indices=True, **UNCHECKED)
        return u if rim is None else u.at[box.rim].add(rim, **UNCHECKED)

    def one(box: _Box, u: Array) -> Array:
        return changed(Step(*(part.at[box.slot].get(**UNCHECKED) for part in step)), box, u)

    if walk.batched:
        return changed(step, walk.all_at_once(lambda box: box), u)
    return walk.in_turn(one, u, back)


def _strides(shape: tuple[int, ...]) -> np.ndarray:
    return np.cumprod([1, *shape[:0:-1]])[::-1]
