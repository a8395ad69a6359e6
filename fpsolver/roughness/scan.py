"""Everything rough along one axis, from dense samples on lines."""

from typing import NamedTuple

import numpy as np

from fpsolver.models.kernels import CHUNK
from fpsolver.roughness import breaks, narrow
from fpsolver.roughness.breaks import BEND, KINK, SMOOTH, TOGETHER, Breaks
from fpsolver.roughness.probe import Probe, Samples
from fpsolver.runtime.floats import NEGLIGIBLE_RATE

# By dimension, the samples on each long line, and the lines' places as shares of the other axis.
# Those are uneven, so that they avoid a model's lines of symmetry.
_ON_A_LINE = {1: 2**16, 2: 2**12, 3: 2**11}
_LINES = 0.093, 0.371, 0.613, 0.887
_LATTICE = {1: 180, 2: 180, 3: 40}  # The points per axis at which the whole box is sampled.
_MOST_BREAKS = CHUNK // 4  # With more changes of branch on its lines, a model is rough all over.
# In a plane, the most jumps of a second derivative that get faces. Such a bend costs only a few
# orders of convergence, and each face costs a layer of cells.
_MOST_BENDS = 4
# The steps on each side of a user's break that are sampled more finely, and the most breaks for
# which that is done. More than that are a table's nodes.
_NEAR_HINT, _MOST_HINTS = 16, 32
_SAMPLED = 128  # The most changes of branch to locate, of those that the long lines do not explain.


class Scan(NamedTuple):
    """What lines along one axis cross.

    Attributes:
        faces: Where breaks need faces.
        straight, curved: The breaks that faces can follow, and the others.
        x, lines, values: The samples on the long lines.
    """

    faces: np.ndarray
    straight: Breaks
    curved: Breaks
    narrow: narrow.Narrow
    x: np.ndarray
    lines: np.ndarray
    values: np.ndarray


def lattice(probe: Probe) -> np.ndarray:
    lines = [axis.samples(_LATTICE[probe.dim]) for axis in probe.axes]
    return np.stack(np.meshgrid(*lines, indexing="ij"), -1)


def usual_sizes(probe: Probe, values: np.ndarray) -> np.ndarray:
    """The size of each row. For a drift, that includes the speed of diffusion across the box."""
    rows = np.abs(values.reshape(len(values), -1)[:, ::7])
    sizes = np.array([np.median(np.append(row[row > 0], NEGLIGIBLE_RATE)) for row in rows])
    sizes[: probe.dim] += sizes[probe.dim : 2 * probe.dim] / probe.lengths
    return sizes


def scan(probe: Probe, axis: int, plane: Samples, sizes: np.ndarray) -> Scan:
    """`plane` holds the samples on the `lattice`."""
    limits, length, dim = probe.axes[axis], probe.lengths[axis], probe.dim
    lines = probe.limits[:, 0] + np.outer(_LINES[: 1 if dim == 1 else None], probe.lengths)
    x = limits.samples(_ON_A_LINE[dim])
    # The outermost samples move to the walls, so that a break beside one is seen too.
    ends, gap = x.copy(), 10 * TOGETHER * length
    ends[[0, -1]] = limits.min + gap, limits.max - gap
    long = probe.along(axis, ends, lines)
    line, at = breaks.changes(long)
    crowded = probe.points(axis, x[at[_MOST_BREAKS:]], lines[line[_MOST_BREAKS:]])
    line, at = line[:_MOST_BREAKS], at[:_MOST_BREAKS]
    points = breaks.located(probe, axis, ends[at], ends[at + 1], lines[line])
    if limits.periodic:
        points = np.vstack([points, probe.points(axis, limits.min, lines)])

    coarse = limits.samples(_LATTICE[dim])
    rows = np.moveaxis(lattice(probe), axis, -2).reshape(-1, len(coarse), dim)[:, 0]
    values = np.moveaxis(plane.values, 1 + axis, -1).reshape(len(sizes), len(rows), -1)
    across = Samples(values, np.moveaxis(plane.branches, axis, -1).reshape(len(rows), -1))
    if dim > 1:
        line, at = breaks.changes(across)
        known = np.searchsorted(coarse, points[breaks.straight(probe, axis, points), axis]) - 1
        new = np.flatnonzero(~np.isin(at, known))
        new = new[:: len(new) // _SAMPLED + 1]
        more = breaks.located(probe, axis, coarse[at[new]], coarse[at[new] + 1], rows[line[new]])
        points = np.vstack([points, more])

    for _ in range(2):  # The first round may add jumps that no branch shows.
        found = breaks.classified(probe, axis, points, sizes)
        found = found.chosen(found.orders.min(0) < SMOOTH)
        seam = found.points[:, axis] == limits.min
        followed, order = breaks.straight(probe, axis, found.points) | seam, found.orders.min(0)
        straight, curved = found.chosen(followed), found.chosen(~followed & (order <= KINK))
        bends = breaks.distinct(found.points[followed & (order == BEND), axis], length)
        sharp = found.points[followed & (order <= KINK), axis]
        bends = bends if dim == 1 or len(bends) <= _MOST_BENDS else bends[:0]
        faces = np.concatenate([sharp, bends, limits.breaks])
        faces = breaks.distinct(faces[(faces >= limits.min) & (faces < limits.max)], length)

        search = narrow.Search(probe, axis, sizes, faces)
        parts = [search.features(x, lines, long.values, _pieces(long, curved))]
        if dim > 1:
            pieces = _pieces(across, curved)
            parts.append(search.features(coarse, rows, across.values, pieces, closer=False))
        for hint in limits.breaks[:_MOST_HINTS]:
            near = hint + (x[1] - x[0]) * np.linspace(-_NEAR_HINT, _NEAR_HINT, 64 * _NEAR_HINT)
            near = near[(near > limits.min) & (near < limits.max)]
            parts.append(search.features(near, lines, probe.along(axis, near, lines).values))
        features = narrow.joined(parts)
        if not len(features.jumps):
            break
        points = np.vstack([points, features.jumps])
    unresolved = np.vstack([features.unresolved, features.jumps, crowded])
    features = features._replace(unresolved=unresolved)
    return Scan(faces, straight, curved, features, x, lines, long.values)


def _pieces(samples: Samples, curved: Breaks) -> np.ndarray | int:
    """Numbers that change along each line wherever it may cross a curved break."""
    if not len(curved.points):
        return 0
    return np.cumsum(np.diff(samples.branches, prepend=samples.branches[:, :1]) != 0, 1)
