"""The limit cycles of a drift: stable ones from where it flows, unstable ones between basins."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fpsolver.models.kernels import model_kernel
from fpsolver.models.sde import SDE
from fpsolver.paths.landscape import OUT, Cycle, Landscape, level_at, wrapped
from fpsolver.runtime.floats import TINY

TRAJECTORIES, _BLOCK = 64, 256  # The flows that are followed together, and the steps per call.
# A flow is given up after this many blocks. A closed orbit is sought in the last few.
_MOST_BLOCKS, _REMEMBERED = 80, 16
# A step is this share of the drift's own time, and crosses at most this share of the box.
_STEP, _STRIDE = 0.15, 0.01
_ARRIVED = 5e-3  # Within this share of the box, a flow has reached an attractor.
# An orbit is closed if it returns to within this share of its own size, and is no smaller than this
# share of the box. The action feels the square of the first.
_CLOSED, _SMALLEST = 2e-5, 2e-2
_SAMPLES = 1024  # This many points along a cycle are much closer together than `_ARRIVED`.
# Two flows that straddle a boundary start this close, and are followed until they are this far.
_TOGETHER, _PARTED, _MOST_RESTARTS = 1e-9, 1e-6, 40
_WALL, _UNDECIDED = -2, -3  # Beside an attractor's index and `OUT`, where a flow may end.


@model_kernel
def _advance(sde: SDE, points: Array, width: Array) -> tuple[Array, Array, Array]:
    """A block of Runge–Kutta steps: the points, the steps, and the level of any region."""

    def drift(x: Array) -> Array:
        return sde.velocity(wrapped(sde, x))

    def step(x: Array) -> tuple[Array, Array, Array]:
        slope, first = jnp.abs(jax.jacfwd(drift)(x)) * width[None] / width[:, None], drift(x)
        rate = jnp.sqrt((slope @ slope).sum(1).max())
        dt = 1 / (jnp.maximum(rate / _STEP, jnp.abs(first / width).max() / _STRIDE) + TINY)
        second = drift(x + dt / 2 * first)
        third = drift(x + dt / 2 * second)
        x += dt / 6 * (first + 2 * (second + third) + drift(x + dt * third))
        return x, dt, level_at(sde, x)

    def all_steps(x: Array, _: None) -> tuple[Array, tuple[Array, Array, Array]]:
        return (found := jax.vmap(step)(x))[0], found

    return jax.lax.scan(all_steps, points, length=_BLOCK)[1]


def _block(land: Landscape, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`_advance`, with the end of each trajectory that has left the box or been absorbed."""
    x, dt, level = jax.device_get(_advance(land.sde, points, land.width))
    ends = np.where(((x >= land.floor) & (x <= land.ceiling)).all(2), _UNDECIDED, _WALL)
    for k, limit in land.exits:
        ends[(x[..., k] - limit) * (limit - land.low[k] - land.width[k] / 2) >= 0] = OUT
    ends[level <= 0] = OUT
    return x, dt, ends[(ends != _UNDECIDED).argmax(0), np.arange(len(points))]


def basins(land: Landscape, points: np.ndarray) -> np.ndarray:
    """Where each point flows. A stable cycle that this finds joins the landscape."""
    found, history = np.full(len(points), _UNDECIDED), list[tuple[np.ndarray, np.ndarray]]()
    for count in range(1, _MOST_BLOCKS + 1):
        x, dt, ends = _block(land, points)
        points, history = x[-1], [*history[1 - _REMEMBERED :], (x, dt)]
        found = np.where(found == _UNDECIDED, ends, found)
        for index, attractor in enumerate(land.attractors):
            found[(found == _UNDECIDED) & (land.away(points, attractor) < _ARRIVED)] = index
        if not len(undecided := np.flatnonzero(found == _UNDECIDED)):
            break
        way, steps = (
            np.concatenate(part)[:, undecided[count % len(undecided)]]
            for part in zip(*history, strict=True)
        )
        if (cycle := _closed(land, way, steps)) is not None and cycle.stable:
            land.attractors.append(cycle.points[0])
            land.cycles[cycle.points[0].tobytes()] = cycle
    return found


def _closed(land: Landscape, way: np.ndarray, steps: np.ndarray) -> Cycle | None:
    """The last turn of a flow, if that ends where it began."""
    from scipy.interpolate import CubicSpline
    from scipy.linalg import expm

    t, offsets = steps.cumsum(), (way - way[-1]) / land.width
    ahead, near = offsets @ -offsets[-2], np.linalg.norm(offsets, axis=1) < 4 * _STRIDE
    returns = np.flatnonzero((ahead[:-3] < 0) & (ahead[1:-2] >= 0) & near[:-3])
    if not len(returns) or not (np.diff(t) > 0).all():
        return None
    last, flow = returns[-1], CubicSpline(t, way)
    around = slice(max(last - 3, 0), last + 5)
    begin = CubicSpline(t[around], ahead[around]).roots(extrapolate=False)[0]
    size = np.linalg.norm(offsets[last:], axis=1).max()
    if size < _SMALLEST or land.distance(flow(begin), way[-1]) > _CLOSED * size:
        return None
    period = t[-1] - begin
    times = np.linspace(0, period, _SAMPLES + 1)
    points = flow(begin + times % period)
    points[-1] = points[0]
    slopes = land.at(points[1:]).jacobian
    if land.dim == 2:  # This is exact however strongly the cycle attracts.
        growth = np.trace(slopes, axis1=1, axis2=2).mean(keepdims=True)
    else:
        around_once = reduce(np.matmul, expm(slopes[::-1] * period / _SAMPLES))
        growth = np.log(np.abs(np.linalg.eigvals(around_once)) + TINY) / period
        growth = np.delete(growth, np.abs(growth).argmin())  # That one is along the cycle.
    rate, stable = np.abs(growth).min(), bool(growth.max() < 0)
    curve = CubicSpline(times, points, bc_type="periodic")
    return Cycle(curve, period, rate, stable, points[:-1]) if rate * period > _SMALLEST else None


def _track_boundary(land: Landscape, home: int, inner: np.ndarray, outer: np.ndarray) -> None:
    """Follow the boundary of a basin from between two points. Add the cycle that it leads to."""
    ways, steps, beyond = [], [], None
    for _ in range(_MOST_RESTARTS):
        while land.distance(inner, outer) > _TOGETHER:
            points = np.linspace(inner, outer, TRAJECTORIES)
            found = basins(land, points)
            if not (first := int((found != home).argmax())):
                return
            inner, outer, beyond = points[first - 1], points[first], int(found[first])
        x, dt, ends = _block(land, np.linspace(inner, outer, TRAJECTORIES))
        together = np.logical_and.accumulate(land.distance(x[:, 0], x[:, -1]) < _PARTED)
        count = max(int(together.sum()), 1)
        ways.append(x[:count, 0])
        steps.append(dt[:count, 0])
        inner, outer = x[count - 1, 0], x[count - 1, -1]
        still = any(land.away(inner, point) < _ARRIVED for point in land.attractors + land.saddles)
        if still or (together.all() and ends[0] != _UNDECIDED):
            return
        if (cycle := _closed(land, np.concatenate(ways), np.concatenate(steps))) is not None:
            key, goal = cycle.points[0].tobytes(), beyond if (beyond or 0) >= OUT else None
            land.saddles.append(cycle.points[0])
            land.cycles[key], land.known_descents[key] = (
                cycle,
                [(x, cycle.points[:1]) for x in (home, goal)],
            )
            return


def add_cycles(land: Landscape) -> None:
    """Complete a landscape's attractors and saddles by its cycles."""
    if land.dim == 1:
        return
    # A cycle may have a small basin, but is often born round a fixed point that now repels.
    known = np.reshape(land.attractors + land.saddles, (-1, land.dim))
    if sources := [x for x in land.fixed_points if not (known == x).all(1).any()]:
        basins(land, land.around(np.array(sources))[0][:TRAJECTORIES])
    points = land.scatter(TRAJECTORIES)
    found = basins(land, points)
    for home, attractor in enumerate(land.attractors):
        goals = [{goal for goal, _ in land.descents(saddle)} for saddle in land.saddles]
        joined = set().union(*(sides for sides in goals if home in sides))
        # In a plane, an unstable cycle around a well is the whole boundary of its basin.
        for basin in set(found.tolist()) - joined - {home, _UNDECIDED}:
            if not (joined and (land.dim == 2 or basin == _WALL)):
                count, others = len(land.saddles), points[found == basin]
                _track_boundary(
                    land, home, attractor, others[land.distance(others, attractor).argmin()]
                )
                joined |= {basin} if len(land.saddles) > count else set()
