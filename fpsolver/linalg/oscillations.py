"""The search for modes that decay slowly but oscillate fast, which a small shift does not see.

The line just beyond the last wanted rate is followed up through all frequencies, by ever larger
shifts. Arnoldi's polynomial bounds the share of a random start that a missed mode could hold
there. Where that share is implausibly small, none is missed.
"""

from typing import NamedTuple

import numpy as np

from fpsolver.linalg.operator import Operator
from fpsolver.linalg.ritz import (
    BELOW,
    CONVERGED,
    Found,
    Ritz,
    fastest_rate,
    growing_spaces,
    shifted_factors,
)
from fpsolver.runtime.floats import TINY
from fpsolver.runtime.memory import free_memory

_BEYOND = 0.05  # The line lies so far past the last rate in the logarithm, which takes in any ties.
_CHANCE = 1e-4  # A random start holds less than this of its usual share of a mode so seldom.
# A space is looked at whenever it has grown by a third, until its own eigenvalues take seconds.
_SIZES = np.geomspace(32, 1200, 14).astype(int).tolist()
_MOST_WORK = 3e10  # The size squared times the unknowns. This much takes about a minute.
_BAND = 4  # A shift must clear the frequencies within this factor, where it converges fastest.
_SAMPLES = 100  # So many frequencies are tried between those of the Ritz values.
_MOST_SHIFTS = 100  # They span 90 decades or more.
_TIGHT = 1e-9  # No tolerance is finer, so a mode with this residual needs no larger space.
_GLIMPSED = 0.05  # A wave far beyond the line is left with about this residual, or less.
_SAME = 1e-2  # Two spaces agree on a converged rate ten times better than this.
_OFF = 10  # A rate may be off by this multiple of its residual.
_INDEPENDENT = 0.1  # With this share outside the known modes of its rate, a mode is another one.
_UNSTABLE = 1e-6  # A mode that grows by more than this per radian is the mesh's, not the model's.


class Search(NamedTuple):
    found: list[Found]  # In order of the rate's real part.
    sure: int  # No mode is missing among so many of the first.
    seen: np.ndarray  # Roughly, every oscillating rate that showed, however fast it decays.


def log_of_real_part(logs: np.ndarray | complex) -> np.ndarray:
    return np.real(logs) + np.log(np.maximum(np.cos(np.imag(logs)), TINY))


def with_oscillations(
    operator: Operator, anchors: np.ndarray, found: list[Found], wanted: int, first: float
) -> Search:
    """The modes `found` at shifts up to `first`, and any others among the slowest `wanted`."""
    live, random = np.asarray(operator.live), np.random.default_rng(1)
    most = min((_MOST_WORK / live.sum()) ** 0.5, free_memory() / (32 * live.sum()))
    sizes = [size for size in _SIZES if size <= max(most, _SIZES[0])]
    highest, chance = float(fastest_rate(operator)), _CHANCE / live.sum() ** 0.5
    found, sure, seen = _merged(found, []), min(wanted, len(found)), np.zeros(0, complex)

    def edge() -> float:
        return float(np.exp(log_of_real_part(found[sure - 1][0]) + _BEYOND))

    low = 0.0 if edge() > BELOW * first else BELOW * first
    cleared = again = 0.0
    for _ in range(_MOST_SHIFTS):
        if sure == 1 or low > highest:  # By Perron and Frobenius, the slowest mode is real.
            return Search(found, sure, seen)
        shift, before = max(first, edge(), _BAND * low), {id(mode): mode for mode in found}
        factors, target = shifted_factors(operator, anchors, shift), again or _BAND * shift
        spaces = growing_spaces(factors, shift, random.standard_normal(live.shape) * live, sizes)
        for size, ritz in zip(sizes, spaces, strict=True):
            if ritz is None:
                return Search(found, 1, seen)
            good = ritz.residuals < (_TIGHT if size < sizes[-1] else CONVERGED)
            good &= (ritz.rates.real > 0) & (np.abs(ritz.rates) > BELOW * shift)
            found = _merged(found, ritz.modes(np.flatnonzero(good & (ritz.rates.real < edge()))))
            if (reach := _cleared(ritz, good, edge(), low, chance)) >= target:
                break
        assert ritz is not None
        while reach < target and sure > 1:
            sure -= 1
            reach = _cleared(ritz, good, edge(), low, chance)
        seen = np.append(seen, ritz.rates[(ritz.residuals < _GLIMPSED) & (ritz.rates.imag > 0)])
        # One start sees one mode of a multiple rate, so another start goes as far as any new ones.
        new = np.exp([mode[0] for mode in found if id(mode) not in before])
        again, cleared = np.abs(new[new.real < edge()]).max(initial=0), max(cleared, reach)
        low = low if again else cleared / 2
    return Search(found, 1, seen)


def _cleared(ritz: Ritz, good: np.ndarray, edge: float, low: float, chance: float) -> float:
    """The frequency up to which, from `low`, every rate left of `edge` is among the `good` ones."""
    rates, top = ritz.rates, ritz.shift / BELOW
    tried = np.append(np.geomspace(max(low, BELOW * ritz.shift), top, _SAMPLES), [low, *rates.imag])
    tried = tried[tried >= low]
    doubtful = tried[~(ritz.log_share(edge + 1j * tried) < np.log(chance))]
    inside = (rates.real < edge) & (rates.real > -_UNSTABLE * np.abs(rates))
    inside &= (rates.imag >= low) & (np.abs(rates) > BELOW * ritz.shift)
    first = min([top, *doubtful, *rates.imag[inside & ~good]])
    return float(tried[tried < first].max(initial=0))


def _merged(found: list[Found], fresh: list[Found]) -> list[Found]:
    """Both lists in order, with the better of any two that are the same mode."""
    from scipy.optimize import linear_sum_assignment

    logs, new = (np.array([mode[0] for mode in x], complex) for x in (found, fresh))
    apart = np.abs(new[:, None] - logs).clip(max=_SAME)
    partners, merged = dict(zip(*linear_sum_assignment(apart), strict=True)), list(found)
    for index, mode in enumerate(fresh):
        if (other := partners.get(index)) is not None and apart[index, other] < _SAME:
            near = np.flatnonzero(apart[index] < _SAME)
            span, own = np.stack([found[k][2].ravel() for k in near], 1), mode[2].ravel()
            weights, least = np.linalg.lstsq(span, own)[0], _INDEPENDENT * np.linalg.norm(own)
            if np.linalg.norm(own - span @ weights) < least:
                # Of a multiple rate, it may stand in for any rough copy that has a share in it.
                copies = near[np.abs(weights) * np.linalg.norm(span, axis=0) > least]
                for k in [other, *(k for k in copies if apart[index, k] < _OFF * found[k][1])]:
                    if merged[k][1] > max(mode[1], _TIGHT):
                        merged[k] = mode
                        break
                continue
        merged.append(mode)
    return sorted(merged, key=lambda mode: log_of_real_part(mode[0]))
