"""What an argument does to the model that a user's function builds.

A derivative is by one entry of params, with all else fixed. It is the derivative by the argument of
that name only if the argument does nothing but fill that entry.
"""

from collections.abc import Callable, Mapping

import jax
import numpy as np

from fpsolver.errors import InputError
from fpsolver.models.base import Model
from fpsolver.models.frozen import same_program
from fpsolver.models.network import JumpModel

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
        if _fixed_walls(rebuilt) != _fixed_walls(changed):
            return "moves a wall"
        if (box := model.box()) is None:
            same = len({*map(jax.tree.structure, (rebuilt, changed))}) == 1
        else:
            trace, x = jax.make_jaxpr(all_fields), np.zeros(len(box))
            same = same_program(trace(rebuilt.equations(), x), trace(changed.equations(), x))
        return None if same else "enters the equations from outside params"
    return None


def all_fields(model: Model, x: jax.Array) -> list[jax.Array]:
    """Everything that a model computes at a point."""
    level = model.level()
    jumps = model.jump_rates(x) if isinstance(model, JumpModel) else None
    if isinstance(model, JumpModel) and model.from_user:
        return [model.jump_rates(x), model.exit_at(x)]
    walls = [wall(x) for side in np.ndindex(len(x), 2) if (wall := model.wall_level(*side))]
    parts = model.velocity(x), model.diffusivity(x), jumps, level and level(x), walls
    return jax.tree.leaves(parts)


def _numbers(model: Model) -> dict[str, float]:
    return {name: float(value) for name, value in model.parameters().items()}


def _fixed_walls(model: Model) -> list[float]:
    """Where the absorbing and periodic sides lie."""
    return [
        at
        for axis in model.box() or ()
        for side, at in ((axis.lower, axis.min), (axis.upper, axis.max))
        if side != "reflecting"
    ]
