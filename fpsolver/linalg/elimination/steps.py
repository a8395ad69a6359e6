"""One level of a multifrontal elimination, and what a solve does with it."""

from typing import NamedTuple

from jaxtyping import Array, Float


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
    own = _product(step.times, own)
    return own, _product(step.entries, own)


def downwards(transpose: bool, step: Step, own: Array, rim: Array) -> Change:
    """Complete the values on a box's own nodes, given those on its rim."""
    if transpose:
        return ((own.mT + rim.mT @ step.entries) @ step.times).mT, None
    return own + _product(step.exits, rim), None


def _product(matrix: Array, columns: Array) -> Array:
    """With a few columns, this runs faster on a CPU than a matrix product."""
    return (matrix[..., None, :, :] * columns.mT[..., None, :]).sum(-1).mT
