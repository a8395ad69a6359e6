"""An SDE with the same drift and a stronger noise."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from fpsolver.errors import InputError
from fpsolver.models.base import Model
from fpsolver.models.inspection import check_finite
from fpsolver.models.sde import SDE


def louder_sde(
    sde: SDE, gain: float, room: np.ndarray
) -> tuple[SDE, Callable[[Model], list[Array]]]:
    """The SDE with `gain` times the intensity, and the map from its derivatives to the original's.

    A reflecting wall moves out to the limit in `room`, if the model is defined up to there. Under
    weak noise it makes no difference, and so it must make none here.
    """
    axes = list(sde.axes)
    for k, upper in np.ndindex(len(axes), 2):
        axis, limit = axes[k], float(room[k, upper])
        inside = limit <= axis.max if upper else limit >= axis.min
        if axis.sides[upper] == "reflecting" and not inside and not axis.open[upper]:
            wider = [
                *axes[:k],
                replace(axis, max=limit) if upper else replace(axis, min=limit),
                *axes[k + 1 :],
            ]
            with suppress(InputError):
                check_finite(sde, [x.stand_in() for x in wider])
                axes = wider
    own, params = _Louder(jax.tree.structure(sde)), {"gain": gain, "model": jax.tree.leaves(sde)}
    louder = SDE(own.drift, own.noise, params, axes, sde.absorbing and own.absorbing)
    return louder, lambda slopes: jax.tree.leaves(slopes)[1:]


@dataclass(frozen=True)
class _Louder:
    structure: PyTreeDef

    def _model(self, p: PyTree) -> SDE:
        return jax.tree.unflatten(self.structure, p["model"])

    def drift(self, x: Array, p: PyTree) -> Array:
        return self._model(p).velocity(x)

    def noise(self, x: Array, p: PyTree) -> Array:
        model = self._model(p)
        noise = model.amplitude(x)
        return jnp.sqrt(p["gain"]) * (noise if model.correlated() else jnp.diag(noise))

    def absorbing(self, x: Array, p: PyTree) -> Array:
        level = self._model(p).level()
        assert level is not None
        return level(x)
