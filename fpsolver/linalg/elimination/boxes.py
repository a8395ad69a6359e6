"""The order in which the nodes of cells on one or two axes are eliminated.

Each cell first eliminates the nodes inside it, and leaves a matrix on its rim. On a wide mesh,
boxes then merge in pairs along every axis, as in nested dissection. Last, slabs of boxes that span
the mesh are taken in turn along its longest axis. A periodic axis cannot be swept, so a torus is
one slab. All this depends on the capacity alone, and is worked out before anything is compiled.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fpsolver.linalg.lobatto import basis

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
