"""The states of a jump process, as a `Scheme`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from fpsolver.errors import InputError
from fpsolver.models.base import Model
from fpsolver.models.domain import Domain
from fpsolver.models.jumps import JumpProcess
from fpsolver.models.state_space import StateSpace
from fpsolver.runtime.tracing import Numbers
from fpsolver.schemes.contract import Field, Limit, Mesh, MeshSequence, Scheme, Shape
from fpsolver.schemes.lattice.sequence import LatticeSequence, moved
from fpsolver.schemes.volumes.scheme import Volumes


@dataclass(frozen=True)
class Lattice(Volumes):
    """For a process with a coloured noise, which gets finite volumes. Only they are refined."""

    name: ClassVar[str] = "lattice"

    def on(self, domain: Domain) -> Scheme:
        assert isinstance(domain, StateSpace)
        return self if len(domain.axes) > len(domain.chart.free) else Counts()

    def single(self, domain: Domain, shape: Shape) -> Mesh:
        """So many states along each count, from the lowest that matters."""
        assert isinstance(domain, StateSpace)
        count = len(domain.chart.free)
        more = [(0, n - (axis.max - axis.min)) for n, axis in zip(shape, domain.axes, strict=True)]
        given = moved(domain, np.array(more) * (np.arange(len(shape)) < count)[:, None])
        if (mesh := LatticeSequence(given, 1.0).mesh(shape[count:])) is None:
            raise InputError("No exit can be reached within this shape. Leave out shape.")
        return mesh

    def sequence(self, domain: Domain, tol: float) -> MeshSequence:
        assert isinstance(domain, StateSpace)
        return LatticeSequence(domain, tol)


@dataclass(frozen=True)
class Counts(Lattice):
    """For counts alone. The only error is from the states left out, which the mesh sees itself."""

    exact: ClassVar[bool] = True

    def for_tails(self, model: Model, mesh: Mesh, density: np.ndarray, floor: float) -> Mesh | None:
        assert isinstance(model, JumpProcess)
        well = np.unravel_index(density.argmax(), density.shape)
        state = mesh.states(jnp.array([x[k] for x, k in zip(mesh.centres, well, strict=True)]))
        try:
            state_space = model.domain(floor, np.asarray(state), True)
            # The new box holds the old one, whose states are those that are shown.
            pairs = zip(state_space.axes, mesh.edges, strict=True)
            more = np.maximum([(a.min - x[0], x[-1] - a.max) for a, x in pairs], 0)
            return LatticeSequence(moved(replace(state_space, deep=mesh.deep), more), 1.0).mesh(())
        except InputError:  # So large a box may not fit, or may hold rates that are not valid.
            return None

    def weights(self, shapes: Sequence[Shape]) -> np.ndarray:
        return np.eye(len(shapes))[-1]

    def limit(self, shapes: Sequence[Shape], values: Numbers, *, curved: bool = False) -> Limit:
        none = values.__array_namespace__().zeros_like(values[-1])
        return Limit(values[-1], none, none + np.nan)

    def field_limit(
        self, shapes: Sequence[Shape], finest: Mesh, fields: Sequence[Field], *, relative: bool
    ) -> Limit:
        return Limit(fields[-1].values, np.zeros(()), np.array(np.nan))
