"""Cheap, robust solves that find a model's wells and scales when it does not know them itself.

The pilot is a finite-volume grid with every rate kept positive. That is only first order, but it
cannot oscillate.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import jax
import numpy as np

from fpsolver.domain.scales import Excursions, axis_scales, proportioned, slopes
from fpsolver.errors import InputError
from fpsolver.linalg.visits import Excursion, Visits
from fpsolver.models.base import Model
from fpsolver.models.domain import Domain
from fpsolver.runtime.floats import SMALLEST_ACCURATE, TINY
from fpsolver.runtime.tracing import Numbers
from fpsolver.schemes.contract import marginals, operator_on
from fpsolver.schemes.volumes.mesh import VolumeMesh
from fpsolver.schemes.volumes.skeleton import skeleton_size

# Per axis, by dimension. A solve then takes some milliseconds, and in space a fifth of a second.
_CELLS = {1: 2048, 2: 64, 3: 20}
_MOST_WELLS = 64  # Each costs a solve here, and a column in every later one.
# The pilot's own diffusion can make a well shallow, and then the busiest cell lies on the way out.
# After so many steps of inverse iteration it lies where the process lingers.
_SETTLING = 8
_THINNEST = 1e-6  # However thin its cells, a well that is deeper than this gets an anchor.
_RARE = 1e-5  # A cell with fewer visits per escape than this does not matter.
_SHALLOW = 1e-3  # A well that is left more often than this per excursion is not deep.
_NO_ESCAPE = 1e-6  # In a well that is never left, excursions matter down to this probability.

Layers = Sequence[Sequence[np.ndarray]]  # Per axis: the shares of some distributions in each layer.


class Pilot(Visits):
    """One pass, with cells placed by the domain `graded`."""

    def __init__(self, model: Model, prior: Domain, graded: Domain) -> None:
        self.model, self.prior = model, prior
        plain, usual = replace(prior, wavenumbers=graded.wavenumbers), _CELLS[len(prior.axes)]
        sizes = [skeleton_size(plain, axis) for axis in range(len(prior.axes))]
        # Where features take many cells, twice as many leave enough for the rest.
        shape = tuple(max(size, 2 * usual if 4 * size > usual else usual) for size in sizes)
        self.grid = VolumeMesh.cut(plain, shape, shape, quick_compile=True)
        self.operator = jax.device_get(operator_on(model, self.grid))
        own = self.operator
        super().__init__(np.maximum(own.rates, 0), own.kill, own.live, own.offsets)
        if not np.isfinite(self.out).all():
            point = self._point(int(np.argmax(~np.isfinite(self.out))))
            raise InputError(f"drift or noise is NaN or infinite near {point}. Guard it there.")

    def _point(self, cell: int) -> list[float]:
        index = np.unravel_index(cell, self.out.shape)
        return [float(x[i]) for x, i in zip(self.grid.centres, index, strict=True)]

    @cached_property
    def _excursions(self) -> list[Excursion]:
        return [self.excursion(well) for well in self._wells]

    @cached_property
    def _wells(self) -> list[int]:
        counted = np.ones(self.out.shape)
        if self.out.ndim > 1 and any(own.any() for own in self.prior.features):
            # A thin cell is revisited by quick jumps across it, which tell of no well.
            dim = self.out.ndim
            along = np.sort(self.rates[: 2 * dim : 2] + self.rates[1 : 2 * dim : 2], 0)[-2:]
            counted = np.clip(2 * np.sqrt(along.prod(0)) / self.out, _THINNEST, 1)
        return self.wells(counted, _MOST_WELLS, _SETTLING)

    def _edge_weight(self, visits: Sequence[np.ndarray]) -> float:
        """Beside an absorbing region: the share of the time, and the chance of turning back."""
        dead = ~self.operator.live
        near = [np.roll(dead, offset, range(dead.ndim)) for offset in self.operator.offsets]
        beside = np.any(near, axis=0) & ~dead
        if not beside.any():
            return 0.0
        back, weights = self.ending(self.stop.astype(float)), []
        for own in visits:
            time, arrivals = own / self.out, (own * self.operator.kill / self.out)[beside]
            turning = arrivals @ back[beside] / (arrivals.sum() + TINY)
            weights.append(time[beside].sum() / time.sum() + turning)
        return max(weights)

    def _source(self, start: Numbers) -> np.ndarray:
        source = np.zeros(self.out.shape)
        nearest = (np.abs(x - s).argmin() for x, s in zip(self.grid.centres, start, strict=True))
        source[tuple(nearest)] = 1
        return source

    def leads_out(self) -> bool:
        """Whether each well has a way to an exit, through other wells or not."""
        from scipy.sparse.csgraph import dijkstra

        exits = np.flatnonzero((self.operator.kill > 0) & self.operator.live)
        if not len(exits):
            return False
        steps = dijkstra(self.chances(), indices=exits, unweighted=True, min_only=True)
        return bool(np.isfinite(steps[self.stop.ravel()]).all())

    def layers(self, start: Numbers | None, horizon: float) -> tuple[Layers, bool]:
        """Where the time that matters is spent, and whether an exit was seen to be reached.

        That is in each well, on each way out, and on the way from the start. But up to a finite
        time, or with no well, only paths from the start count.
        """
        visits, escapes, leaving = zip(*self._excursions, strict=True)
        seen = None
        if start is not None and (0 < horizon < np.inf or not self.has_well):
            seen = self.from_start(self._source(start), horizon or np.inf)
        if seen is None:
            ways = (own / own.max() * chance for own, chance in zip(visits, leaving, strict=True))
            seen = [*visits, *ways] + ([] if start is None else [self.after(self._source(start))])
        times = [np.abs(own) / self.out for own in seen]
        shares = [time / time.sum() for time in times if time.sum() > SMALLEST_ACCURATE]
        return list(zip(*map(marginals, shares), strict=True)), all(escapes)

    def domain(self, start: Numbers | None) -> Domain:
        wells, (visits, escapes, leaving) = self._wells, zip(*self._excursions, strict=True)
        stuck, escapes = not all(escapes), tuple(chance or _NO_ESCAPE for chance in escapes)
        per_escape = [v / max(e, SMALLEST_ACCURATE) for v, e in zip(visits, escapes, strict=True)]
        escaping = [v * chance for v, chance in zip(per_escape, leaving, strict=True)]
        if start is not None:
            per_escape.append(self.after(self._source(start)))
        most = np.max(per_escape, axis=0)
        # With no deep well, the rare exits that a committor asks about may lie anywhere.
        matters = (most > _RARE) | (min(escapes) > _SHALLOW)
        times = [v / self.out for v in visits]
        seen = Excursions(self.grid, self.operator, times, most, matters, escaping)
        ways = seen
        if len(wells) > 1:  # The way to an exit may be far steeper than those between the wells.
            leaks = np.where(self.stop, 0, self.operator.kill / self.out)
            best = int(np.argmax([(own * leaks).sum() for own in visits]))
            chance = self.ending(leaks) / max((visits[best] * leaks).sum(), SMALLEST_ACCURATE)
            ways = seen._replace(
                times=[*times, times[best]], escaping=[*escaping, visits[best] * chance]
            )
        scales = [axis_scales(seen, self.prior, axis) for axis in range(self.out.ndim)]
        wavenumbers, peclet_limits, drift_scales = zip(*scales, strict=True)
        found = replace(
            self.prior,
            wavenumbers=wavenumbers,
            peclet_limits=peclet_limits,
            drift_scales=drift_scales,
            anchors=np.array([self._point(well) for well in wells]),
            slopes=tuple(slopes(ways, self.prior, axis) for axis in range(self.out.ndim)),
            edge_weight=self._edge_weight(visits),
            depth=np.inf if stuck and self.model.absorbs() else -np.log(min(escapes)),
            singularities=replace(
                self.prior.singularities,
                cut_off=self.model.absorbs() and stuck and not self.leads_out(),
            ),
        )
        return proportioned(self.model, found, seen) if self.model.correlated() else found
