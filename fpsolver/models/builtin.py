"""Models that studies may call by a short name. The packages that define them register them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from fpsolver import registry
from fpsolver.models.base import Model

Columns = Mapping[str, float | np.ndarray]


@dataclass(frozen=True)
class BuiltIn:
    """A class of models, with what a study must know of its arguments.

    Attributes:
        names: Its arguments. The first tells its tables from those of other models.
        defaults: The values of those that may be left out.
        stand_ins: For an argument that may replace another, that other one and their relation.
        suspect: Given a study's columns, the row most likely to break a limit on several arguments.
        by_columns: Whether a table with its names means this model, if none is named.
        real_walls: Whether its absorbing walls are part of the model, and so belong in pictures.
    """

    kind: type[Model]
    names: tuple[str, ...]
    defaults: Mapping[str, float] = field(default_factory=dict)
    stand_ins: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    suspect: Callable[[Columns], int] = lambda columns: 0
    by_columns: bool = True
    real_walls: bool = True

    def replaced(self, given: Mapping[str, object]) -> set[str]:
        """The arguments that some of those given stand in for."""
        return {other for name, (other, _) in self.stand_ins.items() if name in given}


BUILT_IN: dict[str, BuiltIn] = {}


def built_in() -> dict[str, BuiltIn]:
    registry.complete()
    return BUILT_IN
