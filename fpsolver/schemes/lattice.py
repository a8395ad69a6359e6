"""Whole numbers as they are: one unknown per state, and the model's own jump rates.

Any continuous axes, such as an environmental noise, follow the counted ones and get finite
volumes. Only they are refined.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp

from fpsolver.errors import InputError
from fpsolver.models.base import JumpModel, Model, sample
from fpsolver.models.domain import Survey
from fpsolver.schemes.contract import Mesh, Shape
from fpsolver.schemes.volumes.geometry import geometry
from fpsolver.schemes.volumes.mesh import VolumeMesh
from fpsolver.schemes.volumes.rates import Jumps, along_axes, stencil
from fpsolver.schemes.volumes.scheme import Volumes


class LatticeMesh(VolumeMesh):
    """A grid whose first axes have a cell centred on each whole number."""

    def jumps(self, model: Model) -> Jumps:
        assert isinstance(model, JumpModel)
        dim, counted = len(self.sides), len(model.changes()[0])
        changes = tuple((*change, *[0] * (dim - counted)) for change in model.changes())
        if not set(changes) <= set(stencil(dim, correlated=True)):
            raise NotImplementedError("The lattice takes only jumps to a neighbouring state.")
        where = geometry(self, changes, model)
        rates = jnp.moveaxis(sample(model.jump_rates, where.centres), -1, 0)
        continuous = geometry(self, stencil(dim, correlated=False), model)
        diffusive = along_axes(model, self, continuous)[0]
        return Jumps(rates, where).joined(Jumps(diffusive, continuous), skip=2 * counted)


@dataclass(frozen=True)
class Lattice(Volumes):
    """The scheme of a jump process with `counted` whole-number axes."""

    name: ClassVar[str] = "lattice"
    mesh_type: ClassVar[type[VolumeMesh]] = LatticeMesh
    counted: int

    def fixed_sizes(self, survey: Survey) -> Shape:
        return tuple(round(axis.max - axis.min) for axis in survey.axes[: self.counted])

    def single(self, survey: Survey, shape: Shape) -> Mesh:
        if (states := self.fixed_sizes(survey)) != shape[: self.counted]:
            raise InputError(
                f"The first axis has {', '.join(map(str, states))} states. Start shape with that."
            )
        return super().single(survey, shape)
