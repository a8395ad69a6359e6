"""Observed extinction times: their checks, their grouping by condition, and tests of their law."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fpsolver.errors import InputError
from fpsolver.inference.space import Space

# A note that fires on one sound data set in a thousand is worth reading.
_RARE = 1e-3
_OWN_MEAN = 20  # This number of extinctions gives a condition's mean to within a quarter.
_SHAPES = 0.02, 50  # A Weibull shape beyond these is as plainly not 1 as one on them.
_LARGEST_LOG = 300  # The square of a larger expected count would overflow.


class Observations(NamedTuple):
    """Times, each with the index of its condition; and per condition, what the likelihood needs."""

    times: np.ndarray
    censored: np.ndarray
    group: np.ndarray
    conditions: list[dict[str, float]]
    events: np.ndarray
    log_exposure: np.ndarray

    def counted(self) -> str:
        """The extinctions and survivors, in words."""
        counts = {"extinction": np.sum(~self.censored), "survivor": np.sum(self.censored)}
        return " and ".join(f"{n} {word}{'s' * int(n != 1)}" for word, n in counts.items())

    def expected(self, log_tau: np.ndarray) -> np.ndarray:
        """The total time observed over τ, which is near `events` if τ is right."""
        return np.exp(np.minimum(self.log_exposure - log_tau, _LARGEST_LOG))

    def half_deviance(self, log_tau: np.ndarray) -> np.ndarray:
        """Per condition, the log-likelihood of the best possible τ less that of this one."""
        log_ratio = self.log_exposure - log_tau - np.log(np.maximum(self.events, 1))
        return self.expected(log_tau) - self.events * (1 + log_ratio)


def observe(
    space: Space,
    times: ArrayLike,
    censored: ArrayLike | None,
    conditions: Mapping[str, ArrayLike] | None,
    place: Callable[[int], str] = lambda i: f"Observation {i}",
) -> Observations:
    """Check the data and group them. `place` names an observation in a message."""
    times = _column("times", times, None)
    flags = _column("censored", False if censored is None else censored, len(times))
    if conditions is not None and not hasattr(conditions, "keys"):
        raise InputError("conditions must be a dict of columns, by parameter name.")
    given = {} if conditions is None else dict(conditions)
    space.require_names(given)
    if both := [name for name in given if name in space.names]:
        raise InputError(f"{both[0]} is both free and a known condition. Make it one of the two.")
    columns = {name: _column(name, values, len(times)) for name, values in given.items()}
    for name, values, good, wanted in (
        ("time", times, np.isfinite(times) & (times > 0), "a finite, positive time"),
        ("censored", flags, np.isin(flags, (0, 1)), "0 or 1"),
        *((name, x, np.isfinite(x), "a finite number") for name, x in columns.items()),
    ):
        if not good.all():
            i = int(np.argmin(good))
            raise InputError(f"{place(i)}: {name} is {values[i]:g}. Give {wanted}.")
    # The column of zeros makes data without conditions one group.
    table = np.column_stack([*columns.values(), np.zeros(len(times))])
    distinct, first, group = np.unique(table, axis=0, return_index=True, return_inverse=True)
    settings = [dict(zip(columns, row[:-1].tolist(), strict=True)) for row in distinct]
    for k in np.argsort(first):
        try:
            space.at(space.start, settings[k])
        except InputError as error:
            raise InputError(f"{place(int(first[k]))}: {error}") from None
    group = group.ravel()
    events = np.bincount(group, 1 - flags)
    return Observations(times, flags == 1, group, settings, events, _log_sums(np.log(times), group))


def _column(name: str, values: ArrayLike, length: int | None) -> np.ndarray:
    if getattr(getattr(values, "dtype", None), "kind", "") in ("m", "M"):
        raise InputError(f"{name} holds dates or durations. Give numbers, in the model's unit.")
    try:
        column: np.ndarray = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{name} holds something other than numbers. Give numbers.") from None
    if length is not None and not column.ndim:
        return np.full(length, column)
    if column.ndim != 1 or not column.size or length not in (None, len(column)):
        wanted = "a list of one or more times" if length is None else f"{length}, one per time"
        raise InputError(f"{name} has values of shape {column.shape}. Give {wanted}.")
    return column


def _log_sums(logs: np.ndarray, group: np.ndarray) -> np.ndarray:
    sums = np.full(group.max() + 1, -np.inf)
    np.logaddexp.at(sums, group, logs)
    return sums


def goodness_of_fit(data: Observations, log_tau: np.ndarray, fitted: int) -> list[str]:
    """Notes on data that contradict these values of ln τ, or the exponential law itself."""
    from scipy.optimize import minimize_scalar
    from scipy.special import chdtrc

    notes = []
    # Bartlett's factor keeps the test fair where a condition has only a few extinctions.
    deviance = 2 * np.sum(data.half_deviance(log_tau) / (1 + 1 / (6 * np.maximum(data.events, 1))))
    if chdtrc(max(freedom := len(log_tau) - fitted, 1), max(deviance, 0)) < _RARE:
        notes.append(
            f"The model does not fit the mean times (deviance {deviance:.3g} on {freedom} degrees "
            "of freedom), so the errors mean little. Check the fixed parameters, the unit of time "
            "and the start."
        )
    # A condition with enough extinctions gets its own mean, so that a misfit is not counted twice.
    pools = np.where(data.events >= _OWN_MEAN, np.arange(len(log_tau)), -1)[data.group]
    pools = np.unique(pools, return_inverse=True)[1]
    logs, events = np.log(data.times) - log_tau[data.group], np.bincount(pools, ~data.censored)

    def weibull(k: float) -> float:
        own = events.sum() * np.log(k) + k * logs[~data.censored].sum()
        return events @ _log_sums(k * logs, pools) - own

    best = minimize_scalar(weibull, bounds=_SHAPES, method="bounded")
    if events.sum() >= 5 + 2 * fitted and chdtrc(1, max(2 * (weibull(1) - best.fun), 0)) < _RARE:
        cause = (
            "Populations may have started far from the quasi-stationary state."
            if best.x > 1
            else "They may mix several conditions."
        )
        notes.append(
            f"The times are not exponential (Weibull shape {best.x:.2g}, not 1), so the fit may "
            f"mislead. {cause}"
        )
    return notes
