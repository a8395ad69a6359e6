"""Compiled functions of a model, shared by all models with the same equations."""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar

from jaxtyping import PyTree

from fpsolver.models.base import Model
from fpsolver.runtime.compiling import kernel

Value = TypeVar("Value")


def model_kernel(
    function: Callable[..., Value], static: tuple[int, ...] = ()
) -> Callable[..., Value]:
    """`kernel` for a function(model, ...) that needs only `model.equations()`, and not its box."""
    compiled = kernel(function, static)

    @wraps(function)
    def call(model: Model, *rest: PyTree) -> Value:
        return compiled(model.equations(), *rest)

    return call
