"""Which well, and which way out of it, sets the escape time."""

import abc
from dataclasses import dataclass, replace
from typing import ClassVar, Generic, TypeVar

import numpy as np

from fpsolver.errors import InputError
from fpsolver.paths.curve import Curve
from fpsolver.paths.landscape import OUT, Landscape

_SAME_POINT = 1e-12  # Ends closer than this share of the box differ only by rounding.
_TIE = 1 + 1e-6  # Actions within this factor are equal, as far as they are known.


@dataclass(frozen=True)
class Route:
    """A way from one well to another, perhaps through further ones.

    Attributes:
        terms: The curves whose actions, with these signs, add up to the exponent of its time.
        pieces: Its curves, and the free descents between them, in order.
        descent: The free descent that follows its last curve.
    """

    terms: tuple[tuple[int, Curve], ...]
    pieces: tuple[Curve | np.ndarray, ...]
    descent: np.ndarray | None = None

    @property
    def action(self) -> float:
        return sum(sign * curve.action for sign, curve in self.terms)


Ways = dict[int | None, Route]  # By the attractor that each leads to, `OUT`, or None for neither.
Minimum = TypeVar("Minimum", bound=Curve)


class Router(abc.ABC, Generic[Minimum]):
    """The search among wells, saddles and exits. A subclass minimises the action between two."""

    starts_at_rest: ClassVar[bool] = False  # Whether a start only picks the attractor to leave.

    def __init__(self, land: Landscape) -> None:
        self.land = land
        self._ways: dict[tuple[int, bytes], Ways] = {}

    @abc.abstractmethod
    def to_point(self, start: np.ndarray, end: np.ndarray) -> list[Minimum]:
        """Coarse local minima between two points, either way round a periodic axis."""

    @abc.abstractmethod
    def to_exits(self, start: np.ndarray) -> list[Minimum]:
        """Coarse local minima that end on an absorbing wall or region."""

    @abc.abstractmethod
    def least(self, candidates: list[Minimum]) -> Minimum:
        """The least of some coarse minima after refinement."""

    def choose(self, start: np.ndarray | None, end: np.ndarray | None) -> Route:
        """The least-action passage, with whichever of its ends are not given found."""
        land = self.land
        if start is None or end is None:
            if not land.attractors:
                raise InputError(
                    "The drift has no stable fixed point or cycle in the box, so there is no well "
                    "to leave. Widen the axes, or give start and end."
                )
            if start is not None:
                home = land.flow(start)[0]
                if home is None or home == OUT:
                    raise InputError(
                        f"The drift takes start ({land.describe(start)}) to no stable fixed point. "
                        "Start inside a well, or give end too."
                    )
                return _cheapest(land, start, self.ways_out(home, start))
            if end is None or len(land.attractors) > 1:
                well, passage = self._deepest()
                if end is None:
                    return passage
            start = land.attractors[well if len(land.attractors) > 1 else 0]
        assert end is not None
        if land.distance(start, end) < _SAME_POINT:
            if (np.abs(end - start) > land.width / 2).any():
                raise InputError(
                    "start and end are the same point of a periodic axis. Leave out end for the "
                    "path to the saddle, or make the axis longer and not periodic for a whole turn."
                )
            raise InputError(f"start and end are both at {land.describe(end)}. Give two points.")
        if self.starts_at_rest and (home := land.flow(start)[0]) not in (None, OUT):
            # The way down to another attractor is free, and takes for ever.
            goal, way = land.flow(end)
            if (
                len(way) == 1
                and goal not in (home, OUT)
                and goal in (ways := self.ways_out(home or 0))
            ):
                return replace(ways[goal], pieces=(*ways[goal].pieces, end[None]))
        curve = self.least(self.to_point(start, end))
        return Route(((1, curve),), (curve,))

    def ways_out(self, well: int, start: np.ndarray | None = None) -> Ways:
        """The cheapest passage from a well, or a start in it, to each place that it borders on."""
        if start is None or self.starts_at_rest:
            start = self.land.attractors[well]
        if (key := (well, start.tobytes())) not in self._ways:
            self._ways[key] = self._search(well, start)
        return self._ways[key]

    def _search(self, well: int, start: np.ndarray) -> Ways:
        land = self.land
        candidates: dict[int | None, list[tuple[Minimum, np.ndarray | None]]] = {}
        for saddle in land.saddles:
            if len(sides := land.descents(saddle)) == 2:
                for (origin, _), (goal, way) in (sides, sides[::-1]):
                    # Both sides may lead back to the well. That is a way out only round a ring.
                    if origin == well and (goal != well or land.periodic.any()):
                        found = self.to_point(start, saddle)
                        candidates.setdefault(goal, []).extend((curve, way) for curve in found)
        for curve in self.to_exits(start):
            candidates.setdefault(OUT, []).append((curve, None))
        ways = {}
        for goal, options in candidates.items():
            best = self.least([curve for curve, _ in options])
            descent = min(options, key=lambda o: float(land.distance(o[0].x[-1], best.x[-1])))[1]
            ways[goal] = Route(((1, best),), (best,), descent)
        return ways

    def _deepest(self) -> tuple[int, Route]:
        """The well that holds the system longest, and its escape.

        Wells are eliminated from the Markov chain between them, the shortest-lived first. A passage
        through one succeeds with the odds of its exit against that well's cheapest one.
        """
        land = self.land
        direct = {i: self.ways_out(i) for i in range(len(land.attractors))}
        chain = {i: {j: way for j, way in ways.items() if j != i} for i, ways in direct.items()}
        if any(None in ways for ways in chain.values()) and (land.sde.absorbs() or len(chain) > 1):
            raise InputError(
                "Beyond a saddle the drift leads to a reflecting wall or an irregular motion, "
                "whose depth as a well is unknown. Give start, or make that place absorbing."
            )
        while len(chain) > 1:
            exits = {i: min(w.values(), key=lambda way: way.action) for i, w in chain.items() if w}
            if not exits:
                raise InputError(
                    "No saddle in the box joins the wells. Widen the axes, or give start."
                )
            gone = min(exits, key=lambda i: exits[i].action)
            onward = chain.pop(gone)
            back = tuple((-sign, curve) for sign, curve in exits[gone].terms)
            for i, ways in chain.items():
                if (into := ways.pop(gone, None)) is not None:
                    for j, out in onward.items():
                        between = () if into.descent is None else (into.descent,)
                        terms = into.terms + (() if out is exits[gone] else out.terms + back)
                        way = Route(terms, into.pieces + between + out.pieces, out.descent)
                        # A direct curve across the same well ties with this one, and ends later.
                        if j != i and (j not in ways or way.action <= ways[j].action * _TIE):
                            ways[j] = way
        (well,) = chain
        ways = chain[well] if land.sde.absorbs() else direct[well]
        return well, _cheapest(land, land.attractors[well], ways)


def _cheapest(land: Landscape, start: np.ndarray, ways: dict[int | None, Route]) -> Route:
    if not ways:
        raise InputError(
            f"No saddle or absorbing edge leads out of the well at {land.describe(start)}. "
            "Widen the axes, or give end."
        )
    return min(ways.values(), key=lambda way: way.action)
