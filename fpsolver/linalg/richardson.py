"""Extrapolation to zero cell size of values whose error is a series in h²."""

from collections.abc import Sequence
from math import prod

import numpy as np


def weights(sizes: Sequence[int]) -> np.ndarray:
    """The weights that combine values on grids of `sizes` cells into their limit.

    With k different sizes, the terms h², …, h^(2k − 2) cancel.

    >>> weights([10, 20]) * 3
    array([-1.,  4.])
    """
    squares = [int(size) ** 2 for size in sizes]
    if len(set(squares)) < len(squares):
        raise ValueError(f"Extrapolation needs different grid sizes, not {list(sizes)}.")
    return np.array([prod(n / (n - m) for m in squares if m != n) for n in squares], dtype=float)
