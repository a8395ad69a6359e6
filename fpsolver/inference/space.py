"""The free parameters of a fit or a design, and ln τ as a function of them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fpsolver.analyses.gridded import wall_notes
from fpsolver.analyses.solution import Solution
from fpsolver.analyses.solve import solve
from fpsolver.errors import InputError, RangeError, diverted_warnings
from fpsolver.models.arguments import Build, side_effect
from fpsolver.models.base import Model
from fpsolver.models.checks import require_exit
from fpsolver.runtime.tracing import is_traced

Bounds = Mapping[str, tuple[float | None, float | None]]

_STEP = 0.01  # Central differences in z take this step, far above a solve's error.
_SMALLEST = 1e-6  # A positive parameter without bounds stays above this share of its start.
_LINEAR = 20  # z is linear in a parameter below its size over this, so that it can reach 0.


class Probe(NamedTuple):
    """One solve, with the slope of ln τ in the coordinates of a `Space`.

    `differenced` holds the error of each slope that comes from differences, and NaN for the others.
    """

    log_tau: float
    slope: np.ndarray
    solution: Solution
    differenced: np.ndarray

    @property
    def box_notes(self) -> list[str]:
        return wall_notes(self.solution)


class Space:
    """Coordinates z for the free parameters, with value = scale · sinh(z).

    A step in z is a factor, as befits a parameter whose size is unknown, and yet z reaches zero and
    negative values where the bounds allow them.

    `build` makes the model anew for each point, in place of `model.with_parameters`.
    """

    def __init__(
        self,
        model: Model,
        free: str | Sequence[str],
        bounds: Bounds | None,
        build: Build | None = None,
    ) -> None:
        require_exit(model)
        if is_traced(model):
            raise InputError("Fits and designs choose grids, so call them outside jit, grad, vmap.")
        self.model, self.names = model, (free,) if isinstance(free, str) else tuple(free)
        if not self.names or len(set(self.names)) < len(self.names):
            raise InputError(f"free is {list(self.names)}. Name one or more parameters, each once.")
        if bounds is not None and not isinstance(bounds, Mapping):
            raise InputError(f"bounds is {bounds!r}. Give a dict of name: (low, high).")
        bounds = bounds or {}
        model.require_names([*self.names, *bounds])
        if fixed := [name for name in bounds if name not in self.names]:
            raise InputError(f"{fixed[0]} has bounds but is not free. Free it, or drop them.")
        self._build, self.kept_positive = build, set[str]()
        given = model.parameters()
        ranges = [self._range(name, float(given[name]), bounds.get(name)) for name in self.names]
        self._least, self._most, start, self._scale = np.array(ranges).T
        self.low, self.high, self.start = np.arcsinh(
            np.array([self._least, self._most, start]) / self._scale
        )

    def _range(self, name: str, value: float, pair: object) -> tuple[float, float, float, float]:
        low, high = interval(f"bounds[{name!r}]", (None, None) if pair is None else pair)
        if not self.model.from_user:
            if -math.inf < low < 0:
                raise InputError(f"The lower bound of {name} is {low:g}. Give 0 or more.")
            low = max(low, 0.0)
        elif low == -math.inf and min(value, high) > 0:
            low = _SMALLEST * min(value, high)
            self.kept_positive.add(name)
        if not low < high:
            raise InputError(f"{name} is bounded by {low:g} and {high:g}. Give low < high.")
        value = min(max(value, low), high)
        size = abs(value) or min([abs(end) for end in (low, high) if 0 < abs(end) < math.inf] + [1])
        linear = size if low < 0 else size / _LINEAR
        return low, high, value, min(low, linear) if low > 0 else linear

    def values(self, z: np.ndarray) -> dict[str, float]:
        """The parameters at z. On a bound they equal it, with no rounding."""
        inner = np.where(z >= self.high, self._most, self._scale * np.sinh(z))
        values = np.where(z <= self.low, self._least, inner)
        return dict(zip(self.names, values.tolist(), strict=True))

    def stretch(self, z: np.ndarray) -> np.ndarray:
        """The derivative of each parameter by its coordinate."""
        return self._scale * np.cosh(z)

    def by_coordinate(self, z: np.ndarray, derivatives: Mapping[str, object]) -> np.ndarray:
        """Derivatives by parameter name, as derivatives by z."""
        return np.array([derivatives[name] for name in self.names], float) * self.stretch(z)

    def on_bound(self, z: np.ndarray) -> dict[str, str]:
        """The side, "lower" or "upper", for each parameter that lies on a bound."""
        sides = np.where(z <= self.low, "lower", np.where(z >= self.high, "upper", ""))
        return {name: str(side) for name, side in zip(self.names, sides, strict=True) if side}

    def require_names(self, names: Iterable[str]) -> None:
        """Refuse a name that the model does not take. `build` does so when it gets one."""
        if self._build is None:
            self.model.require_names(names)

    def at(self, z: np.ndarray, fixed: Mapping[str, float] | None = None) -> Model:
        """The model at z, with some other parameters changed."""
        values = {**(fixed or {}), **self.values(z)}
        if self._build is None:
            return self.model.with_parameters(values)
        model = self._build(values)
        for name in self.names:
            if (stored := float(model.parameters()[name])) != values[name]:
                raise InputError(
                    f"Given {name} = {values[name]:g}, the model's function puts {stored:g} in "
                    "params. Give the argument and the parameter different names."
                )
        return model

    def probe(self, z: np.ndarray, tol: float, fixed: Mapping[str, float] | None = None) -> Probe:
        """Solve at z on grids planned for that point. Raises `InputError` where that fails."""
        model, values = self.at(z, fixed), {**(fixed or {}), **self.values(z)}
        solution = _quietly(model, tol)
        slope, differenced = self.by_coordinate(z, solution.gradient), np.full(len(z), np.nan)
        if (build := self._build) is not None:
            # The adjoint holds the box and the equations fixed, which a user's function may not.
            walls_matter = bool(wall_notes(solution))
            for k, name in enumerate(self.names):
                if walls_matter or side_effect(build, values, model, name):
                    slope[k], differenced[k] = self._difference(z, k, tol, fixed)
        if not np.isfinite(slope).all():
            raise RangeError(f"ln τ has no derivative at {model!r}. Start from other values.")
        return Probe(float(solution.log_tau), slope, solution, differenced)

    def _difference(
        self, z: np.ndarray, k: int, tol: float, fixed: Mapping[str, float] | None
    ) -> tuple[float, float]:
        """The slope along coordinate k, and its error."""
        step = _STEP * np.eye(len(z))[k]
        ends = np.clip([z - step, z + step], self.low, self.high)
        below, above = (_quietly(self.at(end, fixed), tol) for end in ends)
        span = ends[1, k] - ends[0, k]
        slope = float(above.log_tau - below.log_tau) / span
        return slope, float(above.error + below.error) / span + _STEP * abs(slope)

    def slope_error(self, z: np.ndarray, probe: Probe) -> np.ndarray:
        """The estimated error of the slope of a probe at z."""
        adjoint = self.by_coordinate(z, probe.solution.gradient_error)
        return np.where(np.isnan(probe.differenced), adjoint, probe.differenced)


def _quietly(model: Model, tol: float) -> Solution:
    # Only the last point matters, and the caller reports on that one.
    with diverted_warnings():
        return solve(model, tol=tol)


def interval(what: str, pair: object) -> tuple[float, float]:
    """A pair (low, high) in which None is no limit."""
    try:
        first, second = pair  # type: ignore[misc]
        low = -math.inf if first is None else float(first)  # type: ignore[has-type]
        high = math.inf if second is None else float(second)  # type: ignore[has-type]
    except (TypeError, ValueError):
        low = high = math.nan
    if isinstance(pair, str) or not low <= high or low == math.inf or high == -math.inf:
        raise InputError(f"{what} is {pair!r}. Give (low, high) in order, with None for no limit.")
    return low, high
