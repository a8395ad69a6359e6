"""What an argument does to the model that a user's function builds.

A derivative is by one entry of params, with all else fixed. It is the derivative by the argument of
that name only if the argument does nothing but fill that entry.
"""

from collections.abc import Callable, Mapping

import jax

from fpsolver.errors import InputError
from fpsolver.models.base import Model
from fpsolver.models.programs import program_digest

Build = Callable[[dict[str, float]], Model]

_STEP = 0.02  # This relative change moves even a box whose limits are rounded to three digits.


def side_effect(build: Build, values: Mapping[str, float], model: Model, name: str) -> str | None:
    """What else a parameter changes, given `model` = build(values). Reflecting walls may move."""
    step = _STEP * (abs(values[name]) or 1)
    for value in (values[name] + step, values[name] - step):
        try:
            rebuilt, changed = build({**values, name: value}), model.with_parameters({name: value})
        except InputError:
            continue
        if _numbers(rebuilt) != _numbers(changed):
            return "changes other parameters"
        if _real_walls(rebuilt) != _real_walls(changed):
            return "moves a wall"
        if model.chooses_box():
            same = len({*map(jax.tree.structure, (rebuilt, changed))}) == 1
        else:
            same = program_digest(rebuilt.equations()) == program_digest(changed.equations())
        return None if same else "enters the equations from outside params"
    return None


def _numbers(model: Model) -> dict[str, float]:
    return {name: float(value) for name, value in model.parameters().items()}


def _real_walls(model: Model) -> list[float]:
    return [
        at
        for axis in model.box() or ()
        for side, at in ((axis.lower, axis.min), (axis.upper, axis.max))
        if side != "reflecting"
    ]
