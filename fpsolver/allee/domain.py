"""A box and mesh scales for the Allee model, from its optimal path.

Other models get theirs from a pilot solve, which needs a box to start from. The path gives the box
too, and shows that a well is too deep before anything is solved.
"""

from functools import partial

import numpy as np

from fpsolver.allee.path import asymptote, optimal_path
from fpsolver.domain.search import even_wavenumber
from fpsolver.errors import RangeError
from fpsolver.models.domain import Axis, Domain
from fpsolver.runtime.floats import DEEP_LOG_TAU, LARGEST_LOG_TAU

_BOX_SHARE = 1e-3  # The walls may cost this share of the tolerance.
_LOOSEST = 1e-2  # A looser tolerance gets no smaller box, whose walls would stand in the well.
_FAINT = 0.1  # Noise is faint if the path moves it by less than this many standard deviations.
# Fast noise needs this wavenumber in ξ, per standard deviation, until T passes the second number.
_FAST_WAVENUMBER, _FAST = 7, 1 / 20
_FADING = 2.5  # Cells grow beyond this distance from the path, in widths of its tube.
_REFUGES = -np.append(0, np.geomspace(0.2, 200, 100))  # These η span all slow noises to 7%.


def domain(
    N: float, I: float, T: float, tol: float, *, extinct: float = -np.inf, time_scale: float = 1
) -> Domain:
    """The domain in q and, unless T = 0, in ξ over its standard deviation.

    Extinction is at q = `extinct`. `time_scale` converts τ for the estimate in a refusal.
    """
    path = optimal_path(I, T, rough=True)
    fallback = partial(asymptote, N, I, T, time_scale)
    if not np.isfinite(path.action):
        raise RangeError(f"No optimal path was found at I = {I:g}, T = {T:g}. Keep both below 1e9.")
    if N * path.action > LARGEST_LOG_TAU and T > 0:
        raise RangeError(
            f"ln τ is beyond the {LARGEST_LOG_TAU} that double precision can hold. {fallback()}"
        )
    # Each wall stands where the probability is down by e^(−depth) from the path's.
    depth = -np.log(_BOX_SHARE * min(tol, _LOOSEST))
    sigma = np.sqrt((1 + I / (1 + 2 * T)) / N)
    deviation = np.sqrt(2 * I / (N * T)) if T > 0 else 0.0
    refuge = _refuge(N, T, deviation)
    safe = np.sqrt(1 - deviation * refuge)  # The fixed points there are ±safe.
    reach, width = safe + _reach(2 * sigma**2 * depth), _reach(sigma**2)
    q = Axis("q", max(-reach, extinct), reach, lower="absorbing")
    k_q = _wavenumber(q, np.append(path.q, [-safe, safe]), np.append(N * path.p, [0, 0]), width)
    open_sides = ((q.min > extinct, True), (True, True))[: 1 + (T > 0)]
    boxed = partial(Domain, open_sides=open_sides, fallback=fallback, depth=N * path.action)
    if T == 0:
        deep = N * path.action > DEEP_LOG_TAU
        k_q = np.full_like(k_q, even_wavenumber(N / (1 + I) / 2, 1 / sigma**2)) if deep else k_q
        return boxed((q,), (k_q,), (np.inf,), (0.0,), np.array([[1.0]]), deep=deep)

    eta = path.xi / deviation if I > 0 else np.zeros_like(path.q)
    tail = np.sqrt(2 * depth)
    # Faint noise gets a grid that is symmetric in ξ, where no error is odd in the amplitude.
    eta = eta if eta.max() > _FAINT else np.zeros_like(eta)
    xi = Axis("xi", refuge - tail, eta.max() + tail)
    k_xi = _wavenumber(xi, np.append(eta, refuge), np.append(N * deviation * path.P, refuge), 1.0)
    # Fast noise acts through the tails of its distribution, which then need finer cells.
    k_xi = np.hypot(k_xi, _FAST_WAVENUMBER * I / (1 + I) / (1 + T / _FAST))

    # Exponential fitting suits the q axis while its drift, where the probability flows, is no
    # more than the demographic noise can resist over the solution's own length scale.
    drift = np.abs(1 - path.q**2 - path.xi).max() + 2 * deviation / np.sqrt(1 + 2 * T)
    # The damping of a flux that is held back grows with |drift|. Fast noise makes that large
    # without carrying anything far, so it is divided out.
    peclet_limit = 2 * k_q.max()
    peclet_limit = np.inf if drift * N / 2 < peclet_limit else peclet_limit / np.hypot(1, deviation)
    flux = (peclet_limit, np.inf), (deviation / (1 + T), 0.0)
    return boxed((q, xi), (k_q, k_xi), *flux, np.array([[1.0, 0.0]]))


def _refuge(N: float, T: float, deviation: float) -> float:
    """The ξ, in standard deviations, at which the longest survivors live.

    If the noise is slower than extinction, they are those that met a kind environment. Staying at η
    costs the rate η²/4T, besides Kramers' rate for a frozen ξ.
    """
    if deviation == 0:
        return 0.0
    eta = _REFUGES
    nu = np.sqrt(1 - deviation * eta)
    return float(eta[np.argmin(nu / np.pi * np.exp(-2 / 3 * N * nu**3) + eta**2 / (4 * T))])


def _reach(level: float) -> float:
    """The distance d from a fixed point, outwards, at which the potential d² + d³/3 is `level`."""
    d = min(np.sqrt(level), np.cbrt(3 * level))
    for _ in range(4):
        d -= (d**2 + d**3 / 3 - level) / (2 * d + d**2)
    return float(d)


def _wavenumber(axis: Axis, path: np.ndarray, momentum: np.ndarray, width: float) -> np.ndarray:
    """The path's momentum, or the inverse width of its tube, fading with distance from it."""
    x = axis.samples()
    distance = (x[:, None] - path[None, :]) / width
    local = np.hypot(momentum, 2 / width)
    return (local[None, :] / np.sqrt(1 + (distance / _FADING) ** 2)).max(1)
