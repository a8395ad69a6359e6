"""Cheap, robust solves that find a model's wells and scales when it does not know them itself."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fpsolver.compiling import kernel
from fpsolver.discretisation.finite_volume import operator_on
from fpsolver.discretisation.geometry import sample
from fpsolver.discretisation.grid import make_grid
from fpsolver.discretisation.operator import Operator
from fpsolver.errors import InputError
from fpsolver.linalg.elimination import factor
from fpsolver.models.base import Model
from fpsolver.models.domain import SAMPLES, Survey
from fpsolver.models.kernels import model_kernel

_SHAPES = {1: (2048,), 2: (64, 64)}
_MOST_WELLS = 64
_RARE = 1e-5  # visits per escape below which a cell does not matter


def survey(model: Model, tol: float, start: np.ndarray | None = None) -> Survey:
    """The model's survey, completed if need be. `start` is a point that must be resolved too."""
    found = prior = model.survey(tol)
    if not len(prior.anchors):
        for _ in range(2):  # the second pass sees what the first one's cells were too coarse for
            found = _Pilot(model, prior, found).survey(start)
    return found


@kernel
def _visits(operator: Operator, stop: Array, sources: Array) -> Array:
    """How often each cell is left or stopped at, on the way from each source to a stop."""
    rates = jnp.where(stop[None], 0, jnp.maximum(operator.rates, 0))
    kill = jnp.where(stop, 1, jnp.maximum(operator.kill, 0))
    # The leak ends a stay in a well that has no stop yet.
    kill += 1e-12 * rates.sum(0) + 1e-200
    stopped = eqx.tree_at(lambda a: (a.rates, a.kill), operator, (rates, kill))
    return factor(stopped).solve(sources[None], True)[0] * (kill + rates.sum(0))


@model_kernel
def _diffusivities(model: Model, points: Array) -> Array:
    return sample(model.diffusivity, points)


class _Pilot:
    """A solve with every rate positive. It is only first order, but it cannot oscillate."""

    def __init__(self, model: Model, prior: Survey, mesh: Survey) -> None:
        self.model, self.prior, self.dim = model, prior, len(prior.axes)
        shape = _SHAPES[self.dim]
        plain = replace(prior, wavenumbers=mesh.wavenumbers)
        self.grid = make_grid(plain, shape, shape, rung=True)
        self.operator = jax.device_get(operator_on(model, self.grid))
        self.centres = [np.asarray(x) for x in self.grid.centres]
        self.rates = np.maximum(self.operator.rates, 0)
        self.out = self.rates.sum(0) + np.maximum(self.operator.kill, 0)
        if not np.isfinite(self.out).all():
            point = self._point(np.argmax(~np.isfinite(self.out)))
            raise InputError(f"drift or noise is NaN or infinite near {point}. Guard it there.")
        self.stop = np.zeros(self.out.shape, bool)

    def _point(self, cell: int | np.integer) -> list[float]:
        index = np.unravel_index(cell, self.out.shape)
        return [float(x[i]) for x, i in zip(self.centres, index, strict=False)]

    def _from(self, source: np.ndarray) -> np.ndarray:
        return np.asarray(_visits(self.operator, self.stop, source * self.operator.live))

    def _wells(self) -> list[int]:
        """Stop the process at the most visited cell, until no cell is visited very often."""
        wells: list[int] = []
        everywhere = self.operator.live / self.operator.live.sum()
        often = 20 * len(self.out) if self.dim == 1 else 30
        while len(wells) < _MOST_WELLS:
            visits = np.where(self.stop, 0, self._from(everywhere))
            if wells and visits.max() < often:
                break
            wells.append(int(visits.argmax()))
            self.stop.flat[wells[-1]] = True
        return wells

    def _excursions(self, well: int) -> tuple[np.ndarray, float]:
        """Visits on one excursion from a well's anchor, and the chance that it does not return."""
        here = np.zeros(self.out.shape)
        here.flat[well] = 1
        jumps = zip(self.operator.offsets, self.rates, strict=True)
        source = sum(np.roll(here * rate, offset, (0, 1)) for offset, rate in jumps)
        visits = self._from(np.asarray(source) / max(self.out.flat[well], 1e-200))
        ends = np.where(self.stop, 1, self.operator.kill / np.maximum(self.out, 1e-200))
        escape = (visits * ends * (1 - here)).sum()
        return np.where(self.stop, here, visits), escape if escape > 0 else 1e-6

    def survey(self, start: np.ndarray | None) -> Survey:
        wells = self._wells()
        excursions = [self._excursions(well) for well in wells]
        rarity = np.max([visits / max(escape, 1e-290) for visits, escape in excursions], axis=0)
        if start is not None:
            source = np.zeros(self.out.shape)
            source[
                tuple(np.abs(x - s).argmin() for x, s in zip(self.centres, start, strict=True))
            ] = 1
            rarity = np.maximum(rarity, self._from(source))
        # With no deep well, the rare exits that a committor asks about may lie anywhere.
        matters = (rarity > _RARE) | (min(escape for _, escape in excursions) > 1e-3)
        scales = [
            self._scales(axis, [visits for visits, _ in excursions], rarity, matters)
            for axis in range(self.dim)
        ]
        wavenumbers, steepness, ripple = zip(*scales, strict=True)
        anchors = np.array([self._point(well) for well in wells])
        found = Survey(self.prior.axes, wavenumbers, steepness, ripple, anchors)
        return (
            self._proportioned(found, matters & self.operator.live)
            if self.model.correlated()
            else found
        )

    def _proportioned(self, found: Survey, cells: np.ndarray) -> Survey:
        """Under correlated noise, rates stay positive on cells shaped like the noise."""
        points = np.stack(np.meshgrid(*self.centres, indexing="ij"), -1)
        D = np.asarray(_diffusivities(self.model, points))[cells]
        noises = np.sqrt(np.diagonal(D, axis1=1, axis2=2))
        if not np.abs(D[:, 0, 1]).sum() > 0.2 * noises.prod(1).sum():
            return found
        steps = noises.mean(0) * [k.max() for k in found.wavenumbers]
        raised = tuple(k * steps.max() / s for k, s in zip(found.wavenumbers, steps, strict=True))
        return replace(found, wavenumbers=raised, proportioned=True)

    def _scales(
        self, axis: int, excursions: list[np.ndarray], rarity: np.ndarray, matters: np.ndarray
    ) -> tuple[np.ndarray, float, float]:
        """The wavenumbers, steepness and ripple of one axis."""

        def lines(array: np.ndarray) -> np.ndarray:
            return np.moveaxis(array, axis, 0)

        limits, x = self.prior.axes[axis], self.centres[axis]
        width, gap = np.diff(self.grid.edges[axis])[:, None], np.diff(x)[:, None]
        used = x[lines(matters).any(1)]
        extent = np.ptp(used) + 2 * width.min()
        wavenumber, slope, mass = 12 / extent, 0.0, np.zeros(lines(self.out).shape)
        usable = lines(self.operator.live & (rarity > 1e-2) & (self.operator.kill <= 0))
        for visits in excursions:
            time = lines(visits / np.maximum(self.out, 1e-200))
            mass += time / time.sum() / len(excursions)
            seen = usable & (time > 1e-290)
            both = seen[1:] & seen[:-1]
            gradient = np.diff(np.log(np.where(seen, time, 1) / width), axis=0) / gap
            # The median, since the anchor and the walls leave kinks.
            inner = both[1:] & both[:-1]
            curvature = (np.abs(np.diff(gradient, axis=0)) / width[1:-1])[inner]
            if curvature.size:
                weight = np.sqrt(time[1:-1][inner])
                typical = np.quantile(curvature, 0.5, weights=weight, method="inverted_cdf")
                wavenumber = max(wavenumber, 2 * np.sqrt(typical))
                slope = max(slope, np.quantile(np.abs(gradient[both]), 0.95))

        at = limits.min + (np.arange(SAMPLES) + 0.5) / SAMPLES * (limits.max - limits.min)
        away = np.abs(at[:, None] - used[None, :]).min(1) / (0.1 * extent + width.max())
        graded = np.maximum(wavenumber / np.hypot(1, away), self.prior.wavenumbers[axis])
        if limits.periodic:
            graded = np.full(SAMPLES, graded.max())

        # Exponential fitting is kept while the noise can resist the drift on the density's scale.
        rates = self.operator.rates
        borrowed = rates[4:].sum(0) / 2  # by the diagonal jumps of correlated noise
        up, down = (lines(rates[2 * axis + k] + borrowed) * width for k in range(2))
        up, down, weight = up[:-1], down[1:], (mass[1:] + mass[:-1]) / 2
        drift = np.sqrt(((up - down) ** 2 * weight).sum())
        peclet = np.abs(np.log(np.maximum(up, 1e-200) / np.maximum(down, 1e-200))) / gap
        steepness = 2.5 * max(slope, wavenumber)
        busy = usable[1:] & usable[:-1]
        if self.dim == 1 or not busy.any() or np.quantile(peclet[busy], 0.9) < steepness:
            steepness = np.inf
        return graded, steepness, drift
