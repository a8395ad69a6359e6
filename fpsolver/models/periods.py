"""The period of a table, where its nodes and values leave no doubt about it.

A table is closed if it ends with its first row a period later, and open if it stops a step short.
"""

import math
import warnings

import numpy as np

from fpsolver.errors import InputError
from fpsolver.runtime.tracing import Numbers, known

_ROUNDED = 1e-4  # Nodes and values from a text file may be off by this share.
_EVEN = 1e-2  # The steps between such nodes may be off by this share.
_TURNS = 2 * math.pi, 360.0
_SMOOTHER = 10  # Noise alone seldom makes one way of joining the ends so many times smoother.
_ORDER = 4  # Differences of this order show a step too many or too few, and little of the rest.


def period_of(x: np.ndarray, table: Numbers, *, checked_later: bool) -> float:
    """The period of a table with increasing nodes.

    If its rows are unknown or all alike, the rounder number stands in. That gives a warning, unless
    it is `checked_later` against the values of a model's parameters.
    """
    steps = np.diff(x)
    closed, open_ = float(np.ptp(x)), float(np.ptp(x) + (steps[0] + steps[-1]) / 2)
    for turn in _TURNS:
        if min(abs(closed / turn - 1), abs(open_ / turn - 1)) < _ROUNDED:
            return turn
    even = np.ptp(steps) < _EVEN * steps.mean()
    rounder = np.sign(_digits(open_) - _digits(closed))
    if (rows := known(table)) is None or np.ptp(rows, 0).max() == 0:
        is_closed, is_open = rounder > 0, rounder < 0
        if (is_closed or (is_open and even)) and not checked_later:
            warnings.warn(
                f"The table's period is taken to be {closed if is_closed else open_:.12g}, which "
                "its values cannot confirm here. Give the period in place of True.",
                stacklevel=3,
            )
    else:
        rows = np.asarray(rows)
        start, end = rows[:_ORDER], rows[-_ORDER:]
        as_closed, as_open = (
            np.abs(np.diff(np.concatenate([before, start]), _ORDER, 0)).max(initial=0)
            for before in (end[:-1], end)
        )
        if _agree(rows, 0, -1):
            # The end rows of an open table agree too, if it is symmetric about the gap, or if
            # both are filled bins.
            by_chance = _agree(rows, 1, -2) or rows[0].min() == rows.max()
            is_closed = not by_chance or _SMOOTHER * as_closed < as_open
            is_open = _SMOOTHER * as_open < as_closed
        else:  # Those of a closed table differ, if each has its own noise.
            doubt = rounder > 0 or _SMOOTHER * as_closed < as_open
            is_closed, is_open = False, not doubt or _SMOOTHER * as_open < as_closed
    if is_closed != is_open and (is_closed or even):
        return closed if is_closed else open_
    raise InputError(
        f"The table does not show its period. It is {closed:.12g} if the last row stands for the "
        f"first again, and {open_:.12g} if the table stops a step short. Give the number in place "
        "of True."
    )


def distinct_nodes(x: np.ndarray, rows: Numbers, period: float) -> int:
    """The number of nodes in one period, which leaves out the last of a closed table."""
    if not 0 < period < math.inf or (spare := 1 - np.ptp(x) / period) < -_ROUNDED:
        raise InputError(
            f"The nodes span {np.ptp(x):g}, beyond the period {period:g}. Give one period."
        )
    closed = spare < min(_ROUNDED, np.diff(x).min() / period / 2)
    if closed and isinstance(rows, np.ndarray) and not _agree(rows, 0, -1):
        raise InputError(
            "The first and last nodes are a period apart, but their values differ. Drop one."
        )
    return len(x) - int(closed)


def _agree(rows: np.ndarray, one: int, other: int) -> bool:
    """Whether two rows are equal, on a scale that a high plateau of filled bins does not set."""
    scale = np.ptp(rows[rows < rows.max()]) if np.ptp(rows) else 0
    return bool(np.abs(rows[one] - rows[other]).max() <= _ROUNDED * scale)


def _digits(period: float) -> int:
    """The decimals that it takes to write a number, or to write it as a multiple of π."""
    forms = period, period / math.pi
    return next((n for n in range(9) for y in forms if math.isclose(float(f"{y:.{n}e}"), y)), 9)
