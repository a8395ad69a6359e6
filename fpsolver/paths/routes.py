"""The global search for a least-action path: first guesses, and the best of their minima."""

import itertools
import math

import numpy as np

from fpsolver.errors import InputError
from fpsolver.paths.geometric import TOLERANCE, Curve, Edge, coarse_path, momenta, refine, slopes
from fpsolver.paths.landscape import Fields, Landscape
from fpsolver.runtime.floats import TINY

_REACH = 4  # A link spans up to this many cells, which gives 48 directions in two dimensions.
_CELLS = {1: 4096, 2: 96}  # Per axis, by dimension. The graph is then searched in some 50 ms.
_SINGULAR = 1e-12  # A noise whose correlation matrix has a smaller determinant is not invertible.
_ISOLATED = 0.02  # It may be so on this share of the box, which holds the lines where it vanishes.
_LEAST_COST = 1e-9  # Dijkstra's method needs positive costs, so each gets this share of the mean.
_NO_PREDECESSOR = -9999  # This is SciPy's mark for the root.
_RIVAL = 1.02  # Coarse paths are good to a percent, so any within this factor of the best may win.
_BENDS = (0.02, 0.3, -0.3)  # Never 0: a symmetric path stays so even where it is no minimum.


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


class Router:
    """Shortest paths on a lattice whose links cost their action, as guesses to minimise from."""

    def __init__(self, land: Landscape) -> None:
        from scipy.sparse import csr_array

        self.land, dim = land, land.dim
        n = _CELLS[dim]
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

    def to_point(self, start: np.ndarray, end: np.ndarray) -> list[Curve]:
        """Local minima between two points, either way round a periodic axis."""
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
        return [coarse_path(land, guess, None) for guess in guesses]

    def to_exits(self, start: np.ndarray) -> list[Curve]:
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
            coarse_path(self.land, self._route(start, np.flatnonzero(nodes)), edge)
            for edge, nodes in goals
        ]

    def least(self, candidates: list[Curve]) -> Curve:
        return _least(self.land, candidates)

    def momenta(self, curve: Curve) -> np.ndarray:
        return momenta(self.land, curve.x)

    def slopes(self, curve: Curve) -> list[np.ndarray]:
        return slopes(self.land, curve)


def _least(land: Landscape, candidates: list[Curve]) -> Curve:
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
    refined = [refine(land, curve) for curve in rivals]
    best = min(refined, key=lambda curve: curve.action)
    ties = [c for c in refined if c.action <= best.action + best.error + best.floor]
    return min(ties or [best], key=lambda curve: (curve.edge is not None, curve.error))
