"""The levels of a multifrontal elimination, and what a solve does with them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from fpsolver.linalg.operator import UNCHECKED


class Step(NamedTuple):
    times: Float[Array, "*boxes own own"]  # The time spent on own nodes before reaching the rim.
    exits: Float[Array, "*boxes own rim"]  # Where the rim is reached.
    entries: Float[Array, "*boxes rim own"]  # The rates from the rim to own nodes.


# New values of a box's own nodes, and what it adds to its rim. Either may be None.
Change = tuple[Array | None, Array | None]


def upwards(transpose: bool, step: Step, own: Array, rim: Array) -> Change:
    """Pass the sources on a box's own nodes to its rim."""
    if transpose:
        return None, (own.mT @ step.exits).mT
    own = thin_product(step.times, own)
    return own, thin_product(step.entries, own)


def downwards(transpose: bool, step: Step, own: Array, rim: Array) -> Change:
    """Complete the values on a box's own nodes, given those on its rim."""
    if transpose:
        return ((own.mT + rim.mT @ step.entries) @ step.times).mT, None
    return own + thin_product(step.exits, rim), None


def sweep(
    nodes: Sequence[tuple[np.ndarray, np.ndarray]], steps: Sequence[Step], u: Array, transpose: bool
) -> Array:
    """Pass sources up the levels and values back down, given each level's own nodes and rims.

    u has a row per node, and a spare one for padding and for absorption.
    """
    held = []  # A level's own values wait here, which spares writing them to u twice.
    for (own, rim), step in zip(nodes, steps, strict=True):
        sources = u.at[own].get(**UNCHECKED)
        values, added = upwards(transpose, step, sources, u.at[rim].get(**UNCHECKED))
        u = u.at[rim].add(added, **UNCHECKED).at[-1].set(0)  # The spare row must stay empty.
        held.append((own, rim, step, sources if values is None else values))
    for own, rim, step, waiting in reversed(held):
        values, _ = downwards(transpose, step, waiting, u.at[rim].get(**UNCHECKED))
        u = u.at[own].set(values, **UNCHECKED)
    return u


def thin_product(matrix: Array, columns: Array) -> Array:
    """With a few columns, this runs faster on a CPU than a matrix product."""
    return (matrix[..., None, :, :] * columns.mT[..., None, :]).sum(-1).mT
