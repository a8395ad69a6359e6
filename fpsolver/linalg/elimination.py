"""The contract of a factorisation, and the choice between the two that there are.

Line elimination compiles several times faster, and wins on narrow grids. Nested dissection runs
faster on wide ones, needs less memory there, and takes far fewer sequential steps.
"""

import math
from collections.abc import Sequence
from typing import Protocol

from jaxtyping import Array, Float

from fpsolver.compiling import platform
from fpsolver.discretisation.operator import Operator
from fpsolver.errors import InputError
from fpsolver.linalg.dissection import Dissection
from fpsolver.linalg.layouts import Folded, Turned
from fpsolver.linalg.lines import Lines
from fpsolver.linalg.ordering import pitch

_LARGEST_PITCH = 15
# The growth of a process beyond its arrays during a first solve, measured on a CPU and rounded up.
_COMPILING_1D, _COMPILING_LINES, COMPILING_DISSECTION = 120_000_000, 250_000_000, 700_000_000


class Factors(Protocol):
    def solve(self, f: Float[Array, "c n m"], transpose: bool = False) -> Float[Array, "c n m"]:
        """A⁻¹f, or A⁻ᵀf, for each of c sources that vanish off the live cells."""


def factor(operator: Operator) -> Factors:
    n, m = operator.kill.shape
    if m == 1 and operator.periodic[0] and n % 2 == 0:
        return Folded(operator)
    axis = _line_axis(operator.kill.shape, operator.periodic, operator.rung)
    if axis is None:
        return Dissection(operator)
    return Turned(operator) if axis else Lines(operator)


def _by_lines(length: int, width: int, rung: bool) -> bool:
    """Whether `length` lines of `width` cells are better eliminated in turn than dissected."""
    if rung and platform() == "cpu":
        # Dissection takes seconds longer to compile. A ladder waits where ten solves repay it.
        return width < 192 or (width < 256 and length < 384)
    return width < 128


def _line_axis(shape: Sequence[int], periodic: Sequence[bool], rung: bool) -> int | None:
    """The axis to step along, line by line; None for dissection."""
    axis = max((k for k in range(2) if not periodic[k]), key=lambda k: shape[k], default=None)
    if axis is not None and _by_lines(shape[axis], shape[1 - axis], rung):
        return axis
    if any(pitch(n, wraps)[0] > _LARGEST_PITCH for n, wraps in zip(shape, periodic, strict=True)):
        raise InputError(
            f"A periodic axis of a grid of {tuple(shape)} cells cannot be halved often enough. "
            f"Give it a power of two times a number up to {_LARGEST_PITCH}, such as 96 or 128."
        )
    return None


def memory(shape: Sequence[int], *, rung: bool) -> int:
    """The peak bytes of an eigen-solve with derivatives, estimated before any is allocated."""
    width = 1 if len(shape) == 1 else min(shape)
    if _by_lines(max(shape), width, rung):
        return 8 * math.prod(shape) * (width + 60)
    cells = math.prod(p << doublings for p, doublings in (pitch(n, False) for n in shape))
    return int(8 * cells * (17 * math.log2(width) + 140))


def compiler_memory(shape: Sequence[int], *, rung: bool) -> int:
    """The peak bytes of compiling that solve, which on most grids are more than its arrays take."""
    if len(shape) == 1:
        return _COMPILING_1D
    return _COMPILING_LINES if _by_lines(max(shape), min(shape), rung) else COMPILING_DISSECTION


def capacity(shape: tuple[int, ...], periodic: Sequence[bool]) -> tuple[int, ...]:
    """The array shape to hold a grid. Small grids share a few, and so a few compilations."""
    if any(periodic) or (len(shape) == 2 and min(shape) >= 192):
        return shape

    def rounded(n: int, sizes: Sequence[int]) -> int:
        return next(size for size in (*sizes, n) if size >= n)

    if len(shape) == 1:
        return (rounded(shape[0], (2**9, 2**12, 2**15)),)
    length = rounded(max(shape), (256, 1024))
    # A very long grid, such as a master equation's, cannot afford much padding.
    width = rounded(min(shape), (48, 64, 96, 128) if length <= 1024 else (24, 48, 64, 96, 128))
    return (length, width) if shape[0] >= shape[1] or max(shape) <= width else (width, length)
