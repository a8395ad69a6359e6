"""Plans, which let an analysis run under `jit` and `vmap`."""

from collections.abc import Sequence
from functools import lru_cache

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from fpsolver.analyses.solution import on_meshes
from fpsolver.analyses.stationary import steady
from fpsolver.domain.search import DomainSearch
from fpsolver.models.base import Model
from fpsolver.models.checks import Definite, definite, known_values, state_names
from fpsolver.refinement.driver import Options
from fpsolver.refinement.loop import single
from fpsolver.refinement.plan import Plan, checked_tol
from fpsolver.roughness.walls import Question
from fpsolver.schemes.choice import Method, checked_method


def plan(
    model: Model,
    *,
    tol: float | None = None,
    shape: Sequence[int] | None = None,
    method: Method = "auto",
) -> Plan:
    """Choose the box and meshes for a model, so that it can be solved under `jit` and `vmap`.

    Meshes depend on the values of the parameters, which those transformations hide. A plan fixes
    them. It serves nearby values too, and where it does not, `error` and `converged` say so.

    Args:
        model: The model at typical parameter values.
        tol: The tolerance that the meshes must meet, as for `fp.solve`.
        shape: As for `fp.solve`.
        method: As for `fp.solve`.

    Returns:
        An `fp.Plan`, to pass to any analysis of the same model with other parameter values.

    Examples:
        >>> plan = fp.plan(fp.Allee(N=10, I=1, T=1))
        >>> log_tau = jax.vmap(lambda I: fp.solve(fp.Allee(10, I, 1), plan).log_tau)
        >>> print(np.round(log_tau(jnp.array([1.0, 1.1])), 2))
        [5.48 5.35]
    """
    (values,), tol = known_values((model,)), checked_tol(tol, model)
    method = checked_method(method)
    with jax.core.eval_context():
        if shape is not None:
            return single(DomainSearch(values, Question(tol)), shape, method)
        options = Options(tol=tol, method=method, spare=True)
        return (on_meshes(values, options) if values.absorbs() else steady(values, options)).plan


def on_definite_box(model: Model, given: Plan | None) -> tuple[Definite, Plan | None]:
    """The model as a user would have written it, with the plan for that.

    A built-in model chooses its box for τ alone. Times from a start need definite walls, so a plan
    of such a model stands here for a plan of `model.definite()`.
    """
    if not (isinstance(given, Plan) and given.planned_values and type(given.model) is type(model)):
        return definite(model), given
    shape = None if given.gives_error else given.shapes[0]
    method: Method = "auto" if given.scheme.adaptive and not shape else "volumes"
    method = "elements" if given.scheme.adaptive and shape else method
    found = _plan_of_sde(jax.tree.structure(model), given.planned_values, given.tol, shape, method)
    return definite(found.model).with_parameters(model.sde_parameters(len(found.axes))), found


@lru_cache(maxsize=16)
def _plan_of_sde(
    structure: PyTreeDef,
    values: tuple[float, ...],
    tol: float,
    shape: tuple[int, ...] | None,
    method: Method,
) -> Plan:
    with jax.core.eval_context():
        sde = definite(jax.tree.unflatten(structure, map(np.asarray, values)))
        return plan(sde, tol=tol, shape=shape and shape[: len(state_names(sde))], method=method)
