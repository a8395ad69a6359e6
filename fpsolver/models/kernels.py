"""Compiled functions of a model, kept for the latest models only.

JAX keeps compiled code as long as its function lives. A sweep or a loop that meets new equations at
every step would gain some 20 MB a step, and crash at the system's limit on memory maps.
"""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar

import jax

from fpsolver.compiling import kernel
from fpsolver.models.base import Model

Value = TypeVar("Value")

MODELS_KEPT = 32


def model_kernel(
    function: Callable[..., Value], *, static: tuple[int, ...] = (), boxed: bool = False
) -> Callable[..., Value]:
    """`kernel` for function(model, ...), with the arguments at the positions `static` fixed.

    Unless `boxed`, the function gets `model.equations()`, so that other boxes share its code.
    """

    @lru_cache(MODELS_KEPT)
    def compiled(*_: Any) -> Callable[..., Value]:
        own = wraps(function)(lambda *arguments: function(*arguments))
        return kernel(own, static_argnums=static)

    @wraps(function)
    def call(model: Model, *rest: Any) -> Value:
        arguments = model if boxed else model.equations(), *rest
        key = jax.tree.structure(arguments[0]), *(arguments[k] for k in static)
        return compiled(*key)(*arguments)

    return call
