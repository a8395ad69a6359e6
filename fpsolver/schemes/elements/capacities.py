"""The array shapes that hold meshes of cells, and the memory that they take."""

import math
from collections.abc import Sequence

import numpy as np

from fpsolver.linalg.elimination.fronts import largest_box, sweep_axis
from fpsolver.runtime.compiling import platform
from fpsolver.runtime.memory import free_memory
from fpsolver.schemes.contract import Mesh, Shape
from fpsolver.schemes.elements.mesh import ElementMesh, memory

# Meshes are padded to these numbers of cells, so that most solves share one compilation: on one
# axis, across a slab, and along the sweep.
_SIZES_IN_1D = 64, 512, 4096
_WIDTHS = 6, 8, 12, 16, 24, 32, 48, 64, 96
_LENGTHS = 12, 24, 32, 48, 64, 96, 128, 192
_NARROWEST_ON_A_GPU = 12  # There padding is cheap, and meshes of one shape make one batch.
_MOST_IN_SPACE = 4000  # More cells than this would take some ten minutes, and 70 GB.
_COMPILING = 400_000_000  # The growth of a process during a first solve, measured and rounded up.
# In space, padding by this factor adds about as much time to a solve as compiling would take.
_MOST_PADDING = 1.5

_used_in_sweeps: set[tuple[Shape, tuple[bool, ...]]] = set()  # Capacities, and which axes wrap.


def capacity(cells: Sequence[float], periodic: tuple[bool, ...]) -> Shape:
    """The numbers of cells to pad a mesh to. In space, only a sweep gains by padding."""
    if len(cells) == 3:
        return tuple(map(math.ceil, cells))
    if len(cells) == 2 and platform() != "cpu":
        cells = [max(n, _NARROWEST_ON_A_GPU) for n in cells]
    sweep = sweep_axis(tuple(map(math.ceil, cells)), periodic)

    def rounded(n: float, sizes: Sequence[int]) -> int:
        return next((size for size in sizes if size >= n), sizes[-1] * math.ceil(n / sizes[-1]))

    if len(cells) == 1:
        return (rounded(cells[0], _SIZES_IN_1D),)
    found = [rounded(n, _LENGTHS if axis == sweep else _WIDTHS) for axis, n in enumerate(cells)]
    side = largest_box(tuple(found), periodic)
    return tuple(n + -n % side for n in found)


def shared(mesh: Mesh) -> Mesh:
    """A sweep's mesh in space, padded to a capacity that serves other points too, if memory allows.

    That is the smallest one in use that is not too large, or else the next even numbers of cells.
    A periodic axis cannot be padded.
    """
    if not isinstance(mesh, ElementMesh) or len(mesh.sides) < 3:
        return mesh
    cells, wraps = np.array(mesh.cell_capacity), np.array(mesh.periodic)
    used = [
        held
        for held, periodic in sorted(_used_in_sweeps)
        if periodic == mesh.periodic
        and np.where(wraps, held == cells, held >= cells).all()
        and math.prod(held) <= _MOST_PADDING * cells.prod()
    ]
    held = min(used, key=math.prod, default=tuple((cells + cells % 2 * ~wraps).tolist()))
    if peak_memory(held, mesh.periodic) > free_memory():
        return mesh
    _used_in_sweeps.add((held, mesh.periodic))
    return mesh.with_faces([mesh.live_faces(axis) for axis in range(3)], held)


def within_limits(cells: Shape) -> bool:
    """Whether a capacity is among those listed. A larger mesh would take minutes."""
    if len(cells) == 1:
        return cells[0] <= _SIZES_IN_1D[-1]
    if len(cells) == 3:
        return math.prod(cells) <= _MOST_IN_SPACE
    return max(cells) <= _LENGTHS[-1] and min(cells) <= _WIDTHS[-1]


def peak_memory(cells: Shape, periodic: tuple[bool, ...]) -> int:
    """The peak bytes of a solve at this capacity, with those of compiling it."""
    if len(cells) < 3 and not within_limits(cells):
        # The order of elimination would itself take long to work out, so this is scaled up.
        largest = _SIZES_IN_1D[-1:] if len(cells) == 1 else (_WIDTHS[-1],) * len(cells)
        return memory(largest, periodic) * math.prod(cells) // math.prod(largest) + _COMPILING
    return memory(cells, periodic) + _COMPILING


def fitted_to_rings(counts: Sequence[int], held: Shape, periodic: tuple[bool, ...]) -> list[int]:
    """The numbers of cells, rounded up on periodic axes to whole boxes of the elimination."""
    side = 1 if len(held) == 3 else largest_box(held, periodic)
    return [n + -n % side * wraps for n, wraps in zip(counts, periodic, strict=True)]
