"""Figures 4, 6 and 7: how the action depends on the noise's correlation time and intensity."""

import numpy as np
from canvas import INSTANTON, PDE, panels
from computed import SLOPE_LABEL, TOL, action, pde_slope
from matplotlib.figure import Figure

import fpsolver as fp
from fpsolver.allee import theory


def by_correlation_time() -> Figure:
    I = 1
    T, dots = np.geomspace(0.01, 1000, 300), np.geomspace(0.01, 1000, 21)
    solved = dots[4:17:2]
    white = theory.white_action(I)
    short, ratio = theory.short_correlated_action(I, T) / white, action(I, dots) / white
    figure, (ax, small) = panels(2, width_ratios=(3, 2))
    ax.semilogx(T, short, label="short-correlated")
    ax.plot(T, theory.adiabatic_action(I, T) / white, label="adiabatic")
    ax.plot(dots, ratio, **INSTANTON, label="instanton")
    ax.plot(solved, pde_slope(I, solved) / white, **PDE, label=SLOPE_LABEL)
    ax.set(xlabel="T", ylabel="S̄ / S̄ white", ylim=(0.9, 2.1), title=f"I = {I}")
    ax.legend(loc="lower right", fontsize="x-small")
    small.loglog(T, short - 1)
    small.plot(dots, ratio - 1, **INSTANTON)
    small.set(xlabel="T", ylabel="S̄ / S̄ white − 1", xlim=(0.008, 2), ylim=(2e-5, 2))
    small.set_title("The correction grows as T²")
    return figure


def weak_noise_slope() -> Figure:
    N = 40
    T, dots = np.geomspace(0.01, 100, 300), np.geomspace(0.01, 100, 17)
    solved = dots[4::2]
    instanton = [-fp.instanton(fp.Allee(N, 0, t)).gradient["I"] for t in dots]
    pde = [-fp.solve(fp.Allee(N, 0, t), tol=TOL).gradient["I"] / N for t in solved]
    figure, ax = panels()
    ax.semilogx(T, theory.Phi(T), label="Φ(T)")
    ax.plot(T, 2 / 3 - 8 * T**2 / 15, "--", label="2/3 − 8T²/15")
    ax.plot(T, 1 / T, "-.", label="1/T")
    ax.plot(dots, instanton, **INSTANTON, label="instanton: −∂S̄/∂I")
    ax.plot(solved, pde, **PDE, label=f"PDE: −∂ln τ/∂I / N at N = {N}")
    ax.set(xlabel="T", ylabel="loss of action per unit I, at I = 0", ylim=(-0.02, 0.75))
    ax.legend(loc="lower left", fontsize="small")
    return figure


def by_intensity() -> Figure:
    T = 1
    I, dots = np.geomspace(0.01, 1000, 300), np.geomspace(0.01, 1000, 21)
    solved = dots[::4]
    weak, strong = theory.weak_noise_action(I, T), theory.strong_noise_action(I, T)
    exact, pde = action(dots, T), pde_slope(solved, T)
    figure, axes = panels(3)
    for ax in axes:
        ax.plot(I, np.where(weak > 0, weak, np.nan), label="weak noise: 2/3 − I·Φ(1)")
        ax.plot(I, strong, label=f"strong noise: g(1)/I, g(1) = {theory.g(T):.3f}")
        ax.plot(dots, exact, **INSTANTON, label="instanton")
        ax.plot(solved, pde, **PDE, label=SLOPE_LABEL)
        ax.set(xlabel="I", ylabel="S̄")
    whole, small, large = axes
    whole.set(xscale="log", ylim=(-0.02, 0.7), title=f"T = {T}")
    small.set(xlim=(0, 0.35), ylim=(0.5, 0.68), title="Weak noise")
    large.set(xscale="log", yscale="log", xlim=(0.8, 1300), ylim=(6e-4, 1.2), title="Strong noise")
    handles, _ = whole.get_legend_handles_labels()
    figure.legend(handles=handles, loc="outside lower center", ncols=4)
    return figure
