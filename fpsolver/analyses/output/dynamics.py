"""Survival curves, spectra and simulations, as datasets and pictures."""

from typing import TYPE_CHECKING

import numpy as np

from fpsolver.analyses.output.frame import gridded_frame
from fpsolver.analyses.simulate import Simulation
from fpsolver.analyses.spectrum import Spectrum
from fpsolver.analyses.survival import Survival
from fpsolver.io.datasets import COMMON, GRIDDED, frame, grid_dims
from fpsolver.io.drawing import legend, symbol, title
from fpsolver.io.kinds import register
from fpsolver.models.checks import definite, state_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

_CURVES = ("probability", "absorbed", "absorbed_error", "density_error")
_MOST_PROFILES = 8


def _survival(survival: Survival) -> "Dataset":
    dataset, dims = gridded_frame("survival", survival)
    dataset.coords["time"] = np.asarray(survival.times)
    dataset["start"] = "axis", survival.plan.finest.coordinates(np.asarray(survival.start))
    for name in _CURVES:
        dataset[name] = "time", np.asarray(getattr(survival, name))
    dataset["density"] = ("time", *dims), np.asarray(survival.density)
    return dataset


def _paint_survival(dataset: "Dataset", ax: "Axes") -> None:
    dataset = dataset.sortby("time")
    t, lost = dataset["time"].values, dataset["absorbed"].values
    valid = (lost > 0) & (dataset["absorbed_error"].values < 1)
    if not valid.any():
        _profiles(dataset, ax)
        return
    rare = lost[valid].min() < 1e-3
    shown = valid if rare else np.ones_like(valid)
    ax.plot(t[shown], dataset["probability"].values[shown], "o-", markersize=3, label="survived")
    ax.plot(t[shown], lost[shown], "s-", markersize=3, label="absorbed")
    if t.max() > 100 * t[shown & (t > 0)].min():
        ax.set_xscale("log", nonpositive="mask")
    if rare:
        ax.set_yscale("log", nonpositive="mask")
        ax.set_ylim(lost[valid].min() ** 1.05, lost[valid].min() ** -0.05)
    ax.set(xlabel="t", ylabel="probability")
    legend(ax)
    title(dataset, ax, "Survival")


def _profiles(dataset: "Dataset", ax: "Axes") -> None:
    """With no losses to show, the density along the first axis as it spreads."""
    first, *others = grid_dims(dataset)
    widths = np.diff(dataset[f"{first}_edge"].values)
    profiles = (dataset["density"] * dataset["volume"]).sum(others).values / widths
    t = dataset["time"].values
    later = np.flatnonzero((t > 0) | (t.max() == 0))
    for i in np.unique(later[np.linspace(0, len(later) - 1, _MOST_PROFILES).astype(int)]):
        ax.plot(dataset[first].values, profiles[i], label=f"t = {t[i]:.3g}")
    ax.set_xlabel(symbol(dataset[first].attrs["long_name"]), parse_math=False)
    ax.set_ylabel("marginal density" if others else "density")
    legend(ax)
    title(dataset, ax, "Density")


def _spectrum(spectrum: Spectrum) -> "Dataset":
    dataset, dims = gridded_frame("spectrum", spectrum)
    # netCDF has no complex numbers.
    for name, part in (("real", np.real), ("imag", np.imag)):
        dataset[f"rates_{name}"] = "mode", part(np.asarray(spectrum.rates))
        dataset[f"modes_{name}"] = ("mode", *dims), part(np.asarray(spectrum.modes))
    dataset["log_rates"] = "mode", np.asarray(spectrum.log_rates)
    dataset["errors"] = "mode", np.asarray(spectrum.errors)
    dataset["gap"] = float(spectrum.gap)
    return dataset


def _paint_spectrum(dataset: "Dataset", ax: "Axes") -> None:
    decay, frequency = dataset["rates_real"].values, dataset["rates_imag"].values
    index = np.arange(len(decay))
    if (
        "log_rates" in dataset.data_vars
        and (np.isfinite(dataset["log_rates"]) & (decay == 0)).any()
    ):
        ax.plot(index, dataset["log_rates"].values / np.log(10), "o")
        ax.set(xlabel="mode", ylabel="log₁₀ decay rate", xticks=index)
        title(dataset, ax, "Spectrum")
        return
    ax.plot(index[decay > 0], decay[decay > 0], "o", label="decay rate")
    if frequency.any():
        ax.plot(index[frequency != 0], np.abs(frequency[frequency != 0]), "x", label="|frequency|")
    if decay.max() > 100 * decay[decay > 0].min(initial=np.inf):
        ax.set_yscale("log")
    else:
        ax.set_ylim(bottom=0)
    labels = [str(i) if rate else f"{i} (stationary)" for i, rate in enumerate(decay)]
    ax.set_xticks(index, labels)
    ax.set(xlabel="mode", ylabel="rate", xlim=(-0.5, len(decay) - 0.5))
    legend(ax)
    gap = float(dataset["gap"])
    title(dataset, ax, f"Gap {gap:.3g}" if np.isfinite(gap) else "Spectrum")


def _simulation(runs: Simulation) -> "Dataset":
    dataset = frame("simulation", runs)
    dataset.coords["axis"] = list(state_names(definite(runs.model)))
    dataset["start"] = "axis", np.asarray(runs.start)
    dataset["times"] = "path", np.asarray(runs.times), {"long_name": "exit time, inf if censored"}
    dataset["mean_time"] = float(runs.mean)
    dataset["t_max"], dataset["dt"] = runs.t_max, runs.dt
    dataset.attrs.update(seed=runs.seed, notes="\n".join(runs.notes))
    return dataset


def _paint_simulation(dataset: "Dataset", ax: "Axes") -> None:
    times = np.sort(dataset["times"].values)
    t = np.linspace(0, min(times[-1], float(dataset["t_max"])), 1000)
    alive = 1 - np.searchsorted(times, t) / len(times)
    spread = np.sqrt(alive * (1 - alive) / len(times))
    ax.semilogy(t, alive, label=f"{len(times)} paths")
    ax.fill_between(t, alive - spread, alive + spread, alpha=0.3, label="standard error")
    ax.set(xlabel="t", ylabel="share still alive", ylim=(alive.min() / 2, 1.2))
    legend(ax)
    mean = f"Mean time {float(dataset['mean_time']):.4g} ± {float(dataset['error']):.2g}"
    censored = np.isinf(times).sum()
    title(dataset, ax, f"{censored} paths censored" if censored else mean)


_SURVIVAL = ("time", "start", *_CURVES, "density")
register("survival", Survival, _survival, (*GRIDDED, *_SURVIVAL), _paint_survival)
_SPECTRUM = ("rates_real", "rates_imag", "modes_real", "modes_imag", "errors", "gap")
register("spectrum", Spectrum, _spectrum, (*GRIDDED, *_SPECTRUM), _paint_spectrum)
_SIMULATION = ("start", "times", "mean_time", "t_max", "dt")
register("simulation", Simulation, _simulation, (*COMMON, *_SIMULATION), _paint_simulation)
