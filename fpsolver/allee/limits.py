"""The limit of large N of the paper's Fokker–Planck equations, and its rows in `fp.compare`."""

import math
from collections.abc import Sequence
from typing import ClassVar

import jax
import numpy as np

from fpsolver.allee.instanton import PaperModel
from fpsolver.allee.path import log_prefactor, optimal_path
from fpsolver.allee.theory import actions
from fpsolver.analyses.comparison import Comparison, Row, by_solve, by_weak_noise
from fpsolver.errors import RangeError
from fpsolver.models.scaled_noise import Scaled
from fpsolver.paths.limits import Channel, WeakNoise
from fpsolver.paths.walls import Wall

_FORMS = {
    "white": actions.white_action,
    "short_correlated": actions.short_correlated_action,
    "adiabatic": actions.adiabatic_action,
    "weak_noise": actions.weak_noise_action,
    "strong_noise": actions.strong_noise_action,
}


class PaperDiffusion(PaperModel):
    """A model whose ln τ tends to N·S̄ + ln C. The master equation has another action."""

    # To multiply the noise's intensity by k, multiply each parameter by this power of k.
    _NOISE_POWERS: ClassVar[tuple[int, ...]]

    def _by_I_and_T(self, slopes: dict[str, float]) -> dict[str, float]:
        """Derivatives in the model's own parameters, as derivatives in I and T."""
        return slopes

    def _known_action(self) -> float:
        N, I, T = map(float, self._as_allee().parameters().values())
        # White noise leaves one axis, which is solved at any depth.
        return N * optimal_path(I, T, rough=True).action if T > 0 else 0.0

    def _weak_noise(self) -> WeakNoise:
        self.check()
        N, I, T = map(float, self._as_allee().parameters().values())
        path, (log_C, error) = optimal_path(I, T), log_prefactor(I, T)
        log_C += float(np.asarray(self.log_time_scale()))
        slopes = self._own_slopes(
            {"N": path.action, "I": N * path.daction_dI, "T": N * path.daction_dT}
        )

        def with_gain(gain: float, kept: Sequence[Wall]) -> Scaled:
            def scaled(tree: object) -> list:
                pairs = zip(jax.tree.leaves(tree), self._NOISE_POWERS, strict=True)
                return [x * gain**power for x, power in pairs]

            return jax.tree.unflatten(jax.tree.structure(self), scaled(self)), scaled

        action_error = N * path.error if path.converged else np.inf
        channel = Channel(N * path.action, [*map(np.array, slopes.values())], log_C, error)
        return WeakNoise([channel], action_error, with_gain)

    def _comparison(self, tol: float | None) -> Comparison:
        allee = self._as_allee()
        rows = {name: entry.row() for name, entry in by_weak_noise(allee, "IT").items()}
        rows |= _closed_forms(float(allee.N), float(allee.I), float(allee.T))
        shift = float(np.asarray(self.log_time_scale()))
        rows = {name: row._replace(log_tau=row.log_tau + shift) for name, row in rows.items()}
        # A Population ends at q = 0, which its rescaled model does not, so it is solved as it is.
        pde = by_solve(self, tol)
        pde = pde._replace(gradient=self._by_I_and_T(pde.gradient))
        title = repr(self) if allee is self else f"{self!r}, which rescales to {allee!r}"
        return Comparison(self, {"pde": pde.row(), **rows}, title=title)


def _closed_forms(N: float, I: float, T: float) -> dict[str, Row]:
    rows = {}
    for name, regime in actions.regimes(I, T).items():
        try:
            action, slopes = jax.value_and_grad(_FORMS[name], (0, 1))(I, T)
        except RangeError:
            action, slopes = math.nan, (math.nan, math.nan)
        values = N * np.array([action, *slopes])
        values[~np.isfinite(values)] = math.nan
        if name == "adiabatic" and I == T == 0:
            values[1] = math.nan  # I/T jumps from 0 to infinity here.
        status = "holds" if regime.holds else "far outside" if regime.far_outside else "marginal"
        note = f"{regime.formula} = {float(regime.small_parameter):.3g}"
        log_tau, by_I, by_T = values.tolist()
        rows[name] = Row(log_tau, by_I, by_T, status, note)
    return rows
