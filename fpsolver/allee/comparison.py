"""The rows of `fp.compare` for the paper's models: derivatives in I and T, and the closed forms."""

import math

import jax
import numpy as np

from fpsolver.allee.model import Allee
from fpsolver.allee.population import Population
from fpsolver.allee.theory import actions, strong
from fpsolver.allee.theory.validity import regimes
from fpsolver.analyses.comparison import Comparison, Row, by_solve, by_weak_noise, tabulated
from fpsolver.errors import RangeError

_FORMS = {
    "white": actions.white_action,
    "short_correlated": actions.short_correlated_action,
    "adiabatic": actions.adiabatic_action,
    "weak_noise": actions.weak_noise_action,
    "strong_noise": strong.strong_noise_action,
}


@tabulated.register
def _table(model: Allee | Population, tol: float | None) -> Comparison:
    allee = Allee(**model.rescaled().parameters()) if isinstance(model, Population) else model
    rows = {name: entry.row() for name, entry in by_weak_noise(allee, "IT").items()}
    rows |= _closed_forms(float(allee.N), float(allee.I), float(allee.T))
    shift = float(np.asarray(model.log_time_scale()))
    rows = {name: row._replace(log_tau=row.log_tau + shift) for name, row in rows.items()}
    # A Population ends at q = 0, which its rescaled model does not, so it is solved as it is.
    pde, title = by_solve(model, tol), repr(model)
    if isinstance(model, Population):
        title, slopes = f"{title}, which rescales to {allee!r}", pde.gradient
        by_I, by_T = 2 * slopes["D"] / float(model.K), slopes["tau_c"] / float(model.delta)
        pde = pde._replace(gradient={"I": by_I, "T": by_T})
    return Comparison(model, {"pde": pde.row(), **rows}, title=title)


def _closed_forms(N: float, I: float, T: float) -> dict[str, Row]:
    rows = {}
    for name, regime in regimes(I, T).items():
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
