"""Elimination of one grid line after another: n·m³ work for n lines of m cells."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from fpsolver.linalg.elimination.inverse import inverse
from fpsolver.linalg.elimination.ordering import require_neighbours
from fpsolver.linalg.stencil import StencilOperator, shift

Bands = dict[int, Array]  # Rates, by their offset along the line.


class Lines(eqx.Module):
    """Factors of an operator whose first axis is not periodic."""

    times: Float[Array, "n m m"]  # The time spent on a line before the first visit to the next.
    operator: StencilOperator

    def __init__(self, operator: StencilOperator) -> None:
        if any(len(offset) != 2 or abs(offset[0]) > 1 for offset in operator.offsets):
            require_neighbours(operator.offsets)
        if operator.periodic[0]:
            raise NotImplementedError("Line elimination cannot step along a periodic axis.")
        n, m = operator.kill.shape
        down, within, up = (_bands(operator, step) for step in (-1, 0, 1))

        def eliminate(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            times, returns, lost = state
            rates = _times_left(down, i, returns)
            for step, band in within.items():
                rates += jnp.where(np.roll(np.eye(m, dtype=bool), step, 1), band[i][:, None], 0)
            kill = operator.kill[i] + _times_left(down, i, lost[:, None])[:, 0]
            block = inverse(rates, sum((band[i] for band in up.values()), kill))
            onward = sum(jnp.roll(block * band[i][None], step, 1) for step, band in up.items())
            return times.at[i].set(block), jnp.asarray(onward), (block * kill[None]).sum(1)

        start = jnp.zeros((n, m, m)), jnp.zeros((m, m)), jnp.zeros(m)
        self.times = lax.fori_loop(0, operator.extent[0], eliminate, start)[0]
        self.operator = operator

    def solve(self, f: Float[Array, "c n m"], transpose: bool = False) -> Float[Array, "c n m"]:
        """A⁻¹f, or A⁻ᵀf, for each of c sources that vanish off the live cells."""
        lines = self.operator.extent[0]
        down, up = (_bands(self.operator, step, transpose) for step in (-1, 1))
        product = "ji,cj->ci" if transpose else "ij,cj->ci"

        def through(i: Array, source: Array) -> Array:
            return jnp.einsum(product, self.times[i], source)

        def coupled(bands: Bands, i: Array, u: Array) -> Array:
            return jnp.asarray(sum(b[i][None] * jnp.roll(u, -s, 1) for s, b in bands.items()))

        def forward(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            u, last = state
            line = through(i, f[:, i] + coupled(down, i, last))
            return u.at[:, i].set(line), line

        def backward(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            (u, last), i = state, lines - 1 - k
            line = u[:, i] + through(i, coupled(up, i, last))
            return u.at[:, i].set(line), line

        nothing = jnp.zeros_like(f[:, 0])
        u, _ = lax.fori_loop(0, lines, forward, (jnp.zeros_like(f), nothing))
        return lax.fori_loop(0, lines, backward, (u, nothing))[0]


def _bands(operator: StencilOperator, step: int, transpose: bool = False) -> Bands:
    """The rates of jumps that change the line by `step`; transposed, of those arriving from it."""
    jumps = zip(operator.offsets, operator.rates, strict=True)
    if transpose:
        return {-b: shift(rate, (-a, -b)) for (a, b), rate in jumps if a == -step}
    return {b: rate for (a, b), rate in jumps if a == step}


def _times_left(bands: Bands, i: Array, block: Array) -> Array:
    return jnp.asarray(sum(b[i, :, None] * jnp.roll(block, -s, 0) for s, b in bands.items()))
