"""The mean time to escape."""

from collections.abc import Sequence

import jax

from fpsolver.analyses import decay
from fpsolver.analyses.solution import Solution
from fpsolver.models.base import Model
from fpsolver.models.checks import require_exit
from fpsolver.refinement import driver
from fpsolver.refinement.loop import Progress
from fpsolver.refinement.moving import guarded
from fpsolver.refinement.plan import Plan, limit
from fpsolver.refinement.verdict import report, verdict
from fpsolver.runtime.tracing import is_traced, namespace
from fpsolver.schemes.choice import Method


def solve(
    model: Model,
    plan: Plan | None = None,
    *,
    tol: float | None = None,
    shape: Sequence[int] | None = None,
    progress: Progress | None = None,
    method: Method = "auto",
) -> Solution:
    """Find τ in L π = −π/τ, the slowest decay of the Fokker–Planck operator L.

    Args:
        model: What to solve. `log_tau` is differentiable in its parameters.
        plan: Meshes from `fp.plan`, which `jax.jit` and `jax.vmap` need. Without one, meshes are
            chosen and refined here.
        tol: The absolute tolerance in ln τ. The default is the plan's, or 1e-4.
        shape: Points per axis of exactly one mesh, which gives no error estimate. It is a grid of
            finite volumes, unless `method` is "elements": then it is rounded up to whole cells.
        progress: Called with a line of text before each mesh. Without it, a long solve shows a
            live line in a terminal or a notebook.
        method: "elements" for cells of high degree, "volumes" for finite volumes of second order,
            or "auto" for cells wherever they serve.

    >>> print(f"{fp.solve(fp.Allee(N=40, I=1, T=1)).log_tau:.3f}")
    17.073
    """
    require_exit(model)
    return solved(model, driver.Options(plan, tol, shape, progress, method))


def solved(model: Model, options: driver.Options) -> Solution:
    plan, readings, tol = driver.evaluate(
        decay.read, model, options, differentiate=False, quantity="ln τ"
    )
    value, error, order = limit(plan, readings)
    log_tau, order = jax.device_put((value, order))
    error, converged = verdict(model, plan, error, tol, namespace(value).exp(-value))
    report("ln τ", log_tau, error, tol, plan, options.plan is not None)
    modes = tuple(reading.detail for reading in readings)
    if is_traced(model):
        log_tau = decay.with_derivatives(log_tau, guarded(model, plan.findings), plan, modes)
    return Solution(model, error, converged, tol, plan, log_tau, order, modes)
