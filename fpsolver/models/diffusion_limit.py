"""The SDE with the same mean and covariance per unit time as a jump process."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from fpsolver.models.domain import NO_EXIT, Axis, GuessedAxis, wall_exit
from fpsolver.models.network import Network
from fpsolver.models.sde import SDE
from fpsolver.models.state_space import StateSpace
from fpsolver.models.states import look

_ROOM = 0.1  # A box has no error estimate, so it gets this share more than the jumps need.
_SAMPLES = 32  # The points per axis at which an absorbing region is looked for in that room.


def diffusion_limit(state_space: StateSpace) -> SDE:
    """The SDE of the free counts and the noises, on a box around the state space."""
    network, chart = state_space.model.network, state_space.chart
    limit = _Limit(network, chart.free, tuple(map(tuple, chart.matrix)), tuple(chart.offset))
    axes: list[Axis] = []
    for k, axis in enumerate(state_space.axes[: len(chart.free)]):
        room, ends = _ROOM * (axis.max - axis.min), chart.free[k] in network.extinct
        low, high = 0 if ends else max(axis.min - room, 0), axis.max + room
        if len(chart.free) == 1:  # A conserved total bounds it, unless the process ends there.
            fixed = zip(chart.offset, chart.matrix[:, 0], strict=True)
            bounds = [
                -a / b for i, (a, b) in enumerate(fixed) if b < 0 and i not in network.extinct
            ]
            high = min([high, *bounds])
        axes.append(Axis(axis.name, low, high, "absorbing" if ends else "reflecting"))
    for noise, axis in zip(network.noises, state_space.axes[len(axes) :], strict=True):
        axes.append(noise.limits or GuessedAxis(axis.name, axis.min, axis.max))
    # An exit that lies beyond the state space is as good as never taken.
    lines = [np.linspace(axis.min, axis.max, _SAMPLES).round() for axis in axes]
    exits = look(state_space.model, chart.states(lines))[1]
    walls = [NO_EXIT, *(wall_exit(k, 0) for k in chart.free)]
    region = None if np.isin(exits, walls).all() else limit.absorbing
    return SDE(limit.drift, limit.noise, state_space.model.params, axes, region)


@dataclass(frozen=True)
class _Limit:
    network: Network
    free: tuple[int, ...]
    matrix: tuple[tuple[float, ...], ...]
    offset: tuple[float, ...]

    def _counts(self, x: Array) -> Array:
        return np.array(self.matrix) @ jnp.asarray(x)[: len(self.free)] + np.array(self.offset)

    def _flows(self, x: Array, p: PyTree) -> tuple[np.ndarray, Array]:
        """The changes as columns, and their rates. Between whole numbers, one may dip below 0."""
        rates = self.network.rates_at(jnp.append(self._counts(x), x[len(self.free) :]), p)
        return np.array(self.network.changes, float)[:, self.free].T, jnp.maximum(rates, 0)

    def drift(self, x: Array, p: PyTree) -> Array:
        changes, rates = self._flows(x, p)
        relaxing = [-x[k] / p[n.time] for k, n in enumerate(self.network.noises, len(self.free))]
        return jnp.append(changes @ rates, jnp.array(relaxing, float))

    def noise(self, x: Array, p: PyTree) -> Array:
        changes, rates = self._flows(x, p)
        driving = [2 * n.variance(p) / p[n.time] for n in self.network.noises]
        if (np.count_nonzero(changes, 0) == 1).all():  # Independent noises solve faster.
            return safe_root(jnp.append(changes**2 @ rates, jnp.array(driving, float)))
        count = len(driving)
        columns = np.pad(changes, (0, count))
        columns[len(changes) :, len(rates) :] = np.eye(count)
        return columns * safe_root(jnp.append(rates, jnp.array(driving, float)))[None]

    def absorbing(self, x: Array, p: PyTree) -> Array:
        counts = self._counts(x)
        levels = [counts[k] for k in self.network.extinct if k not in self.free]
        levels += [] if self.network.absorbing is None else [self.network.level(counts, p)]
        return jnp.stack(levels).min()


def safe_root(squares: Array) -> Array:
    """A square root whose derivative at 0 is no NaN."""
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))
