"""The names by which studies know the paper's models."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from fpsolver.allee.master import MasterEquation
from fpsolver.allee.model import Allee
from fpsolver.allee.population import Population
from fpsolver.models.base import Model

Columns = Mapping[str, float | np.ndarray]


@dataclass(frozen=True)
class BuiltIn:
    """A class of models, with what a study must know of its arguments.

    Attributes:
        names: Its arguments. The first tells its tables from those of other models.
        defaults: The values of those that may be left out.
        stand_ins: For an argument that may replace another, that other one and their relation.
        likeliest_refused: The row of a study most likely to break a limit on several arguments.
        by_columns: Whether a table with its names means this model, if none is named.
    """

    kind: type[Model]
    names: tuple[str, ...]
    defaults: Mapping[str, float] = field(default_factory=dict)
    stand_ins: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    likeliest_refused: Callable[[Columns], int] = lambda columns: 0
    by_columns: bool = True

    def replaced(self, given: Mapping[str, object]) -> set[str]:
        """The arguments that some of those given stand in for."""
        return {other for name, (other, _) in self.stand_ins.items() if name in given}


_PAPER, _QUIET = ("K", "delta", "D", "tau_c"), {"D": 0.0, "tau_c": 0.0}


def _largest_intensity(values: Columns) -> int:
    with np.errstate(over="ignore"):
        return int(np.argmax(values.get("V", 0) * values["T"]))


def _first_white_noise(values: Columns) -> int:
    return int(np.argmax(np.logical_and(values["D"] > 0, values["tau_c"] == 0)))


BUILT_IN = {
    "allee": BuiltIn(Allee, ("N", "I", "T", "V"), {}, {"V": ("I", "I/T")}, _largest_intensity),
    "population": BuiltIn(Population, _PAPER, _QUIET),
    "master": BuiltIn(MasterEquation, _PAPER, _QUIET, {}, _first_white_noise, by_columns=False),
}
