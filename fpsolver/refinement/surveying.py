"""A complete survey: the box, what is rough in it, and the wells and scales of the solution."""

from dataclasses import replace

from fpsolver.models.base import Model
from fpsolver.models.domain import Survey
from fpsolver.models.sde import SDE
from fpsolver.refinement.open_sides import boxed
from fpsolver.refinement.pilot import Pilot
from fpsolver.roughness.examination import examined
from fpsolver.roughness.walls import Question

_UNEVEN = 2  # A second pilot is worth its time if its smallest cells are this much smaller.
_TYPICAL_TOL = 1e-4


def survey(model: Model, question: Question, *, quick: bool = False) -> Survey:
    """The model's own survey, completed if need be.

    A second pilot sees what the first one's cells were too coarse for. A `quick` survey, for meshes
    that go on to adapt, leaves it out if its cells would be much the same.
    """
    if isinstance(model, SDE) and any(any(axis.open) for axis in model.axes):
        prior = boxed(model, question.tol, question.start)
    else:
        prior = model.survey(question.tol)
    if len(prior.anchors):
        return prior
    prior = examined(model, prior, question)
    first = Pilot(model, prior, prior).survey(question.start)
    even = all(k.max() < _UNEVEN * k.mean() for k in first.wavenumbers)
    if quick and even and (len(prior.axes) > 1 or prior.features_of(0).any()):
        return first
    return Pilot(model, prior, first).survey(question.start)


def closed(sde: SDE) -> SDE:
    """The model in a finite box, with a reflecting wall far out on each infinite side."""
    if all(axis.finite for axis in sde.axes):
        return sde
    found = boxed(sde, _TYPICAL_TOL**2, None).axes
    return sde.within(
        [replace(a, min=b.min, max=b.max) for a, b in zip(sde.axes, found, strict=True)]
    )
