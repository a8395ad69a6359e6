"""A fit, as a dataset and a picture."""

from typing import TYPE_CHECKING

import numpy as np

from fpsolver.inference.fitting import Fit
from fpsolver.io.datasets import COMMON, frame, stored_parameters
from fpsolver.io.drawing import PATH_COLOUR, legend
from fpsolver.io.kinds import register

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset


def _dataset(fit: Fit) -> "Dataset":
    dataset, data, known = frame("fit", fit), fit._data, fit.conditions
    # A known argument of a user's function need not be a parameter of the model that it builds.
    dataset = dataset.reindex(parameter=list(dict.fromkeys([*stored_parameters(dataset), *known])))
    dataset.coords["free"] = dataset.coords["free_other"] = np.array(list(fit.values), dtype=str)
    dataset["standard_error"] = "free", [fit.standard_errors[name] for name in fit.values]
    dataset["correlation"] = ("free", "free_other"), fit.correlation
    dataset["log_likelihood"], dataset["identifiable"] = fit.log_likelihood, fit.identifiable
    settings = [stored_parameters(dataset) | setting for setting in data.conditions]
    dataset["condition_value"] = ("condition", "parameter"), [[*s.values()] for s in settings]
    dataset["known"] = "parameter", [name in known for name in dataset["parameter"].values]
    dataset["log_tau"] = "condition", fit.log_tau
    dataset["events"] = "condition", data.events.astype(int)
    dataset["log_exposure"] = "condition", data.log_exposure
    dataset["time"] = "observation", data.times
    dataset["censored"] = "observation", data.censored
    dataset["condition_index"] = "observation", data.group
    dataset.attrs.update(tol=fit.tol, notes="\n".join(fit.notes))
    return dataset


def _paint(dataset: "Dataset", ax: "Axes") -> None:
    (_survival if dataset.sizes["condition"] == 1 else _means)(dataset, ax)
    legend(ax)
    values = stored_parameters(dataset)
    errors = zip(dataset["free"].values, dataset["standard_error"].values, strict=True)
    parts = [f"{name} = {values[name]:.4g} ± {error:.2g}" for name, error in errors]
    parts += [f"not {status}" for status in ("converged", "identifiable") if not dataset[status]]
    ax.set_title(", ".join(parts).replace("$", r"\$"), wrap=True)


def _survival(dataset: "Dataset", ax: "Axes") -> None:
    order = np.lexsort((dataset["censored"].values, dataset["time"].values))
    times, died = dataset["time"].values[order], ~dataset["censored"].values[order]
    alive = np.cumprod(1 - died / np.arange(len(times), 0, -1))
    ax.step(np.r_[0, times], np.r_[1, alive], where="post", label="observed (Kaplan–Meier)")
    t = np.linspace(0, times[-1], 200)
    ax.plot(t, np.exp(-t * np.exp(-dataset["log_tau"].item())), color=PATH_COLOUR, label="fit")
    ax.set(xlabel="time", ylabel="share surviving", ylim=(0, 1.03))


def _means(dataset: "Dataset", ax: "Axes") -> None:
    fitted, events = dataset["log_tau"].values, dataset["events"].values
    exposure, settings = dataset["log_exposure"].values, dataset["condition_value"].values
    varied = np.flatnonzero(np.ptp(settings, axis=0))
    x, label = fitted, "fitted ln τ"
    if len(varied) == 1:
        x, label = settings[:, varied[0]], str(dataset["parameter"].values[varied[0]])
    order, seen = np.argsort(x), events > 0
    ax.plot(x[order], fitted[order], color=PATH_COLOUR, label="fit")
    if seen.any():
        observed = exposure[seen] - np.log(events[seen])
        ax.errorbar(x[seen], observed, events[seen] ** -0.5, fmt="o", ms=4, label="observed")
    if not seen.all():
        limit = exposure[~seen] - np.log(-np.log(0.05))
        ax.plot(x[~seen], limit, "k^", label="no extinction: 95% lower limit")
    ax.set_xlabel(label, parse_math=False)
    ax.set_ylabel("ln τ")


_ESTIMATES = ("free", "standard_error", "correlation", "log_likelihood", "identifiable", "log_tau")
_DATA = ("condition_value", "events", "log_exposure", "time", "censored", "condition_index")
register("fit", Fit, _dataset, (*COMMON, *_ESTIMATES, *_DATA), _paint)
