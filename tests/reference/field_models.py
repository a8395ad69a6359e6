"""Eleven smooth models in two dimensions, of the kinds that researchers bring, with ln τ.

The answers are from a SciPy implementation of discontinuous Galerkin cells on meshes chosen by
trial, where degrees 15 and 19 agree to 1e-9. They are rounded to seven decimals. `faces` are those
meshes, on which degree 11 gives six digits or more.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import fpsolver as fp

SIDES = {"r": "reflecting", "a": "absorbing", "p": "periodic"}


class Case(NamedTuple):
    name: str
    log_tau: float
    drift: Callable
    noise: Callable
    sides: str
    faces: tuple
    well: tuple

    def sde(self):
        pairs = zip("xy", self.faces, self.sides.split(), strict=True)
        axes = [fp.Axis(name, x[0], x[-1], *map(SIDES.get, sides)) for name, x, sides in pairs]
        return fp.SDE(
            lambda z, p: jnp.array(self.drift(*z)),
            lambda z, p: jnp.array(self.noise(*z)),
            axes=axes,
        )


def cut(low, high, cells):
    return np.linspace(low, high, cells + 1)


def eaten(prey, predators):
    return prey * predators / (1 + prey)


def epidemic_noise(s, i):
    """Births and deaths of the susceptible, removals of the infected, and infections."""
    births, removals, infections = (
        jnp.sqrt(rate / 5000) for rate in (0.02 * (1 + s), 1.02 * i, 3.06 * s * i)
    )
    return [births, 0, infections], [0, removals, -infections]


def kramers(friction, log_tau):
    return Case(
        f"Kramers, friction {friction}",
        log_tau,
        lambda x, v: (v, x * (x - 1) - friction * v),
        lambda x, v: (0, (0.05 * friction) ** 0.5),
        "ra rr",
        (cut(-1.2, 2.2, 12), cut(-1.3, 1.9, 12)),
        (0, 0),
    )


def exchange(temperature, salinity):
    return 1 + 6.2 * (temperature - salinity) ** 2


CASES = [
    Case(
        "Allee (2000, 30, 1)",
        59.6808689,
        lambda q, xi: (1 - q**2 - xi, -xi),
        lambda q, xi: (0.002**0.5, 0.06**0.5),
        "ar rr",
        (cut(-1.6, 1.6, 24), cut(-1.2, 2.3, 13)),
        (1, 0),
    ),
    Case(
        "Competition",
        19.2387716,
        lambda x, y: (x * (1 - x - y / 2), y * (1 - y - x / 2)),
        lambda x, y: ((x * (1 + x + y / 2) / 100) ** 0.5, (y * (1 + y + x / 2) / 100) ** 0.5),
        "ar ar",
        (cut(0, 2, 13), cut(0, 2, 13)),
        (0.7, 0.7),
    ),
    Case(
        "Predator and prey on a limit cycle",
        5.4131529,
        lambda x, y: (x - x**2 / 4 - eaten(x, y), eaten(x, y) - y / 2),
        lambda x, y: (
            ((x + x**2 / 4 + eaten(x, y)) / 100) ** 0.5,
            ((eaten(x, y) + y / 2) / 100) ** 0.5,
        ),
        "ar ar",
        (cut(0, 6, 13), cut(0, 5, 13)),
        (1, 1),
    ),
    Case(
        "Epidemic, correlated noise",
        6.1115392,
        lambda s, i: (0.02 * (1 - s) - 3.06 * s * i, (3.06 * s - 1.02) * i),
        epidemic_noise,
        "rr ar",
        (np.array([0, *cut(0.15, 0.6, 9), 0.75, 1]), cut(0, 0.1, 10)),
        (0.32, 0.013),
    ),
    kramers(0.05, 8.9674101),
    kramers(10, 10.8665684),
    Case(
        "Purely coloured noise",
        14.4805223,
        lambda x, xi: (x - x**3 + xi, -xi / 10),
        lambda x, xi: (0, 0.002**0.5),
        "ra rr",
        (cut(-1.8, 1, 12), cut(-0.7, 1.2, 10)),
        (-1, 0),
    ),
    Case(
        "Forced well",
        18.9694155,
        lambda x, phase: (x - x**3 + 0.2 * jnp.cos(phase), 1),
        lambda x, phase: (0.02**0.5, 0),
        "ra pp",
        (cut(-1.7, 1, 10), cut(0, 2 * np.pi, 6)),
        (-1, 0),
    ),
    Case(
        "Inverted van der Pol",
        17.8309787,
        lambda x, v: (v, (x**2 - 1) * v - x),
        lambda x, v: (0, 0.08**0.5),
        "aa aa",
        (cut(-3.2, 3.2, 13), cut(-4.5, 4.5, 13)),
        (0, 0),
    ),
    Case(
        "Ocean boxes, one stiff and noiseless",
        4.3259260,
        lambda x, y: (3600 * (1 - x) - x * exchange(x, y), 1.1 - y * exchange(x, y)),
        lambda x, y: (0, 0.2),
        "rr ra",
        (np.array([0.5, 0.9, 0.98, 0.995, 1.001, 1.02, 1.5]), cut(-0.5, 1, 7)),
        (0.998, 0.24),
    ),
    Case(
        "Logistic with a threshold",
        12.7069780,
        lambda x, y: (x - x**2, y - y**2),
        lambda x, y: (0.8 * x, 0.8 * y),
        "ar rr",
        (np.geomspace(1e-3, 8, 11),) * 2,
        (1, 1),
    ),
]
