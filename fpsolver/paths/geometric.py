"""Minimising the geometric action ∫ |dx| |b| − dx·b over polygons, in the metric (BBᵀ)⁻¹.

It is the Freidlin–Wentzell action at its best timing, so no infinite time has to be cut off.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from fpsolver.errors import InputError
from fpsolver.models.kernels import model_kernel
from fpsolver.models.sde import SDE
from fpsolver.paths.curve import Curve, Edge
from fpsolver.paths.landscape import Fields, Landscape, wrapped
from fpsolver.paths.newton import System, descend
from fpsolver.paths.wells import Router
from fpsolver.runtime.floats import TINY
from fpsolver.safety import ACTION_ROUNDING

TOLERANCE = 1e-5  # The relative error of the action, which a smooth path meets on 1000 segments.
_COARSE, _FINEST = 128, 8192  # The fewest segments that follow a spiral, and the most worth a wait.
_ON_EDGE = 1e-13  # Within this share of the box, a point is on an edge but for rounding.
_PROJECTIONS = 30  # Newton's method reaches a smooth edge in far fewer steps, or never.
_STEEPEST_SLANT = 100  # An edge that the path meets more obliquely is treated as this oblique.
# The points bunch after a dozen Newton steps, and are then spread anew, for this many rounds.
_STEPS, _COARSE_ROUNDS, _ROUNDS = 12, 10, 8
_FIRST_DAMPING = 1e-6  # Each round starts near a minimum, so with nearly Newton's own step.
_FLAT = 1e-3  # Points with no curvature of their own are damped by this share of the mean.
# A wall holds a path back if its force, over the box, is this share of the action.
_CONSTRAINED = 1e-3
_SETTLED = 1e-10  # A step that lowers the action by a smaller share ends a round.
_STILL = 0.03 * TOLERANCE  # A round that moves it by a smaller share ends the relaxation.
_NO_ACTION = 1e-9  # This share of the action there and back counts as none.
_AT_END = 1e-6  # A fixed point within this share of the box of an end is that end.
_REACH = 4  # A link spans up to this many cells, which gives 48 directions in two dimensions.
_CELLS = {1: 4096, 2: 96}  # Per axis, by dimension. The graph is then searched in some 50 ms.
_SINGULAR = 1e-12  # A noise whose correlation matrix has a smaller determinant is not invertible.
_ISOLATED = 0.02  # It may be so on this share of the box, which holds the lines where it vanishes.
_LEAST_COST = 1e-9  # Dijkstra's method needs positive costs, so each gets this share of the mean.
_NO_PREDECESSOR = -9999  # This is SciPy's mark for the root.
_RIVAL = 1.02  # Coarse paths are good to a percent, so any within this factor of the best may win.
_BENDS = (0.02, 0.3, -0.3)  # Never 0: a symmetric path stays so even where it is no minimum.


@dataclass(frozen=True)
class Polygon(Curve):
    """A polygon whose points at the indices `corners` are held at fixed points of the drift."""

    corners: tuple[int, ...] = ()

    def momenta(self, land: Landscape) -> np.ndarray:
        first = _expand(land, self.x).first
        return np.concatenate([-first[:1, : land.dim], first[:, land.dim :]])

    def quadrature(self, land: Landscape) -> tuple[np.ndarray, np.ndarray]:
        first, middle = _expand(land, self.x).first, (self.x[1:] + self.x[:-1]) / 2
        p, fields = (first[:, land.dim :] - first[:, : land.dim]) / 2, land.at(middle)
        # At its best timing, a segment is crossed with the velocity b + a·p.
        velocity = fields.drift + np.einsum("nij,nj->ni", fields.covariance, p)
        length, speed = np.linalg.norm([np.diff(self.x, axis=0), velocity] / land.width, axis=2)
        return np.hstack([middle, p]), np.where(speed > 0, length / speed, 0)


class _Trial(NamedTuple):
    """Points and their action, with each segment's gradient and Hessian by its two ends."""

    x: np.ndarray
    cost: float
    first: np.ndarray
    second: np.ndarray


def _cost(sde: SDE, ends: Array) -> Array:
    """One segment's action by the midpoint rule, which is exact near a fixed point."""
    a, z = ends.reshape(2, -1)
    x = wrapped(sde, (a + z) / 2)
    b, c, step = sde.velocity(x), 2 * sde.diffusivity(x), z - a
    if len(x) == 1:
        return 2 * jnp.maximum(-b[0] * step[0], 0) / c[0, 0]

    def dot(u: Array, v: Array) -> Array:
        return u[0] * v[0] * c[1, 1] + u[1] * v[1] * c[0, 0] - (u[0] * v[1] + u[1] * v[0]) * c[0, 1]

    square = dot(step, step) * dot(b, b)
    root = jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))
    return (root - dot(step, b)) / (c[0, 0] * c[1, 1] - c[0, 1] ** 2)


@model_kernel
def _expansion(sde: SDE, segments: Array) -> PyTree:
    def at(ends: Array) -> PyTree:
        def slope(ends: Array) -> PyTree:
            value, first = jax.value_and_grad(_cost, 1)(sde, ends)
            return first, (value, first)

        second, (value, first) = jax.jacfwd(slope, has_aux=True)(ends)
        return value, first, second

    return jax.vmap(at)(segments)


def _expand(land: Landscape, x: np.ndarray) -> _Trial:
    costs, first, second = land.evaluate(_expansion, np.hstack([x[:-1], x[1:]]))
    return _Trial(x, costs.sum(), first, second)


def _onto(land: Landscape, edge: Edge, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearby point of the edge, and the edge's normal there in units of the box."""
    if isinstance(edge, tuple):
        normal = np.eye(land.dim)[edge[0]]
        return np.where(normal, edge[1], point), normal
    for _ in range(_PROJECTIONS):
        fields = land.at(point[None])
        normal = fields.normal[0] * land.width
        step = fields.level[0] * normal / (normal @ normal)
        point = land.clip(point - step * land.width)
        if np.linalg.norm(step) < _ON_EDGE + land.rounding(point):
            return point, normal / np.linalg.norm(normal)
    return point * np.nan, normal


def _spread(land: Landscape, x: np.ndarray, edge: Edge, n: int) -> np.ndarray:
    """The polygon with n segments, shorter towards its ends, where spirals wind tightly."""
    if edge == "region" and (inside := np.flatnonzero(land.at(x[1:]).level < 0)).size:
        x = x[: inside[0] + 2]
    if edge is not None:
        x = np.vstack([x[:-1], _onto(land, edge, x[-1])[0]])
    length = np.linalg.norm(np.diff(x, axis=0, prepend=x[:1]) / land.width, axis=1).cumsum()
    wanted = length[-1] * np.sin(np.linspace(0, np.pi / 2, n + 1)) ** 2
    return np.stack([np.interp(wanted, length, column) for column in x.T], axis=1)


def _across(land: Landscape, x: np.ndarray, edge: Edge) -> np.ndarray:
    """The direction in which each point may move. Steps along the path would only bunch them."""
    tangent = np.gradient(x, axis=0) / land.width
    lengths = np.linalg.norm(tangent, axis=1) + TINY
    tangent /= lengths[:, None]
    across = tangent[:, ::-1] * [-1, 1]
    if edge is None:
        across[-1] = 0
    else:
        # An end that slides along a slanted edge also moves along the path. Its neighbours must
        # make room, or it stalls against them.
        normal = _onto(land, edge, x[-1])[1]
        slant = np.clip(
            np.nan_to_num(-(across[-1] @ normal) / (tangent[-1] @ normal)),
            -_STEEPEST_SLANT,
            _STEEPEST_SLANT,
        )
        across += slant * (lengths.cumsum() / lengths.sum())[:, None] ** 2 * tangent
        across[-1] -= (across[-1] @ normal) * normal
    across[0] = 0
    return across * land.width


def _round(land: Landscape, x: np.ndarray, edge: Edge) -> tuple[_Trial, float, bool]:
    """A few Newton steps, how far the action was still falling, and whether a wall holds it up."""
    start = _expand(land, x)
    if land.dim == 1 or not np.isfinite(start.cost):
        return start, 0.0, False
    across = _across(land, x, edge)

    def forces(trial: _Trial) -> tuple[np.ndarray, np.ndarray]:
        """The force on each point, and whether it pushes that point against a wall."""
        slope = np.zeros_like(x)
        slope[:-1] = trial.first[:, :2]
        slope[1:] += trial.first[:, 2:]
        force = -(across * slope).sum(1)
        push = force[:, None] * across
        held = ((trial.x <= land.floor) & (push < 0)) | ((trial.x >= land.ceiling) & (push > 0))
        return force, held.any(1)

    def system(trial: _Trial) -> System:
        force, held = forces(trial)
        free = across * ~held[:, None]
        a, z = free[:-1], free[1:]
        hessian, diagonal = np.zeros((2, 2, len(x)))
        hessian[0, :-1] = np.einsum("ni,nij,nj->n", a, trial.second[:, :2, :2], a)
        hessian[0, 1:] += np.einsum("ni,nij,nj->n", z, trial.second[:, 2:, 2:], z)
        hessian[1, :-1] = np.einsum("ni,nij,nj->n", a, trial.second[:, :2, 2:], z)
        diagonal[0] = np.abs(hessian[0]) + _FLAT * np.abs(hessian[0]).mean() + TINY
        return np.where(held, 0, -force), diagonal, hessian - diagonal

    def moved(trial: _Trial, step: np.ndarray) -> _Trial:
        points = land.clip(trial.x + step[:, None] * across)
        if edge is not None:
            points[-1] = _onto(land, edge, points[-1])[0]
        return _expand(land, points)

    end, fall = descend(start, system, moved, damping=_FIRST_DAMPING, steps=_STEPS, tol=_SETTLED)
    force, held = forces(end)
    on_walls = np.abs(force[held][: -1 if edge else None]).sum()
    return end, 0.0 if end is start else fall, bool(on_walls > _CONSTRAINED * end.cost > 0)


def _relax(land: Landscape, curve: Polygon, n: int, rounds: int) -> Polygon:
    """The minimum on n segments between corners. `error` is how far the action was still moving."""
    last = len(curve.x) - 1
    legs, action, error, constrained = [curve.x[:1]], 0.0, 0.0, False
    for a, z in itertools.pairwise([0, *curve.corners, last]):
        x, edge, value = curve.x[a : z + 1], curve.edge if z == last else None, np.inf
        for _ in range(rounds):
            before = value
            (x, value, _, _), fall, held = _round(land, _spread(land, x, edge, n), edge)
            moving = max(fall, abs(before - value))
            if not moving > _STILL * value + curve.floor or not np.isfinite(value):
                break
        legs.append(x[1:])
        action, error, constrained = action + value, error + moving, constrained or held
    x, action = np.concatenate(legs), max(action, 0.0) if np.isfinite(action) else np.inf
    corners = tuple(range(n, len(x) - 1, n))
    return Polygon(x, curve.edge, action, error, curve.floor, constrained, corners)


def _coarse_path(land: Landscape, guess: np.ndarray, edge: Edge) -> Polygon:
    """The local minimum near a guess, on a coarse polygon."""
    x = _spread(land, guess, edge, _COARSE)
    both_ways = _expand(land, x).cost + _expand(land, x[::-1]).cost
    floor = _NO_ACTION * both_ways if np.isfinite(both_ways) else 0.0
    return _relax(land, Polygon(x, edge, np.inf, floor=floor), _COARSE, _COARSE_ROUNDS)


def _converged(land: Landscape, curve: Polygon) -> Polygon:
    n, actions = _COARSE, []
    while True:
        curve = _relax(land, curve, n, _ROUNDS)
        actions.append(curve.action)
        if len(actions) >= 3:
            earlier, last = np.diff(actions[-3:])
            # The earlier change guards against two polygons that agree by chance.
            error = max(abs(last), abs(earlier) / 4) + curve.error + ACTION_ROUNDING * curve.action
            if not error > TOLERANCE * curve.action + curve.floor or n >= _FINEST:
                action = max(curve.action + last / 3, 0.0) if np.isfinite(error) else np.inf
                return replace(curve, action=action, error=error)
        n *= 2


def _refine(land: Landscape, curve: Polygon) -> Polygon:
    """A coarse path refined to the tolerance, with a corner at each fixed point on its way."""
    whole = _converged(land, curve)
    x = whole.x.copy()
    reach = 3 * land.distance(x[1:], x[:-1]).max()
    corners = {}
    for point in land.attractors + land.saddles:
        away = land.distance(x, point)
        if away.min() < min(reach, away[0] / 2, away[-1] / 2) and min(away[0], away[-1]) > _AT_END:
            index = int(away.argmin())
            corners[index] = x[index] + land.shortest(point - x[index])
    if not corners:
        return whole
    for index, point in corners.items():
        x[index] = point
    split = _converged(land, replace(whole, x=x, corners=tuple(sorted(corners))))
    return split if split.action <= whole.action + whole.error + split.error else whole


def _regular(fields: Fields) -> np.ndarray:
    variances = np.einsum("nii->ni", fields.covariance).prod(1)
    return np.linalg.det(fields.covariance) > _SINGULAR * variances


def suits(land: Landscape) -> bool:
    """Whether there are at most two axes, and an invertible noise."""
    if land.dim > 2:
        return False
    fields = land.at(land.lattice(_CELLS[land.dim]))
    free = ~(fields.level <= 0)
    return bool((~_regular(fields) & free).sum() <= _ISOLATED * free.sum())


class GeometricRouter(Router[Polygon]):
    """Shortest paths on a lattice whose links cost their action, as guesses to minimise from."""

    def __init__(self, land: Landscape) -> None:
        from scipy.sparse import csr_array

        super().__init__(land)
        dim, n = land.dim, _CELLS[land.dim]
        self.shape = (n,) * dim
        self.points = land.lattice(n)
        fields = land.at(self.points)
        self.inside = fields.level <= 0
        regular = _regular(fields)
        metric = np.linalg.inv(np.where(regular[:, None, None], fields.covariance, np.eye(dim)))
        metric[~regular] = np.nan
        pull = np.einsum("nij,nj->ni", metric, fields.drift)
        speed = np.sqrt((pull * fields.drift).sum(1))
        cells = np.indices(self.shape).reshape(dim, -1).T
        links = []
        for offset in itertools.product(range(-_REACH, _REACH + 1), repeat=dim):
            if math.gcd(*offset) == 1:
                step = np.array(offset) * land.width / n
                cost = np.sqrt(metric @ step @ step) * speed - pull @ step
                to = cells + offset
                source = np.flatnonzero((land.periodic | ((to >= 0) & (to < n))).all(1))
                target = np.ravel_multi_index(tuple(to[source].T), self.shape, mode="wrap")
                # The model may be undefined inside a region, which must still be reached.
                far = np.where(self.inside[target], cost[source], cost[target])
                links.append((source, target, (cost[source] + far) / 2))
        source, target, cost = map(np.concatenate, zip(*links, strict=True))
        keep = np.isfinite(cost)
        weights = np.maximum(cost[keep], 0) + _LEAST_COST * cost[keep].mean() + TINY
        self.graph = csr_array((weights, (source[keep], target[keep])), shape=(n**dim,) * 2)
        self._trees: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def _route(self, start: np.ndarray, goals: np.ndarray) -> np.ndarray:
        """The cheapest chain of lattice points from `start` to one of the nodes `goals`."""
        from scipy.sparse.csgraph import dijkstra

        root = int(self.land.distance(self.points, start).argmin())
        if root not in self._trees:
            self._trees[root] = dijkstra(self.graph, indices=root, return_predecessors=True)
        cost, previous = self._trees[root]
        chain = [goals[cost[goals].argmin()]]
        while previous[chain[-1]] not in (root, _NO_PREDECESSOR):
            chain.append(previous[chain[-1]])
        return self.land.unwrap(np.vstack([start, self.points[chain[::-1]]]))

    def to_point(self, start: np.ndarray, end: np.ndarray) -> list[Polygon]:
        land = self.land
        guesses = [np.array([start, image]) for image in land.images(start, end)]
        if land.dim == 2:
            s = np.linspace(0, 1, 33)[:, None]
            lines, guesses = guesses, []
            for (a, z), bend in itertools.product(lines, _BENDS):
                side = ((z - a) / land.width)[::-1] * [-1, 1] * land.width
                guesses.append(land.clip(a * (1 - s) + z * s + 4 * bend * s * (1 - s) * side))
            route = self._route(start, np.array([land.distance(self.points, end).argmin()]))
            guesses.append(land.unwrap(np.vstack([route[:-1], end])))
        return [_coarse_path(land, guess, None) for guess in guesses]

    def to_exits(self, start: np.ndarray) -> list[Polygon]:
        """Local minima that end on each absorbing wall and each absorbing region."""
        from scipy.ndimage import label

        goals: list[tuple[Edge, np.ndarray]] = []
        for k, limit in self.land.near_exits():
            away = np.abs(self.points[:, k] - limit)
            goals.append(((k, limit), away == away.min()))
        labels, count = label(self.inside.reshape(self.shape))
        goals += [("region", labels.ravel() == index + 1) for index in range(count)]
        if self.land.sde.absorbing is not None and not count:
            raise InputError(
                f"The absorbing region is narrower than 1/{self.shape[0]} of the box. Narrow the "
                "axes, or give end."
            )
        return [
            _coarse_path(self.land, self._route(start, np.flatnonzero(nodes)), edge)
            for edge, nodes in goals
        ]

    def least(self, candidates: list[Polygon]) -> Polygon:
        """The least of the candidates after refinement. A tie goes to one with a fixed end."""
        candidates = sorted(candidates, key=lambda curve: curve.action)
        rivals = [candidates[0]]
        for curve in candidates[1:]:
            close = curve.action <= _RIVAL * candidates[0].action + curve.floor
            if close and not any(
                curve.edge == rival.edge
                and abs(curve.action - rival.action) <= TOLERANCE * rival.action
                for rival in rivals
            ):
                rivals.append(curve)
        refined = [_refine(self.land, curve) for curve in rivals]
        best = min(refined, key=lambda curve: curve.action)
        ties = [c for c in refined if c.action <= best.action + best.error + best.floor]
        return min(ties or [best], key=lambda curve: (curve.edge is not None, curve.error))
