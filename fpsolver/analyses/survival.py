"""The probability to survive to given times, and the density then."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fpsolver.analyses.gridded import Gridded, batched
from fpsolver.analyses.plans import on_definite_box
from fpsolver.budget import Parts, added, assess
from fpsolver.errors import InputError, RangeError
from fpsolver.linalg.anchored import Anchored
from fpsolver.linalg.evolution import State, evolve
from fpsolver.linalg.operator import Operator, totals
from fpsolver.models.base import Model, Point
from fpsolver.models.checks import (
    checked_start,
    checked_times,
    if_outside,
    require_model,
    require_steady,
)
from fpsolver.refinement import driver
from fpsolver.refinement.loop import Progress
from fpsolver.refinement.plan import ROUNDING, SOLVER_CAUTION, Plan, field_limit
from fpsolver.refinement.verdict import completed, report
from fpsolver.runtime.compiling import kernel
from fpsolver.runtime.floats import TINY
from fpsolver.runtime.tracing import Numbers, known
from fpsolver.runtime.underived import without_derivatives
from fpsolver.schemes.choice import Method
from fpsolver.schemes.contract import Field, Goal, Mesh, Reading, operator_on, trimmed

_MOST_TIMES = 500  # A density is kept for each time on each mesh.
_LONGEST = 1e280  # A time and its inverse must leave room for the rates that multiply them.
# The time integration gets this share of the tolerance, but no less than it can reach.
_TIME_SHARE, _FINEST_IN_TIME = 1 / 300, 1e-11
_ONE_DIGIT = 0.3  # With a larger error in its logarithm, a hazard has no valid digit.
_SPREAD_CAUTION = 3  # Even a first-order error is at most this multiple of the meshes' spread.
# A risk counts as steady once it rises more slowly than this power of t, with this relative error
# of the time integration. Before that it is a far tail, whose relative error converges slowly.
_STEADY_POWER, _STEADY_ERROR = 3, 1e-3
_SMALLEST_EARLY_RISK = 1e-12  # An earlier, smaller risk is given no share of the tolerance.


class _Evolution(NamedTuple):
    """What one mesh gives, per time."""

    density: Array
    live: Array
    mass_error: Array
    hazard: Array  # This is ln(−ln S), which is smooth in h for a tiny risk and far beyond τ.
    hazard_error: Array
    steady: Array  # Whether the risk has left its first steep rise.
    indicated: Numbers | float = 0.0  # The error that the mesh sees in itself.


class Survival(Gridded):
    """Survival from a start point. Arrays follow the order of `times`.

    Attributes:
        start: The start point.
        times: The times that were asked for.
        probability: The probability S of not being absorbed by each time.
        error: The largest estimated absolute error of S; if nothing absorbs, `density_error`.
        absorbed: 1 − S, computed without that subtraction.
        absorbed_error: The estimated relative error of each. From 1 up, it has no valid digit.
    """

    start: Numbers
    times: Array
    probability: Array
    absorbed: Array
    absorbed_error: Array
    _evolutions: tuple[_Evolution, ...]
    _order: tuple[int, ...] = eqx.field(static=True)

    @property
    @batched
    def density(self) -> Array:
        """The density at each time, which is the first axis. Its integral is S."""
        return self._outside_region(
            _densities(self.plan, self._evolutions)[0][np.array(self._order)]
        )

    @property
    @batched
    def density_error(self) -> Array:
        """Per time, the estimated integral of the density's absolute error."""
        return _densities(self.plan, self._evolutions)[1][np.array(self._order)]

    def _density(self) -> Numbers:
        return trimmed(self._evolutions[-1].density[-1], self.shapes[-1])

    def _headline(self) -> str:
        last = self.times.argmax()
        risk = f"absorbed {self.absorbed[last]:.5g} by t = {self.times[last]:g}"
        return f"from {self.start}, {risk}, error {self.error:.1e}"


def survival(
    model: Model,
    start: Point,
    times: Point,
    plan: Plan | None = None,
    *,
    tol: float | None = None,
    shape: Sequence[int] | None = None,
    progress: Progress | None = None,
    method: Method = "auto",
) -> Survival:
    """The probability of lasting until given times, and the density then.

    With L the Fokker–Planck operator, it evolves a point mass at the start:

        ∂P/∂t = L P,    S(t) = ∫P(x, t) dx.

    A time of 1e20 costs no more than a time of 1. There are no derivatives.

    Args:
        model: Any model without a period. If nothing absorbs, S is 1.
        start: One number per axis.
        times: Up to 500 times from 0 to 1e280, in any order.
        plan: Meshes from `fp.plan` or from an earlier result, for `jax.jit` and `jax.vmap`.
        tol: It bounds the absolute error of S, and the relative error of 1 − S. While 1 − S still
            rises faster than t³, that second bound is √tol, and holds above 1e-12 only. If nothing
            absorbs, it bounds `density_error`.
        shape: As for `fp.solve`.
        progress: As for `fp.solve`.
        method: As for `fp.solve`.

    Returns:
        An `fp.Survival`, with the `probability` S, the risk `absorbed`, and the `density`.

    Examples:
        >>> axis = fp.Axis("x", -1, 1, lower="absorbing", upper="absorbing")
        >>> brownian = fp.SDE(lambda x, p: 0 * x, lambda x, p: 1.0, axes=[axis])
        >>> print(fp.survival(brownian, start=[0.0], times=[0, 1]).probability.round(3))
        [1.    0.371]
    """
    require_model(model)
    require_steady(model, "survival")
    times = checked_times(times)
    if not 1 <= times.size <= _MOST_TIMES or times.ndim > 1:
        raise InputError(
            f"times has shape {times.shape}. Give a flat list of 1 to {_MOST_TIMES}: a density is "
            "kept for each."
        )
    if np.any((times > _LONGEST) | (times > 0) & (times < 1 / _LONGEST)):
        raise RangeError("A time is beyond the range from 1e-280 to 1e280. Change its unit.")
    sde, plan = on_definite_box(without_derivatives("survival", model), plan)
    point = without_derivatives("survival", checked_start(sde, start))
    ordered, order = np.unique(times.ravel(), return_inverse=True)
    options = driver.Options(plan, tol, shape, progress, method, horizon=ordered[-1])
    absorbs = sde.absorbs()

    def judge(plan: Plan, readings: Sequence[Reading]) -> Parts:
        # Finer meshes do not cure an error of the time integration, so it is left out here.
        return {"mesh": _limit(plan, [r.detail for r in readings], ordered, absorbs, 0)[-1]}

    target = max(_TIME_SHARE * options.tolerance(sde), _FINEST_IN_TIME)
    read = partial(_read, times=ordered, target=target)
    plan, readings, tol = driver.evaluate(read, sde, options, point, start=point, judge=judge)
    evolutions = tuple(reading.detail for reading in readings)
    *curves, error, worst = _limit(plan, evolutions, ordered, absorbs, SOLVER_CAUTION)
    unseen = completed(sde, plan, if_outside(sde, plan.axes, point))
    parts = added({"mesh": worst}, unseen)
    report("survival", curves[0], parts, tol, plan, options.plan is not None)
    status = assess(parts, tol, added({"mesh": jnp.where(jnp.isinf(worst), np.inf, error)}, unseen))
    kept, lost, relative = (jnp.asarray(curve[order]) for curve in curves)
    found = (
        point,
        jnp.asarray(times.ravel()),
        kept,
        lost,
        relative,
        evolutions,
        tuple(order.tolist()),
    )
    return Survival(sde, status.error, status.converged, status.error_parts, tol, plan, *found)


def _limit(
    plan: Plan,
    evolutions: Sequence[_Evolution],
    times: np.ndarray,
    absorbs: bool,
    caution: float,
) -> tuple[Numbers, ...]:
    """S, 1 − S, the relative error of that, the result's error, and what must meet `tol`.

    `caution` multiplies the errors of the time integration.
    """
    if not absorbs:
        error = jnp.where(times > 0, _densities(plan, evolutions, caution)[1], 0).max()
        error += evolutions[-1].indicated
        return np.ones(len(times)), 0 * times, 0 * times, error, error
    parts = [(one.hazard, one.hazard_error, one.steady) for one in evolutions]
    values = known((parts, evolutions[-1].indicated))
    xp = jnp if values is None else np
    parts, indicated = values or (parts, evolutions[-1].indicated)
    hazards, in_time, steady = (xp.stack(part) for part in zip(*parts, strict=True))
    with np.errstate(all="ignore"):
        best, log_error, _ = plan.scheme.limit(plan.shapes, hazards)
        log_error = log_error + caution * in_time.max(0) + ROUNDING + indicated
        # Where the meshes agree on no digit of the hazard, they still bound S by their spread.
        sound = log_error < _ONE_DIGIT
        best = xp.where(sound, best, hazards[-1])
        hazard = xp.where(times > 0, xp.exp(best), 0)
        kept, lost = xp.exp(-hazard), -xp.expm1(-hazard)
        error = kept * xp.expm1(-hazard * xp.expm1(-log_error))
        curves = xp.exp(-xp.exp(hazards[-3:]))
        spread = _SPREAD_CAUTION * xp.abs(curves - curves[-1:]).max(0)
        spread += 0 if plan.gives_error else np.inf
        spread += caution * xp.stack([one.mass_error for one in evolutions]).max(0)
        spread = spread + xp.minimum(kept, lost)
        error = xp.where(times > 0, xp.where(sound & (kept > 0), error, spread), 0)
        relative = xp.where(sound | (lost > 0.5), error / xp.maximum(lost, TINY), np.inf)
        relative = xp.where(times > 0, xp.where(lost > 10 * TINY, relative, np.inf), 0)
        early = xp.where(lost > _SMALLEST_EARLY_RISK, relative**2, 0)
        watched = xp.where(steady.all(0), relative, early)
    return kept, lost, relative, error.max(), xp.maximum(error, watched).max()


def _densities(
    plan: Plan, evolutions: Sequence[_Evolution], caution: float = SOLVER_CAUTION
) -> tuple[Array, Array]:
    limits = [
        field_limit(plan, [Field(one.density[i], one.live) for one in evolutions], relative=False)
        for i in range(len(evolutions[0].hazard))
    ]
    in_time = jnp.stack([one.mass_error for one in evolutions]).max(0)
    density = jnp.maximum(jnp.stack([limit.value for limit in limits]), 0)
    return density, jnp.stack([limit.error for limit in limits]) + caution * in_time


def _read(model: Model, mesh: Mesh, start: Array, *, times: np.ndarray, target: float) -> Reading:
    operator = operator_on(model, mesh)
    anchors, mass = jnp.asarray(mesh.anchors), _unit_mass(mesh, operator.live, start)
    state = evolve(operator, anchors, mass, times, target)

    def goal() -> Goal:
        later = state.mass[np.flatnonzero(times > 0) if times[-1] > 0 else np.array([0])]
        if not model.absorbs():
            return Goal(masses=later * (times[-1] > 0))
        ends = np.array([times[times > 0][0], times[-1]] if times[-1] > 0 else [1.0, 1.0])
        return _risks(operator, anchors, mass, _STEADY_POWER / ends)._replace(shown=later)

    reading = _reading(operator, mesh, state, times, model.absorbs())
    resolution = mesh.resolution(operator, goal)
    detail = reading.detail._replace(indicated=0.0 if resolution is None else resolution.error)
    return reading._replace(detail=detail, resolution=resolution)


@kernel
def _risks(operator: Operator, anchors: Array, mass: Array, rates: Array) -> Goal:
    """The goal of the risks within exponential times, which stand in for those by given times."""

    def within(rate: Array) -> Goal:
        factors = Anchored(operator.shifted(-rate), anchors, differentiable=False)
        reduced = factors.reduce(jnp.where(operator.live, operator.kill, 0))
        risk = reduced.extend(reduced.values())
        occupation, scale = factors.solve_transposed(mass, reduced), (risk * mass).sum()
        # A risk that is mostly gathered after the time itself is still in its first steep rise.
        early = rate * (occupation * risk).sum() > _STEADY_POWER * scale
        ignored = (jnp.abs(scale) < _SMALLEST_EARLY_RISK) & (early | (scale <= 0))
        sinks, offsets = jnp.full(risk.shape, rate), reduced.offsets(reduced.values())
        return Goal(occupation, risk, jnp.where(ignored, jnp.inf, scale), sinks, offsets)

    return jax.lax.map(within, rates)


@kernel
def _unit_mass(mesh: Mesh, live: Array, start: Array) -> Array:
    return mesh.unit_mass(live, start)


@partial(kernel, static=(4,))
def _reading(operator: Operator, mesh: Mesh, state: State, times: Array, absorbs: bool) -> Reading:
    kept = jnp.clip(totals(state.mass), TINY, 1)
    lost = jnp.maximum(state.absorbed, TINY)
    early = lost < 0.5
    hazard = jnp.where(early, -jnp.log1p(-lost), -jnp.log(kept))
    error = jnp.where(early, 2 * state.absorbed_error, state.mass_error / kept) / hazard
    growth = times * totals(state.mass * operator.kill[None]) / lost
    steady = (jnp.abs(growth) < _STEADY_POWER) & (error < _STEADY_ERROR)
    steady &= (lost > TINY) & (times > 0)
    masses = jax.vmap(mesh.masses)(state.mass)
    density = masses / mesh.volumes()[None]
    one = _Evolution(density, operator.live, state.mass_error, jnp.log(hazard), error, steady)
    # The value only serves to share the cells between the axes.
    if absorbs:
        value = jnp.append(
            kept, jnp.where(steady[-1], jnp.log(lost[-1]), jnp.log(lost[-1] + _SMALLEST_EARLY_RISK))
        )
    else:
        value = jnp.log(totals(density * masses)) * (times > 0)
    return Reading(value, jnp.zeros_like(value), one)
