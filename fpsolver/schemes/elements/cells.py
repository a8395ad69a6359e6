"""A tensor mesh of cells, its nodes, and polynomials between them.

The unknowns lie at Gauss–Lobatto nodes, two of which share each face. Fields are shown at Gauss
points instead, which increase strictly and integrate to high order.
"""

from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fpsolver.linalg.lobatto import Basis, basis
from fpsolver.models.domain import Survey
from fpsolver.runtime.tracing import Numbers
from fpsolver.schemes.contract import Mesh, Shape, anchor_indices


class Cells(Mesh):
    """Cells in a box. Per axis, `faces` holds their ends, and `lumps` marks the lumped ones."""

    faces: tuple[Numbers, ...]
    lumps: tuple[Numbers, ...]

    @classmethod
    def between(cls, survey: Survey, faces: Sequence[np.ndarray], capacity: Shape) -> Self:
        """The mesh with these faces, in arrays with room for `capacity` cells."""
        cell = basis(len(faces))

        def within(points: np.ndarray) -> list[np.ndarray]:
            return [(x[:-1, None] + np.diff(x)[:, None] * points).ravel() for x in faces]

        def padded(arrays: Sequence[np.ndarray], per_cell: int) -> tuple[np.ndarray, ...]:
            spare = (
                (room + 1 - len(x)) * per_cell for room, x in zip(capacity, faces, strict=True)
            )
            return tuple(np.pad(x, (0, n), "edge") for x, n in zip(arrays, spare, strict=True))

        starts = within(np.cumsum(cell.shares) - cell.shares)
        edges = [np.append(start, x[-1]) for start, x in zip(starts, faces, strict=True)]
        # A node on a face holds little probability, or none on an absorbing wall, so is no anchor.
        inner = within(np.concatenate([[np.inf], cell.points[1:-1], [np.inf]]))
        lumps = [np.zeros(room, bool) for room in capacity]
        for axis, (marks, x) in enumerate(zip(lumps, faces, strict=True)):
            marks[[0, len(x) - 2]] = np.array(survey.features_of(axis).lumps) > 0
        return cls(
            centres=padded(within(cell.centres), cell.nodes),
            edges=padded(edges, cell.nodes),
            size=np.array([cell.nodes * (len(x) - 1) for x in faces]),
            anchors=anchor_indices(survey.anchors, inner, tuple(cell.nodes * n for n in capacity)),
            sides=tuple(axis.sides for axis in survey.axes),
            rough=survey.rough,
            lumps=tuple(lumps),
            quick_compile=True,
            faces=padded(faces, 1),
        )

    @property
    def basis(self) -> Basis:
        return basis(len(self.sides))

    def widths(self, axis: int) -> Array:
        """The width of each cell along an axis, and 1 for padding."""
        widths = jnp.diff(self.faces[axis])
        return jnp.where(widths > 0, widths, 1)

    def live(self) -> Array:
        index = jnp.indices(self.capacity)
        return (index < jnp.expand_dims(self.size, range(1, index.ndim))).all(0)

    def interpolated(self, u: Array, nodes: np.ndarray, targets: Sequence[Numbers]) -> Array:
        """Polynomials with the values u at `nodes` of each cell, at a tensor grid of points."""
        gaps = np.subtract.outer(nodes, nodes) + np.eye(self.basis.nodes)
        for axis, target in enumerate(targets):
            faces = jnp.asarray(self.faces[axis])
            cell = (faces[None, 1:] <= target[:, None]).sum(1)
            cell = jnp.minimum(cell, self.size[axis] // self.basis.nodes - 1)
            # A target beyond the box, as on a mesh that has since been widened, takes the wall's.
            share = (jnp.clip(target, faces[0], faces[-1]) - faces[cell]) / self.widths(axis)[cell]
            factors = (share[:, None, None] - nodes[None, None]) / gaps[None]
            weights = jnp.where(np.eye(self.basis.nodes, dtype=bool)[None], 1, factors).prod(2)
            near = jnp.moveaxis(u, axis, 0)[
                cell[:, None] * self.basis.nodes + np.arange(self.basis.nodes)[None]
            ]
            values = (jnp.expand_dims(weights, range(2, near.ndim)) * near).sum(1)
            u = jnp.moveaxis(values, 0, axis)
        return u


def in_each_cell(matrix: np.ndarray, u: Array) -> Array:
    """A matrix applied to each cell's values, along every axis in turn."""
    for axis in range(u.ndim):
        moved = jnp.moveaxis(u, axis, -1)
        u = jnp.moveaxis((moved.reshape(-1, len(matrix)) @ matrix.T).reshape(moved.shape), -1, axis)
    return u
