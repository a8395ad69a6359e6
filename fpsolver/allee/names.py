"""The names by which studies know the paper's models."""

import numpy as np

from fpsolver.allee.master import MasterEquation
from fpsolver.allee.model import Allee
from fpsolver.allee.population import Population
from fpsolver.models.builtin import BUILT_IN, BuiltIn, Columns

_PAPER, _QUIET = ("K", "delta", "D", "tau_c"), {"D": 0.0, "tau_c": 0.0}


def _largest_intensity(values: Columns) -> int:
    with np.errstate(over="ignore"):
        return int(np.argmax(values.get("V", 0) * values["T"]))


def _first_white_noise(values: Columns) -> int:
    return int(np.argmax(np.logical_and(values["D"] > 0, values["tau_c"] == 0)))


BUILT_IN["allee"] = BuiltIn(
    Allee,
    ("N", "I", "T", "V"),
    stand_ins={"V": ("I", "I/T")},
    suspect=_largest_intensity,
    real_walls=False,
)
BUILT_IN["population"] = BuiltIn(Population, _PAPER, _QUIET)
BUILT_IN["master"] = BuiltIn(
    MasterEquation, _PAPER, _QUIET, suspect=_first_white_noise, by_columns=False
)
