"""Ready reaction networks. `fp.examples` hands them out."""

import jax.numpy as jnp
from jaxtyping import Array

from fpsolver.models.base import Real, positive
from fpsolver.models.jumps import JumpProcess

Params = dict[str, Array]


def sis(*, N: Real = 100.0, R0: Real = 2.0) -> JumpProcess:
    """An infection with no immunity, in a closed population. Time is in infectious periods.

    I → I + 1 at the rate R₀·I·(1 − I/N), and I → I − 1 at the rate I. It ends at I = 0.

    Args:
        N: The population.
        R0: The basic reproduction number.

    Returns:
        An `fp.JumpProcess` with the species "I".

    Examples:
        >>> print(f"{fp.solve(fp.examples.sis(N=20_000)).log_tau:.4f}")
        3859.6042
    """
    reactions = [({"I": 1}, _sis_infection), ({"I": -1}, _first)]
    return JumpProcess(["I"], reactions, _checked(N=N, R0=R0), extinct=["I"])


def sir(*, N: Real = 1000.0, beta: Real = 4.0, mu: Real = 0.1) -> JumpProcess:
    """An infection with immunity, kept alive by births. Time is in infectious periods.

    Susceptibles are born at the rate μN and die at μS. They are infected at βSI/N, and the infected
    recover or die at the rate I. It ends at I = 0.

    Args:
        N: The mean population.
        beta: The rate of contact β, which is R₀.
        mu: The rate of turnover μ.

    Returns:
        An `fp.JumpProcess` with the species "S" and "I".

    Examples:
        >>> fp.examples.sir(N=500)
        JumpProcess(S, I; N=500, beta=4, mu=0.1)
    """
    reactions = [
        ({"S": 1}, _sir_birth),
        ({"S": -1}, _sir_death),
        ({"S": -1, "I": 1}, _sir_infection),
        ({"I": -1}, _second),
    ]
    return JumpProcess(["S", "I"], reactions, _checked(N=N, beta=beta, mu=mu), extinct=["I"])


def competition(*, K: Real = 150.0, birth: Real = 2.0, overlap: Real = 0.5) -> JumpProcess:
    """Two like species that compete, until either is lost. Time is in lifetimes.

    x → x + 1 at the rate b·x, and x → x − 1 at x·(1 + (x + αy)/K). The same holds for y.

    Args:
        K: The population scale.
        birth: The birth rate per head, b.
        overlap: The competition between the species, α, over that within one.

    Returns:
        An `fp.JumpProcess` with the species "x" and "y".

    Examples:
        >>> fp.examples.competition().species
        ('x', 'y')
    """
    reactions = [
        ({"x": 1}, _x_birth),
        ({"y": 1}, _y_birth),
        ({"x": -1}, _x_death),
        ({"y": -1}, _y_death),
    ]
    params = _checked(K=K, birth=birth, overlap=overlap)
    return JumpProcess(["x", "y"], reactions, params, extinct=["x", "y"])


def gene_switch(
    *, high: Real = 60.0, low: Real = 4.0, threshold: Real = 25.0, switching: Real = 5.0
) -> JumpProcess:
    """A gene that its own protein turns on. Time is in lifetimes of the protein.

    Protein is made at the rate `high` while the gene is on, and at `low` while it is off. The gene
    turns off at the rate s, and on at s·(protein/threshold)⁴. The process ends when the cell has
    switched off: when the protein is down to `low`.

    Args:
        high: The rate of production of an active gene.
        low: That of an inactive one.
        threshold: The protein at which the gene is on half of the time.
        switching: The rate s.

    Returns:
        An `fp.JumpProcess` with the species "protein" and "gene", which is 0 or 1.

    Examples:
        >>> fp.examples.gene_switch(switching=20).species
        ('protein', 'gene')
    """
    reactions = [
        ({"protein": 1}, _production),
        ({"protein": -1}, _first),
        ({"gene": 1}, _activation),
        ({"gene": -1}, _deactivation),
    ]
    params = _checked(high=high, low=low, threshold=threshold, switching=switching)
    return JumpProcess(["protein", "gene"], reactions, params, absorbing=_switched_off)


def _checked(**given: Real) -> dict[str, Real]:
    for name, value in given.items():
        positive(name, value, zero_allowed=name not in ("N", "K", "threshold"))
    return given


def _first(n: Array, p: Params) -> Array:
    return n[0]


def _second(n: Array, p: Params) -> Array:
    return n[1]


def _sis_infection(n: Array, p: Params) -> Array:
    return p["R0"] * n[0] * jnp.maximum(1 - n[0] / p["N"], 0)


def _sir_birth(n: Array, p: Params) -> Array:
    return p["mu"] * p["N"]


def _sir_death(n: Array, p: Params) -> Array:
    return p["mu"] * n[0]


def _sir_infection(n: Array, p: Params) -> Array:
    return p["beta"] * n[0] * n[1] / p["N"]


def _x_birth(n: Array, p: Params) -> Array:
    return p["birth"] * n[0]


def _y_birth(n: Array, p: Params) -> Array:
    return _x_birth(n[::-1], p)


def _x_death(n: Array, p: Params) -> Array:
    return n[0] * (1 + (n[0] + p["overlap"] * n[1]) / p["K"])


def _y_death(n: Array, p: Params) -> Array:
    return _x_death(n[::-1], p)


def _production(n: Array, p: Params) -> Array:
    return jnp.where(n[1] == 0, p["low"], p["high"])


def _activation(n: Array, p: Params) -> Array:
    return p["switching"] * (n[0] / p["threshold"]) ** 4 * (n[1] == 0)


def _deactivation(n: Array, p: Params) -> Array:
    return p["switching"] * n[1]


def _switched_off(n: Array, p: Params) -> Array:
    return n[0] <= p["low"]
