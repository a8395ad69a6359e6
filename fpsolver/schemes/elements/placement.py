"""Where the faces of an axis go: first by a domain, then by the errors of the last mesh."""

import math
from typing import NamedTuple

import numpy as np

from fpsolver.linalg.lobatto import basis
from fpsolver.models.domain import SAMPLES, Domain
from fpsolver.schemes.elements.indicators import AxisErrors
from fpsolver.schemes.spacing import Spacing, following

# By dimension, a first cell spans this many length scales. That gives about 1e-5 in ln τ. Across
# more than 0.75 e-folds per node, a cell fails abruptly. In space, cells are so dear that it pays
# to start from a mesh that may be too coarse, and learn from it.
_LENGTHS_PER_CELL = {1: 7, 2: 7, 3: 10}
# A pilot's own numerical diffusion can fake short scales. So only the density's slope on the way
# out may ask for more first cells than these, by dimension.
_MOST_FIRST_CELLS = {1: math.inf, 2: 7, 3: 3}
# A model's own domain lets cells grow towards the walls, where the solution has thin layers. This
# bound on their growth saved a round of refinement in deep wells.
_WIDEST_FIRST = 2
_FEWEST_CELLS = 3
_FEWEST_CELLS_IN_1D = 24  # One axis costs next to nothing, and its pictures want many points.

# The error of a value falls as the cell's width to twice the degree, a little less in practice,
# and much less beside a singularity. The order falls to this one between these decays of the modes.
_DECAYS, _LEAST_ORDER = (0.1, 0.5), 8
# In one round a cell shrinks by at most this factor, since the orders hold only nearby.
_MOST_REFINEMENT = 2.0
# Between meshes that are compared, each cell that matters shrinks by this factor at least. That
# gains two digits on a smooth solution, so the difference is the coarser one's error. In space it
# gains one digit, and the cost grows as its sixth power.
CONFIRMING = {1: 1.25, 2: 1.25, 3: 1.2}
# Modes that decay more slowly than this in a wall's cell tell of a singularity there.
_SINGULAR = 0.25
# Towards it, cells shrink by this ratio, at which each has an error near 1e-9. One round adds at
# most this many of them, by dimension.
_GRADING, _MOST_GRADED = 6, {1: 8, 2: 3, 3: 1}
_NARROWEST = 1e-10  # Relative to its position, a narrower cell would lose its nodes to rounding.
# No place gets a cell this much wider than it had, however little it seemed to matter. A cell that
# cannot hold the density's decay fails abruptly.
_MOST_GROWTH = 1.15
_GRADED = 2.5  # Cells that grow by more than this ratio count as graded.
# An open side moves out by half a cell, or at most this share of the box. Either cuts the box's
# error severalfold, so the difference between two meshes holds that error too.
_MARGIN = 1 / 16
_PARTS = 8  # A cell is cut into this many intervals, which continue the grading of its neighbours.


def widened(spacing: Spacing, domain: Domain, axis: int) -> Spacing:
    """The spacing with a margin beyond each open side."""
    if not domain.truncated:
        return spacing
    widths = np.diff(spacing.ends) / spacing.cells
    widths = np.array([widths[: 2 * _PARTS].max(), widths[-2 * _PARTS :].max()])
    margins = np.minimum(widths / 2, _MARGIN * np.ptp(spacing.ends))
    margins = margins if domain.margins is None else np.maximum(margins, domain.margins[axis])
    return extended(spacing, margins * domain.open_sides[axis], widths)


def extended(spacing: Spacing, margins: np.ndarray, widths: np.ndarray) -> Spacing:
    """The spacing with a margin below and one above, each in cells of its width."""
    for margin, width in zip(margins, widths, strict=True):
        if margin:
            added = spacing.ends[0] - margin, margin / width, np.inf
            ends, cells, widest = map(np.append, added, spacing[:3])
            spacing = Spacing(ends, cells, widest)
        spacing = spacing.mirrored()
    return spacing


class Targets(NamedTuple):
    """The errors that a layer of cells should have: in the value, a field, and a shown density."""

    value: float
    field: float
    shown: float


def first_spacing(domain: Domain, axis: int) -> Spacing:
    ends = np.linspace(domain.axes[axis].min, domain.axes[axis].max, SAMPLES + 1)
    dim = len(domain.axes)
    cells = domain.wavenumbers[axis] * np.diff(ends) / _LENGTHS_PER_CELL[dim]
    if domain.slopes:
        cells *= min(_MOST_FIRST_CELLS[dim] / cells.sum(), 1)
        cells = np.maximum(cells, domain.slopes[axis] * np.diff(ends) / _LENGTHS_PER_CELL[dim])
    else:
        cells = np.maximum(cells, cells.max() / _WIDEST_FIRST)
    fewest = _FEWEST_CELLS if dim > 1 else _FEWEST_CELLS_IN_1D
    cells = np.maximum(cells, fewest / SAMPLES)
    if dim == 3:  # Rounding up on all three axes could double the cost.
        cells *= round(cells.sum()) / cells.sum()
    smooth = Spacing(ends, cells, np.full(SAMPLES, np.inf))
    return following(smooth, domain, axis)


def size(spacing: Spacing) -> float:
    """About how many cells a spacing takes."""
    return float(spacing.counts().sum() if len(spacing.pins) else spacing.cells.sum())


def _growth(faces: np.ndarray) -> np.ndarray:
    """Per cell, the logarithm of the ratio by which widths grow on both its sides."""
    growth = np.diff(np.log(np.diff(faces)))
    before, after = np.append(growth[:1], growth), np.append(growth, growth[-1:])
    return np.where(before * after > 0, np.sign(after) * np.minimum(abs(before), abs(after)), 0)


def like(faces: np.ndarray, factors: np.ndarray | float = 1.0) -> Spacing:
    """The spacing of a mesh whose cells shrink by some factors. A geometric grading stays so."""
    parts = np.exp(np.outer(_growth(faces), np.arange(_PARTS) / _PARTS))
    starts = (np.cumsum(parts, 1) - parts) / parts.sum(1, keepdims=True)
    ends = np.append(faces[:-1, None] + np.diff(faces)[:, None] * starts, faces[-1])
    cells = np.repeat(factors * np.ones(len(parts)) / _PARTS, _PARTS)
    return Spacing(ends, cells, np.full(parts.size, np.inf))


def adapted(
    faces: np.ndarray, errors: AxisErrors, targets: Targets, least: np.ndarray, dim: int
) -> Spacing:
    """The spacing that meets the targets, in which each layer shrinks by at least `least`."""
    degree = basis(dim).degree
    order = np.interp(errors.decay, _DECAYS, (2 * degree - 2, _LEAST_ORDER))
    value = (errors.value / targets.value) ** (1 / order)
    field = (errors.field / targets.field) ** (1 / degree)
    needed = np.minimum(np.maximum(value, field), _MOST_REFINEMENT)
    # A picture is worth no more than the refinement that comes anyway.
    shown = np.minimum((errors.shown / targets.shown) ** (1 / degree), CONFIRMING[dim])
    widest = np.diff(faces) / np.maximum(needed, 1 / _MOST_GROWTH)
    # Where cells are graded, their error depends on their ratio and not on their width.
    widest[np.abs(_growth(faces)) > np.log(_GRADED)] = np.inf
    spacing = like(faces, np.max([needed, shown, least], axis=0))
    return spacing._replace(widest=np.repeat(widest, _PARTS))


def singular_errors(errors: AxisErrors) -> np.ndarray:
    """The errors of the two layers at the walls, if their modes decay as at a singularity."""
    value = errors.value * (errors.backward_decay > _SINGULAR)
    return np.asarray(value + errors.field * (errors.field_decay > _SINGULAR))[[0, -1]]


def graded(spacing: Spacing, excesses: np.ndarray, dim: int) -> Spacing:
    """The spacing, graded towards each wall until its error has fallen by its excess."""
    for excess in excesses:
        ends, cells, widest = spacing[:3]
        # The error of a singular cell falls about as its width.
        steps = math.ceil(min(np.log(max(excess, 1)) / np.log(_GRADING), _MOST_GRADED[dim]))
        distances = (ends[_PARTS] - ends[0]) / _GRADING ** np.arange(steps, -1.0, -1)
        if len(distances := distances[distances > _NARROWEST * abs(ends[0])]) > 1:
            own = like(ends[0] + np.append(0, distances))
            parts = zip((own.ends[:-1], *own[1:3]), spacing[:3], strict=True)
            ends, cells, widest = (np.concatenate([new, old[_PARTS:]]) for new, old in parts)
        spacing = Spacing(ends, cells, widest).mirrored()
    return spacing
