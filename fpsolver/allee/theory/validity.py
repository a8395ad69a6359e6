"""Which approximation holds where."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from fpsolver.allee.theory.arguments import noise
from fpsolver.models.base import Real

# An approximation holds while its small parameter is below the first, and fails past the second.
_HOLDS, _FAR = 0.1, 0.5


class Regime(NamedTuple):
    """The range of one approximation.

    Attributes:
        small_parameter: What its derivation takes to be much less than 1.
        holds: Whether that is 0.1 or less.
        far_outside: Whether it is 0.5 or more.
        formula: The small parameter, in symbols.
    """

    small_parameter: Array
    holds: Array
    far_outside: Array
    formula: str


def regimes(
    I: Real | None = None, T: Real | None = None, *, V: Real | None = None
) -> dict[str, Regime]:
    """The small parameter of each approximation, and whether it is small.

    The names are those of the functions, without `_action`.

    Args:
        I: The intensity of the environmental noise.
        T: Its correlation time.
        V: Its variance I/T, in place of I.

    Returns:
        Per approximation, a named tuple of the `small_parameter`, its `formula`, `holds` (it is
            0.1 or less) and `far_outside` (it is 0.5 or more).

    Examples:
        >>> [name for name, regime in fp.theory.regimes(1, 100).items() if regime.holds]
        ['adiabatic', 'weak_noise']
    """
    I, T = noise(I, T, V)
    slowest = jnp.maximum(1, T)
    small = {
        "white": (T, "T"),
        "short_correlated": (T, "T"),
        "adiabatic": (jnp.maximum(1, I) ** 0.75 / T, "max(1, I^(3/4))/T"),
        "weak_noise": (I / slowest, "I/max(1, T)"),
        "strong_noise": (slowest / I, "max(1, T)/I"),
    }
    return {name: Regime(x, x <= _HOLDS, x >= _FAR, text) for name, (x, text) in small.items()}
