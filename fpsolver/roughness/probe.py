"""A model's coefficients at any number of points, through one compiled function."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt

from fpsolver.models.base import Model
from fpsolver.models.domain import Axis
from fpsolver.models.kernels import in_chunks, model_kernel
from fpsolver.roughness.branches import with_branches


class Samples(NamedTuple):
    """Coefficients, which are NaN in an absorbing region, and the code of the branches taken.

    The rows are the drift along each axis, the diffusivity along each, any mixed diffusivity, and
    for each wall that absorbs in part, whether it does so level with the point.
    """

    values: Float[np.ndarray, "rows *n"]
    branches: UInt[np.ndarray, "*n"]


class Probe:
    """A model with known parameters, in a finite box."""

    def __init__(self, model: Model, axes: Sequence[Axis]) -> None:
        self.model, self.axes, self.dim = model, tuple(axes), len(axes)
        self.limits = np.array([(axis.min, axis.max) for axis in axes])
        self.lengths = np.diff(self.limits)[:, 0]
        self.partial_walls = [side for side in np.ndindex(self.dim, 2) if model.wall_level(*side)]

    def at(self, points: Float[np.ndarray, "*n dim"]) -> Samples:
        rows, shape = points.reshape(-1, self.dim).copy(), points.shape[:-1]
        for k, axis in enumerate(self.axes):
            if axis.periodic:
                rows[:, k] -= self.lengths[k] * ((rows[:, k] - axis.min) // self.lengths[k])
        values, branches = in_chunks(lambda x: _sampled(self.model, x, self.limits), rows)
        return Samples(np.ascontiguousarray(values.T).reshape(-1, *shape), branches.reshape(shape))

    def along(self, axis: int, x: np.ndarray, lines: Float[np.ndarray, "lines dim"]) -> Samples:
        """At the coordinates x, or a row of them for each, on the lines through some points."""
        return self.at(self.points(axis, x, lines[:, None]))

    def points(self, axis: int, x: np.ndarray | float, lines: np.ndarray) -> np.ndarray:
        """The points with the coordinates x along an axis, on the lines through some others."""
        return np.where(np.arange(self.dim) == axis, np.expand_dims(x, -1), lines)

    def perturbed(self, share: float) -> Iterator["Probe"]:
        """For each leaf of the model in turn, a probe with it changed by about this share."""
        leaves, structure = jax.tree.flatten(self.model)
        for k, leaf in enumerate(map(np.asarray, leaves)):
            # Uneven steps, so that the effects of two entries cannot cancel.
            steps = share * (1 + np.sin(np.arange(leaf.size)).reshape(leaf.shape) / 2)
            changed = np.asarray(leaf + steps * np.where(leaf == 0, self.lengths.max(), leaf))
            model = jax.tree.unflatten(structure, [*leaves[:k], changed, *leaves[k + 1 :]])
            yield Probe(model, self.axes)

    def where(self, point: np.ndarray) -> str:
        return ", ".join(f"{a.name} = {x:.4g}" for a, x in zip(self.axes, point, strict=True))


@model_kernel
def _sampled(model: Model, points: Array, limits: Array) -> tuple[Array, Array]:
    dim, level = len(limits), model.level()

    def coefficients(x: Array) -> Array:
        D = model.diffusivity(x)
        mixed = [D[pair] for pair in combinations(range(dim), 2) if model.correlated()]
        walls = [
            wall(x.at[axis].set(limits[axis, upper])) < 0
            for axis, upper in np.ndindex(dim, 2)
            if (wall := model.wall_level(axis, upper))
        ]
        return jnp.stack([*model.velocity(x), *(D[k, k] for k in range(dim)), *mixed, *walls])

    def at(x: Array) -> tuple[Array, Array]:
        values, branches = with_branches(coefficients, x)
        return values if level is None else jnp.where(level(x) > 0, values, np.nan), branches

    return jax.vmap(at)(points)
