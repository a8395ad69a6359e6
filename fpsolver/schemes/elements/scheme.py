"""Cells of high degree, as a `Scheme`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fpsolver.linalg.lobatto import basis
from fpsolver.models.base import Model
from fpsolver.models.domain import Domain
from fpsolver.runtime.tracing import Numbers
from fpsolver.safety import ELEMENT_SAFETY
from fpsolver.schemes.contract import Field, Limit, Mesh, Scheme, Shape, distance, require_room
from fpsolver.schemes.elements import tails
from fpsolver.schemes.elements.capacities import (
    capacity,
    peak_memory,
    periodic_multiple,
    within_limits,
)
from fpsolver.schemes.elements.mesh import ElementMesh
from fpsolver.schemes.elements.placement import first_spacing, size
from fpsolver.schemes.elements.sequence import AdaptiveSequence

# A cut cell is some ten times as wide as the pilot's, and so holds that much more of the time.
_EDGE_SHARE = 0.01
# A plane that breaks into more patches is solved sooner by a few volumes in each.
_MOST_PATCHES = 300


@dataclass(frozen=True)
class Elements(Scheme):
    """The finest mesh gives the value, and its difference from the one before gives the error."""

    name: ClassVar[str] = "elements"
    adaptive: ClassVar[bool] = True

    def serves(self, domain: Domain, tol: float) -> bool:
        """Whether the first mesh is within the limits, and a staircase will do for any region."""
        counts = [size(first_spacing(domain, axis)) for axis in range(len(domain.axes))]
        periodic = tuple(axis.periodic for axis in domain.axes)
        patches = math.prod(len(own.breaks) + 1 for own in domain.features)
        if len(counts) > 1 and patches > _MOST_PATCHES:
            return False
        # In space, volumes would need still more memory than cells that are refused.
        fits = len(counts) == 3 or within_limits(capacity(counts, periodic))
        return domain.edge_weight < _EDGE_SHARE * tol and fits and not domain.deep

    def single(self, domain: Domain, shape: Shape) -> Mesh:
        periodic, cells = (
            tuple(x.periodic for x in domain.axes),
            [math.ceil(n / basis(len(shape)).nodes) for n in shape],
        )
        held = capacity(cells, periodic)
        require_room(domain, shape, peak_memory(held, periodic))
        side = periodic_multiple(held, periodic)
        counts = [n + -n % side * wraps for n, wraps in zip(cells, periodic, strict=True)]
        faces = [first_spacing(domain, axis).exactly(n) for axis, n in enumerate(counts)]
        return ElementMesh.between(domain, faces, held)

    def for_tails(self, model: Model, mesh: Mesh, density: np.ndarray, floor: float) -> Mesh | None:
        assert isinstance(mesh, ElementMesh)
        return tails.finer(mesh, density, floor)

    def sequence(self, domain: Domain, tol: float) -> AdaptiveSequence:
        return AdaptiveSequence(domain, tol)

    def weights(self, shapes: Sequence[Shape]) -> np.ndarray:
        return np.eye(len(shapes))[-1]

    def limit(self, shapes: Sequence[Shape], values: Numbers, *, curved: bool = False) -> Limit:
        xp = values.__array_namespace__()
        change = xp.abs(values[-1] - values[0]) + (np.inf if len(shapes) == 1 else 0)
        return Limit(
            values[-1],
            ELEMENT_SAFETY * change,
            xp.full_like(change, 2 * basis(len(shapes[0])).degree),
        )

    def field_limit(
        self, shapes: Sequence[Shape], finest: Mesh, fields: Sequence[Field], *, relative: bool
    ) -> Limit:
        error = ELEMENT_SAFETY * distance(fields[0].values, fields[-1], finest, relative)
        return Limit(
            fields[-1].values,
            error if len(shapes) > 1 else error + np.inf,
            np.array(basis(len(shapes[0])).nodes),
        )
