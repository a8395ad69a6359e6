"""Refining until a tolerance is met."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import replace

import numpy as np

from fpsolver.errors import InputError, RangeError
from fpsolver.models.base import Model
from fpsolver.models.domain import Survey
from fpsolver.refinement import pilot
from fpsolver.refinement.plan import Judge, Plan, make_plan
from fpsolver.runtime.memory import NoRoomError, free_memory
from fpsolver.runtime.tracing import Numbers
from fpsolver.schemes.choice import scheme_for
from fpsolver.schemes.contract import Mesh, Reading, Request, Scheme, describe

Progress = Callable[[str], None]
Refined = tuple[Plan, list[Reading]]
Refinement = Generator[Request, Reading, Refined]

_FEWEST_CELLS = 4  # A flux and an interpolation need some cells away from both walls.
# If the box takes this share of the tolerance, finer meshes cannot meet it and a larger box must.
_BOX_SHARE = 0.8
# Each new box is surveyed for a tolerance so much smaller, which moves a Gaussian wall by a third.
_LARGER_BOX, _MOST_BOXES = 1e-5, 3


def single(model: Model, shape: Sequence[int], tol: float, start: Numbers | None = None) -> Plan:
    """A plan of exactly one mesh."""
    survey, scheme = pilot.survey(model, tol, start), scheme_for(model)
    sizes = np.atleast_1d(shape)
    whole = all(isinstance(n, np.integer) and n >= _FEWEST_CELLS for n in sizes)
    if len(sizes) != len(survey.axes) or not whole:
        raise InputError(
            f"shape is {shape!r}. Give a whole number of cells, {_FEWEST_CELLS} or more, for each "
            f"of the axes {tuple(axis.name for axis in survey.axes)}."
        )
    mesh = scheme.single(survey, tuple(sizes.tolist()))
    return make_plan(model, scheme, survey.axes, [mesh], tol)


def run(steps: Refinement, read: Callable[[Mesh], Reading], progress: Progress | None) -> Refined:
    """Serve a refinement's requests until it ends."""
    mesh = next(steps).mesh
    while True:
        if progress:
            progress(f"grid {describe(mesh.shape)}")
        reading = read(mesh)
        try:
            mesh = steps.send(reading).mesh
        except StopIteration as end:
            return end.value


def refinement(model: Model, tol: float, judge: Judge, start: Numbers | None = None) -> Refinement:
    """Ask for readings on finer and finer meshes, until `tol` is met or there is no more room.

    It is a generator, so that a sweep can serve the requests of many points in one batch. The
    meshes resolve the point `start` too.
    """
    survey = pilot.survey(model, tol, start)
    return (yield from on_survey(model, scheme_for(model), survey, tol, judge))


def on_survey(
    model: Model, scheme: Scheme, survey: Survey, tol: float, judge: Judge, boxes: int = 1
) -> Refinement:
    """`refinement` with one scheme. `boxes` counts the boxes tried, this one included."""
    sequence = scheme.sequence(survey, tol)
    while True:
        stage = yield from sequence.advance()
        plan, readings = make_plan(model, scheme, survey.axes, stage.meshes, tol), [*stage.readings]
        error = mesh_error = np.max(judge(plan, readings))
        needed = stage.memory_needed
        if survey.truncated and (stage.last or error <= tol):
            mesh, reading = yield from sequence.widened()
            plan, readings = replace(plan, meshes=(*plan.meshes, mesh)), [*readings, reading]
            error = np.max(judge(plan, readings))
        small_box = not stage.last and error - mesh_error > _BOX_SHARE * tol
        if small_box and boxes < _MOST_BOXES:
            try:
                larger = model.survey(tol * _LARGER_BOX**boxes)
                return (yield from on_survey(model, scheme, larger, tol, judge, boxes + 1))
            except RangeError as refusal:  # Without a larger box, this one must do.
                needed = free_memory() + 1 if isinstance(refusal, NoRoomError) else 0
        if small_box or stage.last or error <= tol:
            return replace(plan, memory_needed=needed if error > tol else 0), readings
