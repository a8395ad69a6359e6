"""Jump processes with answers from a sparse elimination at two truncations, which agree to 1e-7.

Both SIS rows also come from the exact sum. `dense` is a further method for small processes.
"""

from itertools import product

import jax.numpy as jnp
import numpy as np

import fpsolver as fp


def line(*reactions, params=None, **ends):
    """One species, from pairs of a change and a function of (count, params)."""
    pairs = [({"n": k}, lambda n, p, rate=rate: rate(n[0], p)) for k, rate in reactions]
    return fp.JumpProcess(["n"], pairs, params, **(ends or {"extinct": ["n"]}))


def sis(N, **ends):
    birth = 1, lambda n, p: p["R0"] * n * (N - n) / N
    return line(birth, (-1, lambda n, p: n), params={"R0": 2}, **ends)


def noisy():
    death = -1, lambda n, p: n * (jnp.exp(p["xi"]) + n / p["K"])
    process = line((1, lambda n, p: 2 * n), death, params={"K": 80})
    return fp.with_coloured_noise(process, intensity=0.02, correlation_time=1)


def switching():
    reactions = [
        ({"n": 1}, lambda n, p: 2 * n[0]),
        ({"n": -1}, lambda n, p: n[0] * (1 + n[0] / (40 + 80 * n[1]))),
        ({"e": 1}, lambda n, p: p["flip"] * (n[1] == 0)),
        ({"e": -1}, lambda n, p: p["flip"] * (n[1] == 1)),
    ]
    return fp.JumpProcess(["n", "e"], reactions, {"flip": 0.5}, extinct=["n"])


def ring():
    births = [({x: 1}, lambda n, p, k=k: 2 * n[k]) for k, x in enumerate("abc")]
    deaths = [
        ({x: -1}, lambda n, p, k=k: n[k] * (1 + (n[k] + 0.3 * n[(k + 1) % 3]) / 20))
        for k, x in enumerate("abc")
    ]
    return fp.JumpProcess(list("abc"), births + deaths, extinct=list("abc"))


JUMPS = {
    "SIS": (lambda: sis(500), 95.0866536),
    "SIS beyond floating point": (lambda: sis(20_000), 3859.6041574),
    "Annihilation": (
        lambda: line((1, lambda n, p: 50 * n), (-2, lambda n, p: n * (n - 1) / 2)),
        26.1045755,
    ),
    "Litters": (
        lambda: line((6, lambda n, p: n / 2), (-1, lambda n, p: n + n**2 / 100)),
        26.5378532,
    ),
    "Switching environment": (switching, 13.6441394),
    "Coloured environment": (noisy, 16.9572033),
    "SIR": (fp.examples.sir, 16.0992906),
    "Competition": (fp.examples.competition, 13.3209674),
    "Three species in a ring": (ring, 2.818532),
}


def dense(states, reactions):
    """Minus the generator on some states, given a function from a state to (next state, rate).

    A jump to any other state is absorbed.
    """
    index = {state: k for k, state in enumerate(states)}
    matrix = np.zeros((len(index), len(index)))
    for state, k in index.items():
        for end, rate in reactions(*state):
            matrix[k, k] += rate
            if end in index:
                matrix[k, index[end]] -= rate
    return matrix


def box(*ranges):
    return list(product(*ranges))
