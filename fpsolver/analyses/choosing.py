"""When a well is so deep that the series in the noise is cheaper than a mesh, or all there is."""

import math

import numpy as np

from fpsolver.analyses.series import Series, Solver, known_action, series
from fpsolver.errors import InputError, RangeError
from fpsolver.models.base import Model
from fpsolver.models.sde import SDE
from fpsolver.paths.instanton import instanton_or_none
from fpsolver.refinement.loop import Refinement
from fpsolver.runtime.floats import LARGEST_LOG_TAU

_DEARER = 200  # From this action on, a direct solve takes longer than the series' own.
_FINEST = 2e-6  # The prefactor's own error keeps a series from meeting a smaller tolerance.
# By dimension, a mesh of more unknowns takes longer than the search for an optimal path.
_LARGE = {2: 150_000, 3: 400_000}
_LOST = 3  # This many meshes in a row without a digit suggest a well that they cannot resolve.


class Shortcut(Exception):
    """Ends a refinement, because the series has the answer."""

    def __init__(self, found: Series) -> None:
        self.found = found


def watched(
    model: Model, steps: Refinement, tol: float, solve: Solver, *, prefer_series: bool = True
) -> Refinement:
    """The same refinement, which turns to the series once its meshes look too dear.

    It raises `Shortcut` if the series will do, and `RangeError` if nothing will. Without
    `prefer_series`, the series serves only beyond the range of a direct solve.
    """
    least = _DEARER if prefer_series and tol >= _FINEST else LARGEST_LOG_TAU
    deep, lost = (known_action(model) or 0) > least, 0
    waiting = deep or (isinstance(model, SDE) and len(model.axes) in _LARGE)

    def look(now: bool) -> None:
        nonlocal waiting
        if waiting and now:
            waiting = False
            _try_series(model, tol, solve, least)

    look(deep)
    try:
        request = next(steps)
        while True:
            shape = request.mesh.shape
            look(math.prod(shape) > _LARGE.get(len(shape), np.inf))
            result = yield request
            if waiting:
                value = float(result.value)
                lost = 0 if float(result.indicated_error) + 0 * value < 1 else lost + 1
                look(lost >= _LOST or value > _DEARER)
            request = steps.send(result)
    except StopIteration as end:
        look(not np.isfinite(end.value[1][-1].value))
        return end.value
    except RangeError:
        look(True)
        raise


def _try_series(model: Model, tol: float, solve: Solver, least: float) -> None:
    """Return if the action is below `least`, or if a direct solve may yet do better."""
    if (action := known_action(model)) is None:
        path = instanton_or_none(model)
        action = 0.0 if path is None else float(path.action)
    if action <= least:
        return
    try:
        found = series(model, tol, solve)
    except InputError:
        if action > LARGEST_LOG_TAU:
            raise
        return
    if not found.complaint or action > LARGEST_LOG_TAU:
        raise Shortcut(found)
