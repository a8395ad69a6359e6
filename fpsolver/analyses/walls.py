"""Whether the probability reaches the reflecting walls of a user's box."""

from collections.abc import Sequence

import numpy as np

from fpsolver.refinement.plan import Plan
from fpsolver.runtime.tracing import Numbers

# A Gaussian that is cut off at this share of its peak loses 2e-4 of its mass: more than `tol`.
_NOTICEABLE = 2e-3


def notes(plan: Plan, edges: Sequence[Numbers], layers: Sequence[Numbers]) -> list[str]:
    """A sentence for each wall that matters, given the `marginals`."""
    found = []
    for k, (axis, ends, masses) in enumerate(zip(plan.axes, edges, layers, strict=True)):
        profile = np.asarray(masses) / np.diff(np.asarray(ends))
        for side, end, at in ((axis.lower, 0, axis.min), (axis.upper, -1, axis.max)):
            doubtful = side == "reflecting" and (k, -end) not in plan.singularities.natural
            if doubtful and profile[end] > _NOTICEABLE * profile.max():
                found.append(
                    f"At the reflecting wall {axis.name} = {at:g} the density is "
                    f"{profile[end] / profile.max():.1%} of its peak. Unless that wall is real, "
                    "the box is too small."
                )
    return found
