"""Strong environmental noise, where S̄ = g(T)/I and the population scale drops out of ln τ."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from fpsolver.allee.instanton import checked_path
from fpsolver.allee.theory.arguments import noise, positive
from fpsolver.models.base import Real

# I·S̄ differs from its limit by a share of at most (1 + T)/I.
_STRENGTH = 1e12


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
