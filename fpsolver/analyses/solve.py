"""The mean time to escape."""

from collections.abc import Sequence

import jax

from fpsolver.analyses import decay
from fpsolver.analyses.solution import Solution
from fpsolver.models.base import Model
from fpsolver.models.checks import require_exit
from fpsolver.refinement import driver
from fpsolver.refinement.loop import Progress
from fpsolver.refinement.plan import Plan, limit
from fpsolver.runtime.tracing import is_traced


def solve(
    model: Model,
    plan: Plan | None = None,
    *,
    tol: float | None = None,
    shape: Sequence[int] | None = None,
    progress: Progress | None = None,
) -> Solution:
    """Find τ in L π = −π/τ, the slowest decay of the Fokker–Planck operator L.

    Args:
        model: What to solve. `log_tau` is differentiable in its parameters.
        plan: Meshes from `fp.plan`, which `jax.jit` and `jax.vmap` need. Without one, meshes are
            chosen and refined here.
        tol: The absolute tolerance in ln τ. The default is the plan's, or 1e-4.
        shape: Cells per axis. Solves on exactly that grid, which gives no error estimate.
        progress: Called with a line of text before each mesh.

    >>> print(f"{fp.solve(fp.Allee(N=40, I=1, T=1)).log_tau:.3f}")
    17.073
    """
    require_exit(model)
    options = driver.Options(plan, tol, shape, progress)
    plan, readings, tol = driver.evaluate(decay.read, model, options, differentiate=False)
    log_tau, error, order = jax.device_put(limit(plan, readings))
    error, converged = driver.verdict(model, plan, error, tol)
    driver.report("ln τ", log_tau, error, tol, plan)
    modes = tuple(reading.detail for reading in readings)
    if is_traced(model):
        log_tau = decay.with_derivatives(log_tau, model, plan, modes)
    return Solution(model, error, converged, tol, plan, log_tau, order, modes)
