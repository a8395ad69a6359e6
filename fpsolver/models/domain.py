"""Boxes, and what a model knows about its solution before any solve."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from fpsolver.errors import InputError
from fpsolver.models.frozen import UserFunction
from fpsolver.models.singularities import Features, Singularities

Side = Literal["reflecting", "absorbing", "periodic"]
SIDES = ("reflecting", "absorbing", "periodic")
MOST_AXES = 3  # A fourth would multiply the memory by some thousands.
SAMPLES = 200  # The wavenumbers per axis of a domain: far more than a smooth mesh can follow.
# Exits are numbered: first the absorbing region, then the lower and upper wall of each axis.
NO_EXIT, REGION = -1, 0


def wall_exit(axis: int, upper: int) -> int:
    return 1 + 2 * axis + upper


def rounded_limit(limit: float) -> float:
    """To three digits, so that a slight change of parameters keeps a box and its compiled code."""
    return float(f"{limit:.3g}")


@dataclass(frozen=True)
class Axis:
    """One coordinate: its name, its limits, and what happens at each.

    Args:
        name: The name in results and pictures. Its exits are called "x.lower" and "x.upper".
        min: The lower limit. If it is infinite, the solver finds how far the process goes.
        max: The upper limit, likewise.
        lower: "reflecting", "absorbing" or, on both sides, "periodic". A function of (x, params)
            makes a wall that absorbs where it is negative, and reflects elsewhere.
        upper: The same for the upper limit.
        breaks: Where the model jumps or kinks. This is only a hint: the solver looks for itself.

    Examples:
        >>> fp.Axis("x", -2, 1, upper="absorbing").lower
        'reflecting'
    """

    name: str
    min: float
    max: float
    lower: Side | UserFunction = "reflecting"
    upper: Side | UserFunction = "reflecting"
    breaks: Sequence[float] = ()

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
        if not self.min < self.max:
            raise InputError(
                f"Axis {self.name!r} runs from {self.min:g} to {self.max:g}. "
                "Give the lower limit first, and a larger upper one."
            )
        for side, at in zip(self.sides, (self.min, self.max), strict=True):
            if side not in SIDES:
                raise InputError(
                    f"Axis {self.name!r} has a side {side!r}. Use one of {SIDES}, or a function."
                )
            if math.isinf(at) and side != "reflecting":
                raise InputError(
                    f"Axis {self.name!r} is {side} at {at}, which is not finite. Give that side a "
                    "finite limit, or leave it open by naming no kind for it."
                )
        try:
            breaks = np.unique(np.asarray(() if self.breaks is None else self.breaks, dtype=float))
        except (TypeError, ValueError):
            raise InputError(
                f"The breaks of axis {self.name!r} must be plain numbers. Leave out one that moves "
                "with the parameters: the solver finds it."
            ) from None
        if (outside := breaks[~((breaks >= self.min) & (breaks <= self.max))]).size:
            raise InputError(
                f"Axis {self.name!r} has a break at {outside[0]:g}, beyond its limits. Drop it."
            )
        object.__setattr__(self, "breaks", tuple(breaks.tolist()))
        if (self.lower == "periodic") != (self.upper == "periodic"):
            raise InputError(f"Axis {self.name!r} is periodic on one side. Make both periodic.")

    @property
    def periodic(self) -> bool:
        return self.lower == "periodic"

    @property
    def sides(self) -> tuple[Side, Side]:
        """The kind of each side. A wall that absorbs in part counts as absorbing."""
        lower, upper = self.lower, self.upper
        return "absorbing" if callable(lower) else lower, "absorbing" if callable(upper) else upper

    @property
    def finite(self) -> bool:
        return math.isfinite(self.max - self.min)

    @property
    def open(self) -> tuple[bool, bool]:
        """Whether the solver may move each limit."""
        return math.isinf(self.min), math.isinf(self.max)

    def between(self, low: float, high: float) -> "Axis":
        """A plain axis with these limits, whose sides are the kinds of this one's."""
        return Axis(self.name, low, high, *self.sides, [x for x in self.breaks if low < x < high])

    def stand_in(self, reach: float = 1.0) -> "Axis":
        """A finite axis for looking at a model, of length `reach` on each infinite side."""
        base = next((x for x in (self.min, self.max) if math.isfinite(x)), 0.0)
        low, high = (
            x if math.isfinite(x) else base + math.copysign(reach, x) for x in (self.min, self.max)
        )
        return self.between(low, high)

    def samples(self, count: int = SAMPLES) -> np.ndarray:
        """The midpoints of `count` equal intervals."""
        return self.min + (np.arange(count) + 0.5) / count * (self.max - self.min)


@dataclass(frozen=True)
class GuessedAxis(Axis):
    """An axis that is open on both sides. Its limits are the solver's start.

    In a plane they are also the least box. In space, room to spare would cost too much.
    """

    @property
    def open(self) -> tuple[bool, bool]:
        return True, True


@dataclass(frozen=True)
class Domain:
    """A box, and the scales of the solution in it.

    Attributes:
        axes: The box.
        wavenumbers: Per axis, the inverse length on which the solution varies, sampled at the
            midpoints of equal intervals. Cells are placed in proportion to it.
        peclet_limits: Per axis, the largest cell Péclet number per unit length that the flux fits
            exponentially. Infinity gives the Scharfetter–Gummel flux.
        drift_scales: Per axis, the drift over which that limit sets in smoothly.
        anchors: One point in each well, as rows. With none, a pilot solve completes the domain.
        open_sides: Per axis, whether its lower and upper walls only stand in for infinity.
        fallback: Gives a sentence with an estimate of ln τ, for when the solve is refused.
        proportioned: Whether the cells must keep the proportions that the wavenumbers give them.
        slopes: If the wavenumbers are only a pilot's guess: per axis, the slope of the density's
            logarithm on the way out, which any mesh must resolve.
        edge_weight: About how much ln τ depends on the exact edge of an absorbing region.
        features: If the model was examined: per axis, what meshes must follow.
        margins: If known: per axis, how far to move each open side to see what it changes.
        growth: If a tail is too slow for a margin to show that: the factor by which each side moves
            away from the middle of the `quartiles` of its axis.
        depth: If known, about ln of the escape time over the time of relaxation in a well.
        deep: Whether escape is too rare for floating point, so that meshes must use logarithms.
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
    features: tuple[Features, ...] = ()
    singularities: Singularities = field(default_factory=Singularities)
    margins: np.ndarray | None = None
    growth: np.ndarray | None = None
    quartiles: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    depth: float = 0.0
    deep: bool = False

    def features_of(self, axis: int) -> Features:
        return self.features[axis] if self.features else Features()

    @property
    def rough(self) -> bool:
        """Whether the model breaks anywhere."""
        return bool(self.singularities.unfollowed) or any(len(one.breaks) for one in self.features)

    @property
    def truncated(self) -> bool:
        """Whether some side is open, and a margin is to show what that costs."""
        return any(map(any, self.open_sides)) and self.growth is None

    def spans(self) -> np.ndarray:
        """Per axis, how many of the solution's length scales it holds."""
        pairs = zip(self.axes, self.wavenumbers, strict=True)
        return np.array([k.mean() * (axis.max - axis.min) for axis, k in pairs])
