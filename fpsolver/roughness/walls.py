"""What to do at each kind of wall: how far to grade the cells, and when to refuse."""

import math
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from fpsolver.models.base import Model
from fpsolver.models.domain import Side
from fpsolver.models.kernels import coefficients_at
from fpsolver.models.singularities import WallLaw
from fpsolver.roughness.feller import SAME, STEEP, Wall
from fpsolver.roughness.probe import Probe
from fpsolver.runtime.floats import TINY
from fpsolver.runtime.tracing import Numbers

# By dimension: the share of the tolerance that the last cell may take, and the narrowest cell as a
# share of the axis. In a plane that is 22 graded cells, and in space 11.
_SHARE, _NARROWEST = {1: 1e-2, 2: 1e-1, 3: 1e-1}, {1: 0.0, 2: 1e-18, 3: 1e-9}
_FOR_EARLY_RISKS = 1e-5  # A risk in its steep rise feels that cell thousands of times as much.
_NODE = 0.01  # The last cell follows a power law down to about this share of its width.
_CAUTION = 3  # The error of the last cell is within this factor of the share that it leaves out.
_SMALL = 0.01  # A scale below this share of the axis gets graded cells from the start.
_MILD = 0.95  # In a plane, the cells adapt well enough by themselves to a power above this.
_NO_MASS = 3  # With a higher power of the probability, a reflecting wall needs no graded cells.
_AT_THE_EDGE = 0.01  # A rate at the edge of a continuous spectrum is given no more digits.
_REMOTE = 25  # A trap that is e to this power harder to reach than the exit changes no digit.


class Treatment(NamedTuple):
    """How to solve at a wall.

    Attributes:
        width: The width of the cell there, or infinity to leave it to the mesh.
        lumped: Whether that cell stands for all of a singularity.
        natural: Whether the model itself ends there.
        unreached: If the wall absorbs but is never reached, why.
        trap: If the process can stay at the wall for ever, why.
    """

    side: Side
    width: float = math.inf
    lumped: bool = False
    natural: bool = False
    unreached: str = ""
    trap: str = ""
    law: WallLaw | None = None
    error: float = 0.0


class Question(NamedTuple):
    """What is asked of a model.

    Attributes:
        timed: Whether the answer is a time, which unlike a probability is spoilt by a trap.
        horizon: The time after which nothing matters.
    """

    tol: float
    start: np.ndarray | None = None
    timed: bool = True
    horizon: float = math.inf


def treatment(probe: Probe, axis: int, upper: int, wall: Wall, question: Question) -> Treatment:
    side, at, length = probe.axes[axis].sides[upper], probe.limits[axis, upper], probe.lengths[axis]
    name, plane = f"{probe.axes[axis].name} = {at:g}", probe.dim > 1
    near = wall.scale < _SMALL * length
    # A start on the wall itself feels the last cell in proportion to its width.
    on_wall = question.tol * length
    away = math.inf if question.start is None else abs(question.start[axis] - at) or on_wall
    scale = max(min(wall.scale, away) if wall.singular else wall.scale, wall.floor)
    natural = bool(wall.singular or near or (at == 0 and wall.pushed))
    plain = Treatment(side, scale if scale < _SMALL * length else math.inf, natural=natural)
    if side == "absorbing" and wall.noiseless and (wall.beta > 1 - SAME).all():
        return plain._replace(unreached=f"drift and noise both vanish at {name}", side="reflecting")
    if not wall.singular:
        return plain

    attracts = bool(wall.attracts.all())
    if side == "absorbing" and not wall.reached.any():
        why = (
            "the process slows down too fast on its way there"
            if attracts
            else "the drift holds the process off it"
        )
        plain = plain._replace(
            unreached=f"towards {name}, {_behaviour(wall)}, so {why}", side="reflecting"
        )
    if plain.side == "reflecting" and attracts and (wall.mass < SAME).all():
        if question.timed:  # In a plane, the process may go on along the wall.
            trap = (
                ""
                if plane
                else f"Towards {name}, {_behaviour(wall)}, so the process can stay there for ever."
            )
            return plain._replace(trap=trap)
        plain = plain._replace(side="absorbing")

    if plain.side == "absorbing":
        power, critical, sign = np.abs(1 - wall.rho), 1.0, -1
        power = np.where(wall.reached, np.minimum(power, wall.delay), power)
        needed = not plane or power.min() < _MILD or not wall.reached.all()
        exact = False
    else:
        power, critical, sign = wall.mass, float(wall.alpha.max()) - 1, 1
        # If the noise goes as the distance or stays, a polynomial holds the last cell's balance.
        exact = bool(
            (np.minimum(np.abs(wall.alpha - 1), np.abs(wall.alpha) + (wall.rho < 0)) < SAME).all()
        )
        whole = (np.abs(power - np.round(power)) < SAME).all()
        shown = not (probe.model.absorbs() or whole)
        needed = power.min() > SAME and (
            not plane or (power.min() < _NO_MASS and (shown or not exact))
        )
        if plain.unreached:  # It stops reflecting once it can be reached.
            critical = max(critical, 1 - 3 * SAME)
    worst = int(power.argmin())
    least = max(float(power[worst]), 1 if exact else SAME)
    slow = bool(sign > 0 and wall.alpha[worst] > 2 - SAME and least < STEEP)
    # On a line there is room for the twice as many cells that a decaying mode may need.
    share = _FOR_EARLY_RISKS if question.horizon < math.inf and not plane else _SHARE[probe.dim]
    width = scale * (share * question.tol) ** ((1 + (slow and not plane)) / least)
    width = max(width, wall.floor, _NARROWEST[probe.dim] * length)
    graded = needed and least < STEEP
    depth = math.log(max(scale / (_NODE * width), 1)) if graded and not exact else math.inf
    point = wall.lines[worst].copy()
    point[axis] = at + (1 - 2 * upper) * wall.distance
    law = WallLaw(
        name, tuple(point.tolist()), axis, float(point[axis] - at), critical, sign, depth, slow
    )
    plain = plain._replace(law=law if sign * (wall.rho[worst] - critical) > SAME else None)
    if not graded:
        return plain
    return plain._replace(width=width, lumped=True, error=_CAUTION * math.exp(-least * depth))


def _behaviour(wall: Wall) -> str:
    alpha, rho = float(np.median(wall.alpha)), float(np.median(wall.rho))
    if alpha > SAME:
        return f"the noise vanishes as the distance to the power {alpha / 2:.3g}"
    return f"the drift {'diverges' if abs(rho) > SAME else 'stays'}"


def remote(probe: Probe, upper: int, x: np.ndarray, values: np.ndarray, question: Question) -> bool:
    """Whether a line's wall lies so far uphill that the process leaves long before it is there."""
    steps = np.nan_to_num(values[0] / values[1], posinf=0, neginf=0) * (x[1] - x[0])
    order = slice(None, None, 1 - 2 * upper)
    height, x = np.cumsum(steps)[order], x[order]
    climb = height - np.minimum.accumulate(height)
    start = int(
        climb.argmax() if question.start is None else np.abs(x - question.start[0]).argmin()
    )
    to_exit = height[start] - height[start:].min() if probe.model.absorbs() else 0
    return bool(climb[start] - to_exit > _REMOTE)


def law_error(model: Model, laws: tuple[WallLaw, ...], rate: ArrayLike, xp: ModuleType) -> Numbers:
    """The error that the last cells at singular walls leave, at these parameters and rates."""
    points = np.array([law.point for law in laws])
    drifts, diffusivities = map(xp.asarray, coefficients_at(model, points))
    total = xp.zeros(())
    for index, law in enumerate(laws):
        D = diffusivities[index, law.axis, law.axis] + TINY
        with np.errstate(all="ignore"):
            power = law.sign * (drifts[index, law.axis] * law.distance / D - law.critical)
            # This is the rate over that at which the spectrum turns continuous.
            share = 4 * law.slow * xp.asarray(rate) * law.distance**2 / (D * power**2)
            fading = _CAUTION * xp.exp(-law.depth * power * xp.sqrt(1 - share))
            error = xp.where(share < 1, fading, _CAUTION * xp.log(share) + _AT_THE_EDGE)
        total = total + xp.where(power > 0, error, np.inf)
    return total
