"""Elimination for operators that must first be laid out anew: widened, turned, or folded."""

from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fpsolver.linalg.elimination.lines import Lines
from fpsolver.linalg.operator import Factors
from fpsolver.linalg.stencil import StencilOperator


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
