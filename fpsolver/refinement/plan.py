"""A sequence of meshes, and the limit of what is read on it."""

import math
import numbers
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import numpy as np

from fpsolver.errors import InputError
from fpsolver.models.base import Model
from fpsolver.models.domain import Axis, Survey
from fpsolver.models.findings import Findings
from fpsolver.models.network import JumpModel
from fpsolver.runtime.tracing import Numbers, namespace
from fpsolver.schemes.contract import Field, Limit, Mesh, Reading, Scheme, Shape, describe, trimmed

DEFAULT_TOL = 1e-4
_DEFAULT_TOL_IN_SPACE = 1e-3  # With three axes, another digit takes three times as long.
FINEST_TOL = 1e-9  # Below this, rounding in the operator itself shows in ln τ.
# A limit amplifies the solver's error on each mesh. This bounds the weights that matter in it.
SOLVER_CAUTION = 4
ROUNDING = 1e-12  # The relative error that forming and eliminating an operator leaves in a value.
# A margin removes at least half of a box's error, so that error is at most twice the change.
_BOX_CAUTION = 2
# With roughness that no faces follow, the error is at least this multiple of the largest change.
_WANDERING = {"jump": 2, "narrow": 2, "kink": 0}


class Plan(eqx.Module):
    """The static choices of a solve: box, meshes and scheme. `fp.plan` makes one.

    Attributes:
        shapes: The unknowns along each axis of each mesh, coarsest first.
        tol: The tolerance that the plan was made for.
        memory_needed: If a lack of memory ended the refinement, the bytes for its next step.
    """

    model: Model
    # There is one mesh per shape. A box with open sides may add the second of them, widened.
    meshes: tuple[Mesh, ...]
    scheme: Scheme = eqx.field(static=True)
    shapes: tuple[Shape, ...] = eqx.field(static=True)
    axes: tuple[Axis, ...] = eqx.field(static=True)
    tol: float = eqx.field(static=True)
    # For a model that chooses its box, its parameters, which are known here even under `jit`.
    planned_values: tuple[float, ...] = eqx.field(static=True, default=())
    memory_needed: int = eqx.field(static=True, default=0)
    findings: Findings = eqx.field(static=True, default=Findings())

    @property
    def method(self) -> str:
        """The scheme: "elements", "volumes" or, for whole numbers, "lattice"."""
        return self.scheme.name

    @property
    def gives_error(self) -> bool:
        return len(self.shapes) > 1 or self.scheme.exact

    @property
    def finest(self) -> Mesh:
        return self.meshes[len(self.shapes) - 1]

    def __repr__(self) -> str:
        grids = ", ".join(map(describe, self.shapes))
        return f"Plan({self.method} on grids {grids}, tol={self.tol:g})"


Judge = Callable[[Plan, Sequence[Reading]], Numbers]  # It gives the errors that must meet `tol`.


def make_plan(
    model: Model, scheme: Scheme, survey: Survey, meshes: Sequence[Mesh], tol: float
) -> Plan:
    built_in = model.chooses_box() and not model.from_user
    values = tuple(map(float, jax.tree.leaves(model))) if built_in else ()
    shapes = tuple(mesh.shape for mesh in meshes)
    return Plan(model, tuple(meshes), scheme, shapes, survey.axes, tol, values, 0, survey.findings)


def checked_tol(tol: object, model: Model | None = None) -> float:
    """The tolerance, or the default for this model."""
    if tol is None:
        spatial = isinstance(model, Model) and len(model.box() or ()) == 3
        if isinstance(model, JumpModel) and model.network.noises:
            spatial = len(model.network.names) == 3
        return _DEFAULT_TOL_IN_SPACE if spatial else DEFAULT_TOL
    if not isinstance(tol, numbers.Real) or not FINEST_TOL <= float(tol) < math.inf:
        raise InputError(
            f"tol = {tol} cannot be met: rounding allows no less than {FINEST_TOL:g}. "
            f"Give a finite number from there up, such as {DEFAULT_TOL:g}."
        )
    return float(tol)


def limit(
    plan: Plan,
    readings: Sequence[Reading],
    *,
    logarithms: bool = True,
    caution: float = SOLVER_CAUTION,
) -> Limit:
    """The limit of the readings on a plan's meshes, with the error of mesh, box and solver.

    `logarithms` have an absolute rounding error as well. `caution` multiplies the solver's error.
    """
    pairs = [(reading.value, reading.solver_error) for reading in readings]
    xp = namespace((pairs, readings[-1].indicated_error))
    values, solver_errors = (xp.stack(part) for part in zip(*pairs, strict=True))
    count, curved = len(plan.shapes), plan.model.level() is not None
    curved |= bool(plan.findings.unfollowed)
    with np.errstate(all="ignore"):
        value, error, order = plan.scheme.limit(plan.shapes, values[:count], curved=curved)
    if plan.findings.unfollowed and count > 1:
        # Values then wander as the grid falls differently on the break, and follow no law.
        steps = xp.abs(values[1:count] - values[: count - 1]).max(0)
        error = xp.maximum(
            error, xp.abs(value - values[count - 1]) + _WANDERING[plan.findings.unfollowed] * steps
        )
    error = error + caution * solver_errors[:count].max(0) + ROUNDING * (logarithms + xp.abs(value))
    error = error + xp.asarray(readings[count - 1].indicated_error)
    if len(plan.meshes) > count:
        error = error + _BOX_CAUTION * xp.abs(values[count] - values[1])
    return Limit(value, xp.where(xp.isnan(error), np.inf, error), order)


def by_value(plan: Plan, readings: Sequence[Reading]) -> Numbers:
    """The `Judge` of an analysis whose tolerance bounds the values themselves."""
    return limit(plan, readings).error


def on_finest(plan: Plan, fields: Sequence[Field]) -> list[Field]:
    """A field from each of a plan's meshes, at the centres of the finest."""
    # The targets keep their padding, so that this is compiled once for meshes of one capacity.
    last = len(plan.shapes) - 1
    coarser = zip(plan.meshes[:last], fields, strict=False)
    return [
        *(mesh.interpolate(field, plan.finest.centres) for mesh, field in coarser),
        fields[last],
    ]


def field_limit(plan: Plan, fields: Sequence[Field], *, relative: bool) -> Limit:
    """The limit of a field from each mesh. `Scheme.field_limit` describes its error."""
    moved = on_finest(plan, fields)
    found = plan.scheme.field_limit(plan.shapes, plan.finest, moved, relative=relative)
    return found._replace(value=trimmed(found.value, plan.shapes[-1]))
