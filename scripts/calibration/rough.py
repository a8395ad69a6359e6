"""Random rough models: jumps, kinks, tables, narrow barriers, powers at a wall, starts beside one.

Each is drawn on [0, 1], where quadrature answers it, and then stretched, mirrored and shifted. A
plane joins two of them, which do not interact.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from quadrature import Quadrature

import fpsolver as fp

QUESTIONS = "passage", "committor", "tau", "mean"
NODES = np.linspace(0, 1, 9)


def slope(s, p, xp):
    steps = (p["steps"] * xp.sign(s[..., None] - p["at"][:2])).sum(-1)
    bump = (s - p["at"][2]) / p["width"]
    narrow = p["height"] * bump / p["width"] * xp.exp(-(bump**2) / 2)
    smooth = p["tilt"] + p["wave"] * xp.sin(7 * s)
    return (
        smooth
        + steps
        + narrow
        + p["kink"] * xp.abs(s - p["at"][3])
        + xp.interp(s, NODES, p["table"])
    )


def diffusivity(s, p, xp):
    layers = xp.where(s < p["at"][4], 1, p["layer"]) * (
        1 + p["ramp"] * xp.maximum(s - p["at"][5], 0)
    )
    return p["D"] * s ** p["alpha"] * layers


def drift(x, p):
    s = [jnp.abs((x[k] - own["wall"]) / own["length"]) for k, own in enumerate(p)]
    return jnp.stack(
        [
            own["length"]
            * diffusivity(z, own, jnp)
            * (own["rho"] / jnp.maximum(z, 1e-200) + slope(z, own, jnp))
            for z, own in zip(s, p, strict=True)
        ]
    )


def noise(x, p):
    s = [jnp.abs((x[k] - own["wall"]) / own["length"]) for k, own in enumerate(p)]
    return jnp.stack(
        [
            own["length"] * jnp.sqrt(2 * diffusivity(z, own, jnp))
            for z, own in zip(s, p, strict=True)
        ]
    )


def _line(rng, both, share):
    """The parameters of one axis. Each kind of roughness is present with the chance `share`."""

    def sometimes(value, otherwise=0.0):
        return value if rng.random() < share else otherwise + 0 * value

    p = {
        "at": rng.uniform(0.03, 0.97, 6),
        "steps": sometimes(rng.normal(0, 8, 2)),
        "kink": sometimes(rng.normal(0, 30)),
        "table": sometimes(rng.normal(0, 12, len(NODES))),
        "height": sometimes(rng.uniform(-5, 10)),
        "width": 10 ** rng.uniform(-4 if share > 0.3 else -3, -1.5),
        "layer": sometimes(10 ** rng.uniform(-2, 2), 1.0),
        "ramp": sometimes(rng.uniform(-0.9, 8)),
        "tilt": rng.normal(0, 8),
        "wave": rng.normal(0, 12),
        "D": 10 ** rng.uniform(-3, 1),
        "length": rng.choice([-1, 1]) * 10 ** rng.uniform(-2, 2),
        "alpha": 0.0,
        "rho": 0.0,
    }
    if rng.random() < share:
        p["alpha"] = rng.choice([0, 1, 1, rng.uniform(0.2, 1.7)] + [2] * (not both))
        power = rng.uniform(0.2 if share > 0.3 else 0.5, 2.5)
        p["rho"] = 1 - power if both else power + p["alpha"] - 1
    singular = p["alpha"] or p["rho"]
    p["wall"] = 0.0 if singular and rng.random() < 0.85 else rng.normal() * p["length"]
    return p


def _axis(name, p, near, far):
    ends = [(p["wall"], near), (p["wall"] + p["length"], far)]
    (low, lower), (high, upper) = sorted(ends)
    return fp.Axis(name, low, high, lower, upper)


def _reference(p, stratonovich, panels):
    breaks = [
        *p["at"],
        *NODES[1:],
        *np.clip(p["at"][2] + p["width"] * np.linspace(-8, 8, 33), 1e-3, 1),
    ]
    functions = partial(slope, p=p, xp=np), partial(diffusivity, p=p, xp=np)
    return Quadrature(*functions, breaks, p["rho"], stratonovich, panels)


def _run(question, both, lines, s, stratonovich):
    absorbs = question != "mean"
    sides = [("absorbing" if both else "reflecting", "absorbing" if absorbs else "reflecting")]
    sides.append(("reflecting", "absorbing" if question == "tau" else "reflecting"))
    axes = [_axis(name, p, *own) for name, p, own in zip("xy", lines, sides, strict=False)]
    sde = fp.SDE(drift, noise, lines, axes, stratonovich=stratonovich)
    start = [p["wall"] + p["length"] * at for p, at in zip(lines, (s, 0.5), strict=False)]
    s = (start[0] - lines[0]["wall"]) / lines[0]["length"]

    def right(panels):
        first, *others = (_reference(p, stratonovich, panels) for p in lines)
        if question == "tau":
            return -np.log(np.exp(-first.log_tau(both)) + sum(np.exp(-x.log_tau()) for x in others))
        if question == "mean":
            return first.mean()
        return first.log_passage(s, both) if question == "passage" else first.log_committor(s)

    if question == "mean":
        result = fp.stationary(sde)
        mass = np.asarray(result.density * result.volumes).reshape(len(result.coords[0]), -1).sum(1)
        value = mass @ (np.asarray(result.coords[0]) - lines[0]["wall"]) / lines[0]["length"]
    elif question == "committor":
        result = fp.committor(sde, "x.upper" if lines[0]["length"] > 0 else "x.lower", start)
        value = result.log_probability
    else:
        result = fp.solve(sde) if question == "tau" else fp.mean_first_passage(sde, start)
        value = result.log_tau
    # The far wall is rounded, and so is the distance to it that the reference works with.
    moved = np.spacing(abs(lines[0]["wall"] / lines[0]["length"]) + 1) / (1 - s)
    doubt = abs((fine := right(500)) - right(300)) + moved * (question == "passage")
    return result, value, fine, doubt


def draw(rng, number, dim):
    question = QUESTIONS[number % len(QUESTIONS)]
    both = question == "committor" or (question != "mean" and rng.random() < 0.4)
    lines = [_line(rng, both and k == 0, 0.4 if dim == 1 else 0.25 / (k + 1)) for k in range(dim)]
    near = 10 ** rng.uniform(-7, -2)
    s = rng.choice([rng.uniform(0.05, 0.95), near, 1 - near], p=[0.5, 0.35, 0.15])
    stratonovich = rng.random() < 0.2 and not any(p["alpha"] for p in lines)
    return f"rough {dim}D {number}", dim, partial(_run, question, both, lines, s, stratonovich)
