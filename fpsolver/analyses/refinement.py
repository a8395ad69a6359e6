"""Choosing grids: which shapes to use, and how far to refine."""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fpsolver.analyses.extrapolation import FEWEST, MOST
from fpsolver.analyses.ladder import Judge, Plan, Progress, Reading, Shape, describe
from fpsolver.analyses.resources import NoRoomError, free_memory
from fpsolver.discretisation.grid import Grid, make_grid, maps, margins
from fpsolver.errors import InputError, RangeError
from fpsolver.linalg.elimination import capacity, compiler_memory, memory
from fpsolver.models.base import Model
from fpsolver.models.domain import Survey

_MOST_CELLS = 2**22
_MOST_CELLS_IN_1D = 2**19  # each is a sequential step
_MOST_BOXES = 3
_FEWEST_CELLS = 8
_FIRST_STEP = 1.8  # the coarsest cell, in units of the solution's length scale
_FIRST_ERROR = 1.2  # per axis, the largest error on the coarsest grid that extrapolates well

# The array shapes that this process has solved on. The free memory already reflects their code.
_compiled: set[Shape] = set()


class Request(NamedTuple):
    """A grid to read. Unless `extrapolated`, it only tests the box or the ratio of sides."""

    grid: Grid
    extrapolated: bool


Refinement = Generator[Request, Reading, tuple[Plan, list[Reading]]]


def single(model: Model, survey: Survey, shape: Any, tol: float) -> Plan:
    """A plan of exactly one grid."""
    sizes: Any = np.atleast_1d(shape)
    whole = all(isinstance(n, np.integer) and n >= 4 for n in sizes)
    if len(sizes) != len(survey.axes) or not whole:
        raise InputError(
            f"shape is {shape!r}. Give a whole number of cells, 4 or more, for each of the axes "
            f"{tuple(axis.name for axis in survey.axes)}."
        )
    cells = tuple(sizes.tolist())
    if survey.states not in (None, cells[0]):
        raise InputError(f"The first axis has {survey.states} states. Start shape with that.")
    _require_room(survey, cells, rung=False)
    return Plan(model, (make_grid(survey, cells, cells, rung=False),), (cells,), survey.axes, tol)


def refine(
    steps: Refinement, read: Callable[[Grid], Reading], progress: Progress | None
) -> tuple[Plan, list[Reading]]:
    """Run a refinement to its end."""
    grid = next(steps).grid
    while True:
        if progress:
            progress(f"grid {describe(tuple(np.asarray(grid.size).tolist()))}")
        reading = read(grid)
        try:
            grid = steps.send(reading).grid
        except StopIteration as end:
            return end.value


def refinement(
    model: Model, survey: Survey, tol: float, judge: Judge, boxes: int = 1
) -> Refinement:
    """Ask for readings on finer and finer grids, until `tol` is met or there is no more room.

    It is a generator, so that a sweep can serve the requests of many points in one batch.
    `boxes` counts the boxes tried, this one included.
    """
    periodic = [axis.periodic for axis in survey.axes]
    seen: dict[tuple[Shape, bool], tuple[Grid, Reading]] = {}

    def cut(shape: Shape, widened: bool = False) -> Grid:
        size = tuple(np.add(shape, np.sum(margins(survey, shape), 1) * widened).tolist())
        return make_grid(survey, shape, capacity(size, periodic), rung=True, widened=widened)

    def visit(shapes: Sequence[Shape], wider: Sequence[Shape] = ()) -> Refinement:
        keys = [(shape, False) for shape in shapes] + [(shape, True) for shape in wider]
        for shape, widened in (key for key in keys if key not in seen):
            grid = cut(shape, widened)
            seen[shape, widened] = grid, (yield Request(grid, not widened))
            _compiled.add(capacity(shape, [False] * len(shape)))
        grids, readings = zip(*(seen[key] for key in keys), strict=True)
        return Plan(model, grids, tuple(shapes), survey.axes, tol), list(readings)

    first = np.array([axis_map.span for axis_map in maps(survey)]) / _FIRST_STEP
    room = _require_room(survey, _ladder(survey, first)[FEWEST - 1], rung=True)
    if len(first) == 1:
        first *= 4
    elif not survey.proportioned and survey.states is None:
        # In a deep well, a flux that is not fitted gives no number at all on the coarsest grids.
        shapes = _ladder(survey, first)
        for k in range(0, MOST, 2):
            (n, m), (finer_n, finer_m) = pair = shapes[k : k + 2]
            _, (coarse, fine) = yield from visit(pair)
            if np.isfinite(coarse.value).all() or not _fits(shapes[k + 3], room):
                break
        between = yield Request(cut((finer_n, m)), False)
        first = _balanced(first, (n, m), finer_n / n, [coarse, between, fine])
    while first.max() > _FEWEST_CELLS and not _fits(_ladder(survey, first)[FEWEST - 1], room):
        first /= 1.4

    ladder, needed = _ladder(survey, first), 0
    for count in range(FEWEST, len(ladder) + 1):
        used = ladder[max(count - MOST, 0) : count]
        last = count == len(ladder) or not _fits(ladder[count], room)
        if last and count < len(ladder) and _fits(ladder[count], math.inf):
            needed = _memory(ladder[count], rung=True)
        found = yield from visit(used)
        # Finer grids cure neither an exit that cannot be reached nor an iteration that stalls.
        hopeless = not any(np.isfinite(r.value).all() and np.max(r.slack) < tol for r in found[1])
        if hopeless and count > MOST:
            last, needed = True, 0
        error = grid_error = np.max(judge(*found))
        if survey.truncated and (last or error <= tol):
            found = yield from visit(used, [used[1]])
            error = np.max(judge(*found))
            if not last and error - grid_error > 0.8 * tol:  # no grid cures the box
                if boxes < _MOST_BOXES:
                    try:
                        larger = model.survey(tol * 1e-5**boxes)
                        return (yield from refinement(model, larger, tol, judge, boxes + 1))
                    except RangeError as refusal:  # Without a larger box, this one must do.
                        needed = room + 1 if isinstance(refusal, NoRoomError) else 0
                break
        if last or error <= tol:
            break
    return replace(found[0], memory_needed=needed if error > tol else 0), found[1]


def _balanced(
    resolved: np.ndarray, shape: Shape, ratio: float, trials: list[Reading]
) -> np.ndarray:
    """Cells per axis for the coarsest grid, from a trial grid refined along each axis in turn."""
    with np.errstate(invalid="ignore"):
        changes = np.abs(np.diff([trial.value for trial in trials], axis=0)).reshape(2, -1).max(1)
    errors = np.where(np.isfinite(changes), changes, 0) / (1 - ratio**-2)
    return np.clip(np.sqrt(errors / _FIRST_ERROR) * shape, resolved, 8 * resolved)


def _ladder(survey: Survey, first: np.ndarray) -> list[Shape]:
    """Shapes from 8, 12, 16, 24, 32, …, all with the same ratio of sides, a power of two.

    The first is about `first` cells along each axis.
    """
    fixed = () if survey.states is None else (survey.states,)
    first = np.maximum(first[len(fixed) :], _FEWEST_CELLS)
    # Rounded towards long, narrow grids, which cost less than square ones of as many cells.
    octaves = np.round(np.log2(first / first.min()) + 0.3 * (not survey.proportioned)).astype(int)
    start = max(round(2 * np.log2(first / 2.0**octaves / _FEWEST_CELLS).mean()), 0)
    return [
        (*fixed, *((8, 12)[level % 2] << (level // 2 + octave) for octave in octaves.tolist()))
        for level in range(start, start + 34)
    ]


def _memory(shape: Shape, *, rung: bool) -> int:
    """The peak bytes of a solve on this grid, with those of compiling it."""
    held = capacity(shape, [False] * len(shape)) if rung else shape
    compiling = 0 if rung and held in _compiled else compiler_memory(held, rung=rung)
    return memory(held, rung=rung) + compiling


def _fits(shape: Shape, room: float) -> bool:
    most = _MOST_CELLS if len(shape) == 2 else _MOST_CELLS_IN_1D
    return math.prod(shape) <= most and _memory(shape, rung=True) <= room


def _require_room(survey: Survey, shape: Shape, *, rung: bool) -> int:
    room, needed = free_memory(), _memory(shape, rung=rung)
    if needed <= room:
        return room
    raise NoRoomError(
        f"A grid of {describe(shape)} cells needs {needed / 1e9:.3g} GB, and {room / 1e9:.3g} GB "
        f"is free. Free some memory, or use fewer cells. {survey.fallback()}".strip()
    )
