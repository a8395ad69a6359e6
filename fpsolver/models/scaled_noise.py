"""An SDE with the same drift and a stronger noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from fpsolver.models.base import Model
from fpsolver.models.domain import Axis
from fpsolver.models.sde import SDE

# A model with scaled noise, and the map from its derivatives to those of the original.
Scaled = tuple[Model, Callable[[Model], list[Array]]]


def with_scaled_noise(sde: SDE, gain: float, axes: Sequence[Axis]) -> Scaled:
    """The SDE on these axes, with `gain` times the intensity of its noise."""
    own = _ScaledNoise(jax.tree.structure(sde))
    params = {"gain": gain, "model": jax.tree.leaves(sde)}
    scaled = SDE(own.drift, own.noise, params, axes, sde.absorbing and own.absorbing)
    return scaled, lambda slopes: jax.tree.leaves(slopes)[1:]


@dataclass(frozen=True)
class _ScaledNoise:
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
