"""Models with three axes or with seasons, with ln τ.

The answers are from a SciPy implementation of discontinuous Galerkin cells, at two resolutions.
Their last digit is uncertain, which `doubt` says.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import fpsolver as fp


class Case(NamedTuple):
    name: str
    log_tau: float
    doubt: float
    sde: Callable


def allee(N, *noises, forcing=0.0):
    """The Allee model under coloured noises, each given by its I and T."""
    sde = fp.SDE(
        lambda q, p, t=0.0: 1 - q**2 + p["forcing"] * jnp.cos(t),
        lambda q, p: jnp.sqrt(4 / p["N"]),
        {"N": N, "forcing": forcing},
        [fp.Axis("q", -3.5, 2.6, lower="absorbing")],
        period=2 * np.pi if forcing else None,
    )
    for I, T in noises:
        sde = fp.with_coloured_noise(sde, intensity=2 * I / N, correlation_time=T)
    return sde


def inertia():
    particle = fp.SDE(
        lambda z, p: jnp.array([z[1], z[0] ** 2 - z[0] - z[1]]),
        lambda z, p: jnp.array([0, 0.2]),
        axes=[fp.Axis("x", -1.1, 2.2, upper="absorbing"), fp.Axis("v", -1, 1.7)],
    )
    return fp.with_coloured_noise(particle, intensity=0.01, correlation_time=2, drives="v")


def forced_well(omega):
    return fp.SDE(
        lambda x, p, t: x - x**3 + p["amplitude"] * jnp.cos(p["omega"] * t),
        lambda x, p, t: 0.02**0.5,
        {"amplitude": 0.2, "omega": omega},
        [fp.Axis("x", -1.7, 1, upper="absorbing")],
        period=lambda p: 2 * jnp.pi / p["omega"],
    )


SPATIAL = [
    Case("Allee, two alike noises", 9.3331937, 1e-6, lambda: allee(20, (0.6, 1), (0.4, 1))),
    Case("Allee, a fast and a slow noise", 10.14913, 2e-5, lambda: allee(30, (1, 0.3), (1, 3))),
    Case("Inertia under coloured noise", 8.6265, 2e-4, inertia),
    Case("Allee through the seasons", 8.349663, 2e-6, lambda: allee(20, (1, 1), forcing=0.3)),
]
FORCED = {0.1: 12.349996, 1.0: 18.969416, 10.0: 26.476621}
