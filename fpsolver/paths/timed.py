"""Minimising the action of a path in time, which takes any noise and any number of axes.

The path is a polynomial on each of some cells of time, with the action from Gauss's rule. Where the
noise a is singular, ẋ = b is a constraint. An augmented Lagrangian meets it: the path is found for
a slightly regular noise, and its momenta then correct the next round. The ends are held likewise.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from numpy.polynomial import legendre

from fpsolver.models.kernels import model_kernel
from fpsolver.models.sde import SDE
from fpsolver.paths.curve import hamiltonian
from fpsolver.paths.landscape import Landscape
from fpsolver.paths.newton import System, descend
from fpsolver.runtime.floats import TINY
from fpsolver.safety import ACTION_ROUNDING

_DEGREE = 8  # A cell then holds a quarter of a turn of a spiral to seven digits.
_GAUSS, _WEIGHTS = legendre.leggauss(_DEGREE)
_NODES = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
# These matrices take values to Legendre coefficients, and to values and slopes at the Gauss points.
_OF_NODES = np.linalg.inv(legendre.legvander(_NODES, _DEGREE))
_OF_GAUSS = np.linalg.inv(legendre.legvander(_GAUSS, _DEGREE - 1))
_VALUES = legendre.legvander(_GAUSS, _DEGREE) @ _OF_NODES
_SLOPES = legendre.legvander(_GAUSS, _DEGREE - 1) @ legendre.legder(_OF_NODES)
_MOST_CELLS = 4000  # A path that needs more does not settle.
_STALLED = 5  # Nor does one whose error has not halved in this many rounds.
_PENALTY = 300  # An end that is off by the whole box costs this multiple of the action.
# The added noise shrinks by this factor in a round that does not bring the path as much closer to
# its constraint, down to this share of the real noise.
_TIGHTER, _LEAST_ADDED_NOISE = 5, 1e-7

End = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # What must vanish, and its Jacobian.


class Precision(NamedTuple):
    """When a minimisation ends."""

    path: float  # The tolerance for the highest mode in a cell, as a share of the box.
    action: float  # That for the action's last relative change.
    steps: int  # The most Newton steps in a round.
    rounds: int  # The most updates of the multipliers.


COARSE, EXACT = Precision(1e-3, 1e-4, 40, 12), Precision(3e-8, 1e-11, 100, 40)


@dataclass(frozen=True)
class Path:
    """A path on its way to the minimum.

    Attributes:
        edges: The ends of the cells of time.
        nodes: The points, of which neighbouring cells share one.
        p: The momenta at each cell's Gauss points.
        ends: The conditions, each by the time at which it holds.
        multipliers: Those of these conditions.
        added: The variance of the added noise along each axis.
        resolved: Whether the cells follow both the points and the momenta.
    """

    edges: np.ndarray
    nodes: np.ndarray
    p: np.ndarray
    ends: dict[float, End]
    multipliers: dict[float, np.ndarray | float]
    added: np.ndarray
    action: float = np.inf
    error: float = np.inf
    resolved: bool = False

    @property
    def weights(self) -> np.ndarray:
        return np.diff(self.edges)[:, None] * _WEIGHTS / 2

    @property
    def times(self) -> np.ndarray:
        return _times(self.edges, _GAUSS)

    def cells(self) -> np.ndarray:
        return self.nodes[np.arange(len(self.p))[:, None] * _DEGREE + np.arange(_DEGREE + 1)]

    def motion(self) -> tuple[np.ndarray, np.ndarray]:
        """The points and velocities at the Gauss points."""
        cells = self.cells()
        lengths = np.diff(self.edges)[:, None, None]
        return _VALUES @ cells, _SLOPES @ (cells - cells[:, :1]) * 2 / lengths

    def index(self, time: float) -> int:
        return int(np.searchsorted(self.edges, time)) * _DEGREE


def _times(edges: np.ndarray, points: np.ndarray) -> np.ndarray:
    return edges[:-1, None] + np.diff(edges)[:, None] * (points + 1) / 2


def first_path(
    edges: np.ndarray,
    guess: Callable[[np.ndarray], np.ndarray],
    ends: dict[float, End],
    added: np.ndarray,
) -> Path:
    nodes = guess(np.append(_times(edges, _NODES[:-1]), edges[-1]))
    p = np.zeros((len(edges) - 1, _DEGREE, nodes.shape[1]))
    return Path(edges, nodes, p, ends, dict.fromkeys(ends, 0.0), added)


@model_kernel
def _expansion(sde: SDE, rows: Array) -> tuple[Array, Array]:
    def slope(z: Array) -> tuple[Array, Array]:
        return (jax.grad(hamiltonian, 1)(sde, z),) * 2

    return jax.vmap(jax.jacfwd(slope, has_aux=True))(rows)


def expansion(land: Landscape, x: np.ndarray, p: np.ndarray) -> list[np.ndarray]:
    """The Hessian and the gradient of H = p·b + ½p·a·p by (x, p), at each of some points."""
    found = land.evaluate(_expansion, np.concatenate([x, p], -1).reshape(-1, 2 * land.dim))
    return [part.reshape(*x.shape[:-1], *part.shape[1:]) for part in found]


class _Trial(NamedTuple):
    path: Path
    cost: float
    action: float  # The Lagrangian with no added noise, whose error is of second order.
    p: np.ndarray
    metric: np.ndarray
    multipliers: dict[float, np.ndarray | float]


def _evaluate(land: Landscape, path: Path, penalty: float) -> _Trial:
    x, v = path.motion()
    fields, weights = land.at(x.reshape(-1, land.dim)), path.weights
    noise, gap = fields.covariance.reshape(*x.shape, -1), v - fields.drift.reshape(x.shape)
    metric = np.linalg.inv(np.nan_to_num(noise) + np.diag(path.added))
    p = (metric @ (gap + path.added * path.p)[..., None])[..., 0]
    push = (noise @ p[..., None])[..., 0]
    action = (weights * (p * (gap - push / 2)).sum(2)).sum()
    cost = action - (weights * (path.added * (p - path.p) ** 2).sum(2)).sum() / 2
    multipliers: dict[float, np.ndarray | float] = {}
    for time, end in path.ends.items():
        miss = end(path.nodes[path.index(time)])[0]
        multipliers[time] = path.multipliers[time] + penalty * miss
        action += np.sum(multipliers[time] * miss)
        cost += np.sum((path.multipliers[time] + penalty * miss / 2) * miss)
    return _Trial(path, cost if np.isfinite(cost) else np.inf, action, p, metric, multipliers)


def _newton_system(land: Landscape, trial: _Trial, penalty: float) -> System:
    """The Gauss–Newton matrix is the stand-in for the Hessian."""
    path = trial.path
    d, n, weights = land.dim, len(path.p), path.weights
    second, first = expansion(land, path.motion()[0], trial.p)
    rates = _SLOPES * 2 / np.diff(path.edges)[:, None, None]
    values = np.kron(_VALUES, np.eye(d)).reshape(_DEGREE, d, -1)
    speeds = (rates[:, :, None, :, None] * np.eye(d)[:, None]).reshape(n, _DEGREE, d, -1)
    moves = speeds - second[..., d:, :d] @ values

    def summed(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        left, right = np.broadcast_to(left, moves.shape), right * weights[..., None, None]
        return left.reshape(n, _DEGREE * d, -1).mT @ right.reshape(n, _DEGREE * d, -1)

    size, width = path.nodes.size, (_DEGREE + 1) * d
    places = np.arange(n)[:, None] * _DEGREE * d + np.arange(width)
    local = summed(speeds, trial.p[..., None]) - summed(values, first[..., :d, None])
    gradient = np.bincount(places.ravel(), local.ravel()).astype(float)
    i, j = np.tril_indices(width)
    gauss_newton, rest = (
        np.bincount(
            ((i - j) * size + places[:, j]).ravel(), block[:, i, j].ravel(), width * size
        ).reshape(width, size)
        for block in (
            summed(moves, trial.metric @ moves),
            -summed(values, second[..., :d, :d] @ values),
        )
    )
    i, j = np.tril_indices(d)
    for time, end in path.ends.items():
        at, slope = path.index(time) * d, end(path.nodes[path.index(time)])[1]
        gradient[at : at + d] += trial.multipliers[time] @ slope
        gauss_newton[i - j, at + j] += penalty * (slope.T @ slope)[i, j]
    gauss_newton[0] *= 1 + ACTION_ROUNDING  # Rounding must not leave it indefinite.
    return gradient, gauss_newton, rest


def _round(land: Landscape, path: Path, penalty: float, wanted: Precision) -> tuple[_Trial, float]:
    """The minimum at fixed multipliers, and how far its cost was still falling."""

    def moved(trial: _Trial, step: np.ndarray) -> _Trial:
        nodes = trial.path.nodes + step.reshape(path.nodes.shape)
        return _evaluate(land, replace(path, nodes=nodes), penalty)

    return descend(
        _evaluate(land, path, penalty),
        lambda trial: _newton_system(land, trial, penalty),
        moved,
        damping=1.0 if np.isinf(path.action) else 0.01,  # A first guess is far from the minimum.
        steps=wanted.steps,
        tol=wanted.action / 100,
    )


def _split(path: Path, coarse: np.ndarray) -> Path:
    """The same path, with some cells halved."""
    parent = np.repeat(np.arange(len(coarse)), 1 + coarse)
    part = np.where(coarse[parent], 1 + (np.diff(parent, prepend=-1) == 0), 0)

    def resampled(values: np.ndarray, points: np.ndarray, modes: np.ndarray) -> np.ndarray:
        places = np.stack([points, (points - 1) / 2, (points + 1) / 2])
        return (legendre.legvander(places, len(modes) - 1) @ modes)[part] @ values[parent]

    nodes = resampled(path.cells(), _NODES[:-1], _OF_NODES).reshape(-1, path.nodes.shape[1])
    edges = np.union1d(path.edges, (path.edges[1:] + path.edges[:-1])[coarse] / 2)
    return replace(
        path,
        edges=edges,
        nodes=np.vstack([nodes, path.nodes[-1]]),
        p=resampled(path.p, _GAUSS, _OF_GAUSS),
    )


def minimised(land: Landscape, path: Path, wanted: Precision) -> Path:
    """The local minimum near a path."""
    noise = np.nanmean(np.einsum("nii->ni", land.at(path.nodes).covariance) / land.width**2)
    scale, missed = (
        path.action if np.isfinite(path.action) else _evaluate(land, path, 0).cost,
        np.inf,
    )
    errors: list[float] = []
    for _ in range(wanted.rounds * int(np.isfinite(scale))):
        before, added = path, path.added
        trial, fall = _round(land, path, _PENALTY * scale, wanted)
        path = trial.path
        if not np.isfinite(trial.cost):
            return replace(path, action=np.inf)
        scale = max(abs(trial.action), TINY)
        # The constraint is missed by (added noise)·(change of p), which costs about this action.
        miss = (path.weights * (added * (trial.p - path.p) ** 2).sum(2)).sum()
        slow = miss > max(missed / _TIGHTER**2, wanted.action * scale / 100)
        if slow and (added / land.width**2).max() > _LEAST_ADDED_NOISE * noise:
            added = added / _TIGHTER
        error = abs(trial.action - before.action) + fall + miss + ACTION_ROUNDING * scale
        path = replace(
            path,
            p=trial.p,
            multipliers=trial.multipliers,
            added=added,
            action=trial.action,
            error=error,
        )
        momenta = trial.p * land.width
        modes = (
            _OF_NODES[-1] @ path.cells() / land.width,
            _OF_GAUSS[-1] @ momenta / (30 * np.abs(momenta).max() + TINY),
        )
        coarse, missed = np.abs(modes).max((0, 2)) > wanted.path, miss
        errors.append(error)
        stalled = len(errors) > _STALLED and min(errors[-_STALLED:]) > min(errors[:-_STALLED]) / 2
        if len(coarse) + coarse.sum() > _MOST_CELLS or (stalled and error > wanted.action * scale):
            break
        if coarse.any():
            path = _split(path, coarse)
        elif error < wanted.action * scale:
            return replace(path, resolved=True)
    return replace(path, resolved=False)
