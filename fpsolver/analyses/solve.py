"""The mean time to escape."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Literal, cast

import jax

from fpsolver.analyses import decay
from fpsolver.analyses.choosing import Shortcut, watched
from fpsolver.analyses.extended import Extended, Sources
from fpsolver.analyses.series import series
from fpsolver.analyses.solution import Solution
from fpsolver.budget import assess
from fpsolver.errors import InputError, RangeError, warn_unconverged
from fpsolver.models.base import Model
from fpsolver.models.checks import known_values, require_exit
from fpsolver.refinement import driver
from fpsolver.refinement.convergence import completed, report
from fpsolver.refinement.loop import Progress
from fpsolver.refinement.moving import guarded
from fpsolver.refinement.plan import FINEST_TOL, Plan, limit
from fpsolver.runtime.tracing import is_traced, namespace
from fpsolver.schemes.choice import Method, checked_method
from fpsolver.schemes.contract import Mesh, MeshResult

_USABLE = 1e-2  # A series gives its noisiest solves so little weight that they may be this far off.


def solve(
    model: Model,
    plan: Plan | None = None,
    *,
    tol: float | None = None,
    shape: Sequence[int] | None = None,
    progress: Progress | None = None,
    method: Method | Literal["series"] = "auto",
) -> Solution:
    """The mean time τ until a noisy system escapes, once it has settled in its well.

    For dX = b dt + B dW, the density P of the paths that have not been absorbed obeys the
    Fokker–Planck equation

        ∂P/∂t = L P = −Σᵢ ∂ᵢ(bᵢ P) + Σᵢⱼ ∂ᵢ∂ⱼ(Dᵢⱼ P),    D = BBᵀ/2.

    After a transient, P keeps its shape and only fades: P = π·exp(−t/τ), where L π = −π/τ. So 1/τ
    is the lowest eigenvalue of −L, and π is the quasi-stationary distribution. From π, the time of
    escape is exponentially distributed with the mean τ. For the time from a given point, use
    `fp.mean_first_passage`. Under periodic forcing, 1/τ is the rate averaged over a period.

    Args:
        model: A model in which something absorbs. `log_tau` is differentiable in its parameters.
        plan: Meshes from `fp.plan`, which `jax.jit` and `jax.vmap` need. Without one, meshes are
            chosen and refined here.
        tol: The absolute tolerance in ln τ, which is the relative one in τ. It is 1e-9 or more.
            The default is the plan's, or 1e-4, or 1e-3 with three axes.
        shape: Points per axis of exactly one mesh, which gives no error estimate. It is a grid of
            finite volumes, unless `method` is "elements": then it is rounded up to whole cells.
        progress: Called with a line of text before each mesh. Without it, a solve of over two
            seconds shows a live line in a terminal or a notebook.
        method: "elements" for cells of high degree, "volumes" for finite volumes of second order,
            or "auto" for cells wherever they serve. With two axes or more, "auto" turns to "series"
            in a deep well: it solves with stronger noises, and extends ln τ by its series in the
            noise, anchored on the action and the prefactor. One axis is solved at any depth.

    Returns:
        An `fp.Solution`, with `log_tau`, its `error` and `gradient`, and the density `qsd`. If
            `tol` was missed, `converged` is false, and outside `jit` there is a warning.

    Raises:
        fp.InputError: The model or an argument cannot be used.
        fp.RangeError: τ is infinite, or beyond the solver's range or the memory at hand.

    Examples:
        >>> print(f"{fp.solve(fp.Allee(N=40, I=1, T=1)).log_tau:.3f}")
        17.073
    """
    require_exit(model)
    forced = isinstance(method, str) and method == "series"
    options = driver.Options(plan, tol, shape, progress, "auto" if forced else cast(Method, method))
    free = plan is None and shape is None
    if forced and not free:
        raise InputError("A series chooses its own meshes. Leave out plan and shape.")
    if not (free and checked_method(options.method) == "auto"):
        return solved(model, options)
    tol, scaled = options.tolerance(model), partial(scaled_solve, progress=progress)
    if forced:
        with jax.core.eval_context():
            found = series(known_values((model,))[0], tol, scaled)
    else:
        # A series has one derivative, so a direct solve serves for more wherever it can.
        twice = any(is_traced(getattr(leaf, "primal", None)) for leaf in jax.tree.leaves(model))
        watch = partial(watched, tol=tol, solve=scaled, prefer_series=not twice)
        try:
            return solved(model, options._replace(watch=watch))
        except Shortcut as shortcut:
            found = shortcut.found
    if found.complaint:
        warn_unconverged(found.complaint, stacklevel=2)
    (values,) = known_values((model,))
    return Extended.of(model, Sources(found, lambda: solved(values, options)), tol)


def scaled_solve(
    model: Model, tol: float, at_edge: bool, progress: Progress | None = None
) -> Solution:
    """One of the solves behind a series. Unless the saddle is `at_edge`, the edge lies downhill."""
    options = driver.Options(tol=max(tol, FINEST_TOL), progress=progress)

    def downhill(model: Model, mesh: Mesh) -> MeshResult:
        # A cell overstates the cost of such an edge. The change between meshes still shows it.
        result = decay.read(model, mesh)
        assert (seen := result.resolution) is not None
        own = seen._replace(error=abs(seen.error - seen.of_edges), of_edges=0 * seen.of_edges)
        return result._replace(resolution=own)

    if model.level() is not None and not at_edge:
        with suppress(RangeError):
            found = solved(model, options._replace(method="elements"), downhill)
            if found.error < _USABLE:
                return found
    return solved(model, options)


def solved(
    model: Model, options: driver.Options, read: Callable[[Model, Mesh], MeshResult] = decay.read
) -> Solution:
    """The solution on meshes."""
    plan, results, tol = driver.evaluate(read, model, options, differentiate=False, quantity="ln τ")
    value, parts, order = limit(plan, results)
    log_tau, order = jax.device_put((value, order))
    parts = completed(model, plan, parts, namespace(value).exp(-value))
    report("ln τ", log_tau, parts, tol, plan, options.plan is not None)
    modes = tuple(result.detail for result in results)
    if is_traced(model):
        log_tau = decay.with_derivatives(log_tau, guarded(model, plan.singularities), plan, modes)
    return Solution(model, *assess(parts, tol), tol, plan, log_tau, order, modes)
