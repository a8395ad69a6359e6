"""The truncated state space of a jump process: its wells, and a box around them and the exits.

A pilot chain on a few of the whole numbers moves along one axis at a time, with the process's own
drift and its own ratio of gains to losses. It first looks at all counts, and then closer. It need
only be roughly right, since the solve itself shows what its box leaves out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from fpsolver.errors import InputError, RangeError
from fpsolver.linalg.visits import Visits
from fpsolver.models.domain import NO_EXIT, SAMPLES, Axis, Domain
from fpsolver.models.network import JumpModel
from fpsolver.models.states import HINT, Chart, chart_of, look, reached
from fpsolver.runtime.floats import SMALLEST_ACCURATE, TINY

# By dimension: the pilot's nodes per axis, which take some milliseconds, and the largest count.
_NODES, _FARTHEST = {1: 2048, 2: 48, 3: 18}, {1: 1e10, 2: 1e7, 3: 1e5}
_WIDEST_NOISE = 12  # The half-width of the first pilot along a noise, in standard deviations.
_TAIL = 1e-3  # A first box leaves out this share of the tolerance, as a share of the time.
_LARGEST_TAIL = 0.01  # However diffusive a pilot is, a box leaves out no larger share than this.
# A last pilot, finer by the first factor, has less numerical diffusion and gives a plane a tighter
# box. That pays if the box has at least the second number of states per node of that pilot.
_FINER, _STATES_PER_NODE = 2, 12
_MOST_ROUNDS, _ZOOM = 5, 2  # The pilot looks closer while that shrinks some axis by this factor.
_ROOM = 0.3  # A closer look keeps this share of its box to spare, on each side.
_FLAT_TAIL = 0.01  # A tail that keeps this share of its peak to the last node does not end.
# Counts that fall from the largest all pass a few nodes, which are no wells. These steps of inverse
# iteration outlast that transient.
_ITERATIONS = 60
_MOST_WELLS = 16  # Each costs a solve here, and a column in every later one.
_LEAST_RATE = 1e-30  # A jump against the drift keeps this share of its rate, and so stays a link.
_SLOW_AXIS = 1e-6  # However fast another axis is, a well that is deeper than this gets an anchor.
# The pilot's exponents are rough. An exit counts unless its flux is below this power of the
# largest, and then still negligible.
_FLUX_POWER = 2.5
_DEEP = 300  # With a larger ln τ on the pilot, the true τ may be out of floating-point range.
_PER_DEVIATION = 2  # The length scales of a Gaussian per standard deviation.


@dataclass(frozen=True, kw_only=True)
class StateSpace(Domain):
    """The domain of a jump process. Its axes are the free counts, and then the noises.

    Attributes:
        seed: The free counts of a state that the process visits, if one is known.
        timed: Whether the answer is a time, which a trap would make infinite.
    """

    model: JumpModel
    chart: Chart
    seed: np.ndarray | None = None
    timed: bool = True


class _Estimate(NamedTuple):
    limits: np.ndarray
    wells: np.ndarray
    depth: float


def state_space_of(
    model: JumpModel, tol: float, start: np.ndarray | None, timed: bool
) -> StateSpace:
    network, seed = model.network, start
    if seed is None and network.near is not None:
        near = network.near(jnp.zeros(len(network.species)), network.seen(model.params))
        seed = np.pad(np.asarray(near).round(), (0, len(network.noises)))
        require_state(model, seed, "near")
    chart = chart_of(network, seed)
    count, noises = len(chart.free), network.noises
    point = None if seed is None else np.append(seed[list(chart.free)], seed[len(chart.offset) :])
    deviations = [float(noise.variance(model.params)) ** 0.5 for noise in noises]
    widest = [(0, _FARTHEST[count + len(noises)])] * count + [
        (n.limits.min, n.limits.max) if n.limits else (-_WIDEST_NOISE * s, _WIDEST_NOISE * s)
        for n, s in zip(noises, deviations, strict=True)
    ]
    box, scales, movable = np.array(widest), np.ones(count), [True] * count
    movable += [noise.limits is None for noise in noises]
    count_of_nodes = _NODES[len(box)]
    for round_ in range(_MOST_ROUNDS):
        pilot = _Pilot(model, chart, _nodes(box, scales, point, count_of_nodes), point)
        found = pilot.estimate(_TAIL * min(tol, _TAIL), start is not None, timed, first=not round_)
        limits = np.where(np.array(movable)[:, None], found.limits, widest)
        lengths = np.diff(limits) + (np.arange(len(box)) < count)[:, None]
        closer = limits + _ROOM * lengths * [-1, 1]
        closer = closer.clip(*np.transpose(widest)[:, :, None])
        if round_ and (np.diff(box) < _ZOOM * np.diff(closer)).all():
            finer = _FINER * _NODES[len(box)]
            small = np.diff(limits[:count]).prod() < _STATES_PER_NODE * finer**2
            if count_of_nodes == finer or count != 2 or small:
                break
            count_of_nodes = finer
        box, scales = closer, found.wells[0, :count] + 1

    axes, names = [], [network.species[k] for k in chart.free]
    for k, name, (low, high) in zip(chart.free, names, limits, strict=False):
        ends = k in network.extinct and low <= 1
        low = 1 if ends else low
        axes.append(
            Axis(name, low - 0.5, max(high, low) + 0.5, "absorbing" if ends else "reflecting")
        )
    axes += [Axis(noise.name, *ends) for noise, ends in zip(noises, limits[count:], strict=True)]
    wavenumbers = [
        np.full(SAMPLES, k) for k in [1.0] * count + [_PER_DEVIATION / s for s in deviations]
    ]
    return StateSpace(
        tuple(axes),
        tuple(wavenumbers),
        (np.inf,) * len(axes),
        (0.0,) * len(axes),
        found.wells,
        tuple((own, own) for own in movable),
        depth=found.depth,
        deep=found.depth > _DEEP,
        model=model,
        chart=chart,
        seed=None if point is None else point[:count],
        timed=timed,
    )


def require_state(model: JumpModel, x: np.ndarray, name: str) -> None:
    """Refuse a state that a user gave, unless the process can be there."""
    counts, shown = x[: len(model.network.species)], model.network.describe(x)
    if not (np.isfinite(x).all() and (counts >= 0).all() and (counts % 1 == 0).all()):
        raise InputError(f"{name} has {shown}. Give each count as a whole number from 0 up.")
    rates, exits = look(model, x[None])
    if exits[0] != NO_EXIT:
        raise InputError(f"{name} has {shown}, where the process has already ended. Move it.")
    model.network.require_valid(x, rates[0])


def _nodes(
    box: np.ndarray, scales: np.ndarray, seed: np.ndarray | None, count: int
) -> list[np.ndarray]:
    """Per axis, the pilot's nodes. Counts are even up to their scale, and then grow by a ratio."""
    lines = [np.linspace(low, high, count) for low, high in box]
    for k, scale in enumerate(scales):
        nodes = (np.geomspace(box[k, 0] + scale, box[k, 1] + scale, len(lines[k])) - scale).round()
        lines[k] = np.union1d(nodes, nodes[0] + 1 if seed is None else [nodes[0] + 1, seed[k]])
    return lines


class _Pilot(Visits):
    def __init__(
        self, model: JumpModel, chart: Chart, lines: list[np.ndarray], seed: np.ndarray | None
    ) -> None:
        from scipy.special import exprel

        self.model, self.chart, self.lines = model, chart, lines
        shape, states, dim = tuple(map(len, lines)), chart.states(lines), len(lines)
        rates, exits = look(model, states)
        inner = (exits == NO_EXIT) & (states[:, : len(chart.offset)] >= 0).all(1)
        valid = inner & ((rates >= 0) & (rates < np.inf)).all(1)
        if not valid.any():
            if inner.any():
                model.network.require_valid(states[inner.argmax()], rates[inner.argmax()])
            raise InputError(
                "absorbing holds every state. Make it true only where the process ends."
            )
        rates = np.where(valid[:, None], rates, 0)
        # A state where nothing happens is as good as an exit, which these nodes may have missed.
        stuck = valid & ~rates.any(1) & (valid & rates.any(1)).any()
        self.exits = np.where(stuck, 2 * dim + 1, exits).reshape(shape)
        live = (valid & ~stuck).reshape(shape)
        self.drift, self.diffusivity, slope = (
            part.T.reshape(dim, *shape) for part in self._moments(rates, states)
        )
        offsets = [tuple(sign * way) for way in np.eye(dim, dtype=int) for sign in (1, -1)]
        jumps, self.own_diffusivity = np.zeros((2 * dim, *shape)), np.zeros((dim, *shape))
        for k, x in enumerate(np.ix_(*lines)):
            gaps = np.diff(x, axis=k, append=np.inf), np.diff(x, axis=k, prepend=-np.inf)
            width = np.gradient(lines[k]).reshape(x.shape)
            for side, (h, sign) in enumerate(zip(gaps, (1, -1), strict=True)):
                # These rates keep the drift, and are exact for jumps by one between all counts.
                with np.errstate(all="ignore"):
                    fitted = np.where(slope[k] == 0, self.diffusivity[k], self.drift[k] / slope[k])
                    bernoulli = np.maximum(1 / exprel(-sign * h * slope[k]), _LEAST_RATE)
                    one_way = np.maximum(sign * self.drift[k], 0) / h
                    rate = np.where(np.isinf(slope[k]), one_way, fitted / (h * width) * bernoulli)
                    rate = np.where(live & (h < np.inf), rate, 0)
                jumps[2 * k + side] = rate
                self.own_diffusivity[k] += rate * np.nan_to_num(h, posinf=0) ** 2 / 2
        self.offsets, self.all_jumps = offsets, jumps
        kill = self._into(self.exits != NO_EXIT)
        super().__init__(jumps * self._beside(live), kill, live, offsets)
        self._keep_connected(seed)

    def _moments(self, rates: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, ...]:
        """Along each axis: the drift, the diffusivity, and the slope of a density in balance."""
        steps, params = self.chart.steps(self.model.network), self.model.params
        gain, loss, D = (
            np.einsum("nr,rk->nk", rates, x)
            for x in (steps.clip(0), (-steps).clip(0), steps**2 / 2)
        )
        with np.errstate(all="ignore"):
            slope = np.where(gain == loss, 0, np.log(gain / loss) * (gain + loss) / (2 * D))
        noises, xi = self.model.network.noises, states[:, len(self.chart.offset) :]
        variances = np.array([noise.variance(params) for noise in noises])
        times = np.array([params[noise.time] for noise in noises])
        pairs = (
            (gain - loss, -xi / times),
            (D, 0 * xi + variances / times),
            (slope, -xi / variances),
        )
        return tuple(map(np.hstack, pairs))

    def _beside(self, mask: np.ndarray) -> np.ndarray:
        return np.stack([np.roll(mask, np.negative(o), range(mask.ndim)) for o in self.offsets])

    def _into(self, mask: np.ndarray) -> np.ndarray:
        return (self.all_jumps * self._beside(mask)).sum(0)

    def _keep_connected(self, seed: np.ndarray | None) -> None:
        """Keep what is reached from the seed, or else what is linked to single individuals."""
        point = np.arange(len(self.lines)) < len(self.chart.free) if seed is None else seed
        away = sum(np.abs(x - at) for x, at in zip(np.ix_(*self.lines), point, strict=True))
        self.start, links = int(np.where(self.live, away, np.inf).argmin()), self.chances().T
        kept = reached(links + links.T if seed is None else links, np.array([self.start]))
        self.live = kept.reshape(self.live.shape)

    def _points(self, cells: Sequence[int] | np.ndarray) -> np.ndarray:
        indices = np.unravel_index(cells, self.live.shape)
        return np.stack([x[k] for x, k in zip(self.lines, indices, strict=True)], 1)

    def estimate(self, tail: float, started: bool, timed: bool, *, first: bool) -> _Estimate:
        """The limits beyond which lies a share `tail` of the time, the wells, and their depth."""
        # Quick jumps along one axis, such as those of a switch, tell of no well.
        along = self.rates[::2] + self.rates[1::2]
        slowest = len(along) * np.where(along > 0, along, np.inf).min(0) / self.out
        wells = self.wells(slowest.clip(_SLOW_AXIS, 1), _MOST_WELLS, _ITERATIONS)
        excursions = [self.excursion(well) for well in wells]
        stays = [one.visits for one in excursions]
        if started:
            stays.append(
                self.after((np.arange(self.out.size) == self.start).reshape(self.out.shape))
            )
        if first:
            self._require_bounded(stays)
        ways, needed, least = self._ways_out(stays, tail, timed)
        ways += [one.visits / one.visits.max() * one.leaving for one in excursions]
        shares = [np.abs(visits) / self.out for visits in stays + ways]
        shares = [time / time.sum() for time in shares if time.sum() > SMALLEST_ACCURATE]
        tail = min(tail ** (1 / self._numerical_diffusion(shares[0])), _LARGEST_TAIL)

        limits, points = [], self._points([*wells, *needed, *[self.start] * started])
        for k, x in enumerate(self.lines):
            layers = [np.moveaxis(share, k, 0).reshape(len(x), -1).sum(1) for share in shares]
            below, above = (
                min(np.searchsorted(one[::step].cumsum(), tail) for one in layers)
                for step in (1, -1)
            )
            below = min(below, np.searchsorted(x, points[:, k].min()))
            above = max(len(x) - 1 - above, np.searchsorted(x, points[:, k].max()))
            limits.append((x[max(below - 1, 0)], x[min(above + 1, len(x) - 1)]))
        if self.model.absorbs() or len(wells) > 1:
            least = min(least, *(one.escape for one in excursions))
        return _Estimate(np.array(limits), self._points(wells), -math.log(least + TINY))

    def _ways_out(
        self, stays: list[np.ndarray], tail: float, timed: bool
    ) -> tuple[list[np.ndarray], list[int], float]:
        """For the exits that may matter: the visits on the way, and the node nearest to each.

        Last comes the least chance of an exit, if the answer is such a chance.
        """
        from scipy import ndimage

        exits = []
        for number in np.unique(self.exits[self.exits != NO_EXIT]):
            labels, count = ndimage.label(self.exits == number)
            exits += [self._into(labels == k + 1) * self.live / self.out for k in range(count)]
        exits = [chance for chance in exits if chance.any()]
        ways, needed, least = [], [], 1.0
        for visits in stays:
            fluxes = [(visits * chance).sum() for chance in exits]
            for chance, flux in zip(exits, fluxes, strict=True):
                if timed and flux < tail * min(max(fluxes), 1) ** _FLUX_POWER:
                    continue
                least = least if timed else min(least, max(flux, 0))
                if flux > SMALLEST_ACCURATE:
                    ways.append(visits / visits.max() * self.ending(chance))
                else:
                    cells, home = np.flatnonzero(chance), self._points([int(visits.argmax())])
                    needed.append(cells[np.abs(self._points(cells) - home).sum(1).argmin()])
        return ways, needed, least

    def _numerical_diffusion(self, share: np.ndarray) -> float:
        """The factor by which the pilot's own diffusion widens the variance in a well."""
        if share.ndim == 1:
            return 1.0
        variances = [(share * (x - (share * x).sum()) ** 2).sum() for x in np.ix_(*self.lines)]
        weights = np.array([1 / v if v > 0 else 0 for v in variances])
        own, true = (
            weights @ (D * share).reshape(share.ndim, -1).sum(1)
            for D in (self.own_diffusivity, self.diffusivity)
        )
        return max(own / true, 1) if true > 0 else 1.0

    def _require_bounded(self, stays: list[np.ndarray]) -> None:
        for k, index in enumerate(self.chart.free):
            name = self.model.network.species[index]
            for visits in stays:
                time = np.abs(visits) / self.out
                # Each node stands for a like factor, so a tail that does not end is flat here.
                layers = np.moveaxis(time, k, 0).reshape(len(self.lines[k]), -1).sum(1)
                if layers[-1] < _FLAT_TAIL * layers.max():
                    continue
                if (time * self.drift[k]).take(-1, k).sum() > 0:
                    raise RangeError(
                        f"The population explodes: {name} grows past {self.lines[k][-1]:.0e}. "
                        "Add a reaction that limits it, or end the process at a threshold with "
                        "absorbing=."
                    )
                raise InputError(
                    f"The rates do not say where {name} lives: nothing brings it back from large "
                    f"numbers. {HINT} If it does roam so far, give absorbing= a threshold."
                )
