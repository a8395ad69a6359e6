"""The limit of weak noise, ln τ ≈ action + ln C, as a differentiable result."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from fpsolver.budget import added, assess, main_part
from fpsolver.errors import InputError, RangeError, warn_unconverged
from fpsolver.models.base import Model, Point
from fpsolver.models.checks import require_model
from fpsolver.paths.limits import USELESS, WeakNoise, prefactor_slopes, weak_noise
from fpsolver.runtime.tracing import is_traced, known

TOLERANCE = 1e-3  # The next term of the series is larger than this wherever ln C is needed.
_ACTION = 1e-8  # The relative error of the action up to which it counts as converged.
_COUNTED = 1e-6  # A route with a smaller share of the escapes is not counted in `routes`.
_REAL_WALL = " If it is real, use fp.solve."


class Prefactor(eqx.Module):
    """An asymptotic escape time.

    Attributes:
        model: What was solved.
        log_C: ln C. For `fp.Population` it is in rescaled time.
        error: The estimated absolute error of `log_C`. It leaves out the terms of ln τ that vanish
            with the noise.
        error_parts: The share of `error` from the "fluctuations" about the path, from "walls"
            within their reach, from any "table", and from "routes" or wells that are left out.
        converged: Whether both `log_C` and the action met their tolerances.
        log_tau: The action plus ln C, in the model's own time unit.
        routes: The number of routes whose rates `log_C` adds up.
    """

    model: Model
    log_C: Array
    error: Array
    converged: Array
    error_parts: dict[str, Array]
    log_tau: Array
    routes: int = eqx.field(static=True, default=1)

    def __repr__(self) -> str:
        if (values := known(self)) is None:
            return f"Prefactor(log_C={self.log_C})"
        status = f", {self.routes} routes" * (self.routes > 1)
        status += "" if values.converged else ", NOT converged"
        return (
            f"Prefactor({self.model!r}: ln C = {values.log_C:.6f} ± {values.error:.0e}, "
            f"asymptotic ln τ ≈ {values.log_tau:.8g}{status})"
        )


def prefactor(model: Model, start: Point | None = None) -> Prefactor:
    """The factor C in τ ≈ C·exp(S), for an escape from a fixed point over a saddle.

    S is the action of `fp.instanton`, and C comes from the Gaussian fluctuations about its path.
    The relative error of this τ falls in proportion to the intensity of the noise. It needs no
    grid, so it serves any depth and any number of axes. If nothing absorbs, τ is the time to leave
    the well. `log_C` and `log_tau` have one derivative, outside `jit` and `vmap`.

    Args:
        model: An `fp.SDE`, an `fp.Allee` or an `fp.Population`.
        start: A point in the well of an SDE. By default, the well that holds it longest.

    Returns:
        An `fp.Prefactor`, with `log_C` and the asymptotic `log_tau`.

    Raises:
        fp.RangeError: The formula does not hold: at a caustic, on a cycle, beside a wall, or with
            an absorbing edge short of the saddle. The message says which, and gives the action.

    Examples:
        >>> print(f"{fp.prefactor(fp.Allee(N=1e6, I=1, T=1)).log_tau:.2f}")
        387908.26
    """
    require_model(model)
    if (values := known((model, start))) is None:
        raise InputError(
            "The prefactor is found on the host. Call it outside jax.jit and jax.vmap."
        )
    point = None if start is None else np.asarray(values[1], float)
    found = weak_noise(values[0], point)
    if reason := found.declined:
        raise RangeError(f"There is no prefactor: {reason}. The action is {found.action:.7g}.")
    omitted = found.omissions()
    reason = "".join(f"{x.reason}.{_REAL_WALL * (x.part == 'walls')}" for x in omitted[:1])
    if omitted and omitted[0].size > USELESS:
        raise RangeError(f"There is no prefactor: {reason} The action is {found.action:.7g}.")
    parts = added({"fluctuations": found.error}, *({x.part: x.size} for x in omitted))
    if not found.action_error <= _ACTION * found.action:
        parts = added(parts, {"action": np.inf})
    status = assess(parts, TOLERANCE)
    if not status.converged:
        if (part := main_part(parts)) in ("fluctuations", "action"):
            reason = (
                f"the {part} did not settle. Bring the model's time scales closer together, or "
                "use fp.instanton."
            )
        warn_unconverged(f"ln C has an error of {status.error:.1g}, as {reason}")
    action, log_C = jax.device_put((found.action, found.log_C))
    if is_traced(model):
        action, log_C = _with_derivatives(found, point, model)
    routes = int((found.shares() > _COUNTED).sum())
    return Prefactor(model, log_C - model.log_time_scale(), *status, action + log_C, routes)


def _with_derivatives(found: WeakNoise, start: np.ndarray | None, model: Model) -> PyTree:
    @jax.custom_jvp
    def attached(model: Model) -> tuple[Array, Array]:
        return jnp.asarray(found.action), jnp.asarray(found.log_C)

    @partial(attached.defjvp, symbolic_zeros=True)
    def rule(primals: PyTree, tangents: PyTree) -> PyTree:
        if is_traced(primals):
            raise InputError("The prefactor has one derivative, outside jax.jit and jax.vmap.")
        by_action = by_all = jnp.zeros(())
        # Where routes tie, the least action has a kink, and takes the mean of their slopes.
        tied = [x.action <= (1 + _ACTION) * found.action for x in found.channels]
        for leaf, tangent in enumerate(jax.tree.leaves(tangents)):
            if not isinstance(tangent, SymbolicZero):
                slopes = np.array([route.slopes[leaf] for route in found.channels])
                both = slopes + prefactor_slopes(primals[0], start, found, leaf)[0]
                by_action += jnp.vdot(slopes[tied].mean(0), tangent)
                by_all += jnp.vdot(np.tensordot(found.shares(), both, 1), tangent)
        return attached(*primals), (by_action, by_all - by_action)

    return attached(model)
