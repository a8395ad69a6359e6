"""The part of a generous box in which the wells, the saddles and the paths between them lie.

The search for paths measures every length as a share of the landscape's box. Fitting that box to
the drift makes the search independent of how much room the user left. The walls do not move.
"""

import numpy as np

from fpsolver.paths.cycles import TRAJECTORIES, basins
from fpsolver.paths.landscape import OUT, Landscape, linear_covariance

_MARGIN = 1.5  # The box reaches this multiple of the features' own extent beyond them.
_GENEROUS = 4  # An axis is narrowed only if it is this many times longer than that.
_ROUNDS = 3  # A narrower box may show new fixed points. It is fitted again at most this often.
_NONLINEAR = 0.5  # The drift is no longer linear where it is off by this share.
_CYCLE = 4  # A cycle is looked for up to this multiple of the distance at which that happens.


def focus(land: Landscape, given: list[np.ndarray]) -> None:
    """Narrow a landscape's box, if it is far larger than its features and the `given` points."""
    low, width = land.low, land.width
    for count in range(_ROUNDS * bool(len(land.fixed_points))):
        start, stop = _needed(land, given)
        start, stop = np.fmax(start, low), np.fmin(stop, low + width)
        narrow = (start < stop) & (_GENEROUS * (stop - start) < width) & ~land.periodic
        size = np.where(narrow, stop - start, width)
        if np.abs(np.log2(size / land.width)).max() < 1:
            return
        if count == 0 and land.dim > 1:
            basins(land, land.scatter(TRAJECTORIES))
        if land.cycles:  # It is seen in the box as it is, and may be far larger than the rest.
            return
        land.search(np.where(narrow, start, low), size, land.fixed_points)


def _needed(land: Landscape, given: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the box. Its proportions are those of the fluctuations at the fixed points."""
    homes = np.array(land.attractors or land.fixed_points[:1])
    home, fields = homes[0], land.at(np.array([*homes, *land.saddles]))
    pairs = zip(fields.jacobian, fields.covariance, strict=True)
    covariances = [linear_covariance(slope, noise, land.width) for slope, noise in pairs]
    unit = np.abs(np.einsum("nii->ni", covariances)).max(0) ** 0.5
    if not (np.isfinite(unit).all() and (unit > 0).all()):
        return land.floor, land.ceiling

    def length(steps: np.ndarray) -> np.ndarray:
        return np.linalg.norm(steps / unit, axis=-1)

    # Between the fixed points, the drift may carry a path aside further than the noise does.
    chords = np.linspace(home, land.fixed_points, 9).reshape(-1, land.dim)
    rate = np.abs(np.linalg.eigvals(fields.jacobian[0])).max()
    aside = np.minimum(np.nanmax(np.abs(land.at(chords).drift), 0) / rate, land.width)
    cloud = land.around(home[None])[0]
    there, points, least = land.at(cloud), [*land.fixed_points, *given], 0.0
    if len(inside := cloud[there.level <= 0]):
        points.append(inside[length(inside - home).argmin()])
    elif land.sde.absorbing is not None:
        return land.floor, land.ceiling
    if not land.saddles:
        linear = (cloud - home) @ fields.jacobian[0].T
        bent = length(there.drift - linear) > _NONLINEAR * length(linear)
        reaches = [*_CYCLE * length(cloud - home)[bent]]
        least = min(reaches + [abs(at - home[k]) / unit[k] for k, at in land.exits], default=0)

    def corners() -> tuple[np.ndarray, np.ndarray]:
        reach = max((np.ptp(points, axis=0) / unit).max(), least) or np.inf
        margin = np.maximum(_MARGIN * reach * unit, aside)
        return np.min(points, 0) - margin, np.max(points, 0) + margin

    # A far wall that absorbs may lie downhill, or so far uphill that another exit takes all. If it
    # does neither, the path may end on it.
    box, uphill, other = corners(), [], land.sde.absorbing is not None
    for k, at in land.exits:
        other |= box[0][k] <= at <= box[1][k]
        for x, slope in zip(homes, fields.jacobian, strict=False):
            face = np.where(np.arange(land.dim) == k, np.clip(at, box[0][k], box[1][k]), x)
            if face[k] == at:
                continue
            if land.flow(face)[0] == OUT:
                other = True
                continue
            pull = length(land.at(face[None]).drift[0]) / length(slope @ (face - x))
            uphill.append((np.where(face == x, x, at), pull > _NONLINEAR))
    points += [x for x, steep in uphill if not (steep and other)]
    return corners()
