"""Compiled functions of a model, shared by all models with the same equations."""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array, PyTree

from fpsolver.models.base import Model, sample
from fpsolver.runtime.compiling import kernel

Value = TypeVar("Value")

CHUNK = 8192  # This number of points takes about as long as the call of a kernel itself.


def model_kernel(
    function: Callable[..., Value], static: tuple[int, ...] = ()
) -> Callable[..., Value]:
    """`kernel` for a function(model, ...) that needs only `model.equations()`, and not its box."""
    compiled = kernel(function, static)

    @wraps(function)
    def call(model: Model, *rest: PyTree) -> Value:
        return compiled(model.equations(), *rest)

    return call


@model_kernel
def coefficients_at(model: Model, points: Array) -> tuple[Array, Array]:
    """The drift and the diffusivity at an array of points."""
    return sample(model.velocity, points), sample(model.diffusivity, points)


def in_chunks(
    function: Callable[[np.ndarray], PyTree], points: np.ndarray, size: int = CHUNK
) -> PyTree:
    """A kernel at any number of points, as rows. It sees one shape, and so compiles only once."""
    padded = np.pad(points, ((0, -len(points) % size), (0, 0)), "edge")
    parts = [function(chunk) for chunk in padded.reshape(-1, size, points.shape[1])]
    return jax.tree.map(lambda *chunks: np.concatenate(chunks)[: len(points)], *parts)
