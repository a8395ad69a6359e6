"""The probability to survive to given times, and the density then."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fpsolver.analyses import driver, fields, ladder
from fpsolver.analyses.extrapolation import extrapolate
from fpsolver.analyses.gridded import Gridded, batched, trimmed
from fpsolver.analyses.ladder import Plan, Progress, Reading
from fpsolver.analyses.underived import without_derivatives
from fpsolver.compiling import kernel
from fpsolver.discretisation.finite_volume import operator_on
from fpsolver.discretisation.grid import Grid
from fpsolver.discretisation.operator import Operator
from fpsolver.errors import InputError, RangeError
from fpsolver.linalg.evolution import State, evolve
from fpsolver.models.base import Model
from fpsolver.tracing import known

_MOST_TIMES = 500
_TINY = 1e-300


class _Rung(NamedTuple):
    density: Array
    live: Array
    mass_error: Array
    hazard: Array  # ln(−ln S), which is smooth in h both for a tiny risk and far beyond τ
    hazard_error: Array
    steady: Array  # whether the risk has left its first steep rise


class Survival(Gridded):
    """Survival from a start point. Arrays follow the order of `times`.

    Attributes:
        probability: The probability S of not being absorbed by each time.
        error: The largest estimated absolute error of S; if nothing absorbs, `density_error`.
        absorbed: 1 − S, computed without that subtraction.
        absorbed_error: The estimated relative error of each. From 1 up, it has no valid digit.
    """

    start: Array
    times: Array
    probability: Array
    absorbed: Array
    absorbed_error: Array
    _rungs: tuple[_Rung, ...]
    _order: tuple[int, ...] = eqx.field(static=True)

    @property
    @batched
    def density(self) -> Array:
        """The density at each time, which is the first axis. Its integral is S."""
        return _densities(self.plan, self._rungs)[0][np.array(self._order)]

    @property
    @batched
    def density_error(self) -> Array:
        """Per time, the estimated integral of the density's absolute error."""
        return _densities(self.plan, self._rungs)[1][np.array(self._order)]

    def _density(self) -> Array:
        return trimmed(self._rungs[-1].density[-1], self.shapes[-1])

    def _headline(self) -> str:
        last = self.times.argmax()
        risk = f"absorbed {self.absorbed[last]:.5g} by t = {self.times[last]:g}"
        return f"from {self.start}, {risk}, error {self.error:.1e}"


def survival(
    model: Model,
    start: Any,
    times: Any,
    plan: Plan | None = None,
    *,
    tol: float | None = None,
    shape: Sequence[int] | None = None,
    progress: Progress | None = None,
) -> Survival:
    """Evolve the density from `start`, and give the probability to survive to each of `times`.

    `tol` bounds the absolute error of that probability and the relative error of `absorbed`. While
    the risk still rises faster than t³, the latter bound is √tol, and holds above 1e-12 only. If
    nothing absorbs, `tol` bounds `density_error`. The other arguments are those of `fp.solve`.
    There are no derivatives.

    >>> axis = fp.Axis("x", -1, 1, lower="absorbing", upper="absorbing")
    >>> brownian = fp.SDE(lambda x, p: 0 * x, lambda x, p: 1.0, axes=[axis])
    >>> print(fp.survival(brownian, start=[0.0], times=[0, 1]).probability.round(3))
    [1.    0.371]
    """
    driver.require_model(model)
    times = checked_times(times)
    if not 1 <= times.size <= _MOST_TIMES or times.ndim > 1:
        raise InputError(
            f"times has shape {times.shape}. Give a flat list of 1 to {_MOST_TIMES}: a density is "
            "kept for each."
        )
    if np.any((times > 1e280) | (times > 0) & (times < 1e-280)):
        raise RangeError("A time is beyond the range from 1e-280 to 1e280. Change its unit.")
    sde = without_derivatives("survival", model).to_sde()
    start = without_derivatives("survival", driver.checked_start(sde, start))
    ordered, order = np.unique(times.ravel(), return_inverse=True)
    tol = ladder.checked_tol(plan.tol if isinstance(plan, Plan) and tol is None else tol)
    absorbs = sde.absorbs()

    def judge(plan: Plan, readings: Sequence[Reading]) -> Any:
        # Finer grids do not cure an error of the time integration, so it is left out here.
        return _limit(plan, [r.detail for r in readings], ordered, absorbs, 0)[-1]

    read = partial(_read, times=ordered, target=max(tol / 300, 1e-11))
    options = driver.Options(plan, tol, shape, progress)
    plan, readings, tol = driver.climb(read, sde, options, start, start=start, judge=judge)
    rungs = tuple(reading.detail for reading in readings)
    *curves, error, worst = _limit(plan, rungs, ordered, absorbs, 4)
    worst, converged = driver.verdict(
        sde, plan, jnp.where(driver.inside(sde, start), worst, np.inf), tol
    )
    driver.report("survival", curves[0], worst, tol, plan)
    error = jnp.where(jnp.isinf(worst), np.inf, error)
    kept, lost, relative = (jnp.asarray(curve[order]) for curve in curves)
    found = start, jnp.asarray(times.ravel()), kept, lost, relative, rungs, tuple(order.tolist())
    return Survival(sde, error, converged, tol, plan, *found)


def checked_times(times: Any) -> np.ndarray:
    """Times as an array of known, finite numbers from 0 up."""
    try:
        values = np.asarray(times, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            "times must be plain numbers, such as [0, 1, 10]. Keep them out of the arguments of "
            "jax.jit, jax.vmap and jax.grad."
        ) from None
    if (bad := values[~(np.isfinite(values) & (values >= 0))]).size:
        raise InputError(f"One of the times is {bad[0]:g}. Give finite times from 0 up.")
    return values


def _limit(
    plan: Plan, rungs: Sequence[_Rung], times: np.ndarray, absorbs: bool, caution: float
) -> tuple[Any, ...]:
    """S, 1 − S, the relative error of that, the result's error, and what must meet `tol`.

    `caution` multiplies the errors of the time integration.
    """
    if not absorbs:
        error = jnp.where(times > 0, _densities(plan, rungs, caution)[1], 0).max()
        return np.ones(len(times)), 0 * times, 0 * times, error, error
    parts = [(rung.hazard, rung.hazard_error, rung.steady) for rung in rungs]
    values = known(parts)
    xp: Any = jnp if values is None else np
    hazards, slack, steady = (xp.stack(part) for part in zip(*(values or parts), strict=True))
    with np.errstate(all="ignore"):
        best, doubt, _ = extrapolate(hazards, plan.sizes)
        doubt = doubt + caution * slack.max(0) + 1e-12
        # Where the grids agree on no digit of the hazard, they still bound S by their spread.
        sound = doubt < 0.3
        best = xp.where(sound, best, hazards[-1])
        hazard = xp.where(times > 0, xp.exp(best), 0)
        kept, lost = xp.exp(-hazard), -xp.expm1(-hazard)
        error = kept * xp.expm1(-hazard * xp.expm1(-doubt))
        curves = xp.exp(-xp.exp(hazards[-3:]))
        spread = 3 * xp.abs(curves - curves[-1:]).max(0) if len(rungs) > 1 else np.inf
        spread += caution * xp.stack([rung.mass_error for rung in rungs]).max(0)
        spread = spread + xp.minimum(kept, lost)
        error = xp.where(times > 0, xp.where(sound & (kept > 0), error, spread), 0)
        relative = xp.where(sound | (lost > 0.5), error / xp.maximum(lost, _TINY), np.inf)
        relative = xp.where(times > 0, xp.where(lost > 10 * _TINY, relative, np.inf), 0)
        watched = xp.where(steady.all(0), relative, xp.where(lost > 1e-12, relative**2, 0))
    return kept, lost, relative, error.max(), xp.maximum(error, watched).max()


def _densities(plan: Plan, rungs: Sequence[_Rung], caution: float = 4) -> tuple[Array, Array]:
    limits = [
        fields.limit(plan, [(rung.density[i], rung.live) for rung in rungs], relative=False)
        for i in range(len(rungs[0].hazard))
    ]
    slack = jnp.stack([rung.mass_error for rung in rungs]).max(0)
    density = jnp.maximum(jnp.stack([limit.value for limit in limits]), 0)
    return density, jnp.stack([limit.error for limit in limits]) + caution * slack


def _read(model: Model, grid: Grid, start: Array, *, times: np.ndarray, target: float) -> Reading:
    operator = operator_on(model, grid)
    state = evolve(operator, _unit_mass(grid, operator.live, start), times, target)
    return _reading(operator, grid, state, times, model.absorbs())


@kernel
def _unit_mass(grid: Grid, live: Array, start: Array) -> Array:
    """The gradient of an interpolation, whose moments are those of a point."""
    return jax.grad(lambda field: fields.at_point(grid, field, live, start))(jnp.zeros(live.shape))


@partial(kernel, static=(4,))
def _reading(operator: Operator, grid: Grid, state: State, times: Array, absorbs: bool) -> Reading:
    kept = jnp.clip(state.mass.sum((1, 2)), _TINY, 1)
    lost = jnp.maximum(state.absorbed, _TINY)
    early = lost < 0.5
    hazard = jnp.where(early, -jnp.log1p(-lost), -jnp.log(kept))
    error = jnp.where(early, 2 * state.absorbed_error, state.mass_error / kept) / hazard
    growth = times * (state.mass * operator.kill[None]).sum((1, 2)) / lost
    steady = (jnp.abs(growth) < 3) & (error < 1e-3) & (lost > _TINY) & (times > 0)
    density = state.mass / fields.cell_volumes(grid)[None]
    rung = _Rung(density, operator.live, state.mass_error, jnp.log(hazard), error, steady)
    # The value only serves to share the cells between the axes.
    if absorbs:
        value = jnp.append(
            kept, jnp.where(steady[-1], jnp.log(lost[-1]), jnp.log(lost[-1] + 1e-12))
        )
    else:
        value = jnp.log((density * state.mass).sum((1, 2))) * (times > 0)
    return Reading(value, jnp.zeros_like(value), rung)
