"""Lower layers keep tables that upper ones fill: kinds of result, and built-in models."""

from importlib import import_module


def complete() -> None:
    """Fill all tables. The command line and an unpickled result load only part of the package."""
    import_module("fpsolver.exports")
