"""Rough models from public questions and files, each with its right answer.

The answers are closed forms or quadratures. Each case returns a result and the logarithm that it
gives, which `Case.right` is the value of.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fpsolver as fp

ABSORBING, REFLECTING = "absorbing", "reflecting"


class Case(NamedTuple):
    name: str
    sde: fp.SDE
    ask: Callable
    right: float
    digits: float = 5e-7  # The relative error that printing `right` left.


def line(drift, noise, *axis, params=None, **options):
    params = params or {}
    return fp.SDE(
        lambda x, p: drift(x[0], **p),
        lambda x, p: noise(x[0], **p),
        params,
        [fp.Axis("x", *axis)],
        **options,
    )


def passage(*start):
    def ask(sde, **options):
        return (result := fp.mean_first_passage(sde, start, **options)), result.log_tau

    return ask


def committor(*start):
    def ask(sde, **options):
        return (result := fp.committor(sde, "x.upper", start, **options)), result.log_probability

    return ask


def tau(sde, **options):
    return (result := fp.solve(sde, **options)), result.log_tau


def mean_of(function):
    def ask(sde, **options):
        state = fp.stationary(sde, **options)
        return state, np.log(
            (
                function(np.asarray(state.coords[0])) * np.asarray(state.density * state.volumes)
            ).sum()
        )

    return ask


def two_layers(x):
    return jnp.sqrt(2 * jnp.where(x < 0.5, 1.0, 0.1))


def layers(*sides, **options):
    return line(lambda x: 0.0, two_layers, 0, 1, *sides, **options)


def wright_fisher(N, s):
    drift, noise = (
        (lambda x, N, s: s * x * (1 - x)),
        (lambda x, N, s: jnp.sqrt(x * (1 - x) / (2 * N))),
    )
    return line(drift, noise, 0, 1, ABSORBING, ABSORBING, params={"N": N, "s": s})


def mutation(a, b):
    drift, noise = (
        (lambda x, a, b: (a * (1 - x) - b * x) / 2),
        (lambda x, a, b: jnp.sqrt(x * (1 - x))),
    )
    return line(drift, noise, 0, 1, params={"a": a, "b": b})


def growth(rate, volatility, low):
    return line(lambda x: rate * x, lambda x: volatility * x, low, 150, REFLECTING, ABSORBING)


def allee(low):
    return line(lambda x: x * (1 - x / 10) * (x - 3), lambda x: 0.4 * x, low, 20, ABSORBING)


def in_potential(U, *axis):
    return line(lambda x: -jax.grad(U)(x), lambda x: 2**0.5, *axis, REFLECTING, ABSORBING)


def narrow_escape(half_angle):
    def rim(x, p):
        return jnp.abs(x[1]) - p["a"]

    return fp.SDE(
        lambda x, p: jnp.array([1 / x[0], 0]),
        lambda x, p: 2**0.5 * jnp.array([1, 1 / x[0]]),
        {"a": half_angle},
        [fp.Axis("r", 0, 1, upper=rim), fp.Axis("angle", -np.pi, np.pi, "periodic", "periodic")],
    )


NODES = np.linspace(-np.pi, np.pi, 52)
TABLE = 3 * np.cos(3 * NODES) + 1.5 * np.cos(NODES)
BOTH, UPPER = (ABSORBING, ABSORBING), (REFLECTING, ABSORBING)
LAYERS_IN_A_PLANE = fp.SDE(
    lambda x, p: 0 * x,
    lambda x, p: two_layers(x[0]),
    axes=[fp.Axis("x", 0, 1, *BOTH), fp.Axis("y", 0, 1)],
)
NEVER_REACHED = allee(0), line(lambda x: 0.04 - x, lambda x: 0.2 * jnp.sqrt(x), 0, 3, ABSORBING)

CASES = [
    Case("layers, committor", layers(*BOTH), committor(0.5), 0.5, 0),
    Case("layers, passage", layers(*UPPER), passage(0), 1.625, 0),
    Case("layers, Stratonovich", layers(*UPPER, stratonovich=True), passage(0), 2.165569),
    Case("layers, tau", layers(*UPPER), tau, 1.2404927),
    Case("layers, mass", layers(), mean_of(lambda x: x < 0.5), 1 / 11, 0),
    Case("growth from 1e-6", growth(0.1, 0.2, 1e-6), tau, 1 / 0.0805286, 1e-6),
    Case("Allee to 1e-12", allee(1e-12), passage(10), 65995.71),
    Case(
        "table",
        in_potential(lambda x: jnp.interp(x, NODES, TABLE), -np.pi, -1.2),
        passage(-np.pi),
        106.919,
        5e-6,
    ),
    Case(
        "narrow barrier",
        in_potential(lambda x: 10 * jnp.exp(-((x - 0.4137) ** 2) / 2e-8), 0, 1),
        passage(0),
        1.253595,
    ),
    Case("harmful allele", wright_fisher(1000, -0.01), committor(1 / 2000), 8.582245e-20),
    Case("neutral allele", wright_fisher(1000, 0), passage(1 / 2000), 17.201305),
    Case(
        "dry friction",
        line(lambda x: -jnp.sign(x), lambda x: 0.2**0.5, -3, 1, *UPPER),
        passage(0),
        4404.093,
    ),
    Case("useful allele", wright_fisher(1e6, 0.01), committor(5e-7), 0.01980133),
    *(
        Case(f"mutation {a}, {b}", mutation(a, b), mean_of(lambda x: x), a / (a + b), 0)
        for a, b in [(0.04, 0.08), (0.25, 0.25), (0.5, 1)]
    ),
    Case("growth from 0", growth(0.05, 0.3, 0), passage(60), np.log(2.5) / 0.005, 0),
    Case(
        "logistic to 1e-6",
        line(lambda x: x * (1 - x), lambda x: 0.8 * x, 1e-6, 8, ABSORBING),
        passage(1),
        np.exp(27.380090),
        1e-6,
    ),
    Case(
        "open side",
        line(lambda x: x - x**3, lambda x: 0.2, -np.inf, 0, *UPPER),
        tau,
        1 / 1.623215e-6,
    ),
    Case("layers in a plane", LAYERS_IN_A_PLANE, committor(0.25, 0.5), 0.25, 0),
    *(
        Case(f"narrow escape {a}", narrow_escape(a), passage(0, 0), 0.25 - np.log(np.sin(a / 2)), 0)
        for a in (0.1, 0.2)
    ),
]


def open_kramers(x, v):
    """An inertial particle whose well lies far from the exit. The limits may be infinite."""
    axes = [fp.Axis("x", x, 2.2, upper="absorbing"), fp.Axis("v", -v, v)]
    return fp.SDE(
        lambda z, p: jnp.array([z[1], z[0] ** 2 - z[0] - z[1]]),
        lambda z, p: jnp.array([0, 0.25]),
        axes=axes,
    )
