"""A grid of finite volumes, as a `Mesh`."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array

from fpsolver.linalg import elimination
from fpsolver.linalg.operator import Operator
from fpsolver.linalg.stencil import StencilOperator, opposite, shift
from fpsolver.models.base import Model
from fpsolver.models.domain import NO_EXIT
from fpsolver.runtime.tracing import Numbers
from fpsolver.schemes.contract import Field, Outflow
from fpsolver.schemes.volumes.grid import Grid
from fpsolver.schemes.volumes.interpolation import STENCIL, interpolate
from fpsolver.schemes.volumes.rates import diffusion_jumps


class VolumeMesh(Grid):
    """Cells that exchange probability by jumps."""

    def operator(self, model: Model) -> StencilOperator:
        rates, where = diffusion_jumps(model, self)
        rates = jnp.where(where.live[None] & ~where.reflected, rates, 0)
        leaves = where.exit != NO_EXIT
        return StencilOperator(
            kill=jnp.where(where.live, jnp.where(leaves, rates, 0).sum(0), 1),
            live=where.live,
            rates=jnp.where(leaves, 0, rates),
            extent=jnp.asarray(self.size),
            offsets=where.offsets,
            periodic=self.periodic,
            quick_compile=self.quick_compile,
        )

    def outflow(self, model: Model) -> Outflow:
        rates, where = diffusion_jumps(model, self)
        exits = jnp.where(where.live[None], where.exit, NO_EXIT)
        points = self.wrapped(where.centres[None] + where.reach[..., None] * where.step)
        beyond = self.wrapped(where.centres[None] + where.step)
        return Outflow(jnp.where(exits != NO_EXIT, rates, 0), exits, points, beyond)

    def value_at(self, u: Array, live: Array, point: Array) -> Array:
        # Beside cells that are not live, the field is taken as linear.
        smooth, linear = (
            interpolate(self, Field(u, live), list(point[:, None]), (n,) * u.ndim)
            for n in (STENCIL, 2)
        )
        return jnp.where(smooth.live, smooth.values, linear.values).reshape(())

    def field(self, u: Array, live: Array) -> Field:
        return Field(u, live)

    def masses(self, mass: Array) -> Array:
        return mass

    def current(self, operator: Operator, mass: Array) -> Array:
        assert isinstance(operator, StencilOperator)
        # Each jump carries its flow half way for the cell that it leaves, and half for the next.
        flows = list(zip(operator.offsets, operator.rates * mass[None], strict=True))
        components = [
            sum(offset[axis] * (flow + shift(flow, opposite(offset))) / 2 for offset, flow in flows)
            * self.spread(axis, jnp.diff(edges))
            for axis, edges in enumerate(self.edges)
        ]
        return jnp.stack(components) / self.volumes()[None]

    def interpolate(self, field: Field, targets: Sequence[Numbers]) -> Field:
        return interpolate(self, field, targets, (STENCIL,) * len(targets))

    def memory(self) -> int:
        return elimination.memory(self.capacity, quick_compile=self.quick_compile)
