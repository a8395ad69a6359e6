"""Escape times of noisy systems from the Fokker–Planck equation.

The public names are listed in `exports.py`. They load at the first use of one, so that the command
line can print its help, and set up Ctrl-C, without waiting for JAX.
"""

from importlib import import_module as _import
from importlib.util import find_spec as _find
from typing import TYPE_CHECKING

from fpsolver import moved, precision

precision.use_double_precision()
moved.forward()

if TYPE_CHECKING:
    from fpsolver.exports import *  # noqa: F403
    from fpsolver.exports import __all__ as __all__
else:

    def __getattr__(name: str) -> object:
        submodule = name.isidentifier() and not name.startswith("_") and name != "theory"
        if submodule and _find(f"{__name__}.{name}"):
            return _import(f"{__name__}.{name}")
        # Tools probe every module for names such as __wrapped__, which must not load JAX.
        if name == "__all__" or not name.startswith("_"):
            exports = _import(f"{__name__}.exports")
            globals().update({key: getattr(exports, key) for key in ("__all__", *exports.__all__)})
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
