"""Which derivatives of a model from --model would mislead, and leaving them out.

A derivative is by one entry of params on a fixed box. If the function that builds the model also
moves a wall with the argument of that name, it is not the slope that a change of --set would show.
"""

import math
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

from fpsolver.cli.model import ModelFlags
from fpsolver.models.arguments import side_effect
from fpsolver.models.base import Model
from fpsolver.models.loading import NamedModel

if TYPE_CHECKING:
    from xarray import Dataset

_DERIVATIVES = "gradient", "gradient_error", "action_gradient"


def build_and_check(flags: ModelFlags, **defaults: float) -> tuple[Model, dict[str, str]]:
    """The flags' model, and a note for each of its parameters that has no derivative."""
    if flags.spec is None:
        return flags.build(**defaults), {}
    settings = flags.spec_settings()
    named = NamedModel(flags.spec)
    model, notes = named.build(settings), {}
    for name, value in model.parameters().items():
        if name in named.arguments:
            if effect := side_effect(named.build, {name: float(value)} | settings, model, name):
                notes[name] = f"{name} also {effect}, so it has no derivative."
    return model, notes


def record_without(record: dict[str, object], names: Collection[str]) -> dict[str, object]:
    """The JSON object, with NaN for the derivatives by the named parameters."""
    for key in _DERIVATIVES:
        if isinstance(slopes := record.get(key), dict):
            record[key] = {name: math.nan if name in names else x for name, x in slopes.items()}
    return record


def dataset_without(dataset: "Dataset", notes: Mapping[str, str]) -> "Dataset":
    """The dataset, with NaN for the derivatives that have a note."""
    for variable in _DERIVATIVES:
        if notes and variable in dataset:
            dataset[variable] = dataset[variable].where(~dataset["parameter"].isin(list(notes)))
    return dataset
