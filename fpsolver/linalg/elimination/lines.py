"""Elimination of one grid line after another: n·m³ work for n lines of m cells.

Other operators are first laid out as such lines: turned, folded or grouped.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from fpsolver.linalg.elimination.inverse import inverse
from fpsolver.linalg.stencil import Offset, StencilOperator, require_neighbours, shift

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


class Turned(eqx.Module):
    """Factors by lines that follow one another along the second axis."""

    factors: Lines

    def __init__(self, operator: StencilOperator) -> None:
        arrays = {name: getattr(operator, name).mT for name in ("kill", "live", "rates")}
        offsets = tuple(offset[::-1] for offset in operator.offsets)
        extent, periodic = operator.extent[::-1], operator.periodic[::-1]
        turned = replace(operator, **arrays, extent=extent, offsets=offsets, periodic=periodic)
        self.factors = Lines(turned)

    def solve(self, f: Float[Array, "c n m"], transpose: bool = False) -> Float[Array, "c n m"]:
        return self.factors.solve(f.mT, transpose).mT


class Folded(eqx.Module):
    """Factors of a ring, laid out as a strip two cells wide: out along one side, back the other."""

    factors: Lines

    def __init__(self, ring: StencilOperator) -> None:
        up, down = (self._fold(ring.rates[ring.offsets.index((a,))]) for a in (1, -1))
        n = len(up)
        outward, row = np.array([[True, False]]), np.arange(n)[:, None]
        rates = [jnp.where(outward, up, down), jnp.where(outward, down, up)]
        across = jnp.where(row == n - 1, rates[0], 0) + jnp.where(row == 0, rates[1], 0)
        rates = [rates[0] * (row < n - 1), rates[1] * (row > 0), across]
        arrays = self._fold(ring.kill), self._fold(ring.live), jnp.stack(rates), jnp.array([n, 2])
        offsets = (1, 0), (-1, 0), (0, 1)
        self.factors = Lines(StencilOperator(*arrays, offsets, periodic=(False, True)))

    @staticmethod
    def _fold(u: Array) -> Array:
        out, back = jnp.split(u, 2, axis=-1)
        return jnp.stack([out, jnp.flip(back, -1)], axis=-1)

    def solve(self, f: Float[Array, "c n"], transpose: bool = False) -> Float[Array, "c n"]:
        u = self.factors.solve(self._fold(f), transpose)
        return jnp.concatenate([u[..., 0], jnp.flip(u[..., 1], -1)], axis=-1)


def grouping(shape: Sequence[int], offsets: Sequence[Offset]) -> tuple[int, int]:
    """The axis along which `Grouped` has the narrowest lines, and their width."""
    reach = np.maximum(np.abs(offsets).max(0), 1).tolist()
    widths = [math.prod(shape) // n * k for n, k in zip(shape, reach, strict=True)]
    return widths.index(min(widths)), min(widths)


class Grouped(eqx.Module):
    """Factors of a long, thin box. As many layers as a jump can pass make up one line."""

    factors: Lines
    axis: int = eqx.field(static=True)

    def __init__(self, operator: StencilOperator) -> None:
        shape = operator.kill.shape
        self.axis, width = grouping(shape, operator.offsets)
        order = [self.axis, *np.delete(range(len(shape)), self.axis)]
        sizes = np.array(shape)[order]
        strides = sizes[::-1].cumprod()[::-1] // sizes
        rates = self._lines(operator.rates, width)
        bands = defaultdict[Offset, Array](lambda: 0 * rates[0])
        for rate, step in zip(rates, np.array(operator.offsets)[:, order] @ strides, strict=True):
            lines = (np.arange(width)[None] + step) // width
            for line in {-1, 0, 1} & set(lines.ravel().tolist()):
                bands[line, int(step % width)] += jnp.where(lines == line, rate, 0)
        live = self._lines(operator.live[None], width)[0]
        kill = jnp.where(live, self._lines(operator.kill[None], width)[0], 1)
        extent = jnp.stack([-(-operator.extent[self.axis] * strides[0] // width), width])
        arrays = kill, live, jnp.stack(list(bands.values())), extent
        self.factors = Lines(StencilOperator(*arrays, tuple(bands), periodic=(False, False)))

    def _lines(self, fields: Array, width: int) -> Array:
        flat = jnp.moveaxis(fields, 1 + self.axis, 1).reshape(len(fields), -1)
        return jnp.pad(flat, ((0, 0), (0, -flat.shape[1] % width))).reshape(len(fields), -1, width)

    def solve(self, f: Float[Array, "c *box"], transpose: bool = False) -> Float[Array, "c *box"]:
        u = self.factors.solve(self._lines(f, self.factors.times.shape[1]), transpose)
        shape = jnp.moveaxis(f, 1 + self.axis, 1).shape
        return jnp.moveaxis(u.reshape(len(f), -1)[:, : f[0].size].reshape(shape), 1, 1 + self.axis)
