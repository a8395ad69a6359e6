"""What a sweep records of one point: its numbers, or why there are none."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import jax
import numpy as np

from fpsolver.analyses import decay, driver, ladder, walls
from fpsolver.analyses.instanton import instanton_or_none
from fpsolver.analyses.ladder import Plan, Reading
from fpsolver.errors import InputError
from fpsolver.models.base import Model

# A stored failure has only its reason to tell whether the point itself was at fault.
_DEVICE_FAILED, _UNEXPECTED, _NO_ROOM = "The device failed", "Unexpected", "GB is free"


class Outcome(NamedTuple):
    """What one point gave. `status` is "ok", "not converged" or "failed".

    `reason` says why a point is not ok, or what there is to know about one that is.
    """

    log_tau: float
    error: float
    gradient: dict[str, float]
    action: float
    status: str
    reason: str

    @property
    def worth_retrying(self) -> bool:
        """Whether the point failed through no fault of its own, such as a lack of memory."""
        passing = self.reason.startswith((_DEVICE_FAILED, _UNEXPECTED)) or _NO_ROOM in self.reason
        return self.status == "failed" and passing

    def without_derivatives(self, causes: Mapping[str, str]) -> "Outcome":
        """The outcome less some derivatives, each given with what else its parameter does."""
        if self.status == "failed":
            return self
        notes = [f"{name} also {cause}, so it has no derivative." for name, cause in causes.items()]
        gradient = self.gradient | dict.fromkeys(causes, np.nan)
        return self._replace(gradient=gradient, reason=" ".join([self.reason, *notes]).strip())


def finished(model: Model, plan: Plan, readings: Sequence[Reading]) -> Outcome:
    """The outcome of a ladder whose readings hold summaries. Raises if they give no number."""
    log_tau, error, _ = ladder.combine(plan, readings)
    with warnings.catch_warnings(record=True, action="always") as caught:
        driver.report("ln τ", log_tau, error, plan.tol, plan)
    slopes = decay.extrapolated(plan, [r.detail.slopes for r in readings[: len(plan.shapes)]])
    gradient = {name: float(value) for name, value in slopes.parameters().items()}
    status = "ok" if error <= plan.tol else "not converged"
    notes = [] if status == "ok" else [str(caught[-1].message)]
    notes += _wall_notes(plan, readings)
    if broken := [name for name, slope in gradient.items() if not np.isfinite(slope)]:
        notes.append(f"The drift or noise has no finite derivative by {', '.join(broken)}.")
    return Outcome(float(log_tau), float(error), gradient, _action(model), status, " ".join(notes))


def _wall_notes(plan: Plan, readings: Sequence[Reading]) -> list[str]:
    finest = len(plan.shapes) - 1
    shape, grid = plan.shapes[finest], plan.grids[finest]
    if not (marginals := readings[finest].detail.marginals):
        return []
    edges = [np.asarray(grid.edges[k])[: n + 1] for k, n in enumerate(shape)]
    return walls.notes(plan.axes, edges, [marginals[k][:n] for k, n in enumerate(shape)])


def failed(model: Model, error: Exception) -> Outcome:
    """The outcome of a point that raised. A barrier too high to solve still has its action."""
    action = np.nan
    with suppress(Exception):  # most likely the same fault again, which is the one to report
        action = _action(model)
    gradient = dict.fromkeys(model.parameters(), np.nan)
    return Outcome(np.nan, np.nan, gradient, action, "failed", _reason(error))


def _reason(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    text = " ".join(str(error).split())[:200]
    if isinstance(error, jax.errors.JaxRuntimeError | MemoryError):
        return f"{_DEVICE_FAILED}: {text or 'The memory ran out.'}"
    return f"{_UNEXPECTED} {type(error).__name__} ({text}). Solve this point alone to see where."


def _action(model: Model) -> float:
    path = instanton_or_none(model)
    return np.nan if path is None else float(path.action)
