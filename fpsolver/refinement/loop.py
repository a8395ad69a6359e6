"""Refining until a tolerance is met."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from fpsolver.budget import total
from fpsolver.errors import InputError, RangeError
from fpsolver.models.base import Model
from fpsolver.models.domain import Survey
from fpsolver.models.network import JumpModel
from fpsolver.refinement.plan import BOX_CAUTION, Judge, Plan, limit, make_plan
from fpsolver.refinement.surveying import Surveyor
from fpsolver.roughness.walls import Question
from fpsolver.runtime.memory import NoRoomError, free_memory
from fpsolver.schemes.choice import Method, schemes_for
from fpsolver.schemes.contract import Mesh, Reading, Request, Scheme, describe

Value = TypeVar("Value")
Progress = Callable[[str], None]
Refined = tuple[Plan, list[Reading]]
Refinement = Generator[Request, Reading, Refined]

_FEWEST_CELLS = 4  # A flux and an interpolation need some cells away from both walls.
# If the box takes this share of the tolerance, finer meshes cannot meet it and a larger box must.
_BOX_SHARE = 0.8
# Each new box is surveyed for a tolerance so much smaller, which moves a Gaussian wall by a third.
_LARGER_BOX, _MOST_BOXES = 1e-5, 3
# With slow tails, boxes grow so often at most, and while so many of them halve the change.
_MOST_LARGER_BOXES, _PATIENCE = 12, 3
# The sum of a geometric series of changes is taken this many times, and as at least this share of
# the last change, since the ratio itself still drifts.
_GEOMETRIC_CAUTION, _LEAST_CAUTION = 1.5, 0.5
_NEGLIGIBLE = 0.01  # A change below this share of the tolerance is that of the meshes.


def single(model: Model, shape: Sequence[int], question: Question, method: Method) -> Plan:
    """A plan of exactly one mesh."""
    scheme, survey = schemes_for(model, method)[-1], Surveyor(model, question).thorough
    sizes, scheme = np.atleast_1d(shape), scheme.on(survey)
    fewest = 1 if scheme.exact else _FEWEST_CELLS
    whole = all(isinstance(n, np.integer) and n >= fewest for n in sizes)
    if len(sizes) != len(survey.axes) or not whole:
        raise InputError(
            f"shape is {shape!r}. Give a whole number of cells, {fewest} or more, for each "
            f"of the axes {tuple(axis.name for axis in survey.axes)}."
        )
    mesh = scheme.single(survey, tuple(sizes.tolist()))
    return make_plan(model, scheme, survey, [mesh], question.tol)


def run(
    steps: Refinement, read: Callable[[Mesh], Reading], progress: Progress, quantity: str = ""
) -> Refined:
    """Serve a refinement's requests until it ends. `quantity` names the first value, if any."""
    request = next(steps)
    while True:
        progress(f"grid {describe(request.mesh.shape)}{_so_far(request.best, quantity)}")
        reading = read(request.mesh)
        try:
            request = steps.send(reading)
        except StopIteration as end:
            return end.value


def _so_far(best: tuple[float, float] | None, quantity: str) -> str:
    if best is None or not np.isfinite(best[0]):
        return ""
    value, error = best
    if not quantity:
        return f"; so far the error is {error:.0e}" if np.isfinite(error) else ""
    return f"; so far {quantity} = {value:.7g}" + (f" ± {error:.0e}" if np.isfinite(error) else "")


def refinement(
    model: Model,
    question: Question,
    judge: Judge,
    method: Method = "auto",
    *,
    spare: bool = False,
) -> Refinement:
    """Ask for readings on finer and finer meshes, until `tol` is met or no scheme can go on.

    It is a generator, so that a sweep can serve the requests of many points in one batch.
    With `spare`, the meshes of an adaptive scheme go one step further than `tol` needs,
    so that they serve other parameters and questions as well.
    """
    schemes, tol = schemes_for(model, method), question.tol
    # Whole numbers have no finer mesh to spare, but they can have a larger box.
    roomy = spare and isinstance(model, JumpModel)
    surveyor = Surveyor(model, question._replace(tol=tol * _LARGER_BOX) if roomy else question)
    if not surveyor.slow_tails:
        return (yield from _in_box(model, schemes, surveyor, question, judge, spare))

    halved = question._replace(tol=tol / 2)  # The other half is for the box.
    boxes = [(yield from _in_box(model, schemes, surveyor, halved, judge, spare))]
    best, least = (replace(boxes[0][0], tol=tol, unmeasured=("box",)), boxes[0][1]), np.inf
    # The changes from box to box: of the values, and of their extrapolations, which take three.
    plain: list[float] = []
    extrapolated: list[float] = []
    for _ in range(_MOST_LARGER_BOXES):
        try:
            surveyor = surveyor.larger()
            boxes.insert(0, (yield from _in_box(model, schemes, surveyor, halved, judge, spare)))
        except RangeError:  # Without a larger box, the last one must do.
            break
        for count, changes in (2, plain), (3, extrapolated):
            if count <= len(boxes) and least > tol:
                plan, readings = _joined(boxes[:count])
                changes.append(float(np.max(judge(plan, readings).get("box", np.inf))))
                caution = _box_caution(changes, tol)
                if count == 3 and changes[-1]:  # The limit is an infinite box, beyond any wall.
                    caution += plain[-1] * surveyor.share_of_walls**2 / changes[-1]
                plan = replace(plan, tol=tol, box_caution=caution)
                if (error := _error(plan, readings, judge)) < least:
                    best, least = (plan, readings), error
        growing = len(plain) > _PATIENCE and not plain[-1] < plain[-1 - _PATIENCE] / 2
        if least <= tol or growing or not _error(*boxes[0], judge) <= max(tol, plain[-1]):
            break
    return best


def _joined(boxes: Sequence[Refined]) -> Refined:
    """One plan for the meshes of some boxes, whose part "box" is the change between them."""
    plans, readings = zip(*boxes, strict=True)
    meshes = tuple(mesh for plan in plans for mesh in plan.meshes)
    smaller = tuple((plan.scheme, plan.shapes) for plan in plans[1:])
    joined = replace(plans[0], meshes=meshes, smaller_boxes=smaller, box_caution=1.0)
    return joined, [reading for own in readings for reading in own]


def _box_caution(changes: Sequence[float], tol: float) -> float:
    """The error of the last box over its change, if the changes go on falling as they do."""
    if len(changes) == 1 or changes[-1] < _NEGLIGIBLE * tol:
        return BOX_CAUTION
    ratio = changes[-1] / changes[-2] if changes[-2] else np.inf
    return max(_GEOMETRIC_CAUTION * ratio / (1 - ratio), _LEAST_CAUTION) if ratio < 1 else np.inf


def _error(plan: Plan, readings: Sequence[Reading], judge: Judge) -> float:
    return np.inf if plan.unmeasured else float(total(judge(plan, readings)).max())


def _in_box(
    model: Model,
    schemes: Sequence[Scheme],
    surveyor: Surveyor,
    question: Question,
    judge: Judge,
    spare: bool,
) -> Refinement:
    """Try each scheme in turn, until one meets the tolerance."""
    tol = question.tol
    attempts: list[tuple[float, Refined]] = []
    for scheme in schemes:
        survey = surveyor.quick if scheme.adaptive else surveyor.thorough
        last, spatial = scheme is schemes[-1], len(survey.axes) == 3
        if not (last or scheme.serves(survey, tol)):
            continue
        try:
            found = yield from on_survey(
                model, scheme.on(survey), survey, question, judge, spare=spare
            )
        except NoRoomError:
            if (last or spatial) and not attempts:
                raise
            continue
        if (error := _error(*found, judge)) <= tol:
            return found
        if spatial and error < 1:  # There, volumes would take far longer and seldom do better.
            return found
        attempts.append((error if np.isfinite(error) else np.inf, found))
    return min(attempts[::-1], key=lambda attempt: attempt[0])[1]


def on_survey(
    model: Model,
    scheme: Scheme,
    survey: Survey,
    question: Question,
    judge: Judge,
    boxes: int = 1,
    *,
    spare: bool = False,
) -> Refinement:
    """`refinement` with one scheme. `boxes` counts the boxes tried, this one included."""
    tol = question.tol
    sequence, best, enough = scheme.sequence(survey, tol), None, None
    while True:
        stage = yield from _telling(best, sequence.advance())
        plan, readings = make_plan(model, scheme, survey, stage.meshes, tol), [*stage.readings]
        parts = dict(judge(plan, readings))
        if measured_apart := survey.truncated and scheme.name == "volumes":
            parts.pop("box", None)
        error = mesh_error = float(total(parts).max())
        best, needed = (float(np.ravel(limit(plan, readings).value)[0]), error), stage.memory_needed
        met = error <= tol and not stage.provisional
        if enough is not None:
            return (plan, readings) if met else enough
        if measured_apart and (stage.last or met) and (wider := sequence.widened()):
            mesh, reading = yield from _telling(best, wider)
            plan, readings = replace(plan, meshes=(*plan.meshes, mesh)), [*readings, reading]
            error = float(total(judge(plan, readings)).max())
            met = error <= tol
        small_box = not stage.last and error - mesh_error > _BOX_SHARE * tol
        if small_box and boxes < _MOST_BOXES:
            try:
                larger = Surveyor(model, question._replace(tol=tol * _LARGER_BOX**boxes)).thorough
                return (yield from on_survey(model, scheme, larger, question, judge, boxes + 1))
            except RangeError as refusal:  # Without a larger box, this one must do.
                needed = free_memory() + 1 if isinstance(refusal, NoRoomError) else 0
        if met and spare and scheme.adaptive and not stage.last:
            enough = plan, readings
        elif small_box or stage.last or met:
            plan = replace(plan, unmeasured=("mesh",) * (stage.provisional and error <= tol))
            return replace(plan, memory_needed=0 if met else needed), readings


def _telling(
    best: tuple[float, float] | None, steps: Generator[Request, Reading, Value]
) -> Generator[Request, Reading, Value]:
    """The same requests, each with the best value and error so far."""
    try:
        request = next(steps)
        while True:
            request = steps.send((yield request._replace(best=best)))
    except StopIteration as end:
        return end.value
