"""The whole numbers in a box that a jump process can reach, found on the host."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations, product
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from fpsolver.errors import InputError, RangeError
from fpsolver.models.domain import NO_EXIT, Axis
from fpsolver.models.kernels import in_chunks, model_kernel
from fpsolver.models.network import JumpModel, Network

if TYPE_CHECKING:
    from scipy.sparse import sparray

_NOISE_SAMPLES = 5  # The values of each noise at which rates are tested for being 0 or negative.
HINT = "Give a typical state as near=[...]."


class Chart(NamedTuple):
    """The counts that vary freely. Conserved totals fix the rest: counts = matrix·free + offset."""

    free: tuple[int, ...]
    matrix: np.ndarray
    offset: np.ndarray

    def states(self, lines: Sequence[np.ndarray]) -> np.ndarray:
        """The states on a tensor grid of free counts and noises, as rows."""
        points = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, len(lines))
        if len(self.free) == len(self.offset):
            return points.astype(float)
        counts = np.einsum("nf,sf->ns", points[:, : len(self.free)], self.matrix) + self.offset
        return np.hstack([counts.round(), points[:, len(self.free) :]])

    def steps(self, network: Network) -> np.ndarray:
        """What each reaction adds to the free counts."""
        return np.array(network.changes)[:, self.free]


def chart_of(network: Network, seed: np.ndarray | None) -> Chart:
    """`seed` is any state of the process, which tells the conserved totals."""
    changes = np.array(network.changes)
    count, rank = changes.shape[1], int(np.linalg.matrix_rank(changes))
    if rank == count:
        return Chart(tuple(range(count)), np.eye(count), np.zeros(count))
    if seed is None:
        raise InputError(
            f"The reactions conserve a total of {', '.join(network.species)}, and the rates do not "
            f"say how large it is. {HINT}"
        )
    charts = []
    for free in combinations(range(count), rank):
        if np.linalg.matrix_rank(changes[:, free]) == rank:
            matrix = np.linalg.lstsq(changes[:, free], changes)[0].T.round(12)
            chart = Chart(free, matrix, seed[:count] - matrix @ seed[list(free)])
            charts.append(((matrix % 1).any(), len(set(network.extinct) - set(free)), chart))
    return min(charts, key=lambda one: one[:2])[2]


@model_kernel
def _look(model: JumpModel, states: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda x: (model.jump_rates(x), model.exit_at(x)))(states)


def look(model: JumpModel, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rates at some states, and the exit that each lies in."""
    return in_chunks(partial(_look, model), states)


def reached(graph: "sparray", sources: np.ndarray) -> np.ndarray:
    """Which nodes can be reached from any of some others, along links from a row to a column."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order

    links, n = graph.tocsr(), graph.shape[0]
    # One more node leads to all the sources.
    ends = np.concatenate([links.indices, sources], dtype=np.int32)
    starts = np.append(links.indptr, len(ends)).astype(np.int32)
    rooted = csr_array((np.ones(len(ends)), ends, starts), (n + 1, n + 1))
    found = np.zeros(n + 1, bool)
    found[breadth_first_order(rooted, n, return_predecessors=False)] = True
    return found[:n]


class States(NamedTuple):
    """A box of free counts that starts at `low`, with no empty layer at any side.

    Attributes:
        live: The states that the process can reach and leave.
        trapped: Those that it can reach, but from which it never comes to an exit.
        wells: The live state nearest to each well, as rows of indices.
        cut: Per axis, whether the lower and the upper side leave states out.
    """

    low: np.ndarray
    live: np.ndarray
    trapped: np.ndarray
    wells: np.ndarray
    cut: np.ndarray


class Explorer:
    """The links between the states of a box, which has a rim as wide as the longest jump."""

    def __init__(self, model: JumpModel, chart: Chart, axes: Sequence[Axis]) -> None:
        from scipy.sparse import csr_array

        self.model, self.steps, count = model, chart.steps(model.network), len(chart.free)
        self.reach, species = np.abs(self.steps).max(0), len(chart.offset)
        self.limits = np.array([(a.min + 0.5, a.max - 0.5) for a in axes[:count]]).round()
        self.lines = [
            np.arange(a - k, z + k + 1) for (a, z), k in zip(self.limits, self.reach, strict=True)
        ]
        self.shape, self.counts = tuple(map(len, self.lines)), chart.states(self.lines)
        self.noises = list(
            product(*(np.linspace(a.min, a.max, _NOISE_SAMPLES) for a in axes[count:]))
        )
        possible, self.invalid = np.zeros((2, len(self.counts), len(self.steps)), bool)
        for values in self.noises:
            noises = np.broadcast_to(values, (len(self.counts), len(values)))
            rates, exits = look(model, np.hstack([self.counts, noises]))
            possible |= rates > 0
            self.invalid |= ~((rates >= 0) & (rates < np.inf))
        for k, change in enumerate(np.array(model.network.changes).T[:species]):
            self.invalid |= possible & (self.counts[:, k, None] < -change)

        inside = np.pad(np.ones(self.shape - 2 * self.reach, bool), self.reach[:, None]).ravel()
        self.exits = exits != NO_EXIT
        if axes[0].lower == "absorbing":  # It may stand in for an exit that lies further down.
            self.exits.reshape(self.shape)[: self.reach[0]] = True
        self.inner = inside & ~self.exits & (self.counts >= 0).all(1)
        self.rim = ~inside & ~self.exits
        possible &= self.inner[:, None]
        strides = np.append(np.cumprod(self.shape[:0:-1])[::-1], 1).astype(np.int32)
        shifts = (self.steps @ strides).astype(np.int32)
        ends = np.arange(len(possible), dtype=np.int32)[:, None] + shifts
        links = np.ones(possible.sum()), ends[possible], np.append(0, possible.sum(1).cumsum())
        self.forward = csr_array(links, (len(possible),) * 2)
        self.backward = self.forward.T.tocsr()

    def _distances(self, point: np.ndarray) -> np.ndarray:
        parts = (np.abs(x - at) for x, at in zip(np.ix_(*self.lines), point, strict=False))
        return np.ravel(sum(parts))

    def _nearest(self, points: np.ndarray, among: np.ndarray) -> np.ndarray:
        found = [np.where(among, self._distances(point), np.inf).argmin() for point in points]
        return np.array(list(dict.fromkeys(found)))

    def _shown(self, state: int) -> str:
        return self.model.network.describe(self.counts[state])

    def states(self, wells: np.ndarray, seed: np.ndarray | None, timed: bool) -> States | None:
        """What is reached from the free counts `seed`, or else from the wells.

        None if the box is too small to hold a way out. A trap spoils a `timed` answer.
        """
        absorbs = self.model.absorbs()
        safe = reached(self.backward, np.flatnonzero(self.exits)) & self.inner
        pool = safe if absorbs and safe.any() and seed is None else self.inner
        seeds = self._nearest(wells if seed is None else seed[None], pool)
        visited = reached(self.forward, seeds)
        live = visited & self.inner
        self._require_valid(live, wells[0])
        if seed is None:
            self._require_one_class(pool & ~live, seeds[0])
        anchors = self._nearest(wells, live)
        if not absorbs:
            # A stationary state needs one well that all the others lead to.
            basins = [reached(self.backward, anchors[[k]]) for k in range(len(anchors))]
            main = int(np.argmax([basin[anchors].sum() for basin in basins]))
            safe, anchors = basins[main], np.roll(anchors, -main)
        trapped = stuck = live & ~safe
        if stuck.any():
            trapped = stuck & ~reached(self.backward, np.flatnonzero(self.rim))
            if trapped.any() and (timed or trapped[seeds].all()):
                raise RangeError(self._never_leaves(int(trapped.argmax())))
            if (stuck & ~trapped)[np.append(seeds, anchors)].any():
                return None
            live &= safe
            anchors = self._nearest(wells, live)
        return self._trimmed(live, trapped, anchors, visited & self.rim)

    def _require_valid(self, live: np.ndarray, well: np.ndarray) -> None:
        if (invalid := live & self.invalid.any(1)).any():
            counts = self.counts[self._nearest(well[None], invalid)[0]]
            states = np.array([[*counts, *values] for values in self.noises])
            for x, rates in zip(states, look(self.model, states)[0], strict=True):
                self.model.network.require_valid(x, rates)

    def _require_one_class(self, others: np.ndarray, seed: int) -> None:
        """Refuse to choose between classes, such as odd and even numbers, that would both do."""
        minors = np.linalg.det(list(combinations(np.unique(self.steps, axis=0), len(self.shape))))
        if np.gcd.reduce(minors.round().astype(int)) == 1:
            return
        point = [x[k] for x, k in zip(self.lines, np.unravel_index(seed, self.shape), strict=True)]
        if (beside := others & (self._distances(np.array(point)) < self.reach.max())).any():
            raise InputError(
                f"No reactions lead from {self._shown(seed)} to {self._shown(int(beside.argmax()))}"
                f", so the answer depends on where the process starts. {HINT}"
            )

    def _never_leaves(self, state: int) -> str:
        if self.model.absorbs():
            return (
                f"From {self._shown(state)} no exit can be reached, so the mean time is infinite. "
                "Make that state end the process too, or add a reaction that leaves it."
            )
        return (
            f"The process never comes back from {self._shown(state)}. Make that an end, with "
            "extinct= or absorbing=, or add a reaction that leaves it."
        )

    def _trimmed(
        self, live: np.ndarray, trapped: np.ndarray, anchors: np.ndarray, beyond: np.ndarray
    ) -> States:
        live, trapped, beyond = (x.reshape(self.shape) for x in (live, trapped, beyond))
        others = [tuple(np.delete(range(live.ndim), k)) for k in range(live.ndim)]
        used = [np.flatnonzero((live | trapped).any(rest)) for rest in others]
        box, first = tuple(slice(x[0], x[-1] + 1) for x in used), [x[0] for x in used]
        layers = zip((np.ravel(beyond.any(rest)) for rest in others), self.reach, strict=True)
        return States(
            np.array([x[k] for x, k in zip(self.lines, first, strict=True)]),
            live[box],
            trapped[box],
            np.transpose(np.unravel_index(anchors, self.shape)) - first,
            np.array([(x[:k].any(), x[-k:].any()) for x, k in layers]),
        )
