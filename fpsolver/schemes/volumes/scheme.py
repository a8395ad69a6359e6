"""Finite volumes, as a `Scheme`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fpsolver.linalg import richardson
from fpsolver.models.domain import Domain
from fpsolver.runtime.tracing import Numbers
from fpsolver.schemes.contract import Field, Limit, Mesh, MeshSequence, Scheme, Shape, require_room
from fpsolver.schemes.volumes.extrapolation import extrapolate, extrapolate_field
from fpsolver.schemes.volumes.mesh import VolumeMesh
from fpsolver.schemes.volumes.sequence import GridSequence, peak_memory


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
