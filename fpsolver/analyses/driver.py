"""What every analysis on a ladder of grids does: plan or follow a plan, judge, and report."""

import warnings
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fpsolver.analyses import ladder, pilot
from fpsolver.analyses.ladder import Judge, Plan, Progress, Reading
from fpsolver.analyses.refinement import refine, refinement, single
from fpsolver.discretisation.grid import Grid
from fpsolver.errors import ConvergenceWarning, InputError, RangeError
from fpsolver.models.base import Model
from fpsolver.models.domain import LARGEST_LOG_TAU
from fpsolver.models.sde import SDE
from fpsolver.tracing import is_traced, known


class Options(NamedTuple):
    """The arguments that all analyses share. `fp.solve` describes them."""

    plan: Plan | None = None
    tol: float | None = None
    shape: Sequence[int] | None = None
    progress: Progress | None = None


def by_value(plan: Plan, readings: Sequence[Reading]) -> Any:
    return ladder.combine(plan, readings).error


def climb(
    read: Callable[..., Reading],
    model: Model,
    options: Options,
    *arguments: Any,
    start: Any = None,
    judge: Judge = by_value,
    differentiate: bool = True,
) -> tuple[Plan, list[Reading], float]:
    """read(model, grid, *arguments) on each grid of a ladder, with the plan and the tolerance.

    Without a plan, grids are refined until the errors from `judge` meet the tolerance, and resolve
    the point `start`. Derivatives pass through `read`, unless `differentiate` is false.
    """
    plan, tol, shape, progress = options
    if plan is not None:
        _check_plan(model, plan, shape)
    tol = ladder.checked_tol(plan.tol if plan is not None and tol is None else tol)
    inputs = model, *arguments
    if plan is None:
        values, *fixed = known_values(inputs)
        with jax.core.eval_context():
            survey = pilot.survey(values, tol, known(start))
            if shape is None:
                steps = refinement(values, survey, tol, judge)
                plan, readings = refine(steps, lambda grid: read(values, grid, *fixed), progress)
                if not (differentiate and is_traced(inputs)):
                    return plan, readings, tol
            else:
                plan = single(values, survey, shape, tol)
    elif (values := known(model)) is not None:
        with jax.core.eval_context():
            values.check()

    if (concrete := known((inputs, plan.grids))) is None:
        inputs = inputs if differentiate else jax.lax.stop_gradient(inputs)
        return plan, _mapped(lambda grid: read(inputs[0], grid, *inputs[1:]), plan.grids), tol
    inputs = inputs if differentiate else concrete[0]
    return plan, [read(inputs[0], grid, *inputs[1:]) for grid in concrete[1]], tol


def known_values(inputs: tuple[Any, ...]) -> tuple[Any, ...]:
    """A checked model and further arguments, all with NumPy leaves."""
    require_model(inputs[0])
    values = known(inputs)
    if values is None:
        raise InputError(
            "Grids cannot be chosen under jax.jit or jax.vmap, where parameters have no values. "
            "Make plan = fp.plan(model) outside, at typical values, and pass it: "
            "fp.solve(model, plan)."
        )
    with jax.core.eval_context():
        values[0].check()
    return values


def require_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise InputError(f"Expected a model such as fp.Allee(N, I, T) or fp.SDE, not {model!r}.")


def require_exit(model: Model) -> None:
    require_model(model)
    if not model.absorbs():
        raise InputError(
            'Nothing absorbs, so there is no escape. Make a side of an axis "absorbing", give an '
            "absorbing region, or use fp.stationary."
        )


def checked_start(sde: SDE, start: Any) -> Any:
    """A start point as an array of shape (dim,). A known one must lie inside the domain."""
    try:
        point = (jnp if is_traced(start) else np).asarray(start, dtype=float).reshape(len(sde.axes))
    except (TypeError, ValueError):
        names = ", ".join(axis.name for axis in sde.axes)
        raise InputError(f"start is {start!r}. Give one number per axis: [{names}].") from None
    if (values := known((sde, point))) is None:
        return point
    for axis, x in zip(sde.axes, values[1], strict=True):
        if not axis.min <= x <= axis.max:
            raise InputError(
                f"The start has {axis.name} = {x:g}, outside [{axis.min:g}, {axis.max:g}]. "
                "Move it inside, or widen the axis."
            )
        if (x, "absorbing") in ((axis.min, axis.lower), (axis.max, axis.upper)):
            raise InputError(f"The start is on the absorbing wall at {x:g}. Move it inside.")
    with jax.core.eval_context():
        level = values[0].level()
        if level is not None and not level(jnp.asarray(values[1])) > 0:
            raise InputError(f"The start {values[1]} lies in the absorbing region. Move it out.")
    return point


def inside(sde: SDE, point: Any) -> Any:
    """Whether a point is in the domain. Under `jit`, where nothing can raise, this flags it."""
    low, high = np.array([(axis.min, axis.max) for axis in sde.axes]).T
    level = sde.level()
    return ((point >= low) & (point <= high)).all() & (
        level is None or level(jnp.asarray(point)) > 0
    )


def _check_plan(model: Model, plan: Plan, shape: Any) -> None:
    if not isinstance(plan, Plan):
        raise InputError(f"{plan!r} is not a plan. Make one with fp.plan, or pass tol= by name.")
    if shape is not None:
        raise InputError("A plan already fixes the grids. Give shape to fp.plan instead.")
    if type(model) is not type(plan.model) or (isinstance(model, SDE) and model.axes != plan.axes):
        raise InputError(
            "The plan was made for another kind of model or another box. Make one with fp.plan "
            "of this model; for analyses other than solve, of model.to_sde()."
        )


def _mapped(read: Callable[[Grid], Reading], grids: Sequence[Grid]) -> list[Reading]:
    """Under `jit`, grids of one capacity go through one copy of the code."""
    readings = []
    for _, same in groupby(grids, lambda grid: grid.capacity):
        group = list(same)
        batch = jax.lax.map(read, jax.tree.map(lambda *parts: jnp.stack(parts), *group))
        readings += [jax.tree.map(lambda x, i=i: x[i], batch) for i in range(len(group))]
    return readings


def verdict(model: Model, plan: Plan, error: Any, tol: float) -> tuple[Any, Any]:
    """The error, which is infinite if the plan does not suit, and whether all of it meets tol."""
    values = known((model, plan.model, error))
    xp: Any = jnp if values is None else np
    model, planned, error = values or jax.lax.stop_gradient((model, plan.model, error))
    error = xp.where(model.suits(planned, len(plan.axes)) & ~xp.isnan(error), error, np.inf)
    return jax.device_put((error, xp.all(error <= tol)))


def report(name: str, value: Any, error: Any, tol: float, plan: Plan) -> None:
    """Outside `jit`, refuse a value that is no number and warn of one that is not good enough."""
    if (values := known((value, error))) is None:
        return
    if not np.isfinite(values[0]).all():
        raise RangeError(
            f"The solve gave no valid {name}: the grids do not suit these parameters, an exit "
            f"cannot be reached, or a barrier is beyond e^{LARGEST_LOG_TAU}. Leave out any plan "
            "or shape, or use fp.instanton."
        )
    if not np.max(values[1]) <= tol and len(plan.shapes) > 1:
        warnings.warn(
            f"The error of {name} is {np.max(values[1]):.1e}, which misses tol = {tol:g} on grids "
            f"up to {ladder.describe(plan.shapes[-1])}. If you passed a plan, make one for these "
            "parameters. Otherwise loosen tol, or free more memory.",
            ConvergenceWarning,
            stacklevel=3,
        )
