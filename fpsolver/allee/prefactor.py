"""The large-N limit ln τ ≈ N·S̄ + ln C, as a differentiable result."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from fpsolver.allee.instanton import instanton
from fpsolver.allee.model import Allee
from fpsolver.allee.population import Population
from fpsolver.allee.transport import log_prefactor
from fpsolver.errors import ConvergenceWarning, InputError
from fpsolver.runtime.tracing import known

TOLERANCE = 1e-3  # The terms of order 1/N are larger than this for any N that needs ln C.
_STEP = 1e-3  # The relative step of differences. It balances their truncation and ln C's error.


class Prefactor(eqx.Module):
    """An asymptotic escape time.

    Attributes:
        model: What was solved.
        log_C: ln C(I, T), in rescaled time.
        error: The estimated absolute error of `log_C`. It leaves out the O(1/N) terms of ln τ.
        converged: Whether both `log_C` and the action met their tolerances.
        log_tau: N·S̄ + ln C, in the model's own time unit.
    """

    model: Allee | Population
    log_C: Array
    error: Array
    converged: Array
    log_tau: Array

    def __repr__(self) -> str:
        if (values := known(self)) is None:
            return f"Prefactor(log_C={self.log_C})"
        status = "" if values.converged else ", NOT converged"
        return (
            f"Prefactor({self.model!r}: ln C = {values.log_C:.6f} ± {values.error:.0e}, "
            f"asymptotic ln τ ≈ {values.log_tau:.8g}{status})"
        )


def prefactor(model: Allee | Population) -> Prefactor:
    """C(I, T) in ln τ = N·S̄ + ln C + O(1/N). It needs no grid, so it serves any N.

    Args:
        model: An `fp.Allee` or an `fp.Population`.

    Returns:
        An `fp.Prefactor`, with `log_C` and the asymptotic `log_tau`.

    Examples:
        >>> print(f"{fp.prefactor(fp.Allee(N=1e6, I=1, T=1)).log_tau:.2f}")
        387908.26
    """
    if not isinstance(model, Allee | Population):
        raise InputError(f"The prefactor is known for fp.Allee and fp.Population, not {model!r}.")
    rescaled = model if isinstance(model, Allee) else model.rescaled()
    path = instanton(rescaled)
    log_C, error = _log_C(rescaled.I, rescaled.T)
    if not error <= TOLERANCE:
        warnings.warn(
            f"ln C has an error of {error:.1g}. Use a smaller I or T, or the action alone.",
            ConvergenceWarning,
            stacklevel=2,
        )
    log_unit = 0.0 if isinstance(model, Allee) else -jnp.log(model.delta)
    converged = (error <= TOLERANCE) & path.converged
    return Prefactor(model, log_C, error, converged, path.log_tau + log_C + log_unit)


def _values(I: Array, T: Array) -> np.ndarray:
    if (values := known((I, T))) is None:
        raise InputError(
            "The prefactor is found on the host. Call it outside jax.jit and jax.vmap."
        )
    return np.array(values)


@jax.custom_jvp
def _log_C(I: Array, T: Array) -> tuple[Array, Array]:
    return jax.device_put(log_prefactor(*_values(I, T).tolist()))


@_log_C.defjvp
def _log_C_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    if any(isinstance(x, jax.core.Tracer) for x in primals):
        raise InputError("The prefactor has one derivative, outside jax.jit and jax.vmap.")
    point = _values(*primals)
    change = 0.0
    for step, tangent in zip(np.diag(_STEP * (0.1 + point)), tangents, strict=True):
        # One-sided differences of second order, since I and T may be 0.
        a, b, c = (log_prefactor(*(point + k * step).tolist())[0] for k in range(3))
        change += (4 * b - 3 * a - c) / (2 * step.max()) * tangent
    return _log_C(*primals), (change, jnp.zeros(()))
