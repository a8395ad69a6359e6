"""Figure 8, where each formula is expected to hold, and a map of where it does."""

from typing import Any

import numpy as np
from canvas import panels
from computed import action
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from fpsolver.allee import theory

FORMULAS = {
    "short_correlated": ("short-correlated", "C0", theory.short_correlated_action),
    "adiabatic": ("adiabatic", "C1", theory.adiabatic_action),
    "weak_noise": ("weak noise", "C2", theory.weak_noise_action),
    "strong_noise": ("strong noise", "C4", theory.strong_noise_action),
}
# Hatching shows where two ranges overlap, which a blend of two colours would not explain.
HATCHES = dict(zip(FORMULAS, ("|||", "---", "///", "\\" * 3), strict=True))
LIMITS = (1e-3, 1e3)


def frame(ax: Any, strength: str) -> None:
    ax.set(xscale="log", yscale="log", xlabel=strength, ylabel="correlation time T")
    ax.set(xlim=LIMITS, ylim=LIMITS)


def predicted() -> Figure:
    x = np.geomspace(*LIMITS, 241)
    X, T = np.meshgrid(x, x)
    figure, axes = panels(2)
    figure.set_size_inches(8.4, 4.6)
    for ax, (strength, I) in zip(axes, (("intensity I", X), ("variance V", X * T)), strict=True):
        regimes = theory.regimes(I, T)
        for name, (_, colour, _) in FORMULAS.items():
            small = np.log10(regimes[name].small_parameter)
            fill = ax.contourf(X, T, small, [-99, -1], colors="none", hatches=[HATCHES[name]])
            fill.set(edgecolor=colour, linewidth=0)
            ax.contour(X, T, small, [-1], colors=colour, linestyles="solid")
        frame(ax, strength)
    patches = [
        Patch(fill=False, edgecolor=colour, hatch=HATCHES[name], label=label)
        for name, (label, colour, _) in FORMULAS.items()
    ]
    patches.append(Patch(fill=False, edgecolor="0.6", label="no formula"))
    figure.legend(handles=patches, loc="outside lower center", ncols=5)
    figure.suptitle("Where each formula's small parameter is below 0.1")
    return figure


def measured() -> Figure:
    from scipy.interpolate import RectBivariateSpline

    # The action is smooth and its distance from a formula is not, so it is the one interpolated.
    coarse, x = np.geomspace(*LIMITS, 25), np.geomspace(*LIMITS, 121)
    table = np.log(action(coarse, coarse[:, None]))
    exact = np.exp(RectBivariateSpline(np.log(coarse), np.log(coarse), table)(np.log(x), np.log(x)))
    I, T = x, x[:, None]
    regimes = theory.regimes(I, T)
    figure, axes = panels(2, 2)
    for ax, (name, (label, _, formula)) in zip(axes.flat, FORMULAS.items(), strict=True):
        error = np.log10(abs(formula(I, T) / exact - 1) + 1e-12)
        ax.contourf(x, x, error, [-99, -2, -1], colors=["#4a90c2", "#c6dbef"])
        small = np.log10(regimes[name].small_parameter)
        ax.contour(x, x, small, [-1], colors="k", linestyles="dashed", linewidths=1)
        frame(ax, "intensity I")
        ax.set_title(label)
    handles = [
        Patch(color="#4a90c2", label="within 1% of S̄"),
        Patch(color="#c6dbef", label="within 10%"),
        Patch(fill=False, edgecolor="0.6", label="further off"),
        Patch(fill=False, ls="--", label="small parameter = 0.1"),
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=4)
    return figure
