"""The search for a least-action path in time: its ends, its first guesses, and the best minimum."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from fpsolver.errors import InputError
from fpsolver.paths import timed
from fpsolver.paths.curve import Curve, Edge
from fpsolver.paths.cycles import TRAJECTORIES, basins
from fpsolver.paths.landscape import OUT, Landscape, linear_covariance
from fpsolver.paths.timed import COARSE, EXACT, End, Path
from fpsolver.paths.wells import Router
from fpsolver.runtime.floats import TINY
from fpsolver.safety import CYCLE_ERROR

# The decay times for which a path rests at a fixed point, and on a cycle. The action loses the
# square of what is left, and the prefactor, which only a fixed point has, loses that itself.
_AT_POINT, _ON_CYCLE = 17, 11
_GROWTH = 0.25  # Away from the ascent, a cell is at most this share of the time since.
_PER_CELL = 3  # It also holds at most this many radians of a turn.
_MOST_CELLS = 1000  # A path with more turns starts too coarse, and ends unconverged.
_ADDED_NOISE = 0.03  # At first, each axis gets this share of the mean noise added.
_BENDS = (0.02, 0.3)  # Never 0: a symmetric path stays so even where it is no minimum.
_RIVAL = 1.01  # Coarse paths are good to about 1e-3, so any within this factor of the best may win.
_CHEAPER = 0.998  # An edge beyond a saddle costs as much, so it must be cheaper by this factor.
_ALIKE = 3e-3  # Paths are one if their centres of action are within this share of the box.
# A route adds nothing to the rate if its action is larger than the best by this much. Nor does it
# with the stronger noise of a series, if it is also this multiple of the best.
_NEGLIGIBLE, _NEGLIGIBLE_RATIO = 25, 2
_PAST = 0.02  # A path that comes within this share of its own length of a saddle goes over it.
_DRIVEN = 1e-3  # The noise drives a path at its end if it has this share of its greatest power.
_SMALL = 1e-8  # A rate or a variance below this share of the largest counts as none.
_ON = 1e-3  # Within this share of the box, a given point is a saddle or lies on a cycle.
_SCATTER = 4096  # This many points find the near sides of an absorbing region.
_ALONG = 128  # This many along a line find where it enters one.


@dataclass(frozen=True, kw_only=True)
class TimedCurve(Curve):
    """A path in time.

    Attributes:
        centre: The mean of its points, weighted by the action gained there.
        rivals: The other local minima that lead to the same place.
    """

    path: Path
    centre: np.ndarray
    rivals: tuple["TimedCurve", ...] = ()

    def momenta(self, land: Landscape) -> np.ndarray:
        path, last = self.path, self.path.edges[-1]
        at_end = -(path.multipliers[last] @ path.ends[last](path.nodes[-1])[1])
        return np.vstack([0 * at_end, *path.p, at_end])

    def quadrature(self, land: Landscape) -> tuple[np.ndarray, np.ndarray]:
        rows = np.concatenate([self.path.motion()[0], self.path.p], 2)
        return rows.reshape(-1, 2 * land.dim), self.path.weights.ravel()


class TimedRouter(Router[TimedCurve]):
    """For any noise, cycles and any number of axes. `every_route` keeps the dearer minima too."""

    starts_at_rest = True

    def __init__(self, land: Landscape, *, every_route: bool = False) -> None:
        super().__init__(land)
        self.every_route = every_route

    def _home(self, start: np.ndarray) -> np.ndarray:
        """The attractor that the drift takes a point to."""
        if (home := self.land.flow(start)[0]) is None or home == OUT:
            raise InputError(
                f"The drift takes start ({self.land.describe(start)}) to no attractor. With this "
                "noise or over two axes, a path must begin in a well: give a start in one."
            )
        return self.land.attractors[home]

    def _time_scales(self, point: np.ndarray) -> tuple[float, float, float]:
        """At a fixed point or on a cycle: the slowest rate, the time to rest, and the frequency."""
        if (cycle := self.land.cycle_at(point)) is not None:
            return cycle.rate, _ON_CYCLE / cycle.rate, 2 * np.pi / cycle.period
        rates = np.linalg.eigvals(self.land.at(point[None]).jacobian[0])
        slowest = max(np.abs(rates.real).min(), np.abs(rates).max() * _SMALL, TINY)
        lasting = np.abs(rates.real) < _AT_POINT * slowest
        return slowest, _AT_POINT / slowest, np.abs(rates.imag * lasting).max()

    def _at_rest(
        self, point: np.ndarray, near: np.ndarray
    ) -> tuple[End, Callable[[np.ndarray], np.ndarray]]:
        """The condition of being at a point or on its cycle, and the motion there from `near`."""
        width, cycle = self.land.width, self.land.cycle_at(point)
        if cycle is None:
            slope = np.diag(1 / width)
            return (lambda x: ((x - point) / width, slope)), (lambda t: point + 0 * t[:, None])

        def on_cycle(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            phase = cycle.phase(x, width)
            along = cycle.curve(phase, 1) / width
            across = np.eye(len(x)) - np.outer(along, along) / (along @ along)
            return (x - cycle.curve(phase)) / width, across / width

        return on_cycle, lambda t: cycle.curve(t + cycle.phase(near, width))

    def _coarse_path(
        self,
        edges: np.ndarray,
        guess: Callable[[np.ndarray], np.ndarray],
        ends: dict[float, End],
        edge: Edge,
    ) -> TimedCurve:
        land = self.land
        noise = np.nan_to_num(land.at(guess(edges)).covariance / np.outer(land.width, land.width))
        levels = np.linalg.eigvalsh(noise.mean(0))
        if not levels[-1] > 0:
            raise InputError(
                "The noise is singular: it is 0 on the whole way. Give some axis a noise."
            )
        share = _ADDED_NOISE if levels[0] < _ADDED_NOISE * levels[-1] else _SMALL
        path = timed.first_path(edges, guess, ends, share * levels[-1] * land.width**2)
        return self._curve(timed.minimised(land, path, COARSE), edge)

    def _curve(self, path: Path, edge: Edge) -> TimedCurve:
        land, (x, v) = self.land, path.motion()
        gained = path.weights * np.abs((path.p * v).sum(2))
        centre = np.tensordot(gained, x, 2) / (gained.sum() + TINY)
        points = np.vstack([path.nodes[0], *x, path.nodes[-1]])
        constrained = bool((land.distance(points, land.clip(points)) > _ON).any())
        action = max(path.action, 0.0) if np.isfinite(path.action + path.error) else np.inf
        error = path.error + CYCLE_ERROR * action * bool(land.cycles)
        if not path.resolved:
            # At a minimum the Hamiltonian is 0. Newton's method cannot see a jump in the drift, and
            # settles on a path where it is not.
            drift = land.at(x.reshape(-1, land.dim)).drift.reshape(x.shape)
            error += float((path.weights * np.abs((path.p * (v + drift)).sum(2))).sum()) / 2
        return TimedCurve(
            points, edge, action, error, constrained=constrained, path=path, centre=centre
        )

    def to_point(self, start: np.ndarray, end: np.ndarray) -> list[TimedCurve]:
        """Local minima from the attractor of `start` to a saddle, a cycle or any other point."""
        land, home = self.land, self._home(start)
        saddles = [x for x in land.saddles if land.away(end, x) < _ON]
        if not saddles:
            return [self._to_edge(home, home + land.shortest(end - home), None)]
        found = []
        for image in (
            land.images(home, saddles[0]) if land.cycle_at(saddles[0]) is None else saddles[:1]
        ):
            found += list(self._to_saddle(home, image))
        return found

    def _to_saddle(self, home: np.ndarray, saddle: np.ndarray) -> Iterator[TimedCurve]:
        land = self.land
        (first, leaving), (rate, before, turning) = (
            self._at_rest(home, saddle),
            self._time_scales(home),
        )
        a = leaving(np.zeros(1))[0]
        (last, arriving), (other, after, turns) = (
            self._at_rest(saddle, a),
            self._time_scales(saddle),
        )
        z, fastest = arriving(np.zeros(1))[0], max(rate, other)
        edges = np.union1d(
            -_cell_edges(before, 1 / fastest, turning), _cell_edges(after, 1 / fastest, turns)
        )
        ends, line = {edges[0]: first, edges[-1]: last}, (z - a) / land.width
        if still := land.cycle_at(home) is None and land.cycle_at(saddle) is None:
            # Any shift in time would do as well, so the path is held half way at t = 0.
            normal = line / (line @ line) / land.width
            ends[0.0] = lambda x: (normal[None] @ (x - a) - 0.5, normal[None])
        sides = np.linalg.svd(line[None])[2][1:] * np.linalg.norm(line) * land.width
        bends = [
            _BENDS[0] * sides.sum(0),
            *(_BENDS[1] * k * x for x in sides for k in (1, -1) if still),
        ]
        for bend in bends:

            def guess(t: np.ndarray, bend: np.ndarray = bend) -> np.ndarray:
                s = (1 + np.tanh(np.sqrt(rate * other) * t[:, None] / 2)) / 2
                x = leaving(t) * (1 - s) + arriving(t) * s + 4 * s * (1 - s) * bend
                return land.clip(x)

            yield self._coarse_path(edges, guess, ends, None)

    def _to_edge(self, home: np.ndarray, aim: np.ndarray, edge: Edge) -> TimedCurve:
        """A curve that ends at t = 0: at `aim`, or anywhere on an edge near it."""
        land = self.land
        (first, leaving), (rate, before, turning) = (
            self._at_rest(home, aim),
            self._time_scales(home),
        )
        last = self._at_rest(aim, aim)[0]
        if edge is not None:
            normal = np.linalg.norm(land.at(aim[None]).normal[0] * land.width) or 1.0

            def last(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                if isinstance(edge, tuple):
                    row = np.eye(land.dim)[edge[:1],] / land.width
                    return row @ (x - edge[1]), row
                fields = land.at(x[None])
                return fields.level / normal, fields.normal / normal

        def guess(t: np.ndarray) -> np.ndarray:
            return leaving(t) + np.exp(rate * t[:, None]) * (aim - leaving(np.zeros(1)))

        edges = -_cell_edges(before, 1 / rate / 2, turning)[::-1]
        return self._coarse_path(edges, guess, {edges[0]: first, 0.0: last}, edge)

    def to_exits(self, start: np.ndarray) -> list[TimedCurve]:
        """Local minima that end on each absorbing wall, and on the near sides of any region."""
        land, home = self.land, self._home(start)
        fields, spread = land.at(home[None]), np.diag(land.width**2)
        if land.cycle_at(home) is None:
            own = linear_covariance(fields.jacobian[0], fields.covariance[0], land.width)
            spread = own + _SMALL * spread * (np.trace(own / spread.diagonal()) or 1)
        well = [point is home for point in land.attractors].index(True)
        saddles = any(well in dict(land.descents(saddle)) for saddle in land.saddles)
        found: list[TimedCurve] = []
        for edge, points in self._edges(home, spread):
            # Beyond a saddle, an edge costs nothing more. It matters only where it cuts the basin.
            ways = (points - home)[basins(land, points) == well] if saddles else points - home
            while len(ways):
                pulls = np.linalg.solve(spread, ways.T).T
                best = (ways * pulls).sum(1).argmin()
                found.append(self._to_edge(home, home + ways[best], edge))
                ways = ways[ways @ pulls[best] < 0] if edge == "region" else ways[:0]
        return found

    def _edges(self, home: np.ndarray, spread: np.ndarray) -> Iterator[tuple[Edge, np.ndarray]]:
        """Points just short of each absorbing edge, the likeliest for a linear drift among them."""
        land = self.land
        for k, limit in land.near_exits():
            points = land.scatter(TRAJECTORIES)
            points[0] = land.clip(home + spread[k] * (limit - home[k]) / spread[k, k])
            points[:, k] = limit + _ON * (home[k] - limit)
            yield (k, limit), points
        points = land.scatter(_SCATTER)
        if len(ways := land.shortest(points[land.at(points).level <= 0] - home)):
            nearest = (ways * np.linalg.solve(spread, ways.T).T).sum(1).argsort()
            ways = ways[nearest[np.geomspace(1, len(ways), TRAJECTORIES).astype(int) - 1]]
            shares = np.linspace(0, 1, _ALONG)[:, None, None]
            inside = land.at((home + shares * ways).reshape(-1, land.dim)).level <= 0
            yield "region", home + shares[inside.reshape(_ALONG, -1).argmax(0) - 1, 0] * ways

    def least(self, candidates: list[TimedCurve]) -> TimedCurve:
        """The least of some coarse paths after refinement, with its rivals."""
        land, saddles = self.land, [curve for curve in candidates if curve.edge is None]
        lowest = min((curve.action for curve in saddles), default=np.inf)
        kept, edges = list[TimedCurve](), []
        for curve in sorted(candidates, key=lambda curve: curve.action + curve.error):
            if curve.edge is None or not curve.action + curve.error >= _CHEAPER * lowest < np.inf:
                kept.append(curve)
            elif self.every_route and self._is_separate_route(curve, saddles):
                edges.append(curve)

        def distinct(curves: list[TimedCurve]) -> list[TimedCurve]:
            found = curves[:1]
            for curve in curves[1:]:
                new = all(land.distance(curve.centre, other.centre) > _ALIKE for other in found)
                found += [curve] * (new and bool(np.isfinite(curve.action)))
            return found

        first, refined = kept[0].action, []
        most = max(first + _NEGLIGIBLE, _NEGLIGIBLE_RATIO * first)
        for curve in distinct(kept):
            # Only a route over a saddle has a prefactor. Of the others, a rough action will do.
            if self.every_route and curve.edge is not None and curve.action > _RIVAL * first:
                edges.append(curve)
            elif curve.action <= (most if self.every_route else _RIVAL * first):
                refined.append(self._curve(timed.minimised(land, curve.path, EXACT), curve.edge))
        best, *rivals = distinct(sorted(refined, key=lambda curve: curve.action + curve.error))
        return replace(best, rivals=(*rivals, *edges))

    def _is_separate_route(self, curve: TimedCurve, saddles: list[TimedCurve]) -> bool:
        """Whether a path reaches an edge against the drift, and not by way of a saddle."""
        land, path = self.land, curve.path
        power = np.abs((path.p * path.motion()[1]).sum(2)).ravel()
        near = _PAST * land.distance(curve.x[0], curve.x[-1])
        over = any(land.distance(curve.x, other.x[-1]).min() < near for other in saddles)
        return bool(power[-1] > _DRIVEN * power.max()) and not over


def _cell_edges(length: float, first: float, frequency: float) -> np.ndarray:
    """The ends of cells of time from 0, which grow as far as the turns of a spiral allow."""
    widest, cuts = max(_PER_CELL / (frequency + TINY), length / _MOST_CELLS), [0.0]
    while cuts[-1] < length:
        cuts.append(cuts[-1] + min(max(first, _GROWTH * cuts[-1]), widest))
    return np.array(cuts)
