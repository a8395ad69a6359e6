"""The reactions 2A → 3A, 3A → 2A and A → ∅, at rates λ, σ and μ, with no environmental noise."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fpsolver.allee.theory.arguments import positive, real, together
from fpsolver.errors import InputError
from fpsolver.models.base import Real, as_parameter, require
from fpsolver.runtime.tracing import known


class FixedPoints(NamedTuple):
    """The zeros of the rate equation. `critical` repels, and the other two attract."""

    extinct: Array
    critical: Array
    established: Array


def scales(lam: Real, sigma: Real, mu: Real) -> tuple[Real, Real]:
    """K = 3λ/2σ and δ = sqrt(1 − 8μσ/3λ²)."""
    for name, rate in {"lam": lam, "sigma": sigma, "mu": mu}.items():
        require(name, as_parameter(name, rate), zero_allowed=False)
    ratio = 8 * mu * sigma / (3 * lam**2)
    if (value := known(ratio)) is not None and value >= 1:
        raise InputError(
            f"These rates give no Allee effect: 8·mu·sigma/(3·lam²) is {value:.4g}, so nothing "
            "can live. Raise lam, or lower mu or sigma, until it is below 1."
        )
    return 3 * lam / (2 * sigma), (1 - ratio) ** 0.5


def _rates(lam: Real, sigma: Real, mu: Real) -> list[Array]:
    return [positive("lam", lam), positive("sigma", sigma), positive("mu", mu)]


def rate_equation(n: Real, lam: Real, sigma: Real, mu: Real) -> Array:
    """The mean growth rate dn/dt = −μn + λn²/2 − σn³/6.

    Args:
        n: The population size.
        lam: The rate λ of 2A → 3A.
        sigma: The rate σ of 3A → 2A.
        mu: The rate μ of A → ∅.

    Returns:
        dn/dt.

    Examples:
        >>> print(fp.theory.rate_equation(2, lam=4, sigma=3, mu=1))
        2.0
    """
    n, lam, sigma, mu = together(real("n", n), *_rates(lam, sigma, mu))
    return n * (n * (lam / 2 - sigma * n / 6) - mu)


def potential(n: Real, lam: Real, sigma: Real, mu: Real) -> Array:
    """U(n), with dn/dt = −U′(n) and U(0) = 0.

    Args:
        n: The population size.
        lam: The rate λ of 2A → 3A.
        sigma: The rate σ of 3A → 2A.
        mu: The rate μ of A → ∅.

    Returns:
        U(n).

    Examples:
        >>> print(fp.theory.potential(2, lam=3, sigma=3, mu=2))
        2.0
    """
    n, lam, sigma, mu = together(real("n", n), *_rates(lam, sigma, mu))
    return n**2 * (mu / 2 - n * (lam / 6 - sigma * n / 24))


def fixed_points(lam: Real, sigma: Real, mu: Real) -> FixedPoints:
    """The sizes 0, K(1 − δ) and K(1 + δ). Rates with no Allee effect are refused.

    Args:
        lam: The rate λ of 2A → 3A.
        sigma: The rate σ of 3A → 2A.
        mu: The rate μ of A → ∅.

    Returns:
        A named tuple of `extinct`, `critical` and `established`.

    Examples:
        >>> np.round(fp.theory.fixed_points(lam=2, sigma=0.03, mu=37.5), 6)
        array([  0.,  50., 150.])
    """
    lam, sigma, mu = rates = together(*_rates(lam, sigma, mu))
    if lam.size and (values := known(rates)) is not None:
        # Nothing can raise inside vectorize, so the weakest Allee effect is checked first.
        with np.errstate(all="ignore"):
            weakest = np.argmax(values[1] * values[2] / values[0] ** 2)
        scales(*(x.ravel()[weakest] for x in values))
    K, delta = jnp.vectorize(scales)(*rates)
    # K(1 − δ) cancels as δ → 1.
    return FixedPoints(jnp.zeros_like(K), 4 * mu / (lam * (1 + delta)), K * (1 + delta))


def no_noise_log_tau(K: Real, delta: Real, mu: Real) -> Array:
    """ln τ = ⅔Kδ³ + ln(π/(μδ)) in real time, for δ ≪ 1 and Kδ³ ≫ 1.

    Args:
        K: The carrying capacity.
        delta: The distance δ of the two fixed points from K, over K.
        mu: The rate μ of A → ∅.

    Returns:
        ln τ, in the unit of time of the rates.

    Examples:
        >>> print(f"{fp.theory.no_noise_log_tau(K=30000, delta=0.1, mu=1):.4f}")
        23.4473
    """
    K, delta, mu = together(
        positive("K", K, zero_allowed=False),
        positive("delta", delta, zero_allowed=False, below=1),
        positive("mu", mu, zero_allowed=False),
    )
    return 2 / 3 * K * delta**3 + jnp.log(jnp.pi / delta) - jnp.log(mu)
