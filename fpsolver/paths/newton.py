"""Damped Newton minimisation, on the host, of a function whose Hessian is banded."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from fpsolver.safety import ACTION_ROUNDING

# The damping rises by this factor after a failed step, and falls by it after a good one. It stays
# above the second number, and the descent gives up at its inverse.
_FACTOR, _LEAST_DAMPING = 4, 1e-7


class _Iterate(Protocol):
    @property
    def cost(self) -> float: ...


Iterate = TypeVar("Iterate", bound=_Iterate)
# The gradient, a positive definite stand-in for the Hessian, and the Hessian less that stand-in.
# The matrices are in LAPACK's lower band storage.
System = tuple[np.ndarray, np.ndarray, np.ndarray]


def descend(
    now: Iterate,
    system: Callable[[Iterate], System],
    moved: Callable[[Iterate, np.ndarray], Iterate],
    *,
    damping: float,
    steps: int,
    tol: float,
) -> tuple[Iterate, float]:
    """The minimum downhill of `now`, and the fall of the cost that the last step promised.

    A damping below 1 is the stand-in's share of the matrix, and a larger one shortens the step. The
    descent ends once the fall is below `tol` times the cost. With no step, the fall is infinite.
    """
    from scipy.linalg import solveh_banded

    fall = np.inf
    for _ in range(steps if np.isfinite(now.cost) else 0):
        gradient, definite, rest = system(now)
        while True:
            try:
                matrix = definite + max(1 - damping, 0) * rest
                step = solveh_banded(matrix, -gradient, lower=True) / max(damping, 1)
                if (trial := moved(now, step)).cost <= now.cost + ACTION_ROUNDING * abs(now.cost):
                    break
            except (np.linalg.LinAlgError, ValueError):  # The matrix is indefinite, or not finite.
                pass
            if (damping := damping * _FACTOR) > 1 / _LEAST_DAMPING:
                return now, fall
        now, fall = trial, abs(gradient @ step) * max(damping, 1)
        damping = max(damping / _FACTOR, _LEAST_DAMPING)
        if fall < tol * abs(now.cost):
            break
    return now, fall
