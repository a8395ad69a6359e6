"""Line elimination for operators that must first be laid out anew: turned, or folded."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fpsolver.discretisation.operator import Operator
from fpsolver.linalg.lines import Lines


class Turned(eqx.Module):
    """Factors by lines that follow one another along the second axis."""

    factors: Lines

    def __init__(self, operator: Operator) -> None:
        self.factors = Lines(operator.turned())

    def solve(self, f: Float[Array, "c n m"], transpose: bool = False) -> Float[Array, "c n m"]:
        return self.factors.solve(f.mT, transpose).mT


class Folded(eqx.Module):
    """Factors of a ring, laid out as a strip two cells wide: out along one side, back the other."""

    factors: Lines

    def __init__(self, ring: Operator) -> None:
        up, down = (self._fold(ring.rates[ring.offsets.index((a, 0))]) for a in (1, -1))
        n = len(up)
        outward, row = np.array([[True, False]]), np.arange(n)[:, None]
        rates = [jnp.where(outward, up, down), jnp.where(outward, down, up)]
        across = jnp.where(row == n - 1, rates[0], 0) + jnp.where(row == 0, rates[1], 0)
        rates = [rates[0] * (row < n - 1), rates[1] * (row > 0), across]
        arrays = jnp.stack(rates), self._fold(ring.kill), self._fold(ring.live), jnp.array([n, 2])
        self.factors = Lines(Operator(*arrays, ((1, 0), (-1, 0), (0, 1)), (False, True)))

    @staticmethod
    def _fold(u: Array) -> Array:
        out, back = jnp.split(u, 2, axis=-2)
        return jnp.concatenate([out, jnp.flip(back, -2)], axis=-1)

    def solve(self, f: Float[Array, "c n m"], transpose: bool = False) -> Float[Array, "c n m"]:
        u = self.factors.solve(self._fold(f), transpose)
        return jnp.concatenate([u[..., :1], jnp.flip(u[..., 1:], -2)], axis=-2)
