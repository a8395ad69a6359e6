"""Compilation for kernels that are compiled about as often as they are run."""

import gc
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar

import jax
import numpy as np

from fpsolver import process
from fpsolver.tracing import is_traced

Value = TypeVar("Value")

# On a CPU these compile in half the time, and the largest kernels run about a fifth slower.
_QUICK: dict[str, Any] = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}
_MOST_KEPT = 256  # a model of a user's own takes about eight, of 2.5 MB each in one dimension
_MOST_MAPS = 0.7  # of those allowed, which leaves room for the thousands that a large grid takes

_kept: dict[Any, Callable[..., Any]] = {}  # in the order of their last use


def platform() -> str:
    """The kind of device in use. Unlike `jax.default_backend`, it heeds `jax.default_device`."""
    device = jax.default_device.value
    return str(getattr(device, "platform", device) or jax.default_backend())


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
    """A long compilation leaves much freed memory behind: some 0.6 GB for a large grid."""

    def listen(event: str, duration_secs: float, **_: str | int) -> None:
        if event.endswith("backend_compile_duration") and duration_secs > 2:
            process.give_back_memory()

    jax.monitoring.register_event_duration_secs_listener(listen)


def _make_room() -> None:
    """Drop the code that was used longest ago.

    JAX keeps code for as long as its function lives. A long sweep or loop that meets ever new
    equations or shapes would fill the memory, and abort at the system's limit on memory maps.
    """
    for key in list(_kept)[: -_MOST_KEPT + 1]:
        _kept.pop(key, None)
    while _kept and process.share_of_maps() > _MOST_MAPS:
        for key in list(_kept)[: len(_kept) // 4 + 1]:
            _kept.pop(key, None)
        gc.collect()


def kernel(
    function: Callable[..., Value], static: tuple[int, ...] = (), *, hot: bool = False
) -> Callable[..., Value]:
    """`jax.jit`, with quicker compilation when it is called outside every transformation.

    A grid that is not a rung of a ladder is compiled for once, and gets the fastest code instead.
    So does a `hot` function, which runs far longer than it compiles.
    `static` holds the positions of the arguments that are not traced.
    """

    def jitted(arguments: tuple[Any, ...], quick: bool) -> Callable[..., Value]:
        leaves, structure = jax.tree.flatten(arguments)
        fixed = (argument for k, argument in enumerate(arguments) if k in static)
        key = function, quick, structure, *map(np.shape, leaves), *fixed
        if (found := _kept.pop(key, None)) is None:
            _tidy_after_compiling()
            _make_room()
            own = wraps(function)(lambda *arguments: function(*arguments))
            options = _options() if quick else None
            found = jax.jit(own, static_argnums=static, compiler_options=options)
        _kept[key] = found
        return found

    @wraps(function)
    def call(*arguments: Any) -> Value:
        ladder = all(getattr(argument, "rung", True) for argument in arguments)
        if ladder and not hot and platform() == "cpu" and not is_traced(arguments):
            try:
                return jitted(arguments, True)(*arguments)
            except ValueError as error:  # an outer jit may be staging even known arguments
                if "compiler_options" not in str(error):
                    raise
        return jitted(arguments, False)(*arguments)

    return call
