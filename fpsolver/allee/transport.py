"""The prefactor C(I, T) in τ ≈ C·exp(N·S̄), from the fluctuations about the optimal path.

The escape rate is the current of escaping paths through a section across the optimal path. That
current is the density times the chance to escape, and each has a WKB form. The density's is carried
forward from the attractor, and the chance's backward from the saddle: its curvature by a Riccati
equation, its amplitude by a transport equation. Both are stable in those directions, also when the
path reaches the saddle along its slow direction. The result must not depend on the section.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise

import numpy as np

from fpsolver.allee.path import optimal_path

_WHITE = 1e-5  # Below this T, the terms in T² are under 1e-9.
# The integrator's tolerances, and the most error that they were seen to leave in ln C.
_RTOL, _ATOL, _INTEGRATION_ERROR = 1e-9, 1e-11, 1e-5
_STIFF = 100  # Slow noise has long, stiff tails, which beyond this time need an implicit method.


@lru_cache(maxsize=256)
def log_prefactor(I: float, T: float) -> tuple[float, float]:
    """ln C and an estimate of its absolute error."""
    if T < _WHITE:
        # Kramers' result, with the first order in T. The equations below would be very stiff.
        return float(np.log(np.pi) + 2 * T * I / (1 + I)), 10 * T**2
    path = optimal_path(I, T)
    if not path.converged:
        return np.nan, np.inf
    value = _through(0.0, I, T, path.t, path.q, path.p)
    coarse = _through(0.0, I, T, path.t[::2], path.q[::2], path.p[::2])
    moved = _through(float(path.t[len(path.t) // 2 - 10]), I, T, path.t, path.q, path.p)
    error = 2 * abs(value - coarse) + 2 * abs(value - moved) + _INTEGRATION_ERROR
    return value, error if np.isfinite(error) else np.inf


def _through(
    section: float, I: float, T: float, times: np.ndarray, q: np.ndarray, p: np.ndarray
) -> float:
    """ln C from the section of constant q at a time. The second coordinate is ξ/sqrt(2I/T)."""
    from scipy.integrate import solve_ivp
    from scipy.interpolate import make_interp_spline

    path = make_interp_spline(times, np.stack([q, p], 1), k=5)
    coupling, spread = np.sqrt(2 * I / T), 1 + I / (1 + 2 * T) ** 2

    def carried(start: float, curvature: np.ndarray, own: Callable[[float], float]) -> np.ndarray:
        """The curvature (qq, qξ, ξξ) at the section, and the logarithm of the amplitude."""

        def change(t: float, state: np.ndarray) -> list[float]:
            (q, p), (a, b, c, _) = path(t), state
            return [
                4 * q * a - 4 * a * a - 2 * b * b / T + 2 * p,
                (2 * q - 4 * a + (1 - 2 * c) / T) * b + coupling * a,
                2 * coupling * b - 4 * b * b + 2 * c * (1 - c) / T,
                own(q) - 2 * a - c / T,
            ]

        def jacobian(t: float, state: np.ndarray) -> list[list[float]]:
            q, (a, b, c, _) = path(t)[0], state
            return [
                [4 * q - 8 * a, -4 * b / T, 0, 0],
                [coupling - 4 * b, 2 * q - 4 * a + (1 - 2 * c) / T, -2 * b / T, 0],
                [0, 2 * coupling - 8 * b, (2 - 4 * c) / T, 0],
                [-2, 0, -1 / T, 0],
            ]

        first = [curvature[0, 0], curvature[0, 1], curvature[1, 1], 0.0]
        # In steps, or the integrator would leap from the still tails over the whole transition.
        stops = times[::8] if start < 0 else times[::-8]
        state = np.array(first)
        for span in pairwise([*stops[(stops - section) * start > 0], section]):
            method = "Radau" if abs(span[0]) > _STIFF else "LSODA"
            found = solve_ivp(change, span, state, method, rtol=_RTOL, atol=_ATOL, jac=jacobian)
            state = found.y[:, -1] if found.success else state * np.nan
        return state

    mixed = -coupling * T / (1 + 2 * T)
    well = np.linalg.inv([[1 - coupling * mixed / 2, mixed], [mixed, 1]])
    density = carried(times[0], well, lambda q: 2 * q + 1 / T)
    normal = np.array([1, mixed])  # This is normal to the separatrix at the saddle.
    # The chance's amplitude grows as 1/|p|, so it is carried times |p|.
    chance = carried(times[-1], -np.outer(normal, normal) / spread, lambda q: 2 * q)
    speed, momentum = abs(path(section, 1)[0]), abs(path(section)[1])
    squared = np.linalg.det(well) / (spread * (density[2] - chance[2]))
    with np.errstate(invalid="ignore"):
        amplitude = np.sqrt(squared) * speed / (2 * np.pi * momentum)
    return float(-np.log(amplitude) - density[3] - chance[3])


def asymptote(N: float, I: float, T: float, time_scale: float) -> str:
    """A sentence that offers the large-N estimate, for a case that is refused."""
    log_C = log_prefactor(I, T)[0] + np.log(time_scale)
    value = N * optimal_path(I, T).action + np.nan_to_num(log_C)
    return (
        f"The asymptotic estimate from the instanton and its prefactor is ln τ ≈ {value:.8g}: "
        "see fp.prefactor."
    )
