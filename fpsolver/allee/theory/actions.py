"""The action S̄ for white, short-correlated, slow, weak and strong noise, and where each holds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from fpsolver.allee.instanton import checked_path
from fpsolver.allee.theory.arguments import noise, positive, together
from fpsolver.models.base import Real

# B₂, B₄, … B₁₆. With them the series of Φ is exact to rounding up to 2T = 1/_SHIFTS.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
_SHIFTS = 20
# An approximation holds while its small parameter is below the first, and fails past the second.
_HOLDS, _FAR = 0.1, 0.5
# I·S̄ differs from its limit by a share of at most (1 + T)/I.
_STRENGTH = 1e12


def white_action(I: Real | None = None, T: Real | None = None, *, V: Real | None = None) -> Array:
    """S̄ = 2/(3(1 + I)), exact at T = 0. T is needed only with V.

    Args:
        I: The intensity of the environmental noise.
        T: Its correlation time.
        V: Its variance I/T, in place of I.

    Returns:
        The action S̄, with ln τ ≈ N·S̄.

    Examples:
        >>> print(f"{fp.theory.white_action(1):.6f}")
        0.333333
    """
    I, _ = noise(I, 0 if T is None and V is None else T, V)
    return 2 / 3 / (1 + I)


def short_correlated_action(
    I: Real | None = None, T: Real | None = None, *, V: Real | None = None
) -> Array:
    """S̄ for T ≪ 1: the white action times 1 + 4IT²/(5(1 + I)). The error is of order T⁴.

    Args:
        I: The intensity of the environmental noise.
        T: Its correlation time.
        V: Its variance I/T, in place of I.

    Returns:
        The action S̄, with ln τ ≈ N·S̄.

    Examples:
        >>> print(f"{fp.theory.short_correlated_action(1, 0.1):.6f}")
        0.334667
    """
    return _short_correlated(*noise(I, T, V))


@jax.jit
def _short_correlated(I: Array, T: Array) -> Array:
    return 2 / 3 / (1 + I) * (1 + 4 / 5 * T**2 * I / (1 + I))


def adiabatic_action(
    I: Real | None = None, T: Real | None = None, *, V: Real | None = None
) -> Array:
    """S̄ = ⅔(1 + V²)^(3/2) − V − ⅔V³ for T ≫ max(1, I^(3/4)). T is needed only with I.

    At I = T = 0, where I/T has no limit, V counts as 0.

    Args:
        I: The intensity of the environmental noise.
        T: Its correlation time.
        V: Its variance I/T, in place of I.

    Returns:
        The action S̄, with ln τ ≈ N·S̄.

    Examples:
        >>> print(f"{fp.theory.adiabatic_action(V=1e8):.6e}")
        2.500000e-09
    """
    nu, _ = barrier(I, 1 if T is None and I is None else T, V)
    return nu / 2 + nu**3 / 6


def barrier(I: Real | None, T: Real | None, V: Real | None) -> tuple[Array, Array]:
    """ν₀ = √(V² + 1) − V, the half-width to which slow noise narrows the barrier, and 1 − ν₀²."""
    I, T = noise(I, T, V)
    if V is None:
        return _barrier(I, T)
    return _barrier(*together(positive("V", V), jnp.ones_like(T)))


@jax.jit
def _barrier(I: Array, T: Array) -> tuple[Array, Array]:
    # The ratio is taken with the larger below, which keeps both I = 0 and T = 0 regular.
    weak = I <= T
    larger = jnp.where(weak, T, I)
    ratio = jnp.where(weak, I, T) / jnp.where(larger == 0, jnp.inf, larger)
    root = jnp.sqrt(1 + ratio**2)
    nu = jnp.where(weak, 1 / (root + ratio), ratio / (root + 1))
    return nu, jnp.where(weak, 2 * ratio * nu, 2 / (root + 1))


def weak_noise_action(
    I: Real | None = None, T: Real | None = None, *, V: Real | None = None
) -> Array:
    """S̄ = 2/3 − I·Φ(T) for I ≪ max(1, T). The error is of order I².

    Args:
        I: The intensity of the environmental noise.
        T: Its correlation time.
        V: Its variance I/T, in place of I.

    Returns:
        The action S̄, with ln τ ≈ N·S̄.

    Examples:
        >>> print(f"{fp.theory.weak_noise_action(0.1, 1):.6f}")
        0.619927
    """
    I, T = noise(I, T, V)
    return 2 / 3 - I * _phi(T)


def Phi(T: Real) -> Array:
    """Φ(T) = [ψ′(1/(2T))/(2T) − T − 1]/T², with ψ′ the trigamma function: −∂S̄/∂I at I = 0.

    Args:
        T: The correlation time of the environmental noise.

    Returns:
        The action that weak noise removes per unit of I.

    Examples:
        >>> print(fp.theory.Phi([0, 1]).round(6))
        [0.666667 0.467401]
    """
    return _phi(positive("T", T))


@jax.jit
def _phi(T: Array) -> Array:
    # The recurrence of ψ′, with the cancelling terms taken out, is a sum of positive terms. It
    # carries the argument to where the series holds.
    small = 2 * T * _SHIFTS < 1
    u = jnp.where(small, 1.0, 2 * T)

    def term(k: Array) -> Array:
        a, b = 1 / (1 + k * u), 1 / (1 + (k + 1) * u)
        return 2 * (u * b) * b * a**2

    rest = 1 / (1 + _SHIFTS * u)
    head = jax.vmap(term)(jnp.arange(_SHIFTS, dtype=float)).sum(0)
    square = jnp.where(small, 2 * T, u * rest) ** 2
    series = jnp.zeros_like(T)
    for number in reversed(_BERNOULLI):
        series = series * square + 4 * number
    return jnp.where(small, series, head + rest**3 * series)


class Regime(NamedTuple):
    """The range of one approximation.

    Attributes:
        small_parameter: What its derivation takes to be much less than 1.
        holds: Whether that is 0.1 or less.
        far_outside: Whether it is 0.5 or more.
        formula: The small parameter, in symbols.
    """

    small_parameter: Array
    holds: Array
    far_outside: Array
    formula: str


def regimes(
    I: Real | None = None, T: Real | None = None, *, V: Real | None = None
) -> dict[str, Regime]:
    """The small parameter of each approximation, and whether it is small.

    The names are those of the functions, without `_action`.

    Args:
        I: The intensity of the environmental noise.
        T: Its correlation time.
        V: Its variance I/T, in place of I.

    Returns:
        Per approximation, a named tuple of the `small_parameter`, its `formula`, `holds` (it is
            0.1 or less) and `far_outside` (it is 0.5 or more).

    Examples:
        >>> [name for name, regime in fp.theory.regimes(1, 100).items() if regime.holds]
        ['adiabatic', 'weak_noise']
    """
    I, T = noise(I, T, V)
    slowest = jnp.maximum(1, T)
    small = {
        "white": (T, "T"),
        "short_correlated": (T, "T"),
        "adiabatic": (jnp.maximum(1, I) ** 0.75 / T, "max(1, I^(3/4))/T"),
        "weak_noise": (I / slowest, "I/max(1, T)"),
        "strong_noise": (slowest / I, "max(1, T)/I"),
    }
    return {name: Regime(x, x <= _HOLDS, x >= _FAR, text) for name, (x, text) in small.items()}


def g(T: Real) -> Array:
    """The limit of I·S̄ as I → ∞, from one instanton per element. NaN where that fails.

    Args:
        T: The correlation time of the environmental noise.

    Returns:
        g(T).

    Examples:
        >>> print(f"{fp.theory.g(1):.2f}")
        0.90
    """
    T = positive("T", T)
    return jax.vmap(_limit)(T.ravel()).reshape(T.shape) if T.ndim else _limit(T)


def _limit(T: Array) -> Array:
    I = _STRENGTH * (1 + jax.lax.stop_gradient(T))
    path, converged = checked_path(1.0, I, T, "the limit of strong noise")
    return path["action"] * jnp.where(converged, I, jnp.nan)


def g_short(T: Real) -> Array:
    """g(T) ≈ 2/3 + 8T²/15 for T ≪ 1, after Bray and McKane.

    Args:
        T: The correlation time of the environmental noise.

    Returns:
        The approximation to g(T).

    Examples:
        >>> print(f"{fp.theory.g_short(0.1):.4f}")
        0.6720
    """
    return 2 / 3 + 8 / 15 * positive("T", T) ** 2


def g_long(T: Real) -> Array:
    """g(T) ≈ T/4 for T ≫ 1, after Bray and McKane.

    Args:
        T: The correlation time of the environmental noise.

    Returns:
        The approximation to g(T).

    Examples:
        >>> print(fp.theory.g_long(100))
        25.0
    """
    return positive("T", T) / 4


def strong_noise_action(
    I: Real | None = None, T: Real | None = None, *, V: Real | None = None
) -> Array:
    """S̄ = g(T)/I for I ≫ max(1, T). It is infinite at I = 0.

    Args:
        I: The intensity of the environmental noise.
        T: Its correlation time.
        V: Its variance I/T, in place of I.

    Returns:
        The action S̄, with ln τ ≈ N·S̄.

    Examples:
        >>> print(f"{fp.theory.strong_noise_action(100, 1):.4f}")
        0.0090
    """
    I, _ = noise(I, T, V)
    assert T is not None
    # T keeps its own shape, so that a table over I costs no more instantons than one row.
    return jnp.broadcast_to(g(T), I.shape) / I
