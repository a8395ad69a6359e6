"""Boxes, and what a model knows about its solution before any solve."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from fpsolver.errors import InputError

Side = Literal["reflecting", "absorbing", "periodic"]
SIDES = ("reflecting", "absorbing", "periodic")
SAMPLES = 200  # A survey has so many wavenumbers per axis, far more than a smooth mesh can follow.


@dataclass(frozen=True)
class Axis:
    """One coordinate: its name, its limits, and what happens at each.

    `lower` and `upper` are "reflecting", "absorbing" or, both together, "periodic".

    >>> fp.Axis("x", -2, 1, upper="absorbing").lower
    'reflecting'
    """

    name: str
    min: float
    max: float
    lower: Side = "reflecting"
    upper: Side = "reflecting"

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.isidentifier():
            raise InputError(f"An axis is called {self.name!r}. Give it a name such as 'x' first.")
        try:
            for limit in ("min", "max"):
                object.__setattr__(self, limit, float(getattr(self, limit)))
        except (TypeError, ValueError):
            raise InputError(
                f"The limits of axis {self.name!r} must be plain numbers. For an edge that moves "
                "with the parameters, use an absorbing region."
            ) from None
        if not (math.isfinite(self.min) and math.isfinite(self.max)):
            raise InputError(f"Axis {self.name!r} has a limit that is not finite. Give a box.")
        if self.min >= self.max:
            raise InputError(
                f"Axis {self.name!r} runs from {self.min:g} to {self.max:g}. "
                "Give the lower limit first, and a larger upper one."
            )
        for side in (self.lower, self.upper):
            if side not in SIDES:
                raise InputError(f"Axis {self.name!r} has a side {side!r}. Use one of {SIDES}.")
        if (self.lower == "periodic") != (self.upper == "periodic"):
            raise InputError(f"Axis {self.name!r} is periodic on one side. Make both periodic.")

    @property
    def periodic(self) -> bool:
        return self.lower == "periodic"

    def samples(self, count: int = SAMPLES) -> np.ndarray:
        """The midpoints of `count` equal intervals."""
        return self.min + (np.arange(count) + 0.5) / count * (self.max - self.min)


@dataclass(frozen=True)
class Survey:
    """A box, and the scales of the solution in it.

    Attributes:
        axes: The box.
        wavenumbers: Per axis, the inverse length on which the solution varies, sampled at the
            midpoints of equal intervals. Cells are placed in proportion to it.
        peclet_limits: Per axis, the largest cell Péclet number per unit length that the flux fits
            exponentially. Infinity gives the Scharfetter–Gummel flux.
        drift_scales: Per axis, the drift over which that limit sets in smoothly.
        anchors: One point in each well, as rows. With none, a pilot solve completes the survey.
        open_sides: Per axis, whether its lower and upper walls only stand in for infinity.
        fallback: Gives a sentence with an estimate of ln τ, for when the solve is refused.
        proportioned: Whether the cells must keep the proportions that the wavenumbers give them.
        slopes: If the wavenumbers are only a pilot's guess: per axis, the slope of the density's
            logarithm on the way out, which any mesh must resolve.
        edge_weight: About how much ln τ depends on the exact edge of an absorbing region.
    """

    axes: tuple[Axis, ...]
    wavenumbers: tuple[np.ndarray, ...]
    peclet_limits: tuple[float, ...]
    drift_scales: tuple[float, ...]
    anchors: np.ndarray
    open_sides: tuple[tuple[bool, bool], ...]
    fallback: Callable[[], str] = str
    proportioned: bool = False
    slopes: tuple[np.ndarray, ...] = ()
    edge_weight: float = 0.0

    @property
    def truncated(self) -> bool:
        return any(map(any, self.open_sides))

    def spans(self) -> np.ndarray:
        """Per axis, how many of the solution's length scales it holds."""
        pairs = zip(self.axes, self.wavenumbers, strict=True)
        return np.array([k.mean() * (axis.max - axis.min) for axis, k in pairs])
