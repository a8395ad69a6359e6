"""The limit of large N of the paper's Fokker–Planck equations."""

from collections.abc import Sequence

import jax
import numpy as np

from fpsolver.allee.model import Allee
from fpsolver.allee.path import optimal_path
from fpsolver.allee.population import Population
from fpsolver.allee.transport import log_prefactor
from fpsolver.analyses.series import known_action
from fpsolver.errors import InputError
from fpsolver.models.scaled_noise import Scaled
from fpsolver.paths.limits import Channel, WeakNoise, weak_noise
from fpsolver.paths.walls import Wall


def _rescaled(model: Allee | Population) -> list[float]:
    own = model if isinstance(model, Allee) else model.rescaled()
    return [float(own.N), float(own.I), float(own.T)]


@known_action.register
def _action(model: Allee | Population) -> float:
    N, I, T = _rescaled(model)
    # White noise leaves one axis, which is solved at any depth.
    return N * optimal_path(I, T, rough=True).action if T > 0 else 0.0


@weak_noise.register
def _limit(model: Allee | Population, start: np.ndarray | None = None) -> WeakNoise:
    if start is not None:
        raise InputError(f"{type(model).__name__} has one well. Leave out start.")
    model.check()
    N, I, T = _rescaled(model)
    path, (log_C, error) = optimal_path(I, T), log_prefactor(I, T)
    slopes, powers = [path.action, N * path.daction_dI, N * path.daction_dT], [-1, 0, 0]
    if isinstance(model, Population):
        (K, delta, D, tau_c), (by_N, by_I, by_T) = map(float, jax.tree.leaves(model)), slopes
        by_delta = by_N * 3 * K * delta**2 + by_T * tau_c
        slopes = [by_N * delta**3 + by_I * D / 2, by_delta, by_I * K / 2, by_T * delta]
        log_C, powers = log_C - np.log(delta), [-1, 0, 1, 0]

    def with_gain(gain: float, kept: Sequence[Wall]) -> Scaled:
        def scaled(tree: object) -> list:
            return [x * gain**k for x, k in zip(jax.tree.leaves(tree), powers, strict=True)]

        return jax.tree.unflatten(jax.tree.structure(model), scaled(model)), scaled

    action_error = N * path.error if path.converged else np.inf
    channel = Channel(N * path.action, [*map(np.array, slopes)], log_C, error)
    return WeakNoise([channel], action_error, with_gain)
