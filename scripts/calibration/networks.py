"""Random reaction networks, against SuperLU on a box that is twice as long each way."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import fpsolver as fp

# Each has its species, its reactions, and the range of each parameter.
FAMILIES = {
    "harvested flock": (
        ["n"],
        [
            ((4,), lambda n, p: p["b"] * n[0] ** 2 / (n[0] + p["A"]) / 4),
            ((-1,), lambda n, p: n[0] * (1 + n[0] / p["K"])),
            ((-9,), lambda n, p: p["h"] * (n[0] >= 9)),
        ],
        {"b": (1.2, 4), "A": (0.5, 10), "K": (5, 30), "h": (0.05, 2)},
    ),
    "predator and prey": (
        ["x", "y"],
        [
            ((1, 0), lambda n, p: p["r"] * n[0]),
            ((-1, 0), lambda n, p: p["r"] * n[0] * (n[0] - 1) / p["K"]),
            ((-1, 1), lambda n, p: p["a"] * n[0] * n[1] / p["K"]),
            ((0, -1), lambda n, p: n[1]),
        ],
        {"r": (0.4, 2), "K": (15, 50), "a": (1.3, 4)},
    ),
    "host and vector": (
        ["h", "v"],
        [
            ((1, 0), lambda n, p: p["a"] * n[1] * (n[0] < 40) * (1 - n[0] / 40)),
            ((-1, 0), lambda n, p: n[0]),
            ((0, 1), lambda n, p: p["b"] * n[0] + p["c"]),
            ((0, -1), lambda n, p: p["m"] * n[1]),
        ],
        {"a": (0.7, 2), "b": (2, 4), "c": (0.01, 1), "m": (2, 4)},
    ),
}


def draw(rng, number):
    """A case's name, its place in the order of work, and the function that runs it."""
    name = list(FAMILIES)[family := number % len(FAMILIES)]
    species, reactions, ranges = FAMILIES[name]
    params = {key: np.exp(rng.uniform(*np.log(ends))) for key, ends in ranges.items()}

    def run():
        solution = fp.solve(fp.JumpProcess(species, reactions, params, extinct=species))
        sizes = [2 * int(counts[-1]) for counts in solution.coords]
        return solution, solution.log_tau, _log_tau(reactions, params, sizes), 1e-9

    return f"{name} {number}", family, run


def _log_tau(reactions, params, sizes):
    """Inverse iteration, in which the rate is the flux of the mode, so that it keeps its digits."""
    states = np.indices(sizes).reshape(len(sizes), -1) + 1
    count = states.shape[1]
    forward, kill = sparse.csc_array((count, count)), np.zeros(count)
    for change, rate in reactions:
        ends, rates = states + np.array(change)[:, None], rate(states, params) * np.ones(count)
        gone = (ends < 1).any(0)
        kept = np.flatnonzero(~gone & (ends <= np.array(sizes)[:, None]).all(0))
        rows = np.append(np.ravel_multi_index(ends[:, kept] - 1, sizes), kept)
        entries = np.append(-rates[kept], rates[kept]), (rows, np.tile(kept, 2))
        forward, kill = forward + sparse.csc_array(entries, (count, count)), kill + gone * rates
    solve, mass = splu((forward + sparse.diags_array(kill + 1e-3)).tocsc()).solve, np.ones(count)
    for _ in range(300):
        mass = solve(mass)
        mass /= mass.sum()
    return -np.log(kill @ mass)
