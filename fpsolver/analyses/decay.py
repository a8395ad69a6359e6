"""The decay rate on the grids of a plan: compiled kernels, and the derivatives of ln τ."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fpsolver.analyses.ladder import Plan, Reading
from fpsolver.compiling import kernel
from fpsolver.discretisation.finite_volume import discretise, operator_on
from fpsolver.discretisation.grid import Grid
from fpsolver.discretisation.operator import Operator
from fpsolver.linalg import adjoint
from fpsolver.linalg.eigen import Mode, lowest_mode
from fpsolver.models.base import Model
from fpsolver.models.kernels import model_kernel
from fpsolver.richardson import weights
from fpsolver.tracing import is_traced


@kernel
def read_operator(operator: Operator, anchors: Array) -> Reading:
    """ln τ of an operator, with its mode."""
    mode = lowest_mode(operator, anchors)
    return Reading(-jnp.log(mode.rate), mode.residual + adjoint.rounding(operator, mode), mode)


def read(model: Model, grid: Grid) -> Reading:
    """ln τ on one grid. Derivatives do not pass through it."""
    return read_operator(operator_on(model, grid), grid.anchors)


def slope(model: Model, grid: Grid, mode: Mode) -> Model:
    """The derivatives of ln τ on one grid, in the shape of the model."""
    leaves = jax.tree.leaves(_slope(model, grid, mode))
    return jax.tree.unflatten(jax.tree.structure(model), leaves)


@model_kernel
def _slope(model: Model, grid: Grid, mode: Mode) -> Model:
    # Depending on the mode keeps XLA from holding this work's intermediates through the solve.
    model = jax.tree.map(lambda x: x + 0 * mode.rate, model)
    return jax.grad(lambda m: -adjoint.log_rate(discretise(m, grid), grid.anchors, mode))(model)


def gradient(model: Model, plan: Plan, modes: Sequence[Mode]) -> Model:
    """The derivatives of the extrapolated ln τ."""
    count = len(plan.shapes)
    slopes = [slope(model, *rung) for rung in zip(plan.grids[:count], modes[:count], strict=True)]
    return extrapolated(plan, slopes)


def extrapolated(plan: Plan, slopes: Sequence[Model]) -> Model:
    """The limit of the derivatives on a plan's grids."""
    slopes = slopes[: len(plan.shapes)]
    xp: Any = jnp
    if not is_traced(slopes):
        xp, slopes = np, jax.device_get(slopes)
    return jax.tree.map(lambda *s: xp.tensordot(weights(plan.sizes), xp.stack(s), 1)[()], *slopes)


@jax.custom_jvp
def with_derivatives(log_tau: Array, model: Model, plan: Plan, modes: Sequence[Mode]) -> Array:
    """The extrapolated ln τ, as a function of the model."""
    return log_tau


@with_derivatives.defjvp
def _with_derivatives_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    slopes, steps = map(jax.tree.leaves, (gradient(*primals[1:]), tangents[1]))
    return with_derivatives(*primals), _inner(slopes, steps)


@kernel
def _inner(a: list[Array], b: list[Array]) -> Array:
    return sum(map(jnp.vdot, a, b), jnp.zeros(()))
