"""The slowest few modes of an operator, however far apart their rates lie.

A shift s resolves rates within a few decades of it. The first shift is the rate of relaxation
within the wells, and lower ones follow until no mode is left below.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fpsolver.linalg.anchored import accurate_factors
from fpsolver.linalg.krylov import ARNOLDI_ROUNDING, arnoldi
from fpsolver.linalg.operator import Operator
from fpsolver.runtime.compiling import kernel
from fpsolver.runtime.floats import SMALLEST_ACCURATE, TINY

_BLOCK = 4  # So many starts see the multiple eigenvalues that the symmetries of a plane give.
# Six Krylov vectors per mode converge it. They are added in large groups, for few compilations.
_VECTORS, _MODES_PER_GROUP = 48, 8
_BELOW, _ABOVE = 1e-3, 1e6  # Rates between these multiples of a shift keep ten digits or more.
_LEAP = 1e-12  # When the rates below a shift are lost in rounding, the next is this much lower.
_CONVERGED = 1e-3  # A Ritz value with a larger residual may belong to no mode at all.
_CERTAIN_STOP = 1e30  # An anchor with this multiple of the largest rate stops every visit.


class Modes(NamedTuple):
    """In order of the rate's real part."""

    logs: np.ndarray  # The complex logarithm of each rate. It is −∞ for a stationary state.
    residuals: np.ndarray  # The relative error that may be left in each rate.
    masses: np.ndarray  # The forward eigenvectors.


Found = tuple[complex, float, np.ndarray]  # One of `Modes`.


def log_of_real_part(logs: np.ndarray | complex) -> np.ndarray:
    return np.real(logs) + np.log(np.maximum(np.cos(np.imag(logs)), TINY))


def slowest_modes(
    operator: Operator, anchors: np.ndarray, count: int, absorbs: bool, known: Sequence[Found] = ()
) -> Modes:
    """Up to `count` modes. They are fewer if the grid holds no more, or no more converge.

    `known` holds any that lie far below all the others, a stationary state included.
    """
    live = np.asarray(operator.live)
    starts = np.random.default_rng(0).standard_normal((_BLOCK, *live.shape)) * live
    steps = _VECTORS * -(-(count + _BLOCK) // _MODES_PER_GROUP)
    shift, lowest = map(float, _scales(operator, anchors))
    found = list(known)
    ceiling = np.inf
    while shift > SMALLEST_ACCURATE:
        basis, matrix = map(np.asarray, _space(operator, anchors, shift, starts, steps))
        if not np.isfinite(matrix).all():
            break
        theta, vectors = np.linalg.eig(matrix[:steps])
        seen = np.abs(theta) > 1 / _ABOVE
        theta, vectors = theta[seen].astype(complex), vectors[:, seen]
        misfit = np.linalg.norm(matrix[steps:] @ vectors, axis=0) + ARNOLDI_ROUNDING
        rates = shift * (1 / theta - 1)
        sizes = np.abs(rates)
        below = sizes < _BELOW * shift
        residuals = misfit / np.maximum(np.abs(theta * (1 - theta)), TINY)
        resolved = ~below & (sizes < ceiling) & (residuals < _CONVERGED)
        good = np.flatnonzero(resolved & (rates.real > 0))
        chosen = good[np.argsort(rates.real[good])[:count]]
        settled = below.sum() == (len(known) or not absorbs)
        if settled and not absorbs and not known:
            rates[below], residuals[below] = 0, 0
            chosen = np.append(chosen, np.flatnonzero(below))
        weights = vectors[:, chosen].T
        masses = np.tensordot(weights.real, basis[:steps], 1) + 0j
        masses += 1j * np.tensordot(weights.imag, basis[:steps], 1)
        with np.errstate(divide="ignore"):
            found += zip(np.log(rates[chosen]), residuals[chosen], masses, strict=True)
        if settled:
            found.sort(key=lambda mode: log_of_real_part(mode[0]))
            if found:
                return Modes(*map(np.array, zip(*found[:count], strict=True)))
        if settled or not below.any():
            break
        ceiling = _BELOW * shift
        last = below.sum() == 1 and 0 < lowest < ceiling
        shift = lowest if last else max(sizes[below].max(), _LEAP * shift)
    # Without the slowest modes, the others would pass for them.
    return Modes(np.zeros(0, complex), np.zeros(0), np.zeros((0, *live.shape), complex))


@partial(kernel, static=(4,))
def _space(
    operator: Operator, anchors: Array, shift: Array, starts: Array, steps: int
) -> tuple[Array, Array]:
    factors = accurate_factors(operator.shifted(-shift), anchors)
    # One solve first moves the random starts to where the probability is.
    return arnoldi(factors, shift, shift * factors.solve(starts, True), steps)


@kernel
def _scales(operator: Operator, anchors: Array) -> Array:
    """One over the longest time to reach an anchor or an exit, and to reach an exit."""
    stop = jnp.zeros(operator.kill.size).at[anchors].set(_CERTAIN_STOP * operator.traffic().max())

    def rate(extra: Array) -> Array:
        factors = accurate_factors(operator.shifted(-extra.reshape(operator.kill.shape)), anchors)
        return 1 / factors.solve(operator.live[None].astype(float)).max()

    return jax.lax.map(rate, jnp.stack([stop, jnp.zeros_like(stop)]))
