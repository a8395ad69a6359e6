"""Where a small chain of positive rates spends its visits: its wells, and the excursions from them.

It is solved by SciPy on the host, which needs no compilation. Once every well has its anchor, an
ordinary elimination keeps the relative accuracy that a domain needs.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fpsolver.linalg.stencil import Offset, opposite
from fpsolver.runtime.floats import NEGLIGIBLE_RATE

if TYPE_CHECKING:
    from scipy.sparse import csc_array

_LEAK = 1e-12  # This chance per jump ends a stay in a well that has no anchor yet.
_HARMLESS_LEAK = 1e-3  # Paths that lose this share to the leak still go where the true ones go.
_STEPS = 16  # This many implicit steps spread a start less than twice as far as the process does.
# A cell that is visited this often lies in a well. Free diffusion revisits a cell about as often
# as there are cells in one dimension, but only a few times in more.
_WELL_VISITS, _WELL_VISITS_PER_CELL_IN_1D = 30, 20


class Excursion(NamedTuple):
    """From a well's anchor until the return to it, another anchor, or an exit."""

    visits: np.ndarray
    escape: float  # The chance that it does not return. It is 0 if that underflows.
    leaving: np.ndarray  # That chance from each cell.


class Visits:
    """A chain of jumps by `offsets` on a grid. It stops at the anchors that `wells` has found."""

    def __init__(
        self, rates: np.ndarray, kill: np.ndarray, live: np.ndarray, offsets: Sequence[Offset]
    ) -> None:
        self.rates, self.kill, self.live, self.offsets = rates, kill, live, offsets
        self.out = np.maximum(rates.sum(0) + np.maximum(kill, 0), NEGLIGIBLE_RATE)
        self.stop = np.zeros(live.shape, bool)
        self.has_well = True  # Without one, the sole anchor only marks where the process lingers.

    def chances(self, stop: np.ndarray | bool = False) -> "csc_array":
        """The chance of each jump, from a column's cell to a row's. None leaves a stop."""
        from scipy import sparse

        cells = np.arange(self.out.size).reshape(self.out.shape)
        ends = np.stack([np.roll(cells, opposite(o), range(cells.ndim)) for o in self.offsets])
        chances = np.where(stop, 0, self.rates / self.out / (1 + _LEAK))
        used = chances > 0
        places = ends[used], np.broadcast_to(cells, ends.shape)[used]
        return sparse.csc_array((chances[used], places), (cells.size,) * 2)

    def _factor(self) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        matrix = sparse.eye_array(self.out.size, format="csc") - self.chances(self.stop)
        options = {"SymmetricMode": True}
        # The fronts of so small a grid are narrow, and wider panels take a third longer.
        self._factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, panel_size=2, options=options)

    def wells(self, counted: np.ndarray | float, most: int, settling: int = 0) -> list[int]:
        """Stop the process at the most visited cell, until no cell is visited very often.

        `counted` is the share of each cell's visits that tell of a well. If there is no well,
        `settling` steps of inverse iteration find where the process lingers. Call this first.
        """
        wells: list[int] = []
        often = _WELL_VISITS_PER_CELL_IN_1D * len(self.out) if self.out.ndim == 1 else _WELL_VISITS
        self._factor()
        while len(wells) < most:
            visits = np.where(self.stop, 0, self.after(self.live / self.live.sum()) * counted)
            if wells and visits.max() < often:
                break
            self.has_well = bool(visits.max() >= often)
            for _ in range(0 if self.has_well else settling):
                time = np.abs(visits) / self.out
                visits = self.after(time / time.sum())
            wells.append(int(visits.argmax()))
            self.stop.flat[wells[-1]] = True
            self._factor()
        return wells

    def from_start(self, source: np.ndarray, duration: float) -> list[np.ndarray] | None:
        """Visits with no anchor, up to about some time: by all paths, and by those that then end.

        None if the time holds so many jumps that the leak would bend them.
        """
        rate = _STEPS / duration
        chain = Visits(self.rates, self.kill + rate, self.live, self.offsets)
        chain._factor()
        steps = [chain.after(source)]
        while rate and len(steps) < _STEPS:
            steps.append(chain.after(steps[-1] * rate / chain.out))
        if (visits := np.abs(steps).sum(0)).sum() * _LEAK > _HARMLESS_LEAK:
            return None
        risk = Visits(self.rates, self.kill + rate / _STEPS, self.live, self.offsets)
        risk._factor()
        visits *= self.out / chain.out
        return [visits, visits * risk.ending(np.where(self.live, self.kill, 0) / risk.out)]

    def after(self, source: np.ndarray) -> np.ndarray:
        """How often each cell is left or stopped at, on the way from a source to a stop."""
        return self._factors.solve((source * self.live).ravel()).reshape(source.shape)

    def ending(self, chance: np.ndarray) -> np.ndarray:
        """From each cell, the chance of an end, given the chance of it at each visit."""
        return self._factors.solve(chance.ravel(), "T").reshape(chance.shape)

    def excursion(self, well: int) -> Excursion:
        here = np.zeros(self.out.shape)
        here.flat[well] = 1
        jumps = zip(self.offsets, self.rates, strict=True)
        source = sum(np.roll(here * rate, offset, range(here.ndim)) for offset, rate in jumps)
        visits = self.after(np.asarray(source) / self.out.flat[well])
        ends = np.where(self.stop, 1, self.kill / self.out) * (1 - here)
        escape = max((visits * ends).sum() + self.kill.flat[well] / self.out.flat[well], 0)
        return Excursion(np.where(self.stop, here, visits), escape, self.ending(ends))
