"""The Allee model's prefactor C(I, T), from the general equations along its own optimal path."""

from functools import lru_cache

import numpy as np

from fpsolver.allee.path import optimal_path
from fpsolver.paths import fluctuations

_WHITE = 1e-5  # Below this T, the terms in T² are under 1e-9.


@lru_cache(maxsize=256)
def log_prefactor(I: float, T: float) -> tuple[float, float]:
    """ln C and an estimate of its absolute error."""
    if T < _WHITE:
        # Kramers' result, with the first order in T. The equations would be very stiff.
        return float(np.log(np.pi) + 2 * T * I / (1 + I)), 10 * T**2
    path = optimal_path(I, T)
    if not path.converged:
        return np.nan, np.inf
    # The second coordinate is η = ξ/coupling, so H = (1 − q² − ξ)·p + 2p² + (P² − ηP)/T.
    coupling = np.sqrt(2 * I / T)
    eta, P = path.xi / (coupling or 1), path.P * coupling
    jacobian = np.tile([[0, -coupling], [0, -1 / T]], (len(eta), 1, 1))
    jacobian[:, 0, 0] = -2 * path.q
    hessian = np.tile(np.diag([0, 0, 4, 2 / T]), (len(eta), 1, 1))
    hessian[:, 0, 0], hessian[:, 2:, :2] = -2 * path.p, jacobian
    velocity = np.stack([1 - path.q**2 - path.xi + 4 * path.p, (2 * P - eta) / T], 1)
    along = fluctuations.Along(path.t, np.stack([path.p, P], 1), velocity, jacobian, hessian)
    try:
        return fluctuations.log_prefactor(along, np.ones(2))[:2]
    except fluctuations.Declined:  # The formula holds for every I and T, so rounding is to blame.
        return np.nan, np.inf


def asymptote(N: float, I: float, T: float, time_scale: float) -> str:
    """A sentence that offers the large-N estimate, for a case that is refused."""
    log_C = log_prefactor(I, T)[0] + np.log(time_scale)
    value = N * optimal_path(I, T).action + np.nan_to_num(log_C)
    return (
        f"The asymptotic estimate from the instanton and its prefactor is ln τ ≈ {value:.8g}: "
        "see fp.prefactor."
    )
