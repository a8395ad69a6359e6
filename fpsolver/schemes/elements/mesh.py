"""Cells of high degree, as a `Mesh`."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import combinations

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fpsolver.linalg.cells import CellOperator
from fpsolver.linalg.elimination import bisection
from fpsolver.linalg.elimination.boxes import factor_bytes
from fpsolver.linalg.elimination.tree import layout_of_cells
from fpsolver.linalg.lobatto import basis
from fpsolver.linalg.operator import Operator
from fpsolver.models.base import Model
from fpsolver.runtime.compiling import kernel
from fpsolver.runtime.tracing import Numbers
from fpsolver.schemes.contract import Field, Goal, Outflow, Resolution, Shape
from fpsolver.schemes.elements.cells import Cells, in_each_cell
from fpsolver.schemes.elements.coefficients import coefficients
from fpsolver.schemes.elements.indicators import resolution
from fpsolver.schemes.elements.passes import with_passes

_BEYOND = 0.01  # A point just past a wall lies this share of the last cell out.
_NUMBERS_PER_NODE = 40  # Beside the factors, an eigen-solve holds about so many fields.


class ElementMesh(Cells):
    """Cells that exchange probability through their faces."""

    def operator(self, model: Model) -> CellOperator:
        _, drift, D, losses, _ = coefficients(model, self)
        axes, live = range(len(self.sides)), self.live()
        return CellOperator(
            kill=jnp.where(live, losses.sum(0), 1),
            live=live,
            drift=drift,
            diffusion=jnp.stack([D[axis, axis] for axis in axes]),
            mixed=jnp.stack([D[x] for x in combinations(axes, 2)]) if model.correlated() else None,
            widths=tuple(map(self.widths, axes)),
            extent=jnp.asarray(self.size) // self.basis.nodes,
            periodic=self.periodic,
            quick_compile=True,
            rough=self.rough,
            stratonovich=self.rough and model.is_stratonovich(),
        )

    def outflow(self, model: Model) -> Outflow:
        points, _, _, losses, exits = coefficients(model, self)
        beyond = [points] * len(losses)
        for axis, upper in np.ndindex(len(self.sides), 2):
            width = self.widths(axis)[upper * (self.size[axis] // self.basis.nodes - 1)]
            beyond[2 * axis + upper] = points.at[..., axis].add((2 * upper - 1) * _BEYOND * width)
        return Outflow(losses, exits, jnp.stack([points] * len(losses)), jnp.stack(beyond))

    def value_at(self, u: Array, live: Array, point: Array) -> Array:
        return self.interpolated(u, self.basis.points, list(point[:, None])).reshape(())

    def field(self, u: Array, live: Array) -> Field:
        return Field(in_each_cell(self.basis.to_centres, u), live)

    def masses(self, mass: Array) -> Array:
        return _masses(mass, self.wall_cells)

    def current(self, operator: Operator, mass: Array) -> Array:
        assert isinstance(operator, CellOperator)
        density = mass / reduce(jnp.multiply, map(operator.weights, range(mass.ndim)))
        flows = list(operator.drift * density[None])
        terms = [(D, (axis, axis)) for axis, D in enumerate(operator.diffusion)]
        terms += [(D, way) for D, pair in operator.mixed_terms() for way in (pair, pair[::-1])]
        for D, (component, axis) in terms:
            flows[component] -= operator.derivatives(D * density, axis).forward
        return jnp.stack([in_each_cell(self.basis.density_to_centres, flow) for flow in flows])

    def interpolate(self, field: Field, targets: Sequence[Numbers]) -> Field:
        return _interpolate(self, field.values, targets)

    def resolution(self, operator: Operator, goal: Callable[[], Goal]) -> Resolution:
        found = resolution(operator, goal(), self.wall_cells, self.rough)
        return (
            with_passes(found, operator, self.anchors, self.wall_cells)
            if len(self.anchors) > 1
            else found
        )

    def memory(self) -> int:
        return memory(tuple(n // self.basis.nodes for n in self.capacity), self.periodic)


def memory(cells: Shape, periodic: tuple[bool, ...]) -> int:
    """The peak bytes of an eigen-solve, with room for so many cells."""
    fields = 8 * _NUMBERS_PER_NODE * math.prod(cells) * basis(len(cells)).nodes ** len(cells)
    if len(cells) == 3:
        return bisection.factor_bytes(layout_of_cells(cells, periodic)) + fields
    return factor_bytes(cells, periodic) + fields


@kernel
def _masses(mass: Array, wall_cells: Sequence[Numbers]) -> Array:
    cell = basis(len(wall_cells))
    mass = in_each_cell(cell.shares[:, None] * cell.density_to_centres / cell.weights, mass)
    for axis, lumped in enumerate(wall_cells):
        moved = jnp.moveaxis(mass, axis, -1)
        cells = moved.reshape(-1, len(lumped), cell.nodes)
        even = cells.sum(2, keepdims=True) * cell.shares[None, None]
        cells = jnp.where(lumped[None, :, None], even, cells)
        mass = jnp.moveaxis(cells.reshape(moved.shape), -1, axis)
    return mass


@kernel
def _interpolate(mesh: Cells, values: Array, targets: Sequence[Numbers]) -> Field:
    values = mesh.interpolated(values, mesh.basis.centres, targets)
    return Field(values, jnp.ones(values.shape, bool))
