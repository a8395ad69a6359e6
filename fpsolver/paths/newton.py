"""Damped Newton minimisation, on the host, of a function whose Newton system is banded.

`geometric` and `timed` have iterations of their own. Their Hessians are symmetric, so they damp the
matrix. The systems here hold multipliers, so only the step can be damped.
"""

from typing import Protocol

import numpy as np

_ROUNDING = 1e-13  # A relative rise of the value that is too small to mean anything.
_HALVINGS = 30  # A step that is a billion times shorter changes nothing.


class Problem(Protocol):
    """A function to minimise. Its unknowns may include multipliers that keep the system banded."""

    def settle(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The value, and `x` with any unknowns that have a closed-form optimum moved to it."""

    def residual(self, x: np.ndarray) -> np.ndarray:
        """The equations that vanish at a minimum, in the shape of `x`."""

    def bands(self, x: np.ndarray, exact: bool) -> np.ndarray:
        """Their Jacobian in LAPACK's band storage, with equally many bands on each side.

        Unless `exact`, an approximation whose step always leads downhill, such as Gauss–Newton.
        """

    def size(self, step: np.ndarray) -> float:
        """The length of a step, to compare with the tolerance."""


def minimise(
    problem: Problem, x: np.ndarray, tol: float, max_steps: int = 100
) -> tuple[np.ndarray, bool]:
    """The local minimum downhill of `x`, and whether the last Newton step was below `tol`."""
    value, x = problem.settle(x)
    for _ in range(max_steps):
        step = _step(problem, x, exact=True)
        if problem.size(step) < tol:
            return x + step, True
        # Far from the minimum the Hessian can be indefinite, and no damping repairs that step.
        found = _descend(problem, x, value, step, tries=2) or _descend(
            problem, x, value, _step(problem, x, exact=False), tries=_HALVINGS
        )
        if found is None:
            break
        value, x = found
    return x, False


def _step(problem: Problem, x: np.ndarray, exact: bool) -> np.ndarray:
    from scipy.linalg import solve_banded

    bands = problem.bands(x, exact)
    width = len(bands) // 2
    try:
        step = solve_banded((width, width), bands, -problem.residual(x).ravel(), check_finite=False)
    except np.linalg.LinAlgError:
        return np.full_like(x, np.nan)
    return step.reshape(x.shape)


def _descend(
    problem: Problem, x: np.ndarray, value: float, step: np.ndarray, tries: int
) -> tuple[float, np.ndarray] | None:
    """The first of the step, its half, its quarter, … that does not raise the value."""
    for halvings in range(tries):
        lower, trial = problem.settle(x + step / 2**halvings)
        if lower <= value + _ROUNDING * abs(value):
            return lower, trial
    return None
