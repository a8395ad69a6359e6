"""The limit of weak noise, ln τ ≈ action + ln C, as a differentiable result."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from fpsolver import registry
from fpsolver.errors import InputError, RangeError, warn_unconverged
from fpsolver.models.base import Model, Point
from fpsolver.models.checks import require_model
from fpsolver.paths.limits import WeakNoise, weak_noise
from fpsolver.runtime.tracing import is_traced, known

TOLERANCE = 1e-3  # The next term of the series is larger than this wherever ln C is needed.
_ACTION = 1e-8  # The relative error of the action up to which it counts as converged.
_STEP = 1e-3  # The relative step of differences. It balances their truncation and ln C's error.
_SMALLEST_STEP = 0.1  # A parameter of 0 is stepped as if it were this large.


class Prefactor(eqx.Module):
    """An asymptotic escape time.

    Attributes:
        model: What was solved.
        log_C: ln C. For `fp.Population` it is in rescaled time.
        error: The estimated absolute error of `log_C`. It leaves out the terms of ln τ that vanish
            with the noise.
        converged: Whether both `log_C` and the action met their tolerances.
        log_tau: The action plus ln C, in the model's own time unit.
        routes: The number of optimal paths, whose rates `log_C` adds up.
    """

    model: Model
    log_C: Array
    error: Array
    converged: Array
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
        fp.RangeError: The formula does not hold: at a caustic, on a cycle, or with an absorbing
            edge short of the saddle. The message says which, and gives the action.

    Examples:
        >>> print(f"{fp.prefactor(fp.Allee(N=1e6, I=1, T=1)).log_tau:.2f}")
        387908.26
    """
    require_model(model)
    registry.complete()
    if (values := known((model, start))) is None:
        raise InputError(
            "The prefactor is found on the host. Call it outside jax.jit and jax.vmap."
        )
    point = None if start is None else np.asarray(values[1], float)
    found = _limit(values[0], point)
    converged = found.error <= TOLERANCE and found.action_error <= _ACTION * found.action
    if not converged:
        warn_unconverged(
            f"ln C has an error of {found.error:.1g}, and the action one of "
            f"{found.action_error:.1g}. "
            "Bring the model's time scales closer together, or use the action alone.",
            stacklevel=2,
        )
    action, log_C, error = jax.device_put((found.action, found.log_C, float(found.error)))
    if is_traced(model):
        action, log_C = _with_derivatives(found, point, model)
    log_unit = model.log_time_scale()
    return Prefactor(
        model, log_C - log_unit, error, jnp.asarray(converged), action + log_C, found.routes
    )


def _limit(model: Model, start: np.ndarray | None) -> WeakNoise:
    if (found := weak_noise(model, start)).declined:
        raise RangeError(
            f"There is no prefactor: {found.declined}. The action is {found.action:.7g}."
        )
    return found


def _with_derivatives(found: WeakNoise, start: np.ndarray | None, model: Model) -> PyTree:
    @jax.custom_jvp
    def attached(model: Model) -> tuple[Array, Array]:
        return jnp.asarray(found.action), jnp.asarray(found.log_C)

    @partial(attached.defjvp, symbolic_zeros=True)
    def rule(primals: PyTree, tangents: PyTree) -> PyTree:
        if is_traced(primals):
            raise InputError("The prefactor has one derivative, outside jax.jit and jax.vmap.")
        (flat, rebuilt), used = ravel_pytree(primals[0]), 0
        by_action = by_prefactor = jnp.zeros(())
        for slope, tangent in zip(found.slopes, jax.tree.leaves(tangents), strict=True):
            own, used = range(used, used + np.size(slope)), used + np.size(slope)
            if not isinstance(tangent, SymbolicZero):
                differences = []
                for index in own:
                    # They are one-sided and of second order, since a parameter may start at 0.
                    step = _STEP * (abs(float(flat[index])) or _SMALLEST_STEP)
                    near, far = (
                        _limit(jax.device_get(rebuilt(flat.at[index].add(k * step))), start).log_C
                        for k in (1, 2)
                    )
                    differences.append((4 * near - 3 * found.log_C - far) / (2 * step))
                by_action += jnp.vdot(slope, tangent)
                by_prefactor += jnp.vdot(np.array(differences), tangent)
        return attached(*primals), (by_action, by_prefactor)

    return attached(model)
