"""An exact digest of what a model computes. It holds for one machine and one version of JAX.

`frozen` walks a traced program too. It needs a key within one process, and cannot look into a
custom derivative. This digest must stay the very text that sweep folders of format 1 have stored.
"""

import hashlib
import re
from collections.abc import Iterator

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

from fpsolver.models.base import Model
from fpsolver.models.network import JumpModel


def all_fields(model: Model, x: jax.Array) -> list[jax.Array]:
    """Everything that a model computes at a point."""
    level = model.level()
    jumps = model.jump_rates(x) if isinstance(model, JumpModel) else None
    if isinstance(model, JumpModel) and model.from_user:
        return [model.jump_rates(x), model.exit_at(x)]
    walls = [wall(x) for side in np.ndindex(len(x), 2) if (wall := model.wall_level(*side))]
    parts = model.velocity(x), model.diffusivity(x), jumps, level and level(x), walls
    return jax.tree.leaves(parts)


def program_digest(model: Model) -> str:
    """A digest of what a model computes.

    Tracing sees what source text does not: closures, globals, imported functions and loaded data.
    """
    axes = model.box() or model.domain(1e-4).axes
    program = jax.make_jaxpr(all_fields)(model, np.zeros(len(axes)))
    # Folders of format 1 hold a digest of this very text, so it must not follow Axis's repr.
    box = ", ".join(
        f"Axis(name={a.name!r}, min={a.min!r}, max={a.max!r}, lower={lower!r}, upper={upper!r})"
        for a in axes
        for lower, upper in [a.sides]
    )
    box = f"({box},)" if len(axes) == 1 else f"({box})"
    text = f"{type(model).__name__} {box} {list(model.parameters())} {program}"
    digest = hashlib.sha256(re.sub(r" at 0x[0-9a-f]+", "", text).encode())
    for array in (*jax.tree.leaves(model), *_constants(program)):
        digest.update(np.asarray(array).tobytes())
    return digest.hexdigest()


def _constants(item: object) -> Iterator[object]:
    """The arrays inside a program, which its text leaves out."""
    if isinstance(item, tuple | list):
        for part in item:
            yield from _constants(part)
    elif isinstance(item, ClosedJaxpr | Jaxpr):
        yield from getattr(item, "consts", ())
        for equation in item.eqns:
            yield from (x.val for x in equation.invars if hasattr(x, "val"))
            yield from _constants(list(equation.params.values()))
