"""Random flows in a plane that are no gradients, against continuous Galerkin elements."""

from functools import partial
from operator import methodcaller

import jax.numpy as jnp
from galerkin import Galerkin

import fpsolver as fp

# The difference within a pair is the reference's own error. The second pair is used if it must be.
DEGREES = (9, 10), (13, 14)


def drift(z, p):
    x, y = z
    swirl = p["turn"] * jnp.stack([-y, x**3 - p["a"] * x])
    waves = p["waves"] @ jnp.sin(p["wavenumbers"] @ z + p["phases"])
    return jnp.stack([p["a"] * x - x**3 - p["beta"] * x * y**2, -p["k"] * y - y**3]) + swirl + waves


def noise(z, p):
    return (1 + p["m"] * jnp.cos(z[::-1]))[:, None] * p["noise"]


def _run(number, p, start):
    lower = "absorbing" if number % 3 == 2 else "reflecting"
    axes = [fp.Axis("x", -1.4, 1.0, lower, "absorbing"), fp.Axis("y", -1.3, 1.3)]
    sde = fp.SDE(drift, noise, p, axes)
    if number % 3 == 0:
        result, answer = fp.solve(sde), methodcaller("log_tau")
    elif number % 3 == 1:
        result, answer = fp.mean_first_passage(sde, start), methodcaller("log_passage", start)
    else:
        result = fp.committor(sde, "x.lower", start)
        answer = methodcaller("log_committor", "x.lower", start)
    for degrees in DEGREES:
        coarse, fine = (answer(Galerkin(sde, degree)) for degree in degrees)
        if abs(fine - coarse) <= result.error / 2:
            break
    value = result.log_probability if number % 3 == 2 else result.log_tau
    return result, value, fine, abs(fine - coarse)


def draw(rng, number):
    ranges = {"a": (0.5, 1.4), "k": (0.3, 2), "beta": (0, 1.5), "turn": (-1.5, 1.5)}
    p = {name: rng.uniform(*limits) for name, limits in ranges.items()}
    p |= {
        "m": rng.uniform(-0.2, 0.2, 2),
        "waves": rng.normal(0, 0.15, (2, 2)),
        "wavenumbers": rng.normal(0, 2, (2, 2)),
        "phases": rng.uniform(0, 6, 2),
        "noise": rng.uniform(0.4, 0.7) * (jnp.eye(2) + rng.uniform(-0.5, 0.5, (2, 2))),
    }
    return f"flow {number}", 5, partial(_run, number, p, rng.uniform([-1.1, -0.6], [0.5, 0.6]))
