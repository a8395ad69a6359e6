"""Minimising the geometric action ∫ |dx| |b| − dx·b over polygons, in the metric (BBᵀ)⁻¹.

It is the Freidlin–Wentzell action at its best timing, so no infinite time has to be cut off.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from fpsolver.models.kernels import model_kernel
from fpsolver.models.sde import SDE
from fpsolver.paths.landscape import Landscape, in_chunks, wrapped
from fpsolver.runtime.floats import TINY

TOLERANCE = 1e-5  # The relative error of the action, which a smooth path meets on 1000 segments.
_COARSE, _FINEST = 128, 8192  # The fewest segments that follow a spiral, and the most worth a wait.
_ROUNDING = 1e-13  # The relative rounding error of an action, and of a point on an edge.
_PROJECTIONS = 30  # Newton's method reaches a smooth edge in far fewer steps, or never.
_STEEPEST_SLANT = 100  # An edge that the path meets more obliquely is treated as this oblique.
# The points bunch after a dozen Newton steps, and are then spread anew, for this many rounds.
_STEPS, _COARSE_ROUNDS, _ROUNDS = 12, 10, 8
# Levenberg and Marquardt's damping: its start and range, and its factors on failure and success.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING, _RAISE, _LOWER = 1e-6, 1e-12, 1e6, 5, 20
_FLAT = 1e-3  # Points with no curvature of their own are damped by this share of the mean.
# A wall holds a path back if its force, over the box, is this share of the action.
_CONSTRAINED = 1e-3
_SETTLED = 1e-10  # A step that lowers the action by a smaller share ends a round.
_STILL = 0.03 * TOLERANCE  # A round that moves it by a smaller share ends the relaxation.
_NO_ACTION = 1e-9  # This share of the action there and back counts as none.
_AT_END = 1e-6  # A fixed point within this share of the box of an end is that end.
Edge = tuple[int, float] | str | None  # A wall's axis and position, "region", or a fixed end.


@dataclass(frozen=True)
class Curve:
    """Polygons that join end to end. The last point may slide along `edge`."""

    legs: tuple[np.ndarray, ...]
    edge: Edge
    action: float
    error: float = np.inf
    floor: float = 0.0  # The error that counts as none, where the action is close to zero.
    constrained: bool = False  # Whether a wall holds the path back.

    @property
    def x(self) -> np.ndarray:
        return np.concatenate([self.legs[0], *(leg[1:] for leg in self.legs[1:])])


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


@model_kernel
def _by_parameters(sde: SDE, segments: Array) -> PyTree:
    def at(ends: Array) -> PyTree:
        def both(sde: SDE) -> PyTree:
            level = sde.level() or (lambda x: jnp.ones(()))
            return jnp.stack([_cost(sde, ends), level(wrapped(sde, ends.reshape(2, -1)[1]))])

        return jax.tree.leaves(jax.jacfwd(both)(sde))

    return jax.vmap(at)(segments)


def _expand(land: Landscape, x: np.ndarray) -> list[np.ndarray]:
    return in_chunks(_expansion, land.sde, np.hstack([x[:-1], x[1:]]))


def momenta(land: Landscape, x: np.ndarray) -> np.ndarray:
    """At each point, the derivative of the action so far by that point."""
    first = _expand(land, x)[1]
    return np.concatenate([-first[:1, : land.dim], first[:, land.dim :]])


def slopes(land: Landscape, curve: Curve) -> list[np.ndarray]:
    """The action's derivative by each leaf of the SDE, from the envelope theorem.

    A fixed point that moves adds nothing, because the momentum vanishes there. An edge does.
    """
    if not jax.tree.leaves(land.sde):
        return []
    x = curve.x
    rows = np.hstack([x[:-1], x[1:]])
    leaves = in_chunks(_by_parameters, land.sde, rows)
    if curve.edge != "region":
        return [leaf[:, 0].sum(0) for leaf in leaves]
    normal = land.at(x[-1:]).normal[0] * land.width
    pull = (momenta(land, x[-2:])[-1] * land.width) @ normal / (normal @ normal)
    return [leaf[:, 0].sum(0) - pull * leaf[-1, 1] for leaf in leaves]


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
        if np.linalg.norm(step) < _ROUNDING + land.rounding(point):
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


def _descend(land: Landscape, x: np.ndarray, edge: Edge) -> tuple[np.ndarray, float, float, bool]:
    """A few damped Newton steps across the path. Steps along it would only bunch the points.

    Returns the points, their action, its last fall, and whether a wall holds them back.
    """
    from scipy.linalg import solveh_banded

    cost, first, second = _expand(land, x)
    if land.dim == 1 or not np.isfinite(cost.sum()):
        return x, cost.sum(), 0.0, False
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
    across *= land.width
    damping, fall, constrained = _FIRST_DAMPING, 0.0, False
    for _ in range(_STEPS):
        slope = np.zeros_like(x)
        slope[:-1] = first[:, :2]
        slope[1:] += first[:, 2:]
        force = -(across * slope).sum(1)
        push = force[:, None] * across
        held = (((x <= land.floor) & (push < 0)) | ((x >= land.ceiling) & (push > 0))).any(1)
        constrained = bool(
            np.abs(force[held][: -1 if edge else None]).sum() > _CONSTRAINED * cost.sum() > 0
        )
        free = across * ~held[:, None]
        force[held] = 0
        a, z = free[:-1], free[1:]
        bands = np.zeros((2, len(x)))
        bands[0, 1:] = np.einsum("ni,nij,nj->n", a, second[:, :2, 2:], z)
        bands[1, :-1] = np.einsum("ni,nij,nj->n", a, second[:, :2, :2], a)
        bands[1, 1:] += np.einsum("ni,nij,nj->n", z, second[:, 2:, 2:], z)
        scale = np.abs(bands[1]) + _FLAT * np.abs(bands[1]).mean() + TINY
        fall = 0.0
        while damping < _MOST_DAMPING:
            try:
                step = solveh_banded(bands + np.outer([0, damping], scale), force)
            except (np.linalg.LinAlgError, ValueError):
                damping *= _RAISE
                continue
            trial = land.clip(x + step[:, None] * free)
            if edge is not None:
                trial[-1] = _onto(land, edge, trial[-1])[0]
            expansion = _expand(land, trial)
            if (change := cost.sum() - expansion[0].sum()) >= -_ROUNDING / 10 * cost.sum():
                x, (cost, first, second), fall = trial, expansion, change
                damping = max(damping / _LOWER, _LEAST_DAMPING)
                break
            damping *= _RAISE
        if fall <= _SETTLED * cost.sum():
            break
    return x, cost.sum(), abs(fall), constrained


def _relax(land: Landscape, curve: Curve, n: int, rounds: int) -> Curve:
    """Each leg's minimum on n segments. `error` is how far the action was still moving."""
    legs, action, error, constrained = [], 0.0, 0.0, False
    for index, x in enumerate(curve.legs):
        edge = curve.edge if index == len(curve.legs) - 1 else None
        value = np.inf
        for _ in range(rounds):
            before = value
            x, value, fall, held = _descend(land, _spread(land, x, edge, n), edge)
            moving = max(fall, abs(before - value))
            if not moving > _STILL * value + curve.floor or not np.isfinite(value):
                break
        legs.append(x)
        action, error, constrained = action + value, error + moving, constrained or held
    action = max(action, 0.0) if np.isfinite(action) else np.inf
    return replace(curve, legs=tuple(legs), action=action, error=error, constrained=constrained)


def coarse_path(land: Landscape, guess: np.ndarray, edge: Edge) -> Curve:
    """The local minimum near a guess, on a coarse polygon."""
    x = _spread(land, guess, edge, _COARSE)
    both_ways = _expand(land, x)[0].sum() + _expand(land, x[::-1])[0].sum()
    floor = _NO_ACTION * both_ways if np.isfinite(both_ways) else 0.0
    return _relax(land, Curve((x,), edge, np.inf, floor=floor), _COARSE, _COARSE_ROUNDS)


def _converged(land: Landscape, curve: Curve) -> Curve:
    n, actions = _COARSE, []
    while True:
        curve = _relax(land, curve, n, _ROUNDS)
        actions.append(curve.action)
        if len(actions) >= 3:
            earlier, last = np.diff(actions[-3:])
            # The earlier change guards against two polygons that agree by chance.
            error = max(abs(last), abs(earlier) / 4) + curve.error + _ROUNDING * curve.action
            if not error > TOLERANCE * curve.action + curve.floor or n >= _FINEST:
                action = max(curve.action + last / 3, 0.0) if np.isfinite(error) else np.inf
                return replace(curve, action=action, error=error)
        n *= 2


def refine(land: Landscape, curve: Curve) -> Curve:
    """A coarse path refined to the tolerance, with a corner at each fixed point on its way."""
    whole = _converged(land, curve)
    x = whole.x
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
    cuts = [0, *sorted(corners), len(x) - 1]
    legs = tuple(x[a : z + 1] for a, z in zip(cuts, cuts[1:], strict=False))
    split = _converged(land, replace(whole, legs=legs))
    return split if split.action <= whole.action + whole.error + split.error else whole
