"""Modules under their released names, which pickled models and queued jobs still record.

Pickled results and plans are not kept working, since they hold the solver's inner arrays. A result
lasts through its `save`.
"""

import sys
from importlib import import_module
from types import ModuleType

_MOVED = {
    "theory": "allee.theory",
    "models.allee": "allee.model",
    "models.master": "allee.master",
    "models.population": "allee.population",
    "studies.cluster": "sweeps.cluster",
    "studies.study": "sweeps.study",
}


class _Forwarding(ModuleType):
    """It loads its target at the first use of a name, so that it costs nothing until then."""

    def __getattr__(self, name: str) -> object:
        if name.startswith("__") and name != "__all__":
            raise AttributeError(name)
        target = _MOVED[self.__name__.removeprefix("fpsolver.")]
        return getattr(import_module(f"fpsolver.{target}"), name)


def forward() -> None:
    for name in _MOVED:
        sys.modules[f"fpsolver.{name}"] = _Forwarding(f"fpsolver.{name}")
