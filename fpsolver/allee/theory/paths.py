"""The optimal paths for short-correlated and for slow noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from fpsolver.allee.theory.actions import barrier
from fpsolver.allee.theory.arguments import noise, real, together
from fpsolver.models.base import Real


class AnalyticPath(NamedTuple):
    """Coordinates and momenta as in `fp.Instanton`, with q = 0 at t = 0."""

    q: Array
    xi: Array
    p: Array
    P: Array


def short_correlated_path(
    t: Real, I: Real | None = None, T: Real | None = None, *, V: Real | None = None
) -> AnalyticPath:
    """The optimal path at times t for T ≪ 1, with its corrections of relative order T².

    Args:
        t: The times, with q = 0 at t = 0.
        I: The intensity of the environmental noise.
        T: Its correlation time.
        V: Its variance I/T, in place of I.

    Returns:
        A named tuple of `q`, `xi`, `p` and `P`, as in `fp.Instanton`.

    Examples:
        >>> print(fp.theory.short_correlated_path(0, I=1, T=0).xi)
        1.0
    """
    return _short_correlated(*together(real("t", t), *noise(I, T, V)))


def _sech_squared(t: Array) -> Array:
    # 1 − tanh² cancels in the tails, and cosh overflows there.
    return 4 * jax.nn.sigmoid(2 * t) * jax.nn.sigmoid(-2 * t)


@jax.jit
def _short_correlated(t: Array, I: Array, T: Array) -> AnalyticPath:
    tanh, pulse, small = jnp.tanh(t), _sech_squared(t), T**2 * I / (1 + I)
    white = -pulse / (2 * (1 + I))
    slope, bend = -2 * tanh * white, (4 - 6 * pulse) * white
    p = white * (1 + 4 * small * tanh**2)
    return AnalyticPath(
        q=-tanh * (1 - 4 * small * pulse),
        xi=-4 * I * (p + T**2 * bend),
        p=p,
        P=-T * (p + T * slope + T**2 * bend),
    )


def adiabatic_path(
    t: Real, I: Real | None = None, T: Real | None = None, *, V: Real | None = None
) -> AnalyticPath:
    """The optimal path at times t for T ≫ max(1, I^(3/4)).

    q crosses the narrowed barrier in a time 1/ν₀, and otherwise follows ±√(1 − ξ). P jumps at
    t = 0, and has the mean of its two limits there.

    Args:
        t: The times, with q = 0 at t = 0.
        I: The intensity of the environmental noise.
        T: Its correlation time.
        V: Its variance I/T, in place of I.

    Returns:
        A named tuple of `q`, `xi`, `p` and `P`, as in `fp.Instanton`.

    Examples:
        >>> print(f"{fp.theory.adiabatic_path(0, I=4, T=16).xi:.4f}")
        0.3904
    """
    return _adiabatic(*together(real("t", t), noise(I, T, V)[1], *barrier(I, T, V)))


@jax.jit
def _adiabatic(t: Array, T: Array, nu: Array, peak: Array) -> AnalyticPath:
    age = jnp.abs(t) / jnp.where(T == 0, 1.0, T)
    age = jnp.where((T == 0) & (t != 0), jnp.inf, age)
    width = jnp.sqrt(jnp.where(t == 0, 1.0, nu**2 - peak * jnp.expm1(-age)))
    return AnalyticPath(
        q=-jnp.where(t == 0, nu, width) * jnp.tanh(nu * t),
        xi=peak * jnp.exp(-age),
        p=-(nu**2) / 2 * _sech_squared(nu * t),
        P=nu * jnp.exp(-age) * (1 - jnp.sign(t)) / 2,
    )
