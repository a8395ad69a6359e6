"""Finite volumes, as a `Scheme`: finer and finer grids with one ratio of sides."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

import numpy as np

from fpsolver.linalg import richardson
from fpsolver.linalg.elimination import capacity, compiler_memory, memory
from fpsolver.models.domain import Domain
from fpsolver.runtime.tracing import Numbers
from fpsolver.schemes.contract import (
    Field,
    Limit,
    Mesh,
    MeshResult,
    MeshSequence,
    Request,
    Requests,
    Scheme,
    Shape,
    Stage,
    require_room,
)
from fpsolver.schemes.volumes.extrapolation import FEWEST, MOST, extrapolate, extrapolate_field
from fpsolver.schemes.volumes.grid import Grid, margins, skeleton_size
from fpsolver.schemes.volumes.mesh import VolumeMesh

# A larger grid would take minutes. In one dimension each cell is a sequential step.
_MOST_CELLS, _MOST_CELLS_IN_1D = 2**22, 2**19
_MOST_CELLS_IF_SLOW = 2**17
_FEWEST_CELLS = 8  # An interpolation needs six, and sizes from 8 on can be halved often enough.
_LEVELS = 34  # This many sizes lead from the fewest cells past the most.
# The coarsest cell, in units of the solution's length scale, at which the h² law has set in.
FIRST_STEP = 1.8
_FINER_IN_1D = 4  # One axis is so cheap that starting finer saves more grids than it costs.
_FIRST_ERROR = 1.2  # Per axis, the largest error on the coarsest grid that extrapolates well.
_MOST_REBALANCING = 8  # Trial grids are too coarse to justify a larger factor on an axis.
# The ratio of sides is rounded up by this many octaves, since long, narrow grids cost less.
_NARROWER = 0.3
_ONE_LEVEL = 1.4  # Sizes grow by about this factor.


@dataclass(frozen=True)
class Volumes(Scheme):
    """Grids of one family, whose errors are a series in h²."""

    name: ClassVar[str] = "volumes"

    def single(self, domain: Domain, shape: Shape) -> Mesh:
        require_room(domain, shape, peak_memory(shape, quick_compile=False))
        return VolumeMesh.cut(domain, shape, shape, quick_compile=False)

    def sequence(self, domain: Domain, tol: float) -> MeshSequence:
        return GridSequence(domain, tol)

    def weights(self, shapes: Sequence[Shape]) -> np.ndarray:
        return richardson.weights(_sizes(shapes))

    def limit(self, shapes: Sequence[Shape], values: Numbers, *, curved: bool = False) -> Limit:
        return extrapolate(values, _sizes(shapes), curved=curved)

    def field_limit(
        self, shapes: Sequence[Shape], finest: Mesh, fields: Sequence[Field], *, relative: bool
    ) -> Limit:
        return extrapolate_field(fields, finest.volumes(), _sizes(shapes), relative)


def _sizes(shapes: Sequence[Shape]) -> tuple[int, ...]:
    """The cells along the last axis, which is always refined."""
    return tuple(shape[-1] for shape in shapes)


# The array shapes that this process has solved on. The free memory already reflects their code.
_compiled: set[Shape] = set()


class GridSequence(MeshSequence):
    """Grids with one ratio of sides."""

    def __init__(self, domain: Domain, tol: float) -> None:
        self._domain, self._tol = domain, tol
        self._seen: dict[tuple[Shape, bool], tuple[Mesh, MeshResult]] = {}
        self._shapes: list[Shape] = []
        self._count = FEWEST - 1
        self._first = domain.spans() / FIRST_STEP
        self._skeleton = np.array([skeleton_size(domain, k) for k in range(len(domain.axes))])
        smallest = self._least_finest(self._first)
        self._room = require_room(domain, smallest, peak_memory(smallest, quick_compile=True))

    def advance(self) -> Requests[Stage]:
        if not self._shapes:
            self._shapes = self._levels((yield from self._coarsest()))
        self._count += 1
        found = []
        for shape in self._used():
            found.append((yield from self._read(shape)))
        meshes, results = zip(*found, strict=True)
        # Finer grids cure neither an exit that cannot be reached nor an iteration that stalls.
        errors = (np.max(r.solver_error) for r in results if np.isfinite(r.value).all())
        hopeless = self._count > MOST and not any(error < self._tol for error in errors)
        following = self._shapes[self._count : self._count + 1]
        # Along a curved jump the error falls only as the cell, so large grids gain little.
        slow = self._domain.singularities.unfollowed == "jump" and self._count >= MOST
        hopeless |= slow and math.prod(self._used()[-1]) >= _MOST_CELLS_IF_SLOW
        if hopeless or not following or not _fits(following[0], math.inf):
            return Stage(meshes, results, True)
        needed = peak_memory(following[0], quick_compile=True)
        return Stage(meshes, results, needed > self._room, needed * (needed > self._room))

    def widened(self) -> Requests[tuple[Mesh, MeshResult]]:
        return self._read(self._used()[1], widened=True)

    def _used(self) -> list[Shape]:
        return self._shapes[max(self._count - MOST, 0) : self._count]

    def _cut(self, shape: Shape, widened: bool = False) -> Grid:
        added = np.sum(margins(self._domain, shape), 1) if widened else 0
        periodic = [axis.periodic for axis in self._domain.axes]
        held = capacity(tuple(np.add(shape, added).tolist()), periodic)
        return VolumeMesh.cut(self._domain, shape, held, quick_compile=True, widened=widened)

    def _read(self, shape: Shape, widened: bool = False) -> Requests[tuple[Mesh, MeshResult]]:
        if (shape, widened) not in self._seen:
            grid = self._cut(shape, widened)
            self._seen[shape, widened] = grid, (yield Request(grid, trial=widened))
            _compiled.add(capacity(shape, [False] * len(shape)))
        return self._seen[shape, widened]

    def _coarsest(self) -> Requests[np.ndarray]:
        """About how many cells each axis of the coarsest grid should have."""
        first = self._first
        if len(first) == 1:
            first = first * _FINER_IN_1D
        elif not self._domain.proportioned:
            first = yield from self._balanced()
        while first.max() > _FEWEST_CELLS and not _fits(self._least_finest(first), self._room):
            first = first / _ONE_LEVEL
        return first

    def _balanced(self) -> Requests[np.ndarray]:
        """Cells per axis, from a trial grid that is refined along each axis in turn."""
        # In a deep well, a flux that is not fitted gives no number at all on the coarsest grids.
        shapes = self._levels(self._first)
        for k in range(0, MOST, 2):
            shape, finer = shapes[k : k + 2]
            _, coarse = yield from self._read(shape)
            _, fine = yield from self._read(finer)
            if np.isfinite(coarse.value).all() or not _fits(shapes[k + FEWEST - 1], self._room):
                break
        trials = [coarse]
        for axis in range(1, len(shape)):
            trials.append((yield Request(self._cut(finer[:axis] + shape[axis:]), trial=True)))
        with np.errstate(invalid="ignore"):
            values = [np.asarray(trial.value) for trial in (*trials, fine)]
            changes = np.array([np.abs(b - a).max() for a, b in pairwise(values)])
        errors = np.where(np.isfinite(changes), changes, 0) / (1 - (shape[0] / finer[0]) ** 2)
        wanted = np.sqrt(errors / _FIRST_ERROR) * shape
        return np.clip(wanted, self._first, _MOST_REBALANCING * self._first)

    def _least_finest(self, first: np.ndarray) -> Shape:
        """The finest of the fewest grids that give an error."""
        return self._levels(first)[FEWEST - 1]

    def _levels(self, first: np.ndarray) -> list[Shape]:
        """Shapes of successive levels, all with the same ratio of sides, a power of two.

        The first is about `first` cells along each axis.
        """
        first = np.maximum(np.maximum(first, 2 * self._skeleton), _FEWEST_CELLS)
        bias = 0 if self._domain.proportioned else _NARROWER
        octaves = np.round(np.log2(first / first.min()) + bias).astype(int).tolist()
        start = max(round(2 * (np.log2(first / _FEWEST_CELLS) - octaves).mean()), 0)
        shapes = [
            tuple(cells_at(level + 2 * octave) for octave in octaves)
            for level in range(start, start + _LEVELS)
        ]
        return [shape for shape in shapes if (shape >= 2 * self._skeleton).all()]


def cells_at(level: int) -> int:
    """The cells along an axis at each level of refinement: 8, 12, 16, 24, 32, …"""
    return (8, 12)[level % 2] << level // 2


def peak_memory(shape: Shape, *, quick_compile: bool) -> int:
    """The peak bytes of a solve on this grid, with those of compiling it."""
    held = capacity(shape, [False] * len(shape)) if quick_compile else shape
    compiled = quick_compile and held in _compiled
    compiling = 0 if compiled else compiler_memory(held, quick_compile=quick_compile)
    return memory(held, quick_compile=quick_compile) + compiling


def _fits(shape: Shape, room: float) -> bool:
    most = _MOST_CELLS if len(shape) > 1 else _MOST_CELLS_IN_1D
    return math.prod(shape) <= most and peak_memory(shape, quick_compile=True) <= room
