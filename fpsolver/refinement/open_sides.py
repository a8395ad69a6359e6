"""A finite box for a model with open sides, from pilots on larger and smaller ones."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fpsolver.errors import RangeError
from fpsolver.models.domain import Axis, Survey
from fpsolver.models.findings import Features
from fpsolver.models.sde import SDE
from fpsolver.refinement.pilot import Pilot
from fpsolver.roughness.probe import Probe

# By dimension, a box leaves out this share of the tolerance, as a share of the time. The coarse
# pilot of three axes overstates the tails by itself.
_SHARE = {1: 1e-3, 2: 1e-3, 3: 0.1}
_LEAST_TAIL = 1e-14  # A pilot's own leak blurs a smaller tail.
_RIM = 0.1  # A box is large enough if this outer share of it holds no more than that.
_MARGIN = 30  # Over a margin, the tail falls by about this factor.
_HEAVY = 30  # A box of more interquartile ranges than this has a heavy tail, and is graded.
_FARTHEST = 1e12  # The drift is looked at this far out, and no box grows by more.
_BLIND_ROUNDS = 6  # So often a box is doubled merely because no exit can be reached within it.
_MOST_ROUNDS = 40


def boxed(sde: SDE, tol: float, start: np.ndarray | None) -> Survey:
    """The survey of a box that holds every well, the start, and the ways out."""
    tail = max(_SHARE[len(sde.axes)] * tol, _LEAST_TAIL)
    is_open = np.array([axis.open for axis in sde.axes])
    given = np.array([(axis.min, axis.max) for axis in sde.axes])
    kept = np.isfinite(given) & (len(given) < 3)  # See `GuessedAxis`.
    limits = _first_box(sde, start)
    first_lengths, growth = np.diff(limits), np.ones(limits.shape)
    features, outward = (Features(),) * len(limits), np.array([-1, 1])
    for round_ in range(_MOST_ROUNDS):
        prior = replace(sde.within(_axes(sde, limits)).survey(tol), features=features)
        pilot = Pilot(sde, prior, prior)
        layers, escapes = pilot.layers(start)
        lengths, edges = np.diff(limits), [np.asarray(x) for x in pilot.grid.edges]
        cuts, inner, quartiles = (
            np.array([_cuts(x, own, share) for x, own in zip(edges, layers, strict=True)])
            for share in (tail, _MARGIN * tail, 0.25)
        )
        blind = sde.absorbs() and not escapes and round_ < _BLIND_ROUNDS
        small = is_open & (blind | (np.abs(cuts - limits) < _RIM * lengths))
        cuts = np.where(is_open & ~kept, cuts, limits)
        if small.any():
            if (lengths > _FARTHEST * first_lengths).any():
                break
            limits, growth = (
                limits + small * outward * lengths * growth / 2,
                np.where(small, 2 * growth, 1),
            )
        elif (np.diff(cuts) < lengths / 3).any():
            limits = cuts + (cuts != limits) * outward * np.diff(cuts) / 4
        else:
            margins = is_open * np.minimum(
                np.abs(cuts - inner), np.where(kept, _RIM * lengths, np.inf)
            )
            found = sde.within(_axes(sde, cuts))
            found.check()
            sides = tuple(axis.open for axis in sde.axes)
            return replace(found.survey(tol), open_sides=sides, features=features, margins=margins)
        features = tuple(map(_core, quartiles, np.diff(limits)[:, 0] * is_open.any(1)))
    axis, upper = np.argwhere(small if small.any() else is_open)[0]
    name = sde.axes[axis].name
    raise RangeError(
        f"Nothing holds the process back as {name} goes to {'-+'[upper]}inf, so it has no finite "
        f"mean time and no stationary state. Give {name} a finite limit there, which reflects or "
        "absorbs."
    )


def _axes(sde: SDE, limits: np.ndarray) -> list[Axis]:
    return [axis.between(*ends) for axis, ends in zip(sde.axes, limits, strict=True)]


def _cuts(edges: np.ndarray, layers: Sequence[np.ndarray], share: float) -> tuple[float, float]:
    """The innermost edges beyond which no distribution has more than this share, a cell further."""
    below = max(np.min([np.searchsorted(np.cumsum(one), share) for one in layers]) - 1, 0)
    above = max(np.min([np.searchsorted(np.cumsum(one[::-1]), share) for one in layers]) - 1, 0)
    return edges[below], edges[-1 - above]


def _core(quartiles: np.ndarray, length: float) -> Features:
    spread = np.ptp(quartiles)
    return (
        Features().with_limit(quartiles.mean(), spread / 2)
        if length > _HEAVY * spread
        else Features()
    )


def _first_box(sde: SDE, start: np.ndarray | None) -> np.ndarray:
    """Limits beyond the start, and beyond the last place where the drift points outwards."""
    axes = [axis.stand_in() for axis in sde.axes]
    probe, distances = Probe(sde, axes), np.geomspace(1 / _FARTHEST, _FARTHEST, 4096)
    line = probe.limits.mean(1) if start is None else np.asarray(start)
    limits = probe.limits.copy()
    for k, upper in np.argwhere(np.isinf([(axis.min, axis.max) for axis in sde.axes])):
        sign, other = 2 * upper - 1, (sde.axes[k].max, sde.axes[k].min)[upper]
        base = other if np.isfinite(other) else 0.0
        push = sign * probe.along(k, base + sign * distances, line[None]).values[k, 0]
        # A drift that still points outwards at the far end tells of no well.
        turns = distances[:-1][(push[:-1] > 0) & ~(push[1:] > 0) & ~np.isinf(push[:-1])]
        reach = max(turns.max(initial=0), 0 if start is None else sign * (start[k] - base))
        limits[k, upper] = base + sign * (1.5 * reach if reach > 1 / _FARTHEST**0.9 else 1)
    return limits
