"""ln τ of a well that is too deep to solve directly, from the series in the strength of the noise.

With k times the intensity, one route has ln τ = S/k + ln C + c₁k + c₂k² + …. Solves at some large k
and the prefactor at k = 0 fix a polynomial, which is evaluated at k = 1. Routes that leave at
different places each get their own, and their rates add up.

Where the absorbing edge is the separatrix, the series is in √k. So it is beside a wall, which moves
out with the noise's amplitude. The prefactor does not hold there, and the solves stand alone.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from fpsolver.analyses import decay, exits
from fpsolver.analyses.solution import Solution, on_meshes
from fpsolver.budget import added, main_part, meets, total
from fpsolver.errors import InputError, RangeError, diverted_warnings
from fpsolver.models.base import Model
from fpsolver.paths.limits import USELESS, HasOwnLimit, WeakNoise, prefactor_slopes, weak_noise
from fpsolver.paths.walls import Wall
from fpsolver.refinement.driver import Options
from fpsolver.refinement.loop import Progress
from fpsolver.refinement.plan import FINEST_TOL
from fpsolver.safety import MIRRORED_ROUTES, MOST_SERIES_GAIN, SERIES_SAFETY
from fpsolver.schemes.contract import Mesh, MeshResult

# The actions of the solves with more noise. Below the first, terms in exp(−action) spoil the fit.
_DEPTHS = (12, 16, 22, 30, 42, 60, 85, 120, 170)
_FEWEST, _MOST = 4, 6  # The number of them in a polynomial. Higher degrees amplify errors.
_SHALLOWER = 2  # A solve must be this many times shallower than the model to be worth its time.
# Without the prefactor, the solves must lead to it within this multiple of their own error.
_CONSISTENT = 4
# The solves get this share of the tolerance, as their errors add up. With no prefactor to anchor
# it, a polynomial amplifies them some 400 times, and they get the second.
_SOLVE_TOL, _UNANCHORED_TOL = 0.1, 3e-4
_NEGLIGIBLE = 0.03  # A wall or a route that does less than this share of the tolerance is left out.
_APART = 0.05  # Escapes that land this share of the box apart can be counted separately.
_USABLE = 1e-2  # A series gives its noisiest solves so little weight that they may be this far off.
Slopes = tuple[list[np.ndarray], list[np.ndarray]]  # By each leaf of the model, and their errors.


class Series(NamedTuple):
    """ln τ, and what it was made of.

    Attributes:
        parts: The budget of its error.
        complaint: If that misses the tolerance, the cause and the remedy.
        slopes: The derivatives of ln τ.
        gains, log_taus, shapes: Of each solve with more noise: its k, its ln τ, its finest mesh.
    """

    log_tau: float
    parts: dict[str, float]
    slopes: Callable[[], Slopes]
    limit: WeakNoise
    gains: np.ndarray
    log_taus: np.ndarray
    shapes: tuple[tuple[int, ...], ...]
    complaint: str = ""

    @property
    def error(self) -> float:
        return float(total(self.parts))


class _Solve(NamedTuple):
    gain: float
    solution: Solution
    pull_back: Callable[[Model], list[Array]]  # From its derivatives to those of the model.


def known_action(model: Model) -> float | None:
    """The action of a model that knows it with no search."""
    return model._known_action() if isinstance(model, HasOwnLimit) else None


def _weights(nodes: np.ndarray, at: float) -> np.ndarray:
    """Lagrange's, for the value at a point of the polynomial through some nodes."""
    gaps = nodes[:, None] - nodes + np.eye(len(nodes))
    return np.where(np.eye(len(nodes)), 1, (at - nodes) / gaps).prod(1)


def _extrapolated(
    nodes: np.ndarray, values: np.ndarray, at: float
) -> tuple[np.ndarray, np.ndarray]:
    """The polynomial's value, and its change if the first node is left out."""
    best, worse = (np.tensordot(_weights(nodes[k:], at), values[k:], 1) for k in range(2))
    return best, SERIES_SAFETY * np.abs(best - worse)


def series(model: Model, tol: float, progress: Progress | None) -> Series:
    """Raises `RangeError`, with the reason and the action, where the series does not hold."""
    limit = weak_noise(model)

    def refusal(reason: str) -> RangeError:
        return RangeError(
            f"The action is {limit.action:.7g}, so ln τ is about that. The series in the noise's "
            f"strength gives no more, as {_with_remedy(reason)}"
        )

    if limit.declined or not np.isfinite(limit.error):
        raise refusal(limit.declined or "the prefactor did not converge")
    walls = [wall for wall in limit.walls if wall.effects().max() > _NEGLIGIBLE * tol]
    omitted = limit.omissions(walls)
    if omitted and omitted[0].size > USELESS:
        raise refusal(omitted[0].reason)
    depths = [depth for depth in _DEPTHS if _SHALLOWER * depth <= limit.action]
    if len(depths) < _FEWEST:
        raise RangeError(
            f"The action is only {limit.action:.4g}, too small for a series. Leave out method."
        )
    fixed = added({"action": limit.action_error}, *({x.part: x.size} for x in omitted))
    solved, best, least = list[_Solve](), None, 0.0
    failure = "solves with more noise do not approach the prefactor"
    for gain in limit.action / np.array(depths):
        if (scaled := limit.scaled(float(gain), walls)) is None:
            failure = f"the model is not defined beyond the {walls[0].name}, which is within reach"
            continue
        try:
            with diverted_warnings():
                own_tol = (_UNANCHORED_TOL if walls else _SOLVE_TOL) * tol
                one = _scaled_solve(scaled[0], own_tol, limit.at_edge, progress)
                solved.append(_Solve(gain, one, scaled[1]))
        except InputError as error:
            failure = f"a solve with more noise failed: {str(error).partition('. ')[0]}"
            break
        groupings = _groupings(limit) if len(solved) >= _FEWEST else []
        fits = [_fitted(model, limit, walls, tol, solved[-_MOST:], x) for x in groupings]
        if found := min(filter(None, fits), key=lambda fit: fit.error, default=None):
            own = found.parts["series"]
            parts = added(found.parts | {"series": max(own, least)}, fixed)
            found = found._replace(parts={name: float(part) for name, part in parts.items()})
            best = found if best is None or found.error < best.error else best
            least = own / MOST_SERIES_GAIN
            if meets(best.parts, tol) or limit.error + total(fixed) > best.error / 2:
                break
    if best is None:
        raise refusal(failure)
    if meets(best.parts, tol):
        return best
    part = main_part(best.parts)
    causes = [x.reason for x in omitted if x.part == part and x.size > best.parts[part] / 10]
    causes += [f"the {x.name} is within reach. Move it further out" for x in walls]
    causes += ["routes of nearly the same action leave at the same place"] * (part == "routes")
    cause = causes[0] if causes else "the series in the noise converges slowly here"
    if not best.error < USELESS * 10:
        raise refusal(cause)
    return best._replace(
        complaint=f"The error of ln τ is {best.error:.1e}, which misses tol = {tol:g}, since "
        f"{_with_remedy(cause)} Or give tol = {10 ** math.ceil(math.log10(best.error)):g}."
    )


def _scaled_solve(model: Model, tol: float, at_edge: bool, progress: Progress | None) -> Solution:
    """One of the solves behind a series. Unless the saddle is `at_edge`, the edge lies downhill."""
    options = Options(tol=max(tol, FINEST_TOL), progress=progress)

    def downhill(model: Model, mesh: Mesh) -> MeshResult:
        # A cell overstates the cost of such an edge. The change between meshes still shows it.
        result = decay.read(model, mesh)
        assert (seen := result.resolution) is not None
        own = seen._replace(error=abs(seen.error - seen.of_edges), of_edges=0 * seen.of_edges)
        return result._replace(resolution=own)

    if model.level() is not None and not at_edge:
        with suppress(RangeError):
            found = on_meshes(model, options._replace(method="elements"), downhill)
            if found.error < _USABLE:
                return found
    return on_meshes(model, options)


def _with_remedy(reason: str) -> str:
    cause, _, remedy = reason.removesuffix(". Use fp.solve").partition(". ")
    return f"{cause}. {remedy + ', or solve' if remedy else 'Solve'} with more noise."


def _groupings(limit: WeakNoise) -> list[np.ndarray]:
    """The routes as one group, and grouped by where they land. A group is named by its first."""
    landings = np.array([route.landing for route in limit.channels])
    first = (np.linalg.norm(landings[:, None] - landings, axis=2) < _APART).argmax(1)
    return [0 * first, first] if first.any() else [first]


def _measured_shares(limit: WeakNoise, one: Solution, heads: np.ndarray) -> np.ndarray:
    """Each group's share of the escapes in a solve, and its change from the mesh before."""
    if len(heads) == 1:
        return np.array([[1.0], [0.0]])
    landings = np.array([limit.channels[k].landing for k in heads])
    meshes = list(enumerate(one.plan.meshes[: len(one.shapes)]))[-2:]
    before, last = (
        exits.shares_near(one.model, mesh, one._leaving(k), landings, limit.width)
        for k, mesh in meshes
    )
    return np.array([last, np.abs(last - before)])


def _fitted(
    model: Model,
    limit: WeakNoise,
    walls: Sequence[Wall],
    tol: float,
    solved: Sequence[_Solve],
    groups: np.ndarray,
) -> Series | None:
    """The series through some solves, or None if those contradict the prefactor."""
    gains = np.array([node.gain for node in solved])
    log_taus, errors = np.array([(x.solution.log_tau, x.solution.error) for x in solved]).T
    in_root = limit.at_edge or bool(walls)
    nodes = gains ** (0.5 if in_root else 1)
    anchored = nodes if walls else np.append(nodes, 0)
    weights, heads = _weights(anchored, 1), np.unique(groups)
    measured = np.array([_measured_shares(limit, node.solution, heads) for node in solved])
    # Rows are the solves and then the model itself. Columns are the routes.
    log_rates = np.array([limit.log_rates(gain) for gain in (*gains, 1)])
    within, shares = np.zeros((2, *log_rates.shape))
    corrected, parts = log_rates[-1].copy(), np.zeros((3, len(groups)))
    for head, (share, change) in zip(heads, measured.transpose(2, 1, 0), strict=True):
        own = groups == head
        together = np.logaddexp.reduce(log_rates[:, own], 1)
        within[:, own] = np.exp(log_rates[:, own] - together[:, None])
        shares[:-1, own] = share[:, None] * within[:-1, own]
        if limit.shares()[own].sum() < _NEGLIGIBLE * tol:
            parts[2, own] = 1
            continue
        if not (share > 0).all():
            return None
        rest = log_taus - np.log(share) - limit.action / gains + together[:-1]
        noise = errors + change / share
        # The prefactor anchors the series, so a wrong one, as from a missed route, would not show.
        unanchored, uncertainty = _extrapolated(nodes, rest, 0)
        uncertainty += np.abs(_weights(nodes, 0)) @ noise + limit.error
        if not (walls or abs(unanchored) <= _CONSISTENT * uncertainty):
            return None
        value, parts[0, own] = _extrapolated(anchored, np.append(rest, 0)[: len(anchored)], 1)
        parts[1, own] = np.abs(weights) @ np.append(noise, limit.error)[: len(anchored)]
        corrected[own] -= value
        # Each route has next terms of its own, but the solves show only their mean in the group.
        # That mean is the wrong one as far as the routes' shares change with the noise.
        ranked = [route for route, mine in zip(limit.channels, own, strict=True) if mine]
        spread = np.ptp([(x.log_C, x.action / limit.action) for x in ranked], axis=0).sum()
        size = SERIES_SAFETY * (abs(value) + 1 / limit.action) * min(spread / MIRRORED_ROUTES, 1)
        growth = gains ** (0 if walls else 0.5 if in_root else 1)
        seen = weights[: len(gains)] * growth @ within[:-1, own]
        parts[2, own] = size * np.abs(within[-1, own] - seen).sum() / 2
    log_rate = np.logaddexp.reduce(corrected)
    shares[-1] = np.exp(corrected - log_rate)
    budget = dict(zip(("series", "mesh", "routes"), map(float, parts @ shares[-1]), strict=True))
    # A wall keeps its effect on the well or the saddle about which it moves. Elsewhere it may not.
    budget["walls"] = sum(
        np.abs(wall.effects() - weights @ [wall.effects(gain) for gain in gains])[near].max()
        for wall in walls
        for near in [wall.effects() > _NEGLIGIBLE * tol]
    )
    through = _weights(nodes, 1)
    share_change = float(np.abs(shares[-1] - through @ shares[:-1]).sum())

    def slopes() -> Slopes:
        own = [
            x.pull_back(decay.gradient(x.solution.model, x.solution.plan, x.solution._modes))
            for x in solved
        ]
        found: Slopes = [], []
        for leaf, solves in enumerate(zip(*jax.device_get(own), strict=True)):
            by_action = np.array([route.slopes[leaf] for route in limit.channels])
            # The slopes of ln C are part of the series, unless the routes' shares change.
            by_log_C, log_C_errors = 0 * by_action, 0 * by_action
            if share_change > _NEGLIGIBLE * tol:
                by_log_C, log_C_errors = prefactor_slopes(model, None, limit, leaf)
            leading = np.tensordot(shares / np.append(gains, 1)[:, None], by_action, 1)
            leading += np.tensordot(shares, by_log_C, 1)
            # A parameter that moves the well or the saddle against an edge adds a term in 1/√k.
            factors = nodes if in_root else np.ones(len(nodes))
            change, uncertainty = _extrapolated(
                nodes, ((np.array(solves) - leading[:-1]).T * factors).T, 1
            )
            amplified = np.abs(through) * factors
            uncertainty += np.tensordot(amplified * errors / log_taus, np.abs(solves), 1)
            # The shares are as uncertain as the routes' own rates, here and in the solves.
            spread = np.abs(by_action - np.tensordot(shares[-1], by_action, 1))
            uncertainty += np.tensordot(SERIES_SAFETY * shares[-1] * parts.sum(0), spread, 1)
            uncertainty += amplified / gains @ measured[:, 1].max(1) * spread.max(0)
            uncertainty += share_change * (log_C_errors.max(0) + spread.max(0) / limit.action**1.5)
            found[0].append(leading[-1] + change)
            found[1].append(uncertainty)
        return found

    shapes = tuple(node.solution.shapes[-1] for node in solved)
    budget = {name: part for name, part in budget.items() if part or name == "series"}
    return Series(float(limit.action - log_rate), budget, slopes, limit, gains, log_taus, shapes)
