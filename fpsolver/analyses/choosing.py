"""When a well is so deep that the series in the noise is cheaper than a mesh, or all there is."""

import math

import numpy as np

from fpsolver import registry
from fpsolver.analyses import decay
from fpsolver.analyses.series import Series, Solver, known_action, series
from fpsolver.errors import InputError
from fpsolver.models.base import Model
from fpsolver.models.sde import SDE
from fpsolver.paths.instanton import instanton_or_none
from fpsolver.paths.limits import weak_noise
from fpsolver.runtime.floats import LARGEST_LOG_TAU
from fpsolver.schemes.contract import Mesh, Reading

_DEARER = 200  # From this action on, a direct solve takes longer than the series' own.
_FINEST = 2e-6  # The prefactor's own error keeps a series from meeting a smaller tolerance.
# By dimension, a mesh of more unknowns takes longer than the search for an optimal path.
_LARGE = {2: 150_000, 3: 400_000}
_LOST = 3  # So many meshes in a row without a digit suggest a well that they cannot resolve.


class Shortcut(Exception):
    """Ends a refinement, because the series has the answer."""

    def __init__(self, found: Series) -> None:
        self.found = found


class Lookout:
    """Watches the meshes of a solve, and tries the series once they look too dear.

    It raises `Shortcut` if the series will do, and `RangeError` if nothing will.
    """

    def __init__(
        self,
        model: Model,
        tol: float,
        solve: Solver,
        *,
        thrifty: bool = True,
    ) -> None:
        """Unless `thrifty`, the series serves only beyond the range of a direct solve."""
        registry.complete()
        self._model, self._tol, self._solve, self._lost = model, tol, solve, 0
        self._least = _DEARER if thrifty and tol >= _FINEST else LARGEST_LOG_TAU
        self._waiting = isinstance(model, SDE) and len(model.axes) in _LARGE

    def first(self) -> None:
        if (known_action(self._model) or 0) > self._least:
            self._waiting = True
            self.look()

    def read(self, model: Model, mesh: Mesh) -> Reading:
        self.before(mesh)
        self.after(reading := decay.read(model, mesh))
        return reading

    def before(self, mesh: Mesh) -> None:
        if math.prod(mesh.shape) > _LARGE.get(len(mesh.shape), np.inf):
            self.look()

    def after(self, reading: Reading) -> None:
        if self._waiting:
            value = float(reading.value)
            self._lost = 0 if float(reading.indicated_error) + 0 * value < 1 else self._lost + 1
            if self._lost >= _LOST or value > _DEARER:
                self.look()

    def look(self) -> None:
        if not self._waiting:
            return
        self._waiting = False
        if (action := known_action(self._model)) is None:
            path = instanton_or_none(self._model)
            action = 0.0 if path is None else float(path.action)
        if action <= self._least:
            return
        try:
            found = series(weak_noise(self._model), self._tol, self._solve)
        except InputError:
            if action > LARGEST_LOG_TAU:
                raise
            return
        if found.error <= self._tol or action > LARGEST_LOG_TAU:
            raise Shortcut(found)
