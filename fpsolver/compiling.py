"""Compilation for kernels that are compiled about as often as they are run."""

import ctypes
import sys
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar

import jax

from fpsolver.tracing import is_traced

Value = TypeVar("Value")

# On a CPU these compile in half the time, and the largest kernels run about a fifth slower.
_QUICK: dict[str, Any] = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}


@cache
def _options() -> dict[str, Any]:
    """Those of the options that this version of XLA knows."""
    usable = {}
    for name, value in _QUICK.items():
        try:
            jax.jit(lambda: 0.0).lower().compile({name: value})
            usable[name] = value
        except jax.errors.JaxRuntimeError:
            continue
    return usable


@cache
def _tidy_after_compiling() -> None:
    """Have glibc give back what a long compilation has freed: some 0.6 GB for a large grid."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None

    def listen(event: str, duration_secs: float, **_: str | int) -> None:
        if trim and event.endswith("backend_compile_duration") and duration_secs > 2:
            trim(0)

    jax.monitoring.register_event_duration_secs_listener(listen)


def kernel(function: Callable[..., Value], **jit_options: Any) -> Callable[..., Value]:
    """`jax.jit`, with quicker compilation when it is called outside every transformation.

    A grid that is not a rung of a ladder is compiled for once, and gets the fastest code instead.
    """
    plain = jax.jit(function, **jit_options)
    quick = cache(lambda: jax.jit(function, compiler_options=_options(), **jit_options))

    @wraps(function)
    def call(*arguments: Any) -> Value:
        _tidy_after_compiling()
        ladder = all(getattr(argument, "rung", True) for argument in arguments)
        if ladder and jax.default_backend() == "cpu" and not is_traced(arguments):
            try:
                return quick()(*arguments)
            except ValueError as error:  # an outer jit may be staging even known arguments
                if "compiler_options" not in str(error):
                    raise
        return plain(*arguments)

    return call
