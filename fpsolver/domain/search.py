"""A complete domain: the box, what is rough in it, and the wells and scales of the solution."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from fpsolver.domain.boxes import boxed, cropped, larger
from fpsolver.domain.depth import deepened
from fpsolver.domain.pilot import Pilot
from fpsolver.models.base import Model
from fpsolver.models.domain import Domain
from fpsolver.models.jumps import JumpProcess
from fpsolver.models.sde import SDE
from fpsolver.roughness.examination import examined
from fpsolver.roughness.walls import Question
from fpsolver.runtime.placement import on_host

_UNEVEN = 2  # A second pilot is worth its time if its smallest cells are this much smaller.
_UNMEASURED_TOL = 1e-8  # A box whose error is not measured is made for this tolerance.


class DomainSearch:
    """Completes a model's own domain. Schemes that are tried in turn share the work."""

    def __init__(self, model: Model, question: Question, box: Domain | None = None) -> None:
        """`box` is the domain to start from, if that is not the model's own."""
        self.model, self.question, self._start = model, question, question.start
        with on_host():
            self._box = self._first = self._prior = box or _own_domain(model, question)
            if len(self._box.anchors):
                return
            pilot = self._examine()
            if isinstance(model, SDE) and not box and (box := cropped(model, question, pilot)):
                self._box = box
                pilot = self._examine()
            self._first = pilot.domain(self._start)
            if len(self._first.axes) == 1 and (deep := deepened(model, self._first, question)):
                self._first = self._prior = deep

    def _examine(self) -> Pilot:
        self._prior = examined(self.model, self._box, self.question)
        return Pilot(self.model, self._prior, self._prior)

    @property
    def slow_tails(self) -> bool:
        return self._box.growth is not None

    @property
    def share_of_walls(self) -> float:
        """The box's length over that between the user's walls, along the axes with slow tails."""
        assert isinstance(self.model, SDE) and self._box.growth is not None
        axes = zip(self._box.axes, self.model.axes, self._box.growth.max(1) > 1, strict=True)
        return max((a.max - a.min) / (b.max - b.min) for a, b, slow in axes if slow)

    def larger(self) -> "DomainSearch":
        """For slow tails, the search in the next box."""
        assert isinstance(self.model, SDE)
        box = larger(self.model, self._box)
        self.model.within(box.axes).check()
        return DomainSearch(self.model, self.question, box)

    @cached_property
    def thorough(self) -> Domain:
        """A second pilot sees what the first one's cells were too coarse for."""
        if self._first is self._prior:
            return self._prior
        with on_host():
            return Pilot(self.model, self._prior, self._first).domain(self._start)

    @property
    def quick(self) -> Domain:
        """For meshes that adapt: with no second pilot, if its cells would be much the same."""
        even = all(k.max() < _UNEVEN * k.mean() for k in self._first.wavenumbers)
        cheap = len(self._prior.axes) == 1 and not self._prior.features_of(0).any()
        return self._first if even and not cheap else self.thorough


def _own_domain(model: Model, question: Question) -> Domain:
    if isinstance(model, JumpProcess):
        return model.domain(question.tol, question.start, question.timed)
    if isinstance(model, SDE) and any(any(axis.open) for axis in model.axes):
        return boxed(model, question)
    return model.domain(question.tol)


def closed(sde: SDE, start: np.ndarray | None = None, horizon: float = np.inf) -> SDE:
    """The model in a finite box, with a reflecting wall far out on each infinite side."""
    if all(axis.finite for axis in sde.axes):
        return sde
    found = boxed(sde, Question(_UNMEASURED_TOL, start, horizon=horizon)).axes
    return sde.within(
        [replace(a, min=b.min, max=b.max) for a, b in zip(sde.axes, found, strict=True)]
    )
