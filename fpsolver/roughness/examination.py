"""A domain, completed with what is rough in its model."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fpsolver.errors import RangeError
from fpsolver.models.base import Model
from fpsolver.models.domain import Domain
from fpsolver.models.seasons import repeats
from fpsolver.models.singularities import Features, Roughness, Singularities
from fpsolver.roughness import walls
from fpsolver.roughness.breaks import JUMP, KINK, distinct, still_there
from fpsolver.roughness.probe import Probe
from fpsolver.roughness.scan import Scan, lattice, scan, usual_sizes
from fpsolver.roughness.walls import Question, Treatment

# By dimension, the most cells along an axis that narrow features may ask for.
_MOST_CELLS = {1: 2000, 2: 40, 3: 8}
# Where a wall stops absorbing, the error is about 0.01 of the last cell's share of the arc. That
# cell gets this multiple of the tolerance as its share.
_CORNER = 10
_DETUNING = 0.02  # This change of a frequency shifts the seasons clearly within one period.
_PERTURBATION = 1e-5  # This change of a parameter moves a break far more than it is uncertain.
# A feature narrower than this share of the axis can slip between the nodes when it moves. It does
# move if its relative change is this multiple of the parameter's.
_NARROW, _SENSITIVITY = 1 / 200, 20


def examined(model: Model, domain: Domain, question: Question) -> Domain:
    """The domain with its features and singularities, and with each wall's effective kind."""
    probe = Probe(model, domain.axes)
    with np.errstate(all="ignore"):
        plane = probe.at(lattice(probe))
        sizes = usual_sizes(probe, plane.values)
        scans = [scan(probe, axis, plane, sizes) for axis in range(probe.dim)]
        treated = _walls(probe, domain, scans, question)
        moving = _moving(probe, scans) + _changing_period(probe)
    features = list(domain.features or [Features()] * probe.dim)
    singularities = Singularities(moving=moving)
    for axis, found in enumerate(scans):
        widths, coarsened = _affordable(found, axis, probe.dim)
        own = features[axis]._replace(breaks=found.faces)
        features[axis] = own.with_limit(found.narrow.points[:, axis], widths)
        lost = found.narrow.points if coarsened else found.narrow.unresolved
        singularities = _with_unfollowed(probe, singularities, found, lost)
    _grade_corners(probe, scans, features, question.tol)

    axes = list(domain.axes)
    for (axis, upper), one in treated.items():
        axes[axis] = replace(axes[axis], **{("lower", "upper")[upper]: one.side})  # type: ignore[arg-type]
        if one.width < math.inf:
            own = features[axis].with_limit(probe.limits[axis, upper], one.width)
            cell = one.width * one.singular
            features[axis] = own._replace(
                wall_cells=(own.wall_cells[0], cell) if upper else (cell, own.wall_cells[1])
            )
        singularities = _with_wall(probe, singularities, axis, upper, one, question.tol)
    open_sides = [side for side in np.ndindex(probe.dim, 2) if domain.open_sides[side[0]][side[1]]]
    singularities = replace(singularities, natural=(*singularities.natural, *open_sides))
    return replace(domain, axes=tuple(axes), features=tuple(features), singularities=singularities)


def _walls(
    probe: Probe, domain: Domain, scans: Sequence[Scan], question: Question
) -> dict[tuple[int, int], Treatment]:
    """How to treat each wall. Refuses if no exit is ever reached, or a trap spoils the answer."""
    treated = {}
    for axis, upper in np.ndindex(probe.dim, 2):
        if not (probe.axes[axis].periodic or domain.open_sides[axis][upper]):
            if (wall := walls.measured(probe, axis, upper, scans[axis].lines)) is not None:
                treated[axis, upper] = walls.treatment(probe, axis, upper, wall, question)
    reasons = [one.unreached for one in treated.values() if one.unreached]
    exits = sum(axis.sides.count("absorbing") for axis in probe.axes)
    if reasons and len(reasons) == exits and probe.model.level() is None:
        raise RangeError(never_reached(reasons[0], "The time until absorption is infinite."))
    for (_, upper), one in treated.items():
        if one.trap and not walls.remote(probe, upper, scans[0].x, scans[0].values[:, 0], question):
            absorbs = probe.model.absorbs()
            outcome = "The mean time is infinite" if absorbs else "All probability ends there"
            raise RangeError(
                f"{one.trap} {outcome}. Move that wall a little inwards, to a value that counts "
                "as the end, and let it absorb or reflect there."
            )
    return treated


def never_reached(reason: str, outcome: str) -> str:
    return (
        f"The absorbing wall is never reached: {reason}. {outcome} Move the wall a little inwards, "
        "to a value that counts as the end."
    )


def _with_wall(
    probe: Probe, singularities: Singularities, axis: int, upper: int, one: Treatment, tol: float
) -> Singularities:
    name, at = probe.axes[axis].name, probe.limits[axis, upper]
    remedy = "Move the wall a little inwards."
    if at != 0:
        remedy = f"Measure {name} from that wall, since numbers near 0 are finer."
    cause = (
        f"The model is singular at the wall {name} = {at:g}, and the solution fades too slowly "
        f"towards it. {remedy}"
    )
    limiting = one.error > tol / 2 or (one.singular and not singularities.cause)
    exit_name = f"{name}.{('lower', 'upper')[upper]}"
    return replace(
        singularities,
        error=singularities.error + one.error,
        cause=cause if limiting else singularities.cause,
        natural=singularities.natural + ((axis, upper),) * one.natural,
        unreached=singularities.unreached + ((exit_name, one.unreached),) * bool(one.unreached),
        laws=singularities.laws + ((one.law,) if one.law else ()),
    )


def _with_unfollowed(
    probe: Probe, singularities: Singularities, found: Scan, lost: np.ndarray
) -> Singularities:
    """The singularities with the roughness that no faces follow, if it is the worst so far."""
    dim, smooth = probe.dim, "Smooth it over a few percent of the box, with jnp.tanh"
    noises = slice(dim, len(found.curved.orders) - len(probe.partial_walls))
    twisted = found.straight if probe.model.correlated() else found.curved
    for breaks in (found.curved, twisted):
        jumps = (breaks.orders[noises] == JUMP).any(0)
        if probe.model.is_stratonovich() and jumps.any():
            where = probe.where(breaks.points[jumps][0])
            cause = (
                f"The noise jumps near {where}, along a curve or with a correlation, where "
                f"Stratonovich's rule cannot be followed. {smooth}."
            )
            return replace(singularities, error=math.inf, cause=cause, unfollowed="jump")
    if singularities.unfollowed == "jump":
        return singularities
    if len(found.curved.points):
        order = found.curved.orders.min(0)
        kind: Roughness = "jump" if order.min() == JUMP else "kink"
        where = probe.where(found.curved.points[order.argmin()])
        cause = (
            f"The model has a {kind} along a curve through {where}, which cells cannot follow. "
            f"{smooth}, or use coordinates in which it is straight."
        )
        return replace(singularities, cause=cause, unfollowed=kind)
    if len(lost):
        cause = (
            f"Near {probe.where(lost[0])} the model has more fine detail than cells can follow. "
            "Smooth it, or fit a coarser table with fp.tabulated."
        )
        return replace(singularities, cause=cause, unfollowed="narrow")
    return singularities


def _affordable(found: Scan, axis: int, dim: int) -> tuple[np.ndarray, bool]:
    """The widths that narrow features get, and whether those are wider than they ask for."""
    x, widths = found.narrow.points[:, axis], found.narrow.widths
    allowed = widths
    # Features in the same cell of the same width count once.
    while len(np.unique(np.stack([allowed, x // allowed]), axis=1).T) > 2 * _MOST_CELLS[dim]:
        allowed = np.maximum(widths, 2 * allowed.min())
    return allowed, allowed is not widths


def _grade_corners(
    probe: Probe, scans: Sequence[Scan], features: list[Features], tol: float
) -> None:
    """Where a wall stops absorbing, the solution goes as the root of the distance."""
    for row, (axis, upper) in enumerate(probe.partial_walls, -len(probe.partial_walls)):
        for other in set(range(probe.dim)) - {axis}:
            breaks = scans[other].straight
            places = breaks.points[breaks.orders[row] == JUMP, other]
            if len(ends := distinct(places, probe.lengths[other])):
                arcs = np.diff(distinct(np.append(ends, probe.limits[other]), probe.lengths[other]))
                width = min(_CORNER * tol, 0.1) * arcs.min()
                features[other] = features[other].with_limit(ends, width)
                across = width * _aspect(probe, axis, upper, other, ends[0])
                features[axis] = features[axis].with_limit(probe.limits[axis, upper], across)


def _aspect(probe: Probe, axis: int, upper: int, other: int, end: float) -> float:
    """How much further noise carries across a wall than along it."""
    point = probe.limits.mean(1)
    point[[axis, other]] = probe.limits[axis, upper], end
    D = probe.at(point[None]).values[probe.dim :, 0]
    usable = 0 < D[axis] < np.inf and 0 < D[other] < np.inf
    return math.sqrt(D[axis] / D[other]) if usable else probe.lengths[axis] / probe.lengths[other]


def _changing_period(probe: Probe) -> tuple[tuple[int, Roughness], ...]:
    """The leaves of a seasonal model that change its true period, and not the one it was given."""
    others = enumerate(probe.perturbed(_DETUNING) if probe.model.seasonal() else ())
    return tuple((k, "period") for k, other in others if not repeats(other.model, probe.axes))


def _moving(probe: Probe, scans: Sequence[Scan]) -> tuple[tuple[int, Roughness], ...]:
    """The leaves of the model that move something rough, each with the kind."""
    rough: list[tuple[Roughness, int, np.ndarray]] = []
    for axis, found in enumerate(scans):
        for breaks in (found.straight, found.curved):
            order = breaks.orders.min(0)
            rough += [
                ("jump", axis, breaks.points[order == JUMP]),
                ("kink", axis, breaks.points[order == KINK]),
            ]
        narrow = found.narrow.widths < _NARROW * probe.lengths[axis]
        rough.append(("narrow", axis, found.narrow.points[narrow]))
    if not (rough := [one for one in rough if len(one[2])]):
        return ()

    def moves(other: Probe, kind: Roughness, axis: int, points: np.ndarray) -> bool:
        if kind != "narrow":
            return not still_there(probe, other, axis, points, points).all()
        before, after = probe.at(points).values, other.at(points).values
        allowed = _SENSITIVITY * _PERTURBATION * np.abs(before).max(1)
        return bool((np.abs(after - before).max(1) > allowed).any())

    others = enumerate(probe.perturbed(_PERTURBATION))
    moved = {(k, one[0]) for k, other in others for one in rough if moves(other, *one)}
    return tuple(sorted(moved))
