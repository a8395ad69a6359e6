"""An SDE's drift and noise on the host, its fixed points, and where its flow leads."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from fpsolver.models.kernels import in_chunks, model_kernel
from fpsolver.models.sde import SDE

OUT = -1  # The absorbing set, as a place that a flow leads to.
_ROWS = 1024  # The rows of a kernel, and the starts of a search. A flow pays for all at each step.
_SAME = 1e-5  # Fixed points closer than this share of the box are one.
_EXACT = 1e-9  # Closer than this share of the box, a point is on a wall or has converged.
# Newton's steps are cut to this share of the box. This many of them cross it and then converge.
_LONGEST_STEP, _NEWTON_STEPS = 0.1, 80
# It restarts near known points at most this many times, with steps of this share of the distance.
_ZOOMS, _ZOOM_STEP = 3, 0.3
_NEUTRAL = 1e-10  # A growth rate below this share of the largest is 0 but for rounding.
_NEAR = 1e-4  # A flow starts this share of the box from a saddle, and ends so near an attractor.
# A flow is given up after this many steps, or this multiple of the time to cross the box.
_FLOW_STEPS, _FLOW_TIME = 10_000, 1e9
_FLOW_RTOL, _FLOW_ATOL = 1e-6, 1e-8  # These are well below the distance at which a flow starts.
_NEAR_A_CYCLE = 5e-3  # A flow ends this share of the box from a cycle, known by its points.

Descent = tuple[int | None, np.ndarray]  # What `Landscape.flow` returns.


class Cycle(NamedTuple):
    """A closed orbit. `rate` is the slowest at which the flow approaches or leaves it."""

    curve: Callable[..., np.ndarray]  # The position at a time, or its derivative of a given order.
    period: float
    rate: float
    stable: bool
    points: np.ndarray

    def phase(self, x: np.ndarray, width: np.ndarray) -> float:
        """The time at which the orbit is nearest to a point."""
        t = (((self.points - x) / width) ** 2).sum(1).argmin() * self.period / len(self.points)
        for _ in range(3):
            away, along, bend = ((self.curve(t, k) - (k == 0) * x) / width for k in range(3))
            t -= away @ along / max(along @ along + away @ bend, along @ along / 2)
        return float(t)


class Fields(NamedTuple):
    """The drift, its Jacobian, the noise's covariance, and a region's level and its gradient."""

    drift: np.ndarray
    jacobian: np.ndarray
    covariance: np.ndarray
    level: np.ndarray
    normal: np.ndarray


def wrapped(sde: SDE, x: Array) -> Array:
    """One point, with its periodic coordinates brought back into the box."""
    return jnp.stack(
        [
            axis.min + (x[k] - axis.min) % (axis.max - axis.min) if axis.periodic else x[k]
            for k, axis in enumerate(sde.axes)
        ]
    )


def level_at(sde: SDE, x: Array) -> Array:
    """The level of the absorbing region, which is negative inside it. With no region it is 1."""
    level = sde.level()
    return jnp.ones(()) if level is None else level(wrapped(sde, x))


@model_kernel
def _fields(sde: SDE, points: Array) -> tuple[Array, ...]:
    def at(x: Array) -> tuple[Array, ...]:
        level, normal = level_at(sde, x), jax.jacfwd(level_at, 1)(sde, x)
        x = wrapped(sde, x)
        return sde.velocity(x), jax.jacfwd(sde.velocity)(x), 2 * sde.diffusivity(x), level, normal

    return jax.vmap(at)(points)


def linear_covariance(jacobian: np.ndarray, noise: np.ndarray, width: np.ndarray) -> np.ndarray:
    """The covariance of the linearised process at a fixed point, with any growth turned to decay.

    It is solved in units of `width`, where rounding cannot swamp a coordinate.
    """
    from scipy.linalg import solve_sylvester

    slope, areas = jacobian * width / width[:, None], np.outer(width, width)
    rates, vectors = np.linalg.eig(slope)
    if (rates.real > 0).any():
        slope = slope - 2 * (vectors * np.maximum(rates.real, 0) @ np.linalg.pinv(vectors)).real
    return solve_sylvester(slope, slope.T, -noise / areas) * areas


class Landscape:
    """An SDE with known parameters. Lengths are measured as shares of a box.

    That box, `low` and `width`, is at first the SDE's, and `focus` may narrow it. The walls are at
    `floor` and `ceiling`. Among the attractors and saddles, a cycle stands as one of its points.
    """

    def __init__(self, sde: SDE, start: np.ndarray | None = None) -> None:
        # The kernels need only the equations. The box is kept in the arrays below.
        self.sde, self.dim = jax.device_put(sde).equations(), len(sde.axes)
        self.low = np.array([axis.min for axis in sde.axes])
        self.width = np.array([axis.max - axis.min for axis in sde.axes])
        self.periodic = np.array([axis.periodic for axis in sde.axes])
        self.floor = np.where(self.periodic, -np.inf, self.low)
        self.ceiling = np.where(self.periodic, np.inf, [axis.max for axis in sde.axes])
        self.exits = [
            (k, limit)
            for k, axis in enumerate(sde.axes)
            for limit, side in ((axis.min, axis.lower), (axis.max, axis.upper))
            if side == "absorbing"
        ]
        self.cycles: dict[bytes, Cycle] = {}
        # In a generous box, the features are often round the start, the origin or the middle.
        hints = [np.zeros(self.dim), self.low + self.width / 2, *([] if start is None else [start])]
        self.search(self.low, self.width, self.clip(np.array(hints)))

    def search(self, low: np.ndarray, width: np.ndarray, hints: np.ndarray) -> None:
        """Take this box, and find the fixed points: all over it, and ever closer to known ones."""
        self.low, self.width, self.known_descents = low, width, dict[bytes, list[Descent]]()
        x = self.lattice(round(_ROWS ** (1 / self.dim))) if self.dim < 4 else self.scatter(_ROWS)
        self.fixed_points = self._distinct(self._newton(np.vstack([x, hints]), _LONGEST_STEP))
        for _ in range(_ZOOMS):
            count = len(self.fixed_points)
            near, reach = self.around(self.fixed_points if count else hints)
            found = self._newton(near, _ZOOM_STEP * reach)
            self.fixed_points = self._distinct(np.vstack([self.fixed_points, found]))
            if len(self.fixed_points) == count:
                break
        self.attractors, self.saddles = self._classified()

    def near_exits(self) -> list[tuple[int, float]]:
        """The absorbing walls on which a path may end. `focus` leaves out only the others."""
        middle = self.low + self.width / 2
        return [(k, at) for k, at in self.exits if abs(at - middle[k]) < 0.51 * self.width[k]]

    def cycle_at(self, point: np.ndarray) -> Cycle | None:
        return self.cycles.get(point.tobytes())

    def away(self, x: np.ndarray, point: np.ndarray) -> np.ndarray:
        """The distance from a fixed point, or from the cycle that a point stands for."""
        if (cycle := self.cycle_at(point)) is None:
            return self.distance(x, point)
        return self.distance(x[..., None, :], cycle.points).min(-1)

    def images(self, start: np.ndarray, end: np.ndarray) -> list[np.ndarray]:
        """A point as it is reached from another, either way round each periodic axis."""
        nearest = end + (self.shortest(end - start) - (end - start))
        back = -np.sign(nearest - start) * self.width * self.periodic
        found = {tuple(nearest + back * turn) for turn in np.ndindex((2,) * self.dim)}
        return [np.array(image) for image in sorted(found)]

    def scatter(self, n: int) -> np.ndarray:
        """`n` points all over the box, as rows."""
        return self.low + np.random.default_rng(0).random((n, self.dim)) * self.width

    def around(self, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points at all scales of distance from some centres, and those distances."""
        random = np.random.default_rng(0)
        # Half of them have a scale per axis, as the axes may be generous to different degrees.
        powers = random.random((_ROWS, self.dim))
        powers[: _ROWS // 2] = powers[: _ROWS // 2, :1]
        steps = _SAME**powers * random.uniform(-1, 1, powers.shape)
        points = centres[np.arange(_ROWS) % len(centres)] + steps * self.width
        return self.clip(points), np.linalg.norm(steps, axis=1)

    def evaluate(self, kernel: Callable[[SDE, np.ndarray], PyTree], rows: np.ndarray) -> PyTree:
        return in_chunks(lambda chunk: kernel(self.sde, chunk), rows, _ROWS)

    def at(self, points: np.ndarray) -> Fields:
        return Fields(*self.evaluate(_fields, points))

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self.floor, self.ceiling)

    def shortest(self, step: np.ndarray) -> np.ndarray:
        """The step without whole turns around periodic axes."""
        return step - self.periodic * self.width * np.round(step / self.width)

    def distance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.shortest(a - b) / self.width, axis=-1)

    def unwrap(self, points: np.ndarray) -> np.ndarray:
        """A chain of nearby points, continued across the seams of periodic axes."""
        steps = np.diff(points, axis=0, prepend=points[:1])
        return points + np.cumsum(self.shortest(steps) - steps, axis=0)

    def lattice(self, n: int) -> np.ndarray:
        """The centres of n cells per axis, as rows."""
        return (
            self.low + (np.indices((n,) * self.dim).reshape(self.dim, -1).T + 0.5) / n * self.width
        )

    def describe(self, x: np.ndarray) -> str:
        return ", ".join(f"{a.name} = {v:.4g}" for a, v in zip(self.sde.axes, x, strict=True))

    def absorbed(self, x: np.ndarray) -> bool:
        on_wall = any(abs(x[k] - limit) < _EXACT * self.width[k] for k, limit in self.exits)
        return on_wall or bool(self.at(x[None]).level[0] <= 0)

    def _newton(self, x: np.ndarray, longest: float | np.ndarray) -> np.ndarray:
        """The fixed points outside the absorbing region that Newton's method finds from some."""
        found, longest = [], np.broadcast_to(longest, len(x))
        for left in reversed(range(_NEWTON_STEPS)):
            fields = self.at(x)
            slope = fields.jacobian * self.width / self.width[:, None]
            regular = np.abs(np.linalg.slogdet(slope)[1]) < np.inf
            slope = np.where(regular[:, None, None], slope, np.eye(self.dim))
            step = np.linalg.solve(slope, -(fields.drift / self.width)[..., None])[..., 0]
            size = np.linalg.norm(step, axis=1)
            step = np.nan_to_num(step / np.maximum(1, size / longest)[:, None])
            x = self.clip(x + step * self.width)
            free = fields.level >= -_EXACT * np.linalg.norm(fields.normal * self.width, axis=1)
            # A double root is approached slowly, and looks simple until the steps are far smaller.
            arrived = size < (_EXACT**1.5 if left else _EXACT) + self.rounding(x)
            found.append(x[regular & arrived & (free | (fields.level > 0))])
            x, longest = x[regular & ~arrived], longest[regular & ~arrived]
            if not len(x):
                break
        x = np.vstack(found)
        return np.where(self.periodic, self.low + (x - self.low) % self.width, x)

    def rounding(self, x: np.ndarray) -> np.ndarray:
        """The share of the box to which floating point holds a point far from the origin."""
        return 4 * np.linalg.norm(np.spacing(x) / self.width, axis=-1)

    def _distinct(self, x: np.ndarray) -> np.ndarray:
        kept = []
        while len(x):
            kept.append(x[0])
            x = x[self.distance(x, x[0]) > _SAME]
        return np.reshape(kept, (-1, self.dim))

    def _classified(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The stable points, and the points with one unstable direction."""
        attractors, saddles = [], []
        slopes = self.at(self.fixed_points).jacobian if len(self.fixed_points) else ()
        for x, slope in zip(self.fixed_points, slopes, strict=True):
            rates = np.linalg.eigvals(np.nan_to_num(slope))
            signs = np.sign(rates.real) * (np.abs(rates.real) > _NEUTRAL * np.abs(rates).max())
            if (signs < 0).all() and not self.absorbed(x):
                attractors.append(x)
            elif (signs > 0).sum() == 1:
                saddles.append(x)
        if self.dim == 1 and not self.periodic[0]:  # A wall that the drift presses on is a well.
            for wall, outward in ((self.floor, -1), (self.ceiling, 1)):
                new = all(self.distance(wall, point) > _SAME for point in attractors + saddles)
                if (
                    new
                    and outward * self.at(wall[None]).drift[0, 0] > 0
                    and not self.absorbed(wall)
                ):
                    attractors.append(wall)
        return attractors, saddles

    def descents(self, saddle: np.ndarray) -> list[Descent]:
        """The result of `flow` on each side of a saddle."""
        if (key := saddle.tobytes()) not in self.known_descents:
            self.known_descents[key] = self._descents(saddle)
        return self.known_descents[key]

    def _descents(self, saddle: np.ndarray) -> list[Descent]:
        rates, vectors = np.linalg.eig(self.at(saddle[None]).jacobian[0])
        away = vectors[:, rates.real.argmax()].real
        away = _NEAR * away / np.linalg.norm(away / self.width)
        sides = [saddle + away, saddle - away]
        clipped = [self.clip(x) for x in sides]
        return [
            self.flow(inside)
            for x, inside in zip(sides, clipped, strict=True)
            if self.distance(x, inside) < _SAME or self.absorbed(inside)
        ]

    def flow(self, x: np.ndarray) -> Descent:
        """Where the drift takes x, and the way there.

        The goal is an attractor's index, `OUT` for the absorbing set, or None for anything else.
        """
        from scipy.integrate import LSODA

        # The unknown is the displacement, so that the tolerance does not depend on the origin.
        def drift(t: float, moved: np.ndarray) -> np.ndarray:
            b = self.at(self.clip(now := x + moved)[None]).drift[0]
            blocked = ((now <= self.floor) & (b < 0)) | ((now >= self.ceiling) & (b > 0))
            return np.where(blocked, 0, np.nan_to_num(b))

        speed = np.linalg.norm(drift(0, 0 * x) / self.width) or 1.0
        solver = LSODA(
            drift, 0, 0 * x, _FLOW_TIME / speed, rtol=_FLOW_RTOL, atol=_FLOW_ATOL * self.width
        )
        way = [x]
        for _ in range(_FLOW_STEPS):
            for index, attractor in enumerate(self.attractors):
                near = _NEAR if self.cycle_at(attractor) is None else _NEAR_A_CYCLE
                if self.away(way[-1], attractor) < near:
                    return index, np.array(way)
            if self.absorbed(way[-1]):
                return OUT, np.array(way)
            if solver.status != "running":
                break
            solver.step()
            way.append(self.clip(x + solver.y))
        return None, np.array(way)
