"""Refining until a tolerance is met."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from fpsolver.budget import total
from fpsolver.domain.search import DomainSearch
from fpsolver.errors import InputError, RangeError
from fpsolver.models.base import Model
from fpsolver.models.domain import Domain
from fpsolver.models.network import JumpModel
from fpsolver.refinement.plan import ErrorEstimator, Plan, limit, make_plan
from fpsolver.roughness.walls import Question
from fpsolver.runtime.memory import NoRoomError, free_memory
from fpsolver.safety import BOX_SAFETY, GEOMETRIC_SAFETY, LEAST_BOX_SAFETY
from fpsolver.schemes.choice import Method, schemes_for
from fpsolver.schemes.contract import Mesh, MeshResult, Request, Scheme, describe

Value = TypeVar("Value")
Progress = Callable[[str], None]
Refined = tuple[Plan, list[MeshResult]]
Refinement = Generator[Request, MeshResult, Refined]

_FEWEST_CELLS = 4  # A flux and an interpolation need some cells away from both walls.
# If the box takes this share of the tolerance, finer meshes cannot meet it and a larger box must.
_BOX_SHARE = 0.8
# Each new box is surveyed for a tolerance so much smaller, which moves a Gaussian wall by a third.
_LARGER_BOX, _MOST_BOXES = 1e-5, 3
# With slow tails, boxes grow so often at most, and while so many of them halve the change.
_MOST_LARGER_BOXES, _PATIENCE = 12, 3
_NEGLIGIBLE = 0.01  # A change below this share of the tolerance is that of the meshes.


def single(model: Model, shape: Sequence[int], question: Question, method: Method) -> Plan:
    """A plan of exactly one mesh."""
    scheme, domain = schemes_for(model, method)[-1], DomainSearch(model, question).thorough
    sizes, scheme = np.atleast_1d(shape), scheme.on(domain)
    fewest = 1 if scheme.exact else _FEWEST_CELLS
    whole = all(isinstance(n, np.integer) and n >= fewest for n in sizes)
    if len(sizes) != len(domain.axes) or not whole:
        raise InputError(
            f"shape is {shape!r}. Give a whole number of cells, {fewest} or more, for each "
            f"of the axes {tuple(axis.name for axis in domain.axes)}."
        )
    mesh = scheme.single(domain, tuple(sizes.tolist()))
    return make_plan(model, scheme, domain, [mesh], question.tol)


def run(
    steps: Refinement, read: Callable[[Mesh], MeshResult], progress: Progress, quantity: str = ""
) -> Refined:
    """Serve a refinement's requests until it ends. `quantity` names the first value, if any."""
    request = next(steps)
    while True:
        progress(f"grid {describe(request.mesh.shape)}{_so_far(request.best, quantity)}")
        result = read(request.mesh)
        try:
            request = steps.send(result)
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
    estimator: ErrorEstimator,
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
    search = DomainSearch(model, question._replace(tol=tol * _LARGER_BOX) if roomy else question)
    if not search.slow_tails:
        return (yield from _in_box(model, schemes, search, question, estimator, spare))

    halved = question._replace(tol=tol / 2)  # The other half is for the box.
    boxes = [(yield from _in_box(model, schemes, search, halved, estimator, spare))]
    best, least = (replace(boxes[0][0], tol=tol, unmeasured=("box",)), boxes[0][1]), np.inf
    # The changes from box to box: of the values, and of their extrapolations, which take three.
    plain: list[float] = []
    extrapolated: list[float] = []
    for _ in range(_MOST_LARGER_BOXES):
        try:
            search = search.larger()
            boxes.insert(0, (yield from _in_box(model, schemes, search, halved, estimator, spare)))
        except RangeError:  # Without a larger box, the last one must do.
            break
        for count, changes in (2, plain), (3, extrapolated):
            if count <= len(boxes) and least > tol:
                plan, results = _joined(boxes[:count])
                changes.append(float(np.max(estimator(plan, results).get("box", np.inf))))
                safety = _box_safety(changes, tol)
                if count == 3 and changes[-1]:  # The limit is an infinite box, beyond any wall.
                    safety += plain[-1] * search.share_of_walls**2 / changes[-1]
                plan = replace(plan, tol=tol, box_safety=safety)
                if (error := _error(plan, results, estimator)) < least:
                    best, least = (plan, results), error
        growing = len(plain) > _PATIENCE and not plain[-1] < plain[-1 - _PATIENCE] / 2
        if least <= tol or growing or not _error(*boxes[0], estimator) <= max(tol, plain[-1]):
            break
    return best


def _joined(boxes: Sequence[Refined]) -> Refined:
    """One plan for the meshes of some boxes, whose part "box" is the change between them."""
    plans, results = zip(*boxes, strict=True)
    meshes = tuple(mesh for plan in plans for mesh in plan.meshes)
    smaller = tuple((plan.scheme, plan.shapes) for plan in plans[1:])
    joined = replace(plans[0], meshes=meshes, smaller_boxes=smaller, box_safety=1.0)
    return joined, [result for own in results for result in own]


def _box_safety(changes: Sequence[float], tol: float) -> float:
    """The error of the last box over its change, if the changes go on falling as they do."""
    if len(changes) == 1 or changes[-1] < _NEGLIGIBLE * tol:
        return BOX_SAFETY
    ratio = changes[-1] / changes[-2] if changes[-2] else np.inf
    return max(GEOMETRIC_SAFETY * ratio / (1 - ratio), LEAST_BOX_SAFETY) if ratio < 1 else np.inf


def _error(plan: Plan, results: Sequence[MeshResult], estimator: ErrorEstimator) -> float:
    return np.inf if plan.unmeasured else float(total(estimator(plan, results)).max())


def _in_box(
    model: Model,
    schemes: Sequence[Scheme],
    search: DomainSearch,
    question: Question,
    estimator: ErrorEstimator,
    spare: bool,
) -> Refinement:
    """Try each scheme in turn, until one meets the tolerance."""
    tol = question.tol
    attempts: list[tuple[float, Refined]] = []
    for scheme in schemes:
        domain = search.quick if scheme.adaptive else search.thorough
        last, spatial = scheme is schemes[-1], len(domain.axes) == 3
        if not (last or scheme.serves(domain, tol)):
            continue
        try:
            found = yield from on_domain(
                model, scheme.on(domain), domain, question, estimator, spare=spare
            )
        except NoRoomError:
            if (last or spatial) and not attempts:
                raise
            continue
        if (error := _error(*found, estimator)) <= tol:
            return found
        if spatial and error < 1:  # There, volumes would take far longer and seldom do better.
            return found
        attempts.append((error if np.isfinite(error) else np.inf, found))
    return min(attempts[::-1], key=lambda attempt: attempt[0])[1]


def on_domain(
    model: Model,
    scheme: Scheme,
    domain: Domain,
    question: Question,
    estimator: ErrorEstimator,
    boxes: int = 1,
    *,
    spare: bool = False,
) -> Refinement:
    """`refinement` with one scheme. `boxes` counts the boxes tried, this one included."""
    tol = question.tol
    sequence, best, enough = scheme.sequence(domain, tol), None, None
    while True:
        stage = yield from _telling(best, sequence.advance())
        plan, results = make_plan(model, scheme, domain, stage.meshes, tol), [*stage.results]
        parts = dict(estimator(plan, results))
        if measured_apart := domain.truncated and scheme.name == "volumes":
            parts.pop("box", None)
        error = mesh_error = float(total(parts).max())
        best, needed = (float(np.ravel(limit(plan, results).value)[0]), error), stage.memory_needed
        met = error <= tol and not stage.provisional
        if enough is not None:
            return (plan, results) if met else enough
        if measured_apart and (stage.last or met) and (wider := sequence.widened()):
            mesh, result = yield from _telling(best, wider)
            plan, results = replace(plan, meshes=(*plan.meshes, mesh)), [*results, result]
            error = float(total(estimator(plan, results)).max())
            met = error <= tol
        small_box = not stage.last and error - mesh_error > _BOX_SHARE * tol
        if small_box and boxes < _MOST_BOXES:
            try:
                larger = DomainSearch(
                    model, question._replace(tol=tol * _LARGER_BOX**boxes)
                ).thorough
                return (yield from on_domain(model, scheme, larger, question, estimator, boxes + 1))
            except RangeError as refusal:  # Without a larger box, this one must do.
                needed = free_memory() + 1 if isinstance(refusal, NoRoomError) else 0
        if met and spare and scheme.adaptive and not stage.last:
            enough = plan, results
        elif small_box or stage.last or met:
            plan = replace(plan, unmeasured=("mesh",) * (stage.provisional and error <= tol))
            return replace(plan, memory_needed=0 if met else needed), results


def _telling(
    best: tuple[float, float] | None, steps: Generator[Request, MeshResult, Value]
) -> Generator[Request, MeshResult, Value]:
    """The same requests, each with the best value and error so far."""
    try:
        request = next(steps)
        while True:
            request = steps.send((yield request._replace(best=best)))
    except StopIteration as end:
        return end.value
