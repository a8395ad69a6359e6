"""Exit probabilities."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fpsolver.analyses import driver, exits, fields, ladder
from fpsolver.analyses.gridded import Gridded, batched
from fpsolver.analyses.ladder import Plan, Progress, Reading
from fpsolver.compiling import kernel
from fpsolver.discretisation.finite_volume import jumps, operator_on
from fpsolver.discretisation.geometry import REGION, sample, wrapped
from fpsolver.discretisation.grid import Grid
from fpsolver.discretisation.operator import Operator
from fpsolver.errors import InputError
from fpsolver.linalg.anchored import Anchored
from fpsolver.models.base import Model
from fpsolver.models.inspection import freeze
from fpsolver.models.kernels import model_kernel
from fpsolver.models.sde import SDE
from fpsolver.tracing import known

Target = tuple[int, ...] | Callable[[Array, Any], Any]


class Committor(Gridded):
    """The probability of leaving through the target rather than another exit.

    Attributes:
        log_probability: Its logarithm from `start`, or None without a start.
        error: The estimated relative error of that probability. Without a start, the mean relative
            error of `field`.
    """

    start: Array | None
    log_probability: Array | None
    _rungs: tuple[tuple[Array, Array], ...]

    @property
    def probability(self) -> Array | None:
        return None if self.log_probability is None else jnp.exp(self.log_probability)

    @property
    @batched
    def field(self) -> Array:
        """The probability from each cell of the finest grid."""
        return jnp.clip(fields.limit(self.plan, self._rungs, relative=True).value, 0, 1)

    def _headline(self) -> str:
        if self.log_probability is None:
            return f"mean relative error {self.error:.1e}"
        value = np.exp(self.log_probability)
        return f"from {self.start}, probability {value:.7g}, relative error {self.error:.1e}"


def committor(
    model: Model,
    target: str | Sequence[str] | Callable[[Array, Any], Any],
    start: Any = None,
    plan: Plan | None = None,
    *,
    tol: float | None = None,
    shape: Sequence[int] | None = None,
    progress: Progress | None = None,
) -> Committor:
    """Solve L†u = 0, with u = 1 on the target and 0 on the other exits, to relative accuracy.

    Args:
        target: Which of the model's exits count. Either names, such as "x.upper", "y.lower" or
            "region"; or a function of (x, params) that is negative just beyond those that count.
        start: Where the probability is wanted. `tol` is relative to it. Without a start, `tol` is
            the mean relative error of the field. The other arguments are those of `fp.solve`.

    >>> axis = fp.Axis("x", 0, 1, lower="absorbing", upper="absorbing")
    >>> sde = fp.SDE(lambda x, p: -30.0, lambda x, p: 2**0.5, axes=[axis])
    >>> print(f"{fp.committor(sde, 'x.upper', start=[0.1]).probability:.3e}")
    1.786e-12
    """
    driver.require_exit(model)
    sde = model.to_sde()
    read = partial(_read, target=_checked_target(sde, target))
    start = None if start is None else driver.checked_start(sde, start)
    judge = _field_error if start is None else driver.by_value
    options = driver.Options(plan, tol, shape, progress)
    plan, readings, tol = driver.climb(read, sde, options, start, start=start, judge=judge)
    value, error, _ = ladder.combine(plan, readings)
    if start is None:
        error = _field_error(plan, readings)
    else:
        error = jnp.where(driver.inside(sde, start), error, np.inf)
    error, converged = driver.verdict(sde, plan, error, tol)
    driver.report("exit probability", value, error, tol, plan)
    # Rounding must not take a probability above 1, nor a clip hide its derivative.
    value = None if start is None else value - jax.lax.stop_gradient(jnp.maximum(value, 0))
    return Committor(
        sde, error, converged, tol, plan, start, value, tuple(r.detail for r in readings)
    )


def _field_error(plan: Plan, readings: Sequence[Reading]) -> Array:
    found = fields.limit(plan, [reading.detail for reading in readings], relative=True)
    return found.error + readings[-1].slack


def _checked_target(sde: SDE, target: Any) -> Target:
    if callable(target):
        frozen = freeze("target", target, sde.axes, sde.params)
        if frozen.result.shape not in [(), (1,)]:
            raise InputError("target returns several numbers. Make it one, negative in the target.")
        return frozen
    numbers = exits.names(sde, sde.axes)
    names = list(target) if isinstance(target, list | tuple) else [target]
    if not names or not all(isinstance(name, str) and name in numbers for name in names):
        raise InputError(
            f"The target {target!r} is not an exit of this model. Choose from "
            f"{', '.join(numbers)}, or give a function of (x, params)."
        )
    return tuple(numbers[name] for name in names)


def _read(sde: SDE, grid: Grid, start: Array | None, *, target: Target) -> Reading:
    source, boundary, found = _rewards(sde, grid, target)
    if (values := known(found)) is not None and not values:
        raise InputError(
            "The target holds no exit. Make it negative inside the part of the absorbing region, "
            "or beyond the absorbing wall, that counts."
        )
    return _probability(operator_on(sde, grid), grid, source, boundary, start)


@partial(model_kernel, static=(2,))
def _rewards(sde: SDE, grid: Grid, target: Target) -> tuple[Array, Array, Array]:
    """The rate of jumps into the target, the cells inside it, and whether there is such a jump."""
    rates, where = jumps(sde, grid)
    if callable(target):

        def counts(points: Array) -> Array:
            return sample(lambda x: jnp.reshape(target(x, sde.params), ()), points) < 0

        wins = (where.exit >= 0) & counts(wrapped(grid, where.centres[None] + where.step))
        lattice = jnp.stack(jnp.meshgrid(*grid.centres, indexing="ij"), -1)
        inside = counts(lattice).reshape(where.live.shape)
    else:
        wins, inside = jnp.isin(where.exit, np.array(target)), jnp.asarray(REGION in target)
    wins &= where.live[None]
    return jnp.where(wins, rates, 0).sum(0), inside & ~where.live, wins.any()


@kernel
def _probability(
    operator: Operator, grid: Grid, source: Array, boundary: Array, start: Array | None
) -> Reading:
    live = operator.live
    factors = Anchored(operator, jnp.asarray(grid.anchors))
    field = factors.solve(source) + boundary
    if start is None:
        volumes = jnp.where(live, fields.cell_volumes(grid), 0)
        value = (field * volumes).sum() / volumes.sum()
    else:
        value = fields.at_point(grid, field, live, start)
    return Reading(
        jnp.log(value), factors.rounding(factors.reduce(live.astype(float))), (field, live)
    )
