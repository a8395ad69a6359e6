"""The limit of weak noise of an SDE: its action and its prefactor, where there is one."""

from collections.abc import Callable
from functools import singledispatch
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from fpsolver.errors import InputError
from fpsolver.models.base import Model
from fpsolver.models.louder import louder_sde
from fpsolver.models.sde import as_sde
from fpsolver.paths import timed
from fpsolver.paths.climbs import Climb, TimedRouter, ties
from fpsolver.paths.fluctuations import VANISHING, Along, Declined, log_prefactor, unstable_normal
from fpsolver.paths.landscape import OUT, Landscape
from fpsolver.paths.path import landscape_of, require_diffusion
from fpsolver.paths.routes import Router, suits
from fpsolver.paths.wells import Route, choose, ways_out
from fpsolver.runtime.placement import on_host

_BESIDE = 1e-7  # The drift is looked at this share of the box from a fixed point, for a kink.
_ALONG_EDGE = 0.01  # An edge through a saddle is looked at this share of the box from it.
_SAME = 1e-4  # Slopes and directions that differ by less than this share are the same.
_SHORT_OF_A_SADDLE = "the path meets the absorbing edge short of a saddle. Move the edge beyond one"
_MARGIN = 7  # With more noise, reflecting walls keep so many standard deviations from the path.

# A model with so many times the noise's intensity, and the map from its derivatives to the model's.
Louder = tuple[Model, Callable[[Model], list[Array]]]


class WeakNoise(NamedTuple):
    """ln τ ≈ action + log_C, in the model's own units.

    Attributes:
        slopes: The derivatives of the action, by each leaf of the model.
        declined: If the formula does not hold, why not. `log_C` is then NaN.
        routes: The number of optimal paths.
        at_edge: Whether the saddle lies on the absorbing edge.
    """

    action: float
    action_error: float
    slopes: list[np.ndarray]
    louder: Callable[[float], Louder]
    log_C: float = np.nan
    error: float = np.inf
    declined: str = ""
    routes: int = 1
    at_edge: bool = False


@singledispatch
def weak_noise(model: Model, start: np.ndarray | None = None) -> WeakNoise:
    """For known parameters. A built-in model registers its own path here."""
    require_diffusion(model)
    sde = as_sde(model)
    with jax.core.eval_context(), np.errstate(all="ignore"), on_host():
        router = TimedRouter(land := landscape_of(sde, start))
        # A path in time would settle only slowly where there can be no prefactor anyway.
        reason = _why_none(land)
        search = Router(land) if reason and suits(land) and not land.cycles else router
        route = choose(search, start, None)
        terms = [[sign * leaf for leaf in search.slopes(curve)] for sign, curve in route.terms]
        first = route.terms[0][1]

        def louder(gain: float) -> Louder:
            return louder_sde(sde, gain, _room(land, first.x, gain))

        error, slopes = (
            sum(curve.error for _, curve in route.terms),
            [np.sum(parts, 0) for parts in zip(*terms, strict=True)],
        )
        found = WeakNoise(route.action, error, slopes, louder)
        if not np.isfinite(route.action):
            raise InputError("The action is not finite: the noise cannot drive the process out.")
        try:
            if search is not router:
                raise Declined(reason)
            climbs = _routes(router, route, start is None)
            parts = [_of_climb(land, climb) for climb in climbs]
        except Declined as reason:
            return found._replace(declined=str(reason))
    logs, errors, edges = np.transpose(parts)
    log_C = float(-np.logaddexp.reduce(-logs))
    return found._replace(log_C=log_C, error=errors.max(), routes=len(parts), at_edge=edges.any())


def _why_none(land: Landscape) -> str:
    """The reason, if no saddle at all could give a prefactor."""
    if not land.saddles:
        return _SHORT_OF_A_SADDLE
    fields = land.at(np.array(land.saddles + land.attractors))
    normals = np.array(
        [unstable_normal(slope)[1] for slope in fields.jacobian[: len(land.saddles)]]
    )
    across = np.einsum("si,pij,sj->sp", normals, fields.covariance, normals)
    return VANISHING if (across.diagonal() <= _SAME**2 * across.max(1)).all() else ""


def _routes(router: TimedRouter, route: Route, whole: bool) -> list[Climb]:
    """All climbs of the least action. `whole` asks for τ, rather than for leaving one well."""
    land, best = router.land, route.terms[0][1]
    if len(route.pieces) > 1:
        raise Declined("the way out leads through another well. Let that well absorb")
    well = int(np.argmin([land.away(best.x[0], x) for x in land.attractors]))
    if land.cycle_at(land.attractors[well]) is not None:
        raise Declined("the path leaves a limit cycle, and not a fixed point. Use fp.solve")
    ways = {goal: way.terms[0][1] for goal, way in ways_out(router, well).items()}
    if whole and land.sde.absorbs():
        for goal in set(ways) - {OUT, well}:
            back = ways_out(router, goal).get(well) if goal is not None else None
            shared = back is None or ties(back.terms[0][1], ways[goal]) or ties(ways[goal], best)
            if shared and (ways[goal].action < best.action or ties(ways[goal], best)):
                raise Declined("the process shares its time with another well. Use fp.solve")
        ways = {OUT: best}
    climbs = [x for x in ways.values() if isinstance(x, Climb) and ties(x, best)]
    return [one for climb in climbs for one in (climb, *climb.twins)]


def _of_climb(land: Landscape, climb: Climb) -> tuple[float, float, bool]:
    """ln C of one route, its error, and whether its saddle lies on the absorbing edge."""
    if climb.edge is not None:
        raise Declined(_SHORT_OF_A_SADDLE)
    saddle = min(land.saddles, key=lambda x: float(land.away(climb.x[-1], x)))
    if land.cycle_at(saddle) is not None:
        raise Declined("the path crosses an unstable cycle, and not a saddle. Use fp.solve")
    if climb.pressed:
        raise Declined("the path runs into a reflecting wall. Widen the axes")
    steps = np.vstack([np.eye(land.dim), -np.eye(land.dim)]) * land.width
    for point in (climb.x[0], saddle):
        fields = land.at(land.clip(point + _BESIDE * steps))
        slopes = fields.jacobian * land.width / land.width[:, None]
        size, speed = np.abs(slopes).max(), np.abs(fields.drift / land.width).max()
        if not (np.ptp(slopes, axis=0).max() < _SAME * size and speed < _SAME * size):
            raise Declined(f"the drift has no smooth zero at {land.describe(point)}. Use fp.solve")
    (x, velocity), path = climb.path.motion(), climb.path
    x, velocity, p = (part.reshape(-1, land.dim) for part in (x, velocity, path.p))
    along = Along(
        path.times.ravel(), p, velocity, land.at(x).jacobian, timed.expansion(land, x, p)[0]
    )
    at_edge = any(map(land.absorbed, land.clip(saddle + _BESIDE * steps)))
    value, error = log_prefactor(along)
    if not path.resolved:
        raise Declined(
            "the model is not smooth along the path, or that did not settle. Use fp.solve"
        )
    if at_edge:
        _require_separatrix(land, saddle)
    # Of the paths that reach the separatrix, half would have turned back.
    return value - at_edge * np.log(2), error, at_edge


def _require_separatrix(land: Landscape, saddle: np.ndarray) -> None:
    normal = unstable_normal(land.at(saddle[None]).jacobian[0])[1] * land.width
    turned = np.linalg.svd(normal[None])[2]
    points = saddle + _ALONG_EDGE * np.vstack([turned[1:], -turned[1:]]) * land.width
    for x in points:
        sides = [
            land.absorbed(land.clip(x + k * _BESIDE * turned[0] * land.width)) for k in (1, -1)
        ]
        drift = land.at(x[None]).drift[0] / land.width
        if sides[0] == sides[1] or abs(drift @ turned[0]) > _SAME * np.linalg.norm(drift):
            raise Declined(
                "the absorbing edge passes through the saddle, but is not the separatrix. Move it "
                "beyond the saddle"
            )


def _room(land: Landscape, points: np.ndarray, gain: float) -> np.ndarray:
    """Per axis, the limits that a path needs around it under a louder noise."""
    from scipy.linalg import solve_continuous_lyapunov

    fields = land.at(points[:1])
    variances = solve_continuous_lyapunov(fields.jacobian[0], -fields.covariance[0]).diagonal()
    margin = _MARGIN * np.sqrt(gain * np.abs(variances))
    return np.stack([points.min(0) - margin, points.max(0) + margin], 1)
