"""The errors and warnings that fpsolver raises. Each message names the cause and the remedy."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Python's warning filters belong to the whole process. This has its own value in each thread.
_listener: ContextVar[Callable[[str], object] | None] = ContextVar("listener", default=None)


class InputError(ValueError):
    """The input cannot be used as given. The message names the cause and the remedy."""


class RangeError(InputError):
    """The input is valid, but beyond the solver's range or the memory at hand."""


class ConvergenceWarning(UserWarning):
    """A result missed its tolerance."""


def warn_unconverged(message: str) -> None:
    """Issue a `ConvergenceWarning`, unless the caller is within `diverted_warnings`."""
    if (listener := _listener.get()) is not None:
        listener(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("fpsolver."):
        frame, level = frame.f_back, level + 1  # The warning names the user's own line.
    warnings.warn(message, ConvergenceWarning, stacklevel=level)


@contextmanager
def diverted_warnings(to: Callable[[str], object] = lambda message: None) -> Iterator[None]:
    """A context whose convergence warnings go to a function, or nowhere. Other threads warn."""
    token = _listener.set(to)
    try:
        yield
    finally:
        _listener.reset(token)
