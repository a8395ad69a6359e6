"""The errors and warnings that fpsolver raises. Each message names the cause and the remedy."""


class InputError(ValueError):
    """The input cannot be used as given. The message names the cause and the remedy."""


class RangeError(InputError):
    """The input is valid, but beyond the solver's range or the memory at hand."""


class ConvergenceWarning(UserWarning):
    """A result missed its tolerance."""
