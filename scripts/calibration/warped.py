"""Random flows in a plane that are no gradients, and yet have exact answers.

A random double well in x drives a second coordinate y, and does not feel it. The solver sees the
pair in coordinates that are warped within the box, where the drifts are coupled both ways and the
noise is correlated. The time and the place of exit are still those of x, from quadrature.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import sdes
from sdes import HIGH, LOW, X

import fpsolver as fp


def unwarped(z, p):
    u, y = z
    bulge = jnp.sin(jnp.pi * (u - LOW) / (HIGH - LOW))
    return jnp.stack([u + bulge * (p["slant"] * y + p["wave"] * jnp.sin(2 * y)), y])


def noise(z, p):
    x, _ = unwarped(z, p)
    (by_u, by_y), _ = jax.jacfwd(unwarped)(z, p)
    across = p["spread"] * (1 + p["m"] * jnp.sin(x))
    return jnp.array([[sdes.amplitude(x, p) / by_u, -by_y * across / by_u], [0, across]])


def drift(z, p):
    x, y = unwarped(z, p)
    (by_u, by_y), _ = jax.jacfwd(unwarped)(z, p)
    B, driven = noise(z, p), p["drive"] * jnp.sin(x + p["a"]) - y - y**3
    ito = (jax.hessian(unwarped)(z, p)[0] * (B[:, None] * B[None]).sum(2)).sum() / 2
    return jnp.stack([(sdes.force(x, p) - by_y * driven - ito) / by_u, driven])


def _run(number, p, start):
    lower = "absorbing" if number % 3 == 2 else "reflecting"
    axes = [fp.Axis("u", LOW, HIGH, lower, "absorbing"), fp.Axis("y", -1.5, 1.5)]
    sde, x = fp.SDE(drift, noise, p, axes), float(unwarped(start, p)[0])
    if number % 3 == 0:
        result = fp.solve(sde)
        value, right = result.log_tau, 1 / sdes.decay_rate(p)
    elif number % 3 == 1:
        result = fp.mean_first_passage(sde, start)
        value, right = result.log_tau, np.interp(x, X, sdes.time_to_exit(p, 1.0))
    else:
        result = fp.committor(sde, "u.lower", start)
        remaining = sdes.integral(sdes.scale_density(p)[0][::-1])[::-1]
        value, right = result.log_probability, np.interp(x, X, remaining) / remaining[0]
    return result, value, np.log(right), sdes.QUADRATURE_ERROR


def draw(rng, number):
    ranges = {"a": (0.3, 1.5), "b": (-0.2, 0.2), "c": (-0.3, 0.3), "k": (2, 8), "m": (-0.3, 0.3)}
    ranges |= {"sigma": (0.35, 0.7), "spread": (0.3, 0.7), "drive": (-2, 2)}
    ranges |= {"slant": (-0.25, 0.25), "wave": (-0.2, 0.2)}
    p = {name: rng.uniform(*limits) for name, limits in ranges.items()}
    return f"warped {number}", 6, partial(_run, number, p, rng.uniform([-1.5, -1], [1, 1]))
