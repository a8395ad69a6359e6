"""What was found where a model is not smooth: for its meshes to follow, and for the error."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

Roughness = Literal["jump", "kink", "narrow", "period"]


class Features(NamedTuple):
    """What the meshes of one axis must follow.

    Attributes:
        breaks: Where the model jumps or kinks, in order. Each gets a face.
        places, widths: No cell at one of these places is wider than its width. Away from them,
            the limit grows geometrically.
        wall_cells: The width of the cell at each singular wall, or 0. That cell is never split,
            and a density is shown as its mean there.
    """

    breaks: np.ndarray = np.zeros(0)
    places: np.ndarray = np.zeros(0)
    widths: np.ndarray = np.zeros(0)
    wall_cells: tuple[float, float] = (0.0, 0.0)

    def any(self) -> bool:
        return bool(len(self.breaks) or len(self.places))

    def within(self, low: float, high: float) -> "Features":
        """Those between two limits, which are no singular walls."""
        breaks, places = ((low < x) & (x < high) for x in (self.breaks, self.places))
        return Features(self.breaks[breaks], self.places[places], self.widths[places])

    def with_limit(self, places: np.ndarray | float, widths: np.ndarray | float) -> "Features":
        places, widths = np.broadcast_arrays(places, widths)
        return self._replace(
            places=np.append(self.places, places), widths=np.append(self.widths, widths)
        )


@dataclass(frozen=True)
class WallLaw:
    """The error that a singular wall's last cell leaves, at any parameter values.

    With ρ = drift·distance/diffusivity at `point`, the power that the solution follows there is
    sign·(ρ − critical). The error falls as exp(−depth·power). The wall changes its kind at 0.
    At a `slow` wall, each halving of the distance takes equally long. A decaying mode then
    reaches further towards it, and beyond some rate the spectrum is continuous.
    """

    wall: str
    point: tuple[float, ...]
    axis: int
    distance: float  # It is negative at an upper wall.
    critical: float
    sign: int
    depth: float
    slow: bool


@dataclass(frozen=True)
class Singularities:
    """What limits a result, whatever its meshes say.

    Attributes:
        error: An error that no mesh can see, at the parameter values that were examined.
        cause: A sentence on the roughness that limits the accuracy, with a remedy.
        unfollowed: The worst kind of roughness that no faces follow, if any.
        natural: The walls, as (axis, upper), that cannot be signs of too small a box.
        unreached: For each absorbing wall that is never reached, its exit's name and the reason.
        moving: The index of each leaf of the model that moves some roughness, and the kind. One
            that changes a period, with no change of the one that was given, counts too.
        cut_off: Whether some well has no way to an exit.
    """

    error: float = 0.0
    cause: str = ""
    unfollowed: Roughness | None = None
    natural: tuple[tuple[int, int], ...] = ()
    unreached: tuple[tuple[str, str], ...] = ()
    laws: tuple[WallLaw, ...] = ()
    moving: tuple[tuple[int, Roughness], ...] = ()
    cut_off: bool = False
