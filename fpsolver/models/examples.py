"""Ready models: SDEs, each on a box that suits the values given, and reaction networks."""

import jax.numpy as jnp
from jaxtyping import Array

from fpsolver.models.base import Real, known_for_box, positive
from fpsolver.models.coloured import with_coloured_noise
from fpsolver.models.domain import Axis, rounded_limit
from fpsolver.models.networks import competition, gene_switch, sir, sis
from fpsolver.models.sde import SDE

__all__ = [
    "double_well",
    "explosion",
    "kramers",
    "maier_stein",
    "sis",
    "sir",
    "competition",
    "gene_switch",
]

# A reflecting wall stands where the density has fallen by at least e to this power.
_DEPTH = 18


def double_well(
    *, a: Real = 1.0, sigma: Real = 0.25, intensity: Real = 0.02, correlation_time: Real = 1.0
) -> SDE:
    """Switching under coloured noise ξ: dx = (a x − x³ + ξ) dt + σ dW.

    A switch from the well at −√a is complete on reaching √a, where the wall absorbs.

    Args:
        a: The wells lie at ±√a.
        sigma: The amplitude σ of the white noise.
        intensity: That of the coloured noise.
        correlation_time: That of the coloured noise.

    Returns:
        An `fp.SDE`, on a box that suits these values.

    Examples:
        >>> [axis.name for axis in fp.examples.double_well(correlation_time=3).axes]
        ['x', 'xi']
    """
    width, D = _positive(a=a, intensity=intensity)
    (noise,) = _positive(sigma=sigma, zero_allowed=True)
    left = -_quartic_reach(width, _DEPTH * (noise**2 / 2 + D))
    axis = Axis("x", left, width**0.5, upper="absorbing")
    well = SDE(_well_drift, _sigma, {"a": a, "sigma": sigma}, [axis])
    return with_coloured_noise(well, intensity=intensity, correlation_time=correlation_time)


def explosion(
    *, K: Real = 300.0, influx: Real = 0.2, intensity: Real = 2e-3, correlation_time: Real = 1.0
) -> SDE:
    """Population explosion: dx = (m − x + x² + xξ) dt + sqrt((m + x + x²)/K) dW.

    This is the diffusion limit of immigration at the rate m = `influx`, death, and births from
    pairs, for x = n/K. The coloured noise ξ changes the growth rate per head. For m < 1/4 there is
    a stable population, with a threshold of runaway growth above it. The wall at x = 3 absorbs.

    Args:
        K: The population scale.
        influx: The rate of immigration m.
        intensity: That of the coloured noise.
        correlation_time: That of the coloured noise.

    Returns:
        An `fp.SDE`, on a box that suits these values.

    Examples:
        >>> fp.examples.explosion(K=500).axes[0].upper
        'absorbing'
    """
    _positive(K=K, influx=influx)
    axis = Axis("x", 0, 3, upper="absorbing")
    population = SDE(_growth, _demographic_noise, {"K": K, "influx": influx}, [axis])
    return with_coloured_noise(
        population, intensity=intensity, correlation_time=correlation_time, coupling=_per_head
    )


def maier_stein(*, beta: Real = 10.0, sigma: Real = 0.25) -> SDE:
    """Maier and Stein's flow (x − x³ − βxy², −(1 + x²)y), with noise σ on each axis.

    It is a gradient only at β = 1. Above β = 4, the optimal path from (−1, 0) leaves the x axis.
    The separatrix x = 0 absorbs.

    Args:
        beta: The coupling β.
        sigma: The amplitude σ of the noise.

    Returns:
        An `fp.SDE`, on a box that suits these values.

    Examples:
        >>> fp.examples.maier_stein(beta=1, sigma=0.3)
        SDE(x in [-1.67, 0], y in [-1.77, 1.77]; beta=1, sigma=0.3)
    """
    _positive(beta=beta, zero_allowed=True)
    (noise,) = _positive(sigma=sigma)
    # Leaving the axis costs at least y²/σ², and staying on it 1/(2σ²) in all, which bounds y.
    y = rounded_limit(0.5 + noise * _DEPTH**0.5)
    x = Axis("x", -_quartic_reach(1, _DEPTH * noise**2 / 2), 0, upper="absorbing")
    return SDE(_maier_stein_drift, _sigma, {"beta": beta, "sigma": sigma}, [x, Axis("y", -y, y)])


def kramers(*, friction: Real = 0.5, temperature: Real = 0.05) -> SDE:
    """An underdamped particle: dx = p dt, dp = (x − x³ − γp) dt + sqrt(2γ kT) dW.

    It starts in the well at (−1, 0). An ellipse with half-axes 0.3 and 0.4 around (1, 0) absorbs.

    Args:
        friction: The friction γ.
        temperature: The temperature kT. The barrier is 1/4 high.

    Returns:
        An `fp.SDE`, on a box that suits these values.

    Examples:
        >>> fp.examples.kramers(friction=1)
        SDE(x in [-1.77, 1.77], p in [-1.52, 1.52]; friction=1, temperature=0.05)
    """
    _, kT = _positive(friction=friction, temperature=temperature)
    energy = 1 / 4 + _DEPTH * kT
    x, p = _quartic_reach(1, energy), rounded_limit((2 * energy) ** 0.5)
    params = {"friction": friction, "temperature": temperature}
    axes = [Axis("x", -x, x), Axis("p", -p, p)]
    return SDE(_kramers_drift, _kramers_noise, params, axes, _other_well)


def _positive(*, zero_allowed: bool = False, **given: Real) -> list[float]:
    """The checked values, as the plain numbers from which a box is chosen."""
    numbers = [positive(name, value, zero_allowed=zero_allowed) for name, value in given.items()]
    return list(map(float, known_for_box(numbers, "the example")))


def _quartic_reach(a: float, energy: float) -> float:
    """The outermost x at which (x² − a)²/4 is this energy."""
    reach = (a + 2 * energy**0.5) ** 0.5
    # Rounding must not bring the wall near a narrow well.
    return rounded_limit(reach) if reach > 1.1 * a**0.5 else reach


def _sigma(x: Array, p: dict[str, Array]) -> Array:
    return p["sigma"]


def _well_drift(x: Array, p: dict[str, Array]) -> Array:
    return p["a"] * x - x**3


def _growth(x: Array, p: dict[str, Array]) -> Array:
    return p["influx"] - x + x**2


def _demographic_noise(x: Array, p: dict[str, Array]) -> Array:
    return jnp.sqrt((p["influx"] + x + x**2) / p["K"])


def _per_head(x: Array, p: dict[str, Array]) -> Array:
    return x


def _maier_stein_drift(z: Array, p: dict[str, Array]) -> Array:
    x, y = z
    return jnp.stack([x - x**3 - p["beta"] * x * y**2, -(1 + x**2) * y])


def _kramers_drift(z: Array, p: dict[str, Array]) -> Array:
    x, momentum = z
    return jnp.stack([momentum, x - x**3 - p["friction"] * momentum])


def _kramers_noise(z: Array, p: dict[str, Array]) -> Array:
    return jnp.stack([0.0, jnp.sqrt(2 * p["friction"] * p["temperature"])])


def _other_well(z: Array, p: dict[str, Array]) -> Array:
    return ((z[0] - 1) / 0.3) ** 2 + (z[1] / 0.4) ** 2 - 1
