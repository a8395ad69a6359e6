"""ln τ of a well that is too deep to solve directly, from the series in the strength of the noise.

With k times the intensity, ln τ = S/k + ln C + c₁k + c₂k² + …. Solves at some large k and the
prefactor at k = 0 fix a polynomial, which is read at k = 1. Where the absorbing edge is the
separatrix, the series is in √k.
"""

from collections.abc import Callable, Sequence
from functools import singledispatch
from typing import NamedTuple

import jax
import numpy as np

from fpsolver.analyses import decay
from fpsolver.analyses.solution import Solution
from fpsolver.errors import InputError, RangeError, diverted_warnings
from fpsolver.models.base import Model
from fpsolver.paths.limits import WeakNoise

# The actions of the louder solves. Below the first, terms in exp(−action) spoil the series.
_DEPTHS = (12, 16, 22, 30, 42, 60, 85, 120, 170)
_FEWEST, _MOST = 4, 6  # Of those, so many enter a polynomial. Higher degrees amplify errors.
_SHALLOWER = 2  # A solve must be this many times shallower than the model to be worth its time.
# Leaving out the loudest solve shows the error of a worse polynomial. It is taken this many times.
_SAFETY = 2
# One more solve is believed to gain at most this factor. A smaller error may be a coincidence.
_MOST_GAIN = 5
# Without the prefactor, the solves must lead to it within this multiple of their own error.
_CONSISTENT = 4
_NODE_TOL = 0.1  # The louder solves get this share of the tolerance, as their errors add up.
Solver = Callable[[Model, float, bool], Solution]  # From a model, a tolerance and `at_edge`.


class Series(NamedTuple):
    """ln τ, and what it was made of.

    Attributes:
        slopes: The derivatives of ln τ, by each leaf of the model.
        gains, log_taus, shapes: Of each louder solve: its k, its ln τ, and its finest mesh.
    """

    log_tau: float
    error: float
    tol: float
    slopes: Callable[[], tuple[list[np.ndarray], list[np.ndarray]]]  # With their errors.
    limit: WeakNoise
    gains: np.ndarray
    log_taus: np.ndarray
    shapes: tuple[tuple[int, ...], ...]


@singledispatch
def known_action(model: Model) -> float | None:
    """The action of a model that knows it with no search."""
    return None


def _weights(nodes: np.ndarray, at: float) -> np.ndarray:
    """Lagrange's, for the value at a point of the polynomial through some nodes."""
    gaps = nodes[:, None] - nodes + np.eye(len(nodes))
    return np.where(np.eye(len(nodes)), 1, (at - nodes) / gaps).prod(1)


def _read(nodes: np.ndarray, values: np.ndarray, at: float) -> tuple[np.ndarray, np.ndarray]:
    """The polynomial's value, and its change if the first node is left out."""
    best, worse = (np.tensordot(_weights(nodes[k:], at), values[k:], 1) for k in range(2))
    return best, _SAFETY * np.abs(best - worse)


def series(limit: WeakNoise, tol: float, solve: Solver) -> Series:
    """Raises `RangeError`, with the reason and the action, where the series does not hold."""

    def refusal(reason: str) -> RangeError:
        return RangeError(
            f"The action is {limit.action:.7g}, so ln τ is about that. The series in the noise's "
            f"strength gives no more, as {reason.partition('. ')[0]}. Solve with more noise."
        )

    if limit.declined or not np.isfinite(limit.error):
        raise refusal(limit.declined or "the prefactor did not converge")
    depths = [depth for depth in _DEPTHS if _SHALLOWER * depth <= limit.action]
    if len(depths) < _FEWEST:
        raise RangeError(
            f"The action is only {limit.action:.4g}, too small for a series. Leave out method."
        )
    solved, best, least = [], None, 0.0
    for depth in depths:
        gain = limit.action / depth
        model, back = limit.louder(gain)
        try:
            with diverted_warnings():
                solved.append((gain, solve(model, _NODE_TOL * tol, limit.at_edge), back))
        except InputError as error:
            if best is None:
                raise refusal(f"a solve with more noise failed: {error}") from error
            break
        if len(solved) >= _FEWEST and (found := _fitted(limit, tol, solved[-_MOST:])) is not None:
            found, least = found._replace(error=max(found.error, least)), found.error / _MOST_GAIN
            best = found if best is None or found.error < best.error else best
            if best.error <= tol or limit.error + limit.action_error > best.error / 2:
                break
    if best is None:
        raise refusal("solves with more noise do not approach the prefactor")
    return best


def _fitted(
    limit: WeakNoise, tol: float, solved: Sequence[tuple[float, Solution, Callable]]
) -> Series | None:
    gains = np.array([gain for gain, *_ in solved])
    log_taus, errors = np.array([(one.log_tau, one.error) for _, one, _ in solved]).T
    nodes, rest = gains ** (0.5 if limit.at_edge else 1), log_taus - limit.action / gains
    # The prefactor anchors the series, so a wrong one, as from a missed route, would not show in
    # it.
    free, doubt = _read(nodes, rest, 0)
    doubt += np.abs(_weights(nodes, 0)) @ errors + limit.error
    if not abs(free - limit.log_C) <= _CONSISTENT * doubt:
        return None
    anchored = np.append(nodes, 0)
    value, error = _read(anchored, np.append(rest, limit.log_C), 1)
    error += np.abs(_weights(anchored, 1)) @ np.append(errors, limit.error) + limit.action_error

    def slopes() -> tuple[list[np.ndarray], list[np.ndarray]]:
        own = [back(decay.gradient(one.model, one.plan, one._modes)) for _, one, back in solved]
        found = []
        for leaf, *parts in zip(limit.slopes, *jax.device_get(own), strict=True):
            rests = np.array([part - leaf / gain for part, gain in zip(parts, gains, strict=True)])
            change, doubt = _read(nodes, rests, 1)
            noise = np.tensordot(np.abs(_weights(nodes, 1)) * errors / log_taus, np.abs(parts), 1)
            found.append((leaf + change, doubt + noise))
        return [pair[0] for pair in found], [pair[1] for pair in found]

    shapes = tuple(one.shapes[-1] for _, one, _ in solved)
    return Series(
        limit.action + float(value), float(error), tol, slopes, limit, gains, log_taus, shapes
    )
