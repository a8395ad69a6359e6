"""Levine and Meerson's closed forms, differentiable and free of cancellation.

Arguments broadcast against each other. Every function of the noise takes the intensity I, or the
variance V = I/T by name.
"""

from fpsolver.allee.theory.actions import (
    Phi,
    adiabatic_action,
    g,
    g_long,
    g_short,
    regimes,
    short_correlated_action,
    strong_noise_action,
    weak_noise_action,
    white_action,
)
from fpsolver.allee.theory.deterministic import (
    fixed_points,
    no_noise_log_tau,
    potential,
    rate_equation,
)
from fpsolver.allee.theory.paths import adiabatic_path, short_correlated_path

__all__ = [
    "Phi",
    "adiabatic_action",
    "adiabatic_path",
    "fixed_points",
    "g",
    "g_long",
    "g_short",
    "no_noise_log_tau",
    "potential",
    "rate_equation",
    "regimes",
    "short_correlated_action",
    "short_correlated_path",
    "strong_noise_action",
    "weak_noise_action",
    "white_action",
]
