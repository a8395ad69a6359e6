"""Cheap, robust solves that find a model's wells and scales when it does not know them itself.

The pilot is a finite-volume grid with every rate kept positive. That is only first order, but it
cannot oscillate. It is solved by SciPy on the host, which needs no compilation. Once every well
has its anchor, an ordinary elimination keeps the relative accuracy that a survey needs.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import numpy as np

from fpsolver.errors import InputError
from fpsolver.linalg.stencil import opposite
from fpsolver.models.base import Model
from fpsolver.models.domain import Survey
from fpsolver.refinement.scales import Excursions, axis_scales, proportioned, slopes
from fpsolver.runtime.floats import NEGLIGIBLE_RATE, SMALLEST_ACCURATE, TINY
from fpsolver.runtime.tracing import Numbers
from fpsolver.schemes.contract import marginals, operator_on
from fpsolver.schemes.volumes.mesh import VolumeMesh
from fpsolver.schemes.volumes.skeleton import skeleton_size

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# Per axis, by dimension. A solve then takes some milliseconds, and in space a fifth of a second.
_CELLS = {1: 2048, 2: 64, 3: 20}
_MOST_WELLS = 64  # Each costs a solve here, and a column in every later one.
_LEAK = 1e-12  # This chance per jump ends a stay in a well that has no anchor yet.
# A cell that is visited this often lies in a well. Free diffusion revisits a cell about as often
# as there are cells in one dimension, but only a few times in more.
_WELL_VISITS, _WELL_VISITS_PER_CELL_IN_1D = 30, 20
_THINNEST = 1e-6  # However thin its cells, a well that is deeper than this gets an anchor.
_RARE = 1e-5  # A cell with fewer visits per escape than this does not matter.
_SHALLOW = 1e-3  # A well that is left more often than this per excursion is not deep.
_NO_ESCAPE = 1e-6  # In a well that is never left, excursions matter down to this probability.


class Pilot:
    """One pass, with cells placed by the survey `graded`."""

    def __init__(self, model: Model, prior: Survey, graded: Survey) -> None:
        self.model, self.prior = model, prior
        plain, usual = replace(prior, wavenumbers=graded.wavenumbers), _CELLS[len(prior.axes)]
        sizes = [skeleton_size(plain, axis) for axis in range(len(prior.axes))]
        # Where features take many cells, twice as many leave enough for the rest.
        shape = tuple(max(size, 2 * usual if 4 * size > usual else usual) for size in sizes)
        self.grid = VolumeMesh.cut(plain, shape, shape, quick_compile=True)
        self.operator = jax.device_get(operator_on(model, self.grid))
        self.rates = np.maximum(self.operator.rates, 0)
        self.out = np.maximum(
            self.rates.sum(0) + np.maximum(self.operator.kill, 0), NEGLIGIBLE_RATE
        )
        if not np.isfinite(self.out).all():
            point = self._point(int(np.argmax(~np.isfinite(self.out))))
            raise InputError(f"drift or noise is NaN or infinite near {point}. Guard it there.")
        self.stop = np.zeros(shape, bool)
        self._factor()

    def _chain(self, stop: np.ndarray) -> "csc_array":
        """The chance of each jump, from a column's cell to a row's. None leaves a stop."""
        from scipy import sparse

        cells = np.arange(self.out.size).reshape(self.out.shape)
        ends = np.stack(
            [np.roll(cells, opposite(o), range(cells.ndim)) for o in self.operator.offsets]
        )
        chances = np.where(stop, 0, self.rates / self.out / (1 + _LEAK))
        used = chances > 0
        places = ends[used], np.broadcast_to(cells, ends.shape)[used]
        return sparse.csc_array((chances[used], places), (cells.size,) * 2)

    def _factor(self) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        matrix = sparse.eye_array(self.out.size, format="csc") - self._chain(self.stop)
        options = {"SymmetricMode": True}
        self._factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)

    def _point(self, cell: int) -> list[float]:
        index = np.unravel_index(cell, self.out.shape)
        return [float(x[i]) for x, i in zip(self.grid.centres, index, strict=True)]

    def _from(self, source: np.ndarray) -> np.ndarray:
        """How often each cell is left or stopped at, on the way from a source to a stop."""
        return self._factors.solve((source * self.operator.live).ravel()).reshape(source.shape)

    def _ending(self, chance: np.ndarray) -> np.ndarray:
        """From each cell, the chance of an end, given the chance of it at each visit."""
        return self._factors.solve(chance.ravel(), "T").reshape(chance.shape)

    def _wells(self) -> list[int]:
        """Stop the process at the most visited cell, until no cell is visited very often."""
        wells: list[int] = []
        everywhere = self.operator.live / self.operator.live.sum()
        often = _WELL_VISITS_PER_CELL_IN_1D * len(self.out) if self.out.ndim == 1 else _WELL_VISITS
        counted = np.ones(self.out.shape)
        if self.out.ndim > 1 and any(own.any() for own in self.prior.features):
            # A thin cell is revisited by quick jumps across it, which tell of no well.
            dim = self.out.ndim
            along = np.sort(self.rates[: 2 * dim : 2] + self.rates[1 : 2 * dim : 2], 0)[-2:]
            counted = np.clip(2 * np.sqrt(along.prod(0)) / self.out, _THINNEST, 1)
        while len(wells) < _MOST_WELLS:
            visits = np.where(self.stop, 0, self._from(everywhere) * counted)
            if wells and visits.max() < often:
                break
            wells.append(int(visits.argmax()))
            self.stop.flat[wells[-1]] = True
            self._factor()
        return wells

    def _excursion(self, well: int) -> tuple[np.ndarray, float, np.ndarray]:
        """Visits on one excursion from a well's anchor, and the chance that it does not return.

        Last comes that chance from each cell.
        """
        here = np.zeros(self.out.shape)
        here.flat[well] = 1
        jumps = zip(self.operator.offsets, self.rates, strict=True)
        source = sum(np.roll(here * rate, offset, range(here.ndim)) for offset, rate in jumps)
        visits = self._from(np.asarray(source) / self.out.flat[well])
        ends = np.where(self.stop, 1, self.operator.kill / self.out) * (1 - here)
        escape = (visits * ends).sum()
        found = np.where(self.stop, here, visits), escape if escape > 0 else _NO_ESCAPE
        return *found, self._ending(ends)

    def _edge_weight(self, visits: Sequence[np.ndarray]) -> float:
        """Beside an absorbing region: the share of the time, and the chance of turning back."""
        dead = ~self.operator.live
        near = [np.roll(dead, offset, range(dead.ndim)) for offset in self.operator.offsets]
        beside = np.any(near, axis=0) & ~dead
        if not beside.any():
            return 0.0
        back, weights = self._ending(self.stop.astype(float)), []
        for own in visits:
            time, arrivals = own / self.out, (own * self.operator.kill / self.out)[beside]
            turning = arrivals @ back[beside] / (arrivals.sum() + TINY)
            weights.append(time[beside].sum() / time.sum() + turning)
        return max(weights)

    def _started(self, start: Numbers) -> np.ndarray:
        source = np.zeros(self.out.shape)
        nearest = (np.abs(x - s).argmin() for x, s in zip(self.grid.centres, start, strict=True))
        source[tuple(nearest)] = 1
        return self._from(source)

    def _leads_out(self) -> bool:
        """Whether each well has a way to an exit, through other wells or not."""
        from scipy.sparse.csgraph import dijkstra

        exits = np.flatnonzero((self.operator.kill > 0) & self.operator.live)
        if not len(exits):
            return False
        steps = dijkstra(
            self._chain(np.zeros_like(self.stop)), indices=exits, unweighted=True, min_only=True
        )
        return bool(np.isfinite(steps[self.stop.ravel()]).all())

    def layers(self, start: Numbers | None) -> tuple[list[tuple[np.ndarray, ...]], bool]:
        """Per axis, the share of the time in each layer: in each well, on each way out, and from
        the start. Last comes whether the exits can be reached.
        """
        visits, _, leaving = zip(*map(self._excursion, self._wells()), strict=True)
        seen = [
            *visits,
            *(own / own.max() * chance for own, chance in zip(visits, leaving, strict=True)),
        ]
        times = [
            np.abs(own) / self.out
            for own in seen + ([] if start is None else [self._started(start)])
        ]
        shares = [time / time.sum() for time in times if time.sum() > SMALLEST_ACCURATE]
        return list(zip(*map(marginals, shares), strict=True)), self._leads_out()

    def survey(self, start: Numbers | None) -> Survey:
        wells = self._wells()
        visits, escapes, leaving = zip(*map(self._excursion, wells), strict=True)
        per_escape = [v / max(e, SMALLEST_ACCURATE) for v, e in zip(visits, escapes, strict=True)]
        escaping = [v * chance for v, chance in zip(per_escape, leaving, strict=True)]
        if start is not None:
            per_escape.append(self._started(start))
        most = np.max(per_escape, axis=0)
        # With no deep well, the rare exits that a committor asks about may lie anywhere.
        matters = (most > _RARE) | (min(escapes) > _SHALLOW)
        times = [v / self.out for v in visits]
        seen = Excursions(self.grid, self.operator, times, most, matters, escaping)
        ways = seen
        if len(wells) > 1:  # The way to an exit may be far steeper than those between the wells.
            leaks = np.where(self.stop, 0, self.operator.kill / self.out)
            best = int(np.argmax([(own * leaks).sum() for own in visits]))
            chance = self._ending(leaks) / max((visits[best] * leaks).sum(), SMALLEST_ACCURATE)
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
            findings=replace(
                self.prior.findings,
                cut_off=self.model.absorbs() and _NO_ESCAPE in escapes and not self._leads_out(),
            ),
        )
        return proportioned(self.model, found, seen) if self.model.correlated() else found
