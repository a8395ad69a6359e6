"""Elimination for operators that are first laid out anew: widened, turned, folded or grouped."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fpsolver.linalg.elimination.lines import Lines
from fpsolver.linalg.operator import Factors
from fpsolver.linalg.stencil import Offset, StencilOperator


class Strip(eqx.Module):
    """Factors of an operator on one axis, as a rectangle one cell wide."""

    factors: Factors

    def __init__(self, line: StencilOperator, factor: Callable[[StencilOperator], Factors]) -> None:
        arrays = line.kill[:, None], line.live[:, None], line.rates[..., None]
        offsets = tuple((*offset, 0) for offset in line.offsets)
        extent, periodic = jnp.append(line.extent, 1), (*line.periodic, False)
        self.factors = factor(StencilOperator(*arrays, extent, offsets, periodic=periodic))

    def solve(self, f: Float[Array, "c n"], transpose: bool = False) -> Float[Array, "c n"]:
        return self.factors.solve(f[..., None], transpose)[..., 0]


class Turned(eqx.Module):
    """Factors by lines that follow one another along the second axis."""

    factors: Lines

    def __init__(self, operator: StencilOperator) -> None:
        arrays = {name: getattr(operator, name).mT for name in ("kill", "live", "rates")}
        offsets = tuple(offset[::-1] for offset in operator.offsets)
        extent, periodic = operator.extent[::-1], operator.periodic[::-1]
        self.factors = Lines(
            replace(operator, **arrays, extent=extent, offsets=offsets, periodic=periodic)
        )

    def solve(self, f: Float[Array, "c n m"], transpose: bool = False) -> Float[Array, "c n m"]:
        return self.factors.solve(f.mT, transpose).mT


class Folded(eqx.Module):
    """Factors of a ring, laid out as a strip two cells wide: out along one side, back the other."""

    factors: Lines

    def __init__(self, ring: StencilOperator) -> None:
        up, down = (self._fold(ring.rates[ring.offsets.index((a, 0))]) for a in (1, -1))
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
        out, back = jnp.split(u, 2, axis=-2)
        return jnp.concatenate([out, jnp.flip(back, -2)], axis=-1)

    def solve(self, f: Float[Array, "c n m"], transpose: bool = False) -> Float[Array, "c n m"]:
        u = self.factors.solve(self._fold(f), transpose)
        return jnp.concatenate([u[..., :1], jnp.flip(u[..., 1:], -2)], axis=-2)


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
        rates, bands = (
            self._lines(operator.rates, width),
            defaultdict[Offset, Array](lambda: 0 * rates[0]),
        )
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
