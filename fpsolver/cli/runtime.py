"""Where the command line computes."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter

from fpsolver.cli.report import say
from fpsolver.errors import InputError

if TYPE_CHECKING:
    from logging import LogRecord

Device = Annotated[
    Literal["cpu", "gpu"] | None,
    Parameter(help="Where to compute. Without this, a GPU is used if JAX finds one."),
]


def on_device(name: str | None) -> contextlib.AbstractContextManager[None]:
    """A context in which JAX computes on the named kind of device."""
    import jax

    platforms = jax.config.values["jax_platforms"]
    try:
        # JAX starts all its platforms together, so a broken GPU plugin would take the CPU with it.
        jax.config.update("jax_platforms", "cpu" if name == "cpu" else platforms)
        with _plugin_faults() as faults:
            jax.devices()
    # JAX fails an assertion if JAX_PLATFORMS names only a GPU and none is visible.
    except (RuntimeError, AssertionError) as error:
        remedy = "correct JAX_PLATFORMS" if platforms else "repair the GPU's driver or JAX's plugin"
        cause = str(error).rstrip(".") or f"no device is of the kind {platforms}"
        raise InputError(f"JAX cannot start: {cause}. Use --device cpu, or {remedy}.") from None
    finally:
        jax.config.update("jax_platforms", platforms)
    failure = f"A plugin of JAX failed to start: {faults[0]}." if faults else ""
    if name is None:
        if failure:
            say(f"Warning: {failure} Computing on the {jax.default_backend().upper()}.")
        return contextlib.nullcontext()
    try:
        return jax.default_device(jax.devices(name)[0])
    except RuntimeError:
        if failure:
            remedy = f"{failure} Repair it, or use --device cpu."
        elif platforms:
            remedy = f"JAX_PLATFORMS is {platforms}. Unset it, or leave out --device."
        else:
            remedy = (
                "Use --device cpu, or install fpsolver[cuda12] or [cuda13] on a machine with one."
            )
        raise InputError(f"JAX finds no {name.upper()}. {remedy}") from None


@contextlib.contextmanager
def _plugin_faults() -> Iterator[list[str]]:
    """The errors of plugins that fail to load, which JAX would log with a traceback and pass by."""
    import logging

    faults = []

    def keep(record: "LogRecord") -> bool:
        if record.exc_info:
            faults.append(str(record.exc_info[1]).rstrip("."))
        return not record.exc_info

    logger = logging.getLogger("jax._src.xla_bridge")
    logger.addFilter(keep)
    try:
        yield faults
    finally:
        logger.removeFilter(keep)
