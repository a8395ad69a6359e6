"""The error budget, which is the one place that decides whether a result has converged.

Each approximation that an answer rests on adds a named part, from a comparison or a bound. A part
that could not be measured is infinite. docs/method/accuracy.md lists the names.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from fpsolver.runtime.tracing import Numbers, known, namespace

# The errors of one number, or of several: the parts then broadcast against each other.
Parts = Mapping[str, ArrayLike]


class Status(NamedTuple):
    """The three fields that every result with an error has, in the order in which it has them."""

    error: Array
    converged: Array
    error_parts: dict[str, Array]


def total(parts: Parts) -> Numbers:
    """The sum of the parts. One that is NaN counts as infinite."""
    return namespace(parts).asarray(sum(_measured(parts).values()))


def added(*budgets: Parts) -> dict[str, Numbers]:
    """Several budgets as one. Parts of the same name add up."""
    names = dict.fromkeys(name for parts in budgets for name in parts)
    return {
        name: total({str(k): x.get(name, 0.0) for k, x in enumerate(budgets)}) for name in names
    }


def largest(parts: Parts) -> dict[str, Numbers]:
    """The parts of the one number whose error is largest."""
    xp, errors = namespace(parts), total(parts)
    worst = xp.argmax(xp.ravel(errors))
    return {
        name: xp.ravel(xp.broadcast_to(part, errors.shape))[worst]
        for name, part in _measured(parts).items()
    }


def main_part(parts: Parts) -> str:
    """The name of the part that does most to the largest error. The parts must be known."""
    worst = largest(parts)
    return max(worst, key=lambda name: float(worst[name]))


def meets(parts: Parts, tol: ArrayLike) -> Numbers:
    """Whether every error is within the tolerance."""
    return namespace((parts, tol)).all(total(parts) <= tol)


def assess(parts: Parts, tol: ArrayLike, reported: Parts | None = None) -> Status:
    """The status of a result, all of whose `parts` must meet the tolerance.

    Its `error` is the largest of them, or of `reported` if that is another quantity.
    """
    both = parts, parts if reported is None else reported
    parts, reported = known(both) or jax.lax.stop_gradient(both)
    shown = largest(reported)
    return Status(*jax.device_put((total(shown), meets(parts, tol), shown)))


def _measured(parts: Parts) -> dict[str, Numbers]:
    xp = namespace(parts)
    arrays = {name: xp.asarray(part, dtype=float) for name, part in parts.items()}
    return {name: xp.where(xp.isnan(part), np.inf, part) for name, part in arrays.items()}
