"""When a well is so deep that the series in the noise is cheaper than a mesh, or all there is."""

import math

import numpy as np

from fpsolver.analyses.series import Series, known_action, series
from fpsolver.errors import InputError
from fpsolver.models.base import Model
from fpsolver.models.sde import SDE
from fpsolver.paths.instanton import instanton_or_none
from fpsolver.refinement.loop import Progress, Refinement
from fpsolver.runtime.floats import LARGEST_LOG_TAU

_DEARER = 200  # From this action on, a direct solve takes longer than the series' own.
_FINEST = 2e-6  # The prefactor's own error keeps a series from meeting a smaller tolerance.
# By dimension, a mesh of more unknowns takes longer than the search for an optimal path.
_LARGE = {2: 150_000, 3: 400_000}
_LOST = 3  # This many meshes in a row without a digit suggest a well that they cannot resolve.


class SeriesChoice:
    """Tells when to leave the meshes for the series, which is tried once at most.

    Each method returns the series if that will do, and raises `RangeError` if nothing will. A
    `reluctant` choice takes the series only beyond the range of a direct solve.
    """

    def __init__(
        self,
        model: Model,
        tol: float,
        method: str,
        progress: Progress | None = None,
        reluctant: bool = False,
    ) -> None:
        self._model, self._tol, self._method, self._progress = model, tol, method, progress
        self._least = LARGEST_LOG_TAU if reluctant or tol < _FINEST else _DEARER
        self._open = method == "auto" and isinstance(model, SDE) and len(model.axes) in _LARGE
        self._lost = 0

    def at_once(self) -> Series | None:
        """Before any mesh: if the series was asked for, or the action is known to be large."""
        if self._method == "series":
            self._open = False
            return series(self._model, self._tol, self._progress)
        action = known_action(self._model) if self._method == "auto" else None
        return None if action is None else self._if_deep(action)

    def instead_of(self, refinement: Refinement) -> Series | None:
        """Before each mesh and at the end: if the meshes grow large, or find no digit."""
        if not self._open:
            return None
        value = 0.0 if refinement.last is None else float(refinement.last.value)
        if refinement.last is not None:
            has_digit = np.isfinite(value) and refinement.last.indicated_error < 1
            self._lost = 0 if has_digit else self._lost + 1
        if refinement.request is None:
            costly = not np.isfinite(refinement.found[1][-1].value)
        else:
            shape = refinement.request.mesh.shape
            costly = math.prod(shape) > _LARGE[len(shape)]
        return self.last_resort() if costly or self._lost >= _LOST or value > _DEARER else None

    def last_resort(self) -> Series | None:
        """After the meshes have failed."""
        if not self._open:
            return None
        self._open, path = False, instanton_or_none(self._model)
        return None if path is None else self._if_deep(float(path.action))

    def _if_deep(self, action: float) -> Series | None:
        if action <= self._least:
            return None
        try:
            found = series(self._model, self._tol, self._progress)
        except InputError:
            if action > LARGEST_LOG_TAU:
                raise
            return None
        # Within its range, a direct solve may yet do better than a series that misses.
        return found if not found.complaint or action > LARGEST_LOG_TAU else None
