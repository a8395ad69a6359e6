"""The flux through a face at which the model breaks: two half cells, one after the other."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fpsolver.runtime.floats import NEGLIGIBLE_RATE
from fpsolver.schemes.volumes.flux import speed

_NEARLY_EQUAL = 1e-4  # Within this ratio, a logarithmic mean is the plain one to nine digits.


class Half(NamedTuple):
    """Half a cell: the outward drift at the face, the diffusivity at both ends, and the length."""

    drift: Array
    first: Array
    last: Array
    length: Array

    def speed(self, sign: int = 1) -> Array:
        v = sign * (self.drift - (self.last - self.first) / self.length)
        none, fitted = jnp.zeros(()), jnp.asarray(np.inf)
        return speed(v, (self.first + self.last) / 2, none, self.length, fitted, none)


def speed_across(near: Half, far: Half, *, stratonovich: bool) -> Array:
    """`flux.speed` through both. Itô keeps D·P continuous at the face, and Stratonovich √D·P."""
    step = (far.first + NEGLIGIBLE_RATE) / (near.last + NEGLIGIBLE_RATE)
    onward, back = far.speed(), near.speed(-1) * (jnp.sqrt(step) if stratonovich else step)
    total = onward + back
    return near.speed() * onward / jnp.where(total > NEGLIGIBLE_RATE, total, 1)


def logarithmic_mean(a: Array, b: Array) -> Array:
    """The diffusivity with which a fitted flux keeps D·P continuous across any jump in D."""
    apart = (jnp.abs(a - b) > _NEARLY_EQUAL * (a + b)) & (a > 0) & (b > 0)
    ratio = jnp.where(apart, a, 2) / jnp.where(apart, b, 1)
    return jnp.where(apart, (a - b) / jnp.log(ratio), (a + b) / 2)
