"""The Taylor polynomial of a table at each node, from neighbours on the node's own side of a jump.

Each window of four to seven nodes around a node gives a polynomial. They are averaged with weights
that fall with each one's estimated error, as in WENO schemes. So smooth values get the longest
window, and a window that crosses the edge of a plateau gets no weight.
"""

import numpy as np
from jaxtyping import Float

from fpsolver.runtime.tracing import Numbers, namespace

TERMS = 7  # The nodes of the longest window, and the terms of its polynomial.
_REACH = TERMS - 1
# A window is its length, and its first node among the neighbours. Those of three come first.
_WINDOWS = [(n, first) for n in range(3, TERMS + 1) for first in range(_REACH + 1 - n, TERMS)]
_SHORT = 3
_POWER = 4  # With this power of the errors, a jump's share of a slope falls as its height cubed.
# Errors below this share of the slope, or this size, count as equal. Rounding then has no effect.
_EVEN, _FLAT = 1e-8, 1e-100
# Between these ratios of the best window's error to the slope, a monotone slope takes over. A sine
# with eight nodes to a period lies below the first, and nodes between two jumps above the second.
_SMOOTH, _RAGGED = 0.05, 0.1


def taylor(
    x: np.ndarray, period: float | None, values: Float[Numbers, "n m"], fields: Numbers
) -> Numbers:
    """The Taylor coefficients of `fields`, of shape (n, m, ...), as (n, TERMS, m, ...).

    The smoothness of `values` chooses the windows for all of them.
    """
    xp, index = namespace((values, fields)), np.arange(len(x))[:, None] + np.arange(-_REACH, TERMS)
    if period is None:
        present, index = (index >= 0) & (index < len(x)), index.clip(0, len(x) - 1)
        # Nodes beyond the ends get no weight, and only need to be distinct.
        offsets = np.where(present, x[index] - x[:, None], np.arange(-_REACH, TERMS) * np.ptp(x))
    else:
        turns, index = np.divmod(index, len(x))
        present, offsets = np.ones(index.shape, bool), x[index] + turns * period - x[:, None]
    unit = np.abs(offsets[:, [_REACH - 1, _REACH + 1]]).min(1)
    stencils = _stencils(offsets / unit[:, None], present, values[index] - values[:, None])
    # Differences from the node's own value keep a high plateau exactly flat.
    terms = xp.einsum("nmto,nom...->ntm...", stencils, fields[index] - fields[:, None])
    terms /= np.expand_dims(unit[:, None] ** np.arange(1, TERMS)[None], (*range(2, terms.ndim),))
    return xp.concatenate([fields[:, None], terms], 1)


def _stencils(
    offsets: Float[np.ndarray, "n near"], present: np.ndarray, rises: Float[Numbers, "n near m"]
) -> Float[Numbers, "n m terms near"]:
    """The weight of each neighbour in each Taylor coefficient but the first."""
    xp, (fits, estimators, usable) = namespace(rises), _windows(offsets, present)
    errors = xp.abs(xp.einsum("nwgo,nom->nmwg", estimators, rises)).max(3)
    errors = xp.where(usable[:, None], errors, 1 / _FLAT)
    slope, errors = errors[..., :_SHORT].min(2, keepdims=True), errors[..., _SHORT:]
    ratio = errors.min(2, keepdims=True) / (slope + _FLAT)
    smooth = ((_RAGGED - ratio) / (_RAGGED - _SMOOTH)).clip(0, 1)
    smooth *= usable[:, None, _SHORT:].any(2, keepdims=True)
    gains = np.abs(estimators[:, None, _SHORT:]).sum(4).max(3)
    errors += gains * (_EVEN * slope + _FLAT)
    shares = (errors.min(2, keepdims=True) / errors) ** _POWER
    shares *= smooth / shares.sum(2, keepdims=True)
    monotone = (1 - smooth) * _monotone(offsets, present, rises)
    linear = (np.arange(1, TERMS) == 1)[None, None, :, None]
    return xp.einsum("nmw,nwto->nmto", shares, fits[:, _SHORT:]) + linear * monotone[:, :, None]


def _windows(offsets: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, ...]:
    """Per node and window: the map to its polynomial, two to its error, and whether it exists.

    The error is the last term but one of the slope in Newton's form. The window holds two of these,
    which do not both vanish by chance.
    """
    count, near = offsets.shape
    fits, estimators = (np.zeros((count, len(_WINDOWS), rows, near)) for rows in (TERMS - 1, 2))
    for k, (length, first) in enumerate(_WINDOWS):
        own = offsets[:, first : first + length]
        powers = own[:, :, None] ** np.arange(length)
        fits[:, k, : length - 1, first : first + length] = np.linalg.inv(powers)[:, 1:]
        distances = np.sort(np.abs(own))[:, 1 : length - 2].prod(1, keepdims=True)
        for end in range(2):
            part = own[:, end : end + length - 1]
            apart = (part[:, :, None] - part[:, None] + np.eye(length - 1)).prod(2)
            estimators[:, k, end, first + end : first + end + length - 1] = distances / apart
    return fits, estimators, np.stack([present[:, k : k + n].all(1) for n, k in _WINDOWS], 1)


def _monotone(offsets: np.ndarray, present: np.ndarray, rises: Numbers) -> Numbers:
    """The weights of the harmonic mean of the slopes on both sides, which is 0 at an extremum."""
    xp, sides = namespace(rises), [_REACH - 1, _REACH + 1]
    steps, there = offsets[:, sides, None], present[:, sides, None]
    shares = there * (xp.abs(rises[:, sides] / steps)[:, ::-1] + _FLAT)
    shares /= shares.sum(1, keepdims=True)
    return xp.einsum("nsm,so->nmo", shares / steps, np.eye(offsets.shape[1])[sides])
