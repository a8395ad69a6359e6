"""Whether the probability reaches the reflecting walls of a user's box."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fpsolver.models.domain import Axis

TOO_SMALL = "Unless that wall is real, the box is too small."


def notes(axes: Sequence[Axis], edges: Sequence[Any], marginals: Sequence[Any]) -> list[str]:
    """A sentence for each wall that matters, from the probability in each layer of cells."""
    found = []
    for axis, ends, layers in zip(axes, edges, marginals, strict=True):
        profile = np.asarray(layers) / np.diff(np.asarray(ends))
        for side, end, at in ((axis.lower, 0, axis.min), (axis.upper, -1, axis.max)):
            if side == "reflecting" and profile[end] > 2e-3 * profile.max():
                found.append(
                    f"At the reflecting wall {axis.name} = {at:g} the density is "
                    f"{profile[end] / profile.max():.1%} of its peak. {TOO_SMALL}"
                )
    return found
