"""A complete survey: the box, what is rough in it, and the wells and scales of the solution."""

from dataclasses import replace
from functools import cached_property

from fpsolver.models.base import Model
from fpsolver.models.domain import Survey
from fpsolver.models.jumps import JumpProcess
from fpsolver.models.sde import SDE
from fpsolver.refinement.depth import deepened
from fpsolver.refinement.open_sides import boxed
from fpsolver.refinement.pilot import Pilot
from fpsolver.refinement.plan import DEFAULT_TOL
from fpsolver.roughness.examination import examined
from fpsolver.roughness.walls import Question
from fpsolver.runtime.placement import on_host

_UNEVEN = 2  # A second pilot is worth its time if its smallest cells are this much smaller.


class Surveyor:
    """Completes a model's own survey. Schemes that are tried in turn share the work."""

    def __init__(self, model: Model, question: Question) -> None:
        self._model, self._start = model, question.start
        with on_host():
            if isinstance(model, JumpProcess):
                self._prior: Survey = model.survey(question.tol, question.start, question.timed)
            elif isinstance(model, SDE) and any(any(axis.open) for axis in model.axes):
                self._prior = boxed(model, question.tol, question.start)
            else:
                self._prior = model.survey(question.tol)
            self._first = self._prior
            if not len(self._prior.anchors):
                self._prior = examined(model, self._prior, question)
                self._first = Pilot(model, self._prior, self._prior).survey(self._start)
                if len(self._first.axes) == 1 and (deep := deepened(model, self._first, question)):
                    self._first = self._prior = deep

    @cached_property
    def thorough(self) -> Survey:
        """A second pilot sees what the first one's cells were too coarse for."""
        if self._first is self._prior:
            return self._prior
        with on_host():
            return Pilot(self._model, self._prior, self._first).survey(self._start)

    @property
    def quick(self) -> Survey:
        """For meshes that adapt: with no second pilot, if its cells would be much the same."""
        even = all(k.max() < _UNEVEN * k.mean() for k in self._first.wavenumbers)
        cheap = len(self._prior.axes) == 1 and not self._prior.features_of(0).any()
        return self._first if even and not cheap else self.thorough


def closed(sde: SDE) -> SDE:
    """The model in a finite box, with a reflecting wall far out on each infinite side."""
    if all(axis.finite for axis in sde.axes):
        return sde
    found = boxed(sde, DEFAULT_TOL**2, None).axes
    return sde.within(
        [replace(a, min=b.min, max=b.max) for a, b in zip(sde.axes, found, strict=True)]
    )
