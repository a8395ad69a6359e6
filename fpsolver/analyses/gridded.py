"""What all results on a ladder of grids have in common."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fpsolver.analyses import walls
from fpsolver.analyses.ladder import Plan, Shape, describe
from fpsolver.analyses.result import Result
from fpsolver.discretisation.grid import Grid
from fpsolver.models.base import Model
from fpsolver.tracing import known

Value = TypeVar("Value")


def batched(method: Callable[[Any], Value]) -> Callable[[Any], Value]:
    """Let a property work on a result that came out of `jax.vmap`."""

    @wraps(method)
    def mapped(self: Any) -> Value:
        return jax.vmap(mapped)(self) if np.ndim(self.converged) else method(self)

    return mapped


def trimmed(array: Array, shape: Shape) -> Array:
    """An array over an operator's cells, without the padding."""
    return array[..., : shape[0], : (*shape, 1)[1]].reshape(*array.shape[:-2], *shape)


class Gridded(Result):
    """A result with fields on the finest grid of a ladder.

    Attributes:
        error: The estimated error of the main value. It is infinite for one grid.
        converged: Whether the errors are within `tol`.
        plan: The grids that were used. Pass it on to run the same analysis under `jit` or `vmap`.
    """

    model: Model
    error: Array
    converged: Array
    tol: float = eqx.field(static=True)
    plan: Plan

    @property
    def shapes(self) -> tuple[Shape, ...]:
        """The cells of each grid, coarsest first."""
        return self.plan.shapes

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each axis."""
        return self._shown([axis.name for axis in self.plan.axes])

    @property
    @batched
    def coords(self) -> tuple[Array, ...]:
        """The cell centres of the finest grid, per axis. They are not evenly spaced."""
        return self._in_units(self._grid.centres, 0)

    @property
    @batched
    def edges(self) -> tuple[Array, ...]:
        """The cell edges, per axis."""
        return self._in_units(self._grid.edges, 1)

    @property
    @batched
    def volumes(self) -> Array:
        """The size of each cell: the weights with which to integrate a field."""
        widths = [edges[1:] - edges[:-1] for edges in self.edges]
        return widths[0] if len(widths) == 1 else widths[0][:, None] * widths[1][None, :]

    @property
    def notes(self) -> tuple[str, ...]:
        """Things to know about this result."""
        notes = []
        if len(self.shapes) == 1:
            notes.append("One grid gives no error estimate. Leave out shape to get one.")
        # A box that the solver chose has its own share of the error instead.
        if self.model.chooses_box() or np.ndim(self.converged):
            return tuple(notes)
        if (density := known(self._density())) is not None:
            mass = np.asarray(density * self.volumes)
            layers = [mass] if mass.ndim == 1 else [mass.sum(1), mass.sum(0)]
            notes += walls.notes(self.plan.axes, self.edges, layers)
        return tuple(notes)

    def _density(self) -> Array | None:
        """Where the probability is, for the notes."""
        return None

    @property
    def _grid(self) -> Grid:
        return self.plan.grids[len(self.shapes) - 1]

    def _shown(self, per_axis: Any) -> tuple[Any, ...]:
        return tuple(x for axis, x in enumerate(per_axis) if axis not in self.model.hidden_axes())

    def _in_units(self, points: Any, extra: int) -> tuple[Array, ...]:
        parts = zip(points, self.shapes[-1], self.model.units(len(points)), strict=True)
        return self._shown([jnp.asarray(x[: n + extra]) * unit for x, n, unit in parts])

    def _headline(self) -> str:
        """The main numbers, for the repr. They are known, and not batched."""
        return f"error {np.max(self.error):.1e}"

    def __repr__(self) -> str:
        kind, values = type(self).__name__, known(self)
        if values is None or np.ndim(self.converged):
            return f"{kind}(error={self.error}, converged={self.converged})"
        status = "converged" if values.converged else "NOT converged"
        line = f"{self.model!r}: {values._headline()}, {status}"
        return "\n".join(
            [f"{kind}({line}, finest grid {describe(self.shapes[-1])})", *values.notes]
        )


def with_error(value: Any, error: Any) -> str:
    """A number to the digits that its error allows."""
    digits = int(np.clip(1 - np.floor(np.log10(error)), 2, 10)) if 0 < error < np.inf else 6
    return f"{value:.{digits}f} ± {error:.1e}"
