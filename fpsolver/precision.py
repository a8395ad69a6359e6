"""JAX's 64-bit mode, turned on without the wait for importing JAX.

Escape rates are far below the range of single precision, so nothing here works without that mode.
"""

import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType


def use_double_precision() -> None:
    """Turn the mode on now if JAX is loaded, and otherwise at the moment it is imported.

    The variable JAX_ENABLE_X64 would do the same, but child processes would inherit it.
    """
    if "jax" in sys.modules:
        import jax

        jax.config.update("jax_enable_x64", True)
    elif _FINDER not in sys.meta_path:
        sys.meta_path.insert(0, _FINDER)


class _Finder:
    """Finds JAX where the other finders do, and wraps its loader."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != "jax":
            return None
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            if hasattr(finder, "find_spec") and (spec := finder.find_spec(name, path, target)):
                spec.loader = _Loader(spec)  # type: ignore[assignment]
                return spec
        return None


class _Loader:
    """JAX's own loader, followed by the setting. Afterwards no trace of either class is left."""

    def __init__(self, spec: ModuleSpec) -> None:
        self._spec, self._loader = spec, spec.loader

    def __getattr__(self, name: str) -> object:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        assert self._loader is not None
        module.__loader__ = self._spec.loader = self._loader
        self._loader.exec_module(module)
        module.config.update("jax_enable_x64", True)
        # The finder stays until now, since a program may look for JAX without importing it.
        if _FINDER in sys.meta_path:
            sys.meta_path.remove(_FINDER)


_FINDER = _Finder()
