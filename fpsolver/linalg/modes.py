"""The slowest few modes of an operator, however far apart their rates lie.

A shift s resolves rates within a few decades of it. The first shift is the rate of relaxation
within the wells, and lower ones follow until no mode is left below. Higher ones then look for modes
that oscillate.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from fpsolver.linalg.operator import Factors, Operator
from fpsolver.linalg.oscillations import with_oscillations
from fpsolver.linalg.ritz import BELOW, CONVERGED, Found, fastest_rate, ritz_pairs, shifted_factors
from fpsolver.runtime.compiling import kernel
from fpsolver.runtime.floats import SMALLEST_ACCURATE

_BLOCK = 4  # So many starts see the multiple eigenvalues that the symmetries of a plane give.
# Six Krylov vectors per mode converge it. They are added in large groups, for few compilations.
_VECTORS, _MODES_PER_GROUP = 48, 8
_SPARE = 6  # So many further modes are found, since their order may differ from mesh to mesh.
_LEAP = 1e-12  # When the rates below a shift are lost in rounding, the next is this much lower.
_CERTAIN_STOP = 1e30  # An anchor with this multiple of the largest rate stops every visit.


class Modes(NamedTuple):
    """In order of the rate's real part."""

    logs: np.ndarray  # The complex logarithm of each rate. It is −∞ for a stationary state.
    residuals: np.ndarray  # The relative error that may be left in each rate.
    masses: np.ndarray  # The forward eigenvectors.
    sure: int  # `Search` describes these two.
    seen: np.ndarray


def slowest_modes(
    operator: Operator, anchors: np.ndarray, wanted: int, absorbs: bool, known: Sequence[Found] = ()
) -> Modes:
    """The modes `wanted`, and some to spare. They are fewer if no more exist or converge.

    `known` holds any that lie far below all the others, a stationary state included.
    """
    live, count = np.asarray(operator.live), wanted + _SPARE
    starts = np.random.default_rng(0).standard_normal((_BLOCK, *live.shape)) * live
    steps = _VECTORS * -(-(count + _BLOCK) // _MODES_PER_GROUP)
    stops = np.zeros(live.shape)
    stops.flat[anchors] = _CERTAIN_STOP * float(fastest_rate(operator))
    # These are the rates of reaching an anchor or an exit, and of reaching an exit.
    first, lowest = (
        float(_least_rate(shifted_factors(operator, anchors, x), live)) for x in (stops, 0.0)
    )
    found, shift, ceiling = list(known), first, np.inf
    while shift > SMALLEST_ACCURATE:
        ritz = ritz_pairs(shifted_factors(operator, anchors, shift), shift, starts, steps)
        if ritz is None:
            break
        rates, sizes = ritz.rates, np.abs(ritz.rates)
        below = sizes < BELOW * shift
        resolved = ~below & (sizes < ceiling) & (ritz.residuals < CONVERGED)
        good = np.flatnonzero(resolved & (rates.real > 0))
        chosen = good[np.argsort(rates.real[good])[:count]]
        settled = below.sum() == (len(known) or not absorbs)
        if settled and not absorbs and not known:
            rates[below], ritz.residuals[below] = 0, 0
            chosen = np.append(chosen, np.flatnonzero(below))
        found += ritz.modes(chosen)
        if settled and found:
            found, sure, seen = with_oscillations(operator, anchors, found, wanted, first)
            logs, residuals, masses = map(np.array, zip(*found[:count], strict=True))
            return Modes(logs, residuals, masses, sure, seen)
        if settled or not below.any():
            break
        ceiling = BELOW * shift
        last = below.sum() == 1 and 0 < lowest < ceiling
        shift = lowest if last else max(sizes[below].max(), _LEAP * shift)
    # Without the slowest modes, the others would pass for them.
    none = np.zeros(0, complex)
    return Modes(none, none.real, np.zeros((0, *live.shape), complex), 0, none)


@kernel
def _least_rate(factors: Factors, live: Array) -> Array:
    """One over the longest mean time until the process stops."""
    return 1 / factors.solve(live[None].astype(float)).max()
