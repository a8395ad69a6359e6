"""Maximum-likelihood estimates from extinction times: `fit`."""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from fpsolver.budget import meets, total
from fpsolver.errors import RangeError, warn_unconverged
from fpsolver.inference.descent import End, Local, descend
from fpsolver.inference.observations import Observations, goodness_of_fit, observe
from fpsolver.inference.space import Bounds, Probe, Space
from fpsolver.io.datasets import stored_parameters
from fpsolver.models.base import Model
from fpsolver.refinement.loop import Progress
from fpsolver.refinement.plan import checked_tol
from fpsolver.result import ATTRIBUTE, Result, Variable
from fpsolver.runtime.floats import NEGLIGIBLE_RATE

if TYPE_CHECKING:
    from xarray import Dataset

_TOL = 1e-3  # Only a million extinctions would measure ln τ this well.
# Gains in log-likelihood below these move an estimate by 1% and 14% of its standard error. The
# second is enough for the first guess.
_LEAST_GAIN, _ROUGH_GAIN = 1e-4, 0.01
# A slope of ln τ, and a singular value of the normalised slopes, that are 0 but for rounding.
_NO_SLOPE, _NO_INFORMATION = 1e-9, 1e-6
_INVOLVED = 0.01  # A parameter with this share in a flat direction is named as undetermined.


class Fit(Result):
    """Estimated parameters, and how far to trust them.

    Attributes:
        model: The model with the estimates in place.
        values: The estimates, by name.
        standard_errors: From the Fisher information. Infinite for a parameter that the data do not
            determine, and otherwise NaN for one on a bound.
        correlation: Of the estimates, in the order of `values`. NaN where an error is not finite.
        log_likelihood: Its value at the estimates.
        tol: The tolerance of each solve.
        notes: Remarks on what the data cannot tell, and on a poor fit.
        converged: Whether the optimum was found, and its solves met the tolerance.
        identifiable: Whether the data determine every free parameter.
        conditions: The distinct conditions, as columns.
        log_tau: The fitted ln τ at each of them.
        error: The largest estimated numerical error of `log_tau`.
        error_parts: Its share from each approximation. "optimum" is infinite if none was found.
    """

    model: Model
    standard_errors: dict[str, float]
    correlation: np.ndarray
    log_likelihood: float
    converged: bool
    identifiable: bool
    log_tau: np.ndarray
    error: float
    error_parts: dict[str, float]
    tol: float
    _data: Observations
    _free: tuple[str, ...] = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)
    _kind: ClassVar[str] = "fit"

    @property
    def values(self) -> dict[str, float]:
        parameters = self.model.parameters()
        return {name: float(parameters[name]) for name in self._free}

    @property
    def conditions(self) -> dict[str, np.ndarray]:
        rows = self._data.conditions
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def __repr__(self) -> str:
        errors = self.standard_errors
        parts = [f"{name} = {x:.5g} ± {errors[name]:.2g}" for name, x in self.values.items()]
        parts += ["not converged"] * (not self.converged)
        parts += ["not identifiable"] * (not self.identifiable)
        return "\n".join([f"Fit({', '.join(parts)}; from {self._data.counted()})", *self.notes])

    def _variables(self) -> Iterator[Variable]:
        data = self._data
        yield from map(Variable, ("log_likelihood", "identifiable"))
        yield from (Variable(name, (ATTRIBUTE,)) for name in ("tol", "notes"))
        yield from (Variable(x, only="json") for x in ("values", "standard_errors", "conditions"))
        yield Variable("standard_error", ("free",), "standard_errors", only="file")
        yield Variable("correlation", ("free", "free_other"))
        yield Variable("log_tau", ("condition",))
        yield Variable("events", ("condition",), lambda: data.events.astype(int), only="file")
        yield Variable("log_exposure", ("condition",), lambda: data.log_exposure, only="file")
        yield Variable("time", ("observation",), lambda: data.times, only="file")
        yield Variable("censored", ("observation",), lambda: data.censored, only="file")
        yield Variable("condition_index", ("observation",), lambda: data.group, only="file")

    def _add_axes(self, dataset: "Dataset") -> None:
        # A known argument of a user's function need not be a parameter of the model that it builds.
        values = dict.fromkeys(self.conditions, np.nan)
        values = stored_parameters(dataset) | values | stored_parameters(dataset)
        del dataset["parameter_value"]
        dataset.coords["parameter"] = np.array(list(values), dtype=str)
        dataset.coords["free"] = dataset.coords["free_other"] = np.array(self._free, dtype=str)
        dataset["parameter_value"] = "parameter", list(values.values())
        dataset["known"] = "parameter", [name in self.conditions for name in values]
        rows = [list((values | setting).values()) for setting in self._data.conditions]
        dataset["condition_value"] = ("condition", "parameter"), rows


def fit(
    model: Model,
    times: ArrayLike,
    *,
    free: str | Sequence[str],
    censored: ArrayLike | None = None,
    conditions: Mapping[str, ArrayLike] | None = None,
    bounds: Bounds | None = None,
    tol: float | None = None,
    progress: Progress | None = None,
) -> Fit:
    """The most likely parameters, for extinction times that are exponential with mean τ.

    It maximises the log-likelihood. An extinction at the time t adds −ln τ − t/τ to it, and a
    population that is still alive at t adds −t/τ.

    Args:
        model: Holds the fixed parameters, and the start for the free ones.
        times: In the model's unit of time, counted from the quasi-stationary state.
        free: The names of the parameters to estimate.
        censored: Per time, whether the population was still alive then.
        conditions: Known parameters, each with one value per time.
        bounds: (low, high) by name. Without them, a parameter that starts positive stays so.
        tol: The tolerance in ln τ of each solve. The default is 1e-3.
        progress: Called with a line of text at each step.

    Returns:
        An `fp.Fit`, with the estimates as `values`, their `standard_errors`, and `notes`.

    Examples:
        >>> found = fp.fit(fp.Allee(N=10, I=2, T=0), [60, 110, 200, 350], free="I")
        >>> print(f"{fp.solve(found.model).tau:.0f}")
        180
    """
    space = Space(model, free, bounds)
    return estimate(space, observe(space, times, censored, conditions), tol, progress)


def estimate(space: Space, data: Observations, tol: float | None, progress: Progress | None) -> Fit:
    """`fit`, for checked input."""
    accuracy = checked_tol(_TOL if tol is None else tol)
    enough = max(_LEAST_GAIN, data.events.sum() * accuracy**2 / 10)

    @lru_cache(2)
    def probes(*z: float) -> list[Probe]:
        if progress is not None:
            values = space.values(np.array(z))
            progress("Trying " + ", ".join(f"{name} = {x:.5g}" for name, x in values.items()))
        return [space.probe(np.array(z), accuracy, setting) for setting in data.conditions]

    def read(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = probes(*z)
        return np.array([p.log_tau for p in found]), np.array([p.slope for p in found])

    def local(
        value: float, first: np.ndarray, second: np.ndarray, slopes: np.ndarray, small: float
    ) -> Local:
        metric = slopes.T @ (second[:, None] * slopes)
        return Local(value, first @ slopes, metric, accuracy * np.abs(first).sum(), small)

    def squares(z: np.ndarray) -> Local:
        # The likelihood grows like exp(miss), so each of its Newton steps gains only 1 in ln τ.
        # Squared misses have nearly the same optimum, and lead there from any distance.
        (log_tau, slopes), weight = read(z), np.maximum(data.events, 0.5)
        miss = log_tau - data.log_exposure + np.log(weight)
        weight = np.where((data.events == 0) & (miss > 0), 0, weight)
        return local(weight @ miss**2 / 2, weight * miss, weight, slopes, max(enough, _ROUGH_GAIN))

    def likelihood(z: np.ndarray) -> Local:
        log_tau, slopes = read(z)
        expected = data.expected(log_tau)
        value = data.half_deviance(log_tau).sum()
        return local(value, data.events - expected, expected, slopes, enough)

    end = End(space.start, False)
    try:
        probes(*end.z)
    except RangeError as error:
        raise RangeError(f"The fit needs another start. At this one: {error}") from None
    if data.events.any():
        for objective in (squares, likelihood):
            end = descend(objective, end.z, space.low, space.high)
    result = _assess(space, data, end, probes(*end.z), accuracy)
    if not result.converged:
        warn_unconverged(result.notes[0])
    return result


def _assess(space: Space, data: Observations, end: End, probes: list[Probe], tol: float) -> Fit:
    z, names, values = end.z, space.names, space.values(end.z)
    log_tau = np.array([probe.log_tau for probe in probes])
    worst = max((probe.solution for probe in probes), key=lambda solution: float(solution.error))
    parts = {name: float(part) for name, part in worst.error_parts.items()}
    parts |= {} if end.converged else {"optimum": np.inf}
    errors, correlation = np.full(len(z), np.inf), np.full((len(z), len(z)), np.nan)
    notes, undetermined = [], np.ones(len(z), bool)
    if not data.events.any():
        notes.append(
            "Every time is censored, so there is no best fit and the values are the start. With "
            f"95% confidence, ln τ is above {data.log_exposure.max() - np.log(-np.log(0.05)):.4g} "
            "at the condition observed longest."
        )
    else:
        if not end.converged:
            notes.append(f"No optimum was found. {end.obstacle or 'Try another start, or bounds.'}")
        if not worst.converged:
            notes.append(f"The error of ln τ is {worst.error:.1e}, above tol. Loosen tol.")
        covariance, flat, undetermined = _covariance(space, z, probes, data.expected(log_tau))
        notes += [_inseparable(values, direction * space.stretch(z)) for direction in flat]
        spread = np.where(undetermined, np.inf, np.sqrt(np.diag(covariance)))
        for name, side in space.on_bound(z).items():
            notes.append(
                f"{name} is on its {side} bound {values[name]:g}, where standard errors do not "
                "apply. The data prefer a value beyond it."
            )
            if side == "lower" and name in space.kept_positive:
                notes[-1] += " Give it bounds to let it turn negative."
            spread[names.index(name)] = np.inf if undetermined[names.index(name)] else np.nan
        errors, finite = spread * space.stretch(z), np.where(np.isfinite(spread), spread, np.nan)
        correlation = covariance / np.outer(finite, finite)
        if weak := [name for name, s in zip(names, finite, strict=True) if s > 1]:
            notes.append(
                f"The data say little about {' and '.join(weak)}: the error is as large as the "
                "value, and only a rough guide. Add observations, or conditions further apart."
            )
        notes += goodness_of_fit(data, log_tau, len(z) - len(flat))
    notes += next(filter(None, (probe.box_notes for probe in probes)), [])
    return Fit(
        space.at(z),
        dict(zip(names, errors.tolist(), strict=True)),
        correlation,
        float(-data.events @ log_tau - data.expected(log_tau).sum()),
        bool(meets(parts, tol)),
        not undetermined.any(),
        log_tau,
        float(total(parts)),
        parts,
        tol,
        data,
        names,
        tuple(notes),
    )


def _covariance(
    space: Space, z: np.ndarray, probes: list[Probe], weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In z: the covariance, the directions that change no τ, and which parameters those move."""
    root = np.sqrt(weights + NEGLIGIBLE_RATE)[:, None]
    slopes = root * np.array([probe.slope for probe in probes])
    slope_errors = root * np.array([space.slope_error(z, probe) for probe in probes])
    sizes, error = np.linalg.norm(slopes, axis=0), np.linalg.norm(slope_errors, axis=0)
    # Information no larger than the numerical error of the slopes is no information.
    live = sizes > 2 * error + _NO_SLOPE * np.linalg.norm(root)
    sizes = np.where(live, sizes, 1)
    unit = slopes * live / sizes
    squares, axes = np.linalg.eigh(unit.T @ unit)
    floor = np.linalg.norm(np.where(live, error, 0) / sizes) + _NO_INFORMATION
    seen = squares > floor**2
    covariance = (axes[:, seen] / squares[seen]) @ axes[:, seen].T / np.outer(sizes, sizes)
    flat = axes[:, ~seen].T
    flat = flat * (np.abs(flat) > min(floor, _INVOLVED))
    return covariance, flat / sizes, flat.any(axis=0)


def _inseparable(values: dict[str, float], direction: np.ndarray) -> str:
    moved = {name: step for name, step in zip(values, direction, strict=True) if step}
    if len(moved) == 1:
        return f"τ does not depend on {next(iter(moved))} here, so the data cannot determine it."
    lead = next(iter(moved.values()))
    ratio = " : ".join(f"{step / lead:.3g}" for step in moved.values())
    return (
        f"The data cannot separate {' and '.join(moved)}: changing them in the ratio {ratio} "
        "leaves every τ as it is. Fix one of them, or observe at more conditions."
    )
