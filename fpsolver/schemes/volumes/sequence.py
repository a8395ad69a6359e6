"""Finer and finer grids: how to split the cells between the axes, and how far they can go."""

import math
from collections.abc import Generator
from itertools import pairwise

import numpy as np

from fpsolver.linalg.elimination import capacity, compiler_memory, memory
from fpsolver.models.domain import Domain
from fpsolver.schemes.contract import Mesh, MeshResult, Request, Shape, Stage, require_room
from fpsolver.schemes.volumes.extrapolation import FEWEST, MOST
from fpsolver.schemes.volumes.grid import Grid, margins
from fpsolver.schemes.volumes.mesh import VolumeMesh
from fpsolver.schemes.volumes.skeleton import skeleton_size

# A larger grid would take minutes. In one dimension each cell is a sequential step.
_MOST_CELLS, _MOST_CELLS_IN_1D = 2**22, 2**19
_MOST_CELLS_IF_SLOW = 2**17
_FEWEST_CELLS = 8  # An interpolation needs six, and sizes from 8 on can be halved often enough.
_LEVELS = 34  # So many sizes lead from the fewest cells past the most.
# The coarsest cell, in units of the solution's length scale, at which the h² law has set in.
_FIRST_STEP = 1.8
_FINER_IN_1D = 4  # One axis is so cheap that starting finer saves more grids than it costs.
_FIRST_ERROR = 1.2  # Per axis, the largest error on the coarsest grid that extrapolates well.
_MOST_REBALANCING = 8  # Trial grids are too coarse to justify a larger factor on an axis.
# The ratio of sides is rounded up by this many octaves, since long, narrow grids cost less.
_NARROWER = 0.3
_ONE_LEVEL = 1.4  # Sizes grow by about this factor.

# The array shapes that this process has solved on. The free memory already reflects their code.
_compiled: set[Shape] = set()


class GridSequence:
    """Grids with one ratio of sides."""

    def __init__(self, domain: Domain, tol: float) -> None:
        self._domain, self._tol = domain, tol
        self._seen: dict[tuple[Shape, bool], tuple[Mesh, MeshResult]] = {}
        self._shapes: list[Shape] = []
        self._count = FEWEST - 1
        self._first = domain.spans() / _FIRST_STEP
        self._skeleton = np.array([skeleton_size(domain, k) for k in range(len(domain.axes))])
        smallest = self._levels(self._first)[FEWEST - 1]
        self._room = require_room(domain, smallest, peak_memory(smallest, quick_compile=True))

    def advance(self) -> Generator[Request, MeshResult, Stage]:
        if not self._shapes:
            self._shapes = self._levels((yield from self._coarsest()))
        self._count += 1
        found = []
        for shape in self._used():
            found.append((yield from self._read(shape)))
        meshes, results = zip(*found, strict=True)
        # Finer grids cure neither an exit that cannot be reached nor an iteration that stalls.
        useful = (
            np.isfinite(r.value).all() and np.max(r.solver_error) < self._tol for r in results
        )
        hopeless = self._count > MOST and not any(useful)
        following = self._shapes[self._count : self._count + 1]
        # Along a curved jump the error falls only as the cell, so large grids gain little.
        slow = self._domain.singularities.unfollowed == "jump" and self._count >= MOST
        hopeless |= slow and math.prod(self._used()[-1]) >= _MOST_CELLS_IF_SLOW
        if hopeless or not following or not _fits(following[0], math.inf):
            return Stage(meshes, results, True)
        needed = peak_memory(following[0], quick_compile=True)
        return Stage(meshes, results, needed > self._room, needed * (needed > self._room))

    def widened(self) -> Generator[Request, MeshResult, tuple[Mesh, MeshResult]]:
        return self._read(self._used()[1], widened=True)

    def _used(self) -> list[Shape]:
        return self._shapes[max(self._count - MOST, 0) : self._count]

    def _cut(self, shape: Shape, widened: bool = False) -> Grid:
        added = np.sum(margins(self._domain, shape), 1) if widened else 0
        periodic = [axis.periodic for axis in self._domain.axes]
        held = capacity(tuple(np.add(shape, added).tolist()), periodic)
        return VolumeMesh.cut(self._domain, shape, held, quick_compile=True, widened=widened)

    def _read(
        self, shape: Shape, widened: bool = False
    ) -> Generator[Request, MeshResult, tuple[Mesh, MeshResult]]:
        if (shape, widened) not in self._seen:
            grid = self._cut(shape, widened)
            self._seen[shape, widened] = grid, (yield Request(grid, trial=widened))
            _compiled.add(capacity(shape, [False] * len(shape)))
        return self._seen[shape, widened]

    def _coarsest(self) -> Generator[Request, MeshResult, np.ndarray]:
        """About how many cells each axis of the coarsest grid should have."""
        first = self._first
        if len(first) == 1:
            first = first * _FINER_IN_1D
        elif not self._domain.proportioned:
            first = yield from self._balanced()
        while first.max() > _FEWEST_CELLS and not _fits(
            self._levels(first)[FEWEST - 1], self._room
        ):
            first = first / _ONE_LEVEL
        return first

    def _balanced(self) -> Generator[Request, MeshResult, np.ndarray]:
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

    def _levels(self, first: np.ndarray) -> list[Shape]:
        """Shapes from 8, 12, 16, 24, 32, …, all with the same ratio of sides, a power of two.

        The first is about `first` cells along each axis.
        """
        first = np.maximum(np.maximum(first, 2 * self._skeleton), _FEWEST_CELLS)
        bias = 0 if self._domain.proportioned else _NARROWER
        octaves = np.round(np.log2(first / first.min()) + bias).astype(int).tolist()
        start = max(round(2 * (np.log2(first / _FEWEST_CELLS) - octaves).mean()), 0)
        shapes = [
            tuple((8, 12)[level % 2] << (level // 2 + octave) for octave in octaves)
            for level in range(start, start + _LEVELS)
        ]
        return [shape for shape in shapes if (shape >= 2 * self._skeleton).all()]


def peak_memory(shape: Shape, *, quick_compile: bool) -> int:
    """The peak bytes of a solve on this grid, with those of compiling it."""
    held = capacity(shape, [False] * len(shape)) if quick_compile else shape
    compiled = quick_compile and held in _compiled
    compiling = 0 if compiled else compiler_memory(held, quick_compile=quick_compile)
    return memory(held, quick_compile=quick_compile) + compiling


def _fits(shape: Shape, room: float) -> bool:
    most = _MOST_CELLS if len(shape) > 1 else _MOST_CELLS_IN_1D
    return math.prod(shape) <= most and peak_memory(shape, quick_compile=True) <= room
