"""Smooth functions from tables.

Between two nodes the function is the polynomial of degree 7 that has the value and three
derivatives of each. A second interpolant, through the midpoints, measures what that choice costs.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from fpsolver.errors import InputError
from fpsolver.models.stencils import TERMS, taylor
from fpsolver.runtime.tracing import Numbers, is_traced, known, namespace

# The number of continuous Taylor terms. A drift that is the table's derivative is then smooth
# enough for cells that ignore the nodes.
_MATCHED = 4

# For finding a period.
_ROUNDED = 1e-4  # Nodes and values from a text file may be off by this share.
_EVEN = 1e-2  # The steps between such nodes may be off by this share.
_TURNS = 2 * math.pi, 360.0
_SMOOTHER = 10  # Noise alone seldom makes one way of joining the ends smoother by this factor.
_ORDER = 4  # Differences of this order show a step too many or too few, and little of the rest.


class _Line(NamedTuple):
    """One axis: its nodes, and per interval the first coefficient and the polynomials of all."""

    nodes: np.ndarray
    first: np.ndarray
    polynomials: np.ndarray
    period: np.ndarray | None


_Interpolant = tuple[tuple[_Line, ...], Numbers]


@dataclass
class TableUse:
    """Which interpolant some code gets from tables, and what it did with them."""

    second: bool = False
    checked_later: bool = False  # Whether `freeze` confirms the periods of traced tables.
    used: bool = False
    periods: set[float] = field(default_factory=set)  # Those that were not given as numbers.


_USE: ContextVar[TableUse | None] = ContextVar("tables", default=None)


def table_use() -> TableUse:
    return _USE.get() or TableUse()


@contextmanager
def recording_tables(*, second: bool = False, checked_later: bool = True) -> Iterator[TableUse]:
    token = _USE.set(use := TableUse(second, checked_later))
    try:
        yield use
    finally:
        _USE.reset(token)


def tabulated(
    nodes: Sequence[ArrayLike] | ArrayLike,
    values: ArrayLike,
    periodic: Sequence[bool | float] | bool | float = False,
) -> Callable[[ArrayLike], Array]:
    """A smooth function U(x) through a table in one or two dimensions, for drifts and noises.

    It is differentiable in x and in `values`, which may be parameters. It does not overshoot beside
    bins that are filled with a high value. More than one step beyond the ends of a table that is
    not periodic, it is NaN. What the interpolation may cost a result is `error_parts["table"]`.

    Args:
        nodes: Per axis, its coordinates in order, evenly spaced or not.
        values: The table, with one dimension per axis.
        periodic: Per axis, False or the period. The table may repeat its first row at the end or
            not. True serves where the table shows its period, and is refused elsewhere.

    Returns:
        The function of a point, which gives one number. `jax.grad` of it gives a force.

    Examples:
        >>> angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
        >>> U = fp.tabulated([angles], np.cos(angles), periodic=[2 * np.pi])
        >>> print(f"{U(7.0):.5f} {jax.grad(U)(7.0):.5f}")
        0.75390 -0.65699
    """
    try:
        coefficients: Numbers = namespace(values).asarray(values, dtype=float)
        given = list(nodes)  # type: ignore[arg-type]
        axes = [np.asarray(x, dtype=float) for x in (given if np.ndim(given[0]) else [given])]
    except (TypeError, ValueError, IndexError):
        raise InputError(
            "nodes and values must be arrays of numbers, and only values may be parameters."
        ) from None
    flags = periodic.tolist() if isinstance(periodic, np.ndarray | np.generic) else periodic
    periods = list(flags) if isinstance(flags, Sequence) else [flags] * len(axes)
    _check(axes, coefficients, len(periods))
    lengths: list[float | None] = []
    for axis, (x, flag) in enumerate(zip(axes, periods, strict=True)):
        taken, period = np.argsort(x), None
        if flag:
            rows = namespace(coefficients).moveaxis(coefficients, axis, 0)[taken]
            if isinstance(flag, bool | np.bool_):
                flag = _period_of(x[taken], rows, checked_later=table_use().checked_later)
                table_use().periods.add(flag)
            taken = taken[: _distinct_nodes(x[taken], rows, period := float(flag))]
        axes[axis], coefficients = x[taken], coefficients.take(taken, axis)
        lengths.append(period)
    fit = partial(_fitted, axes, lengths)
    if is_traced(coefficients):  # The fit is part of a program, which needs just one interpolant.
        only = jax.jit(partial(fit, second=table_use().second))(coefficients)
        return jax.tree_util.Partial(_either, only, only)
    return jax.tree_util.Partial(_either, *(fit(coefficients, second=x) for x in (False, True)))


def _either(first: _Interpolant, second: _Interpolant, x: ArrayLike) -> Array:
    use = table_use()
    use.used = True
    return _evaluate(*(second if use.second else first), x)


def _check(axes: Sequence[np.ndarray], table: Numbers, periods: int) -> None:
    shape = tuple(x.size for x in axes)
    if not 1 <= len(axes) <= 2 or periods != len(axes):
        raise InputError("Give one or two arrays of nodes, and as many entries in periodic.")
    if table.shape != shape:
        remedy = "Transpose it." if table.shape == shape[::-1] else "Give one value per node."
        raise InputError(f"values has shape {table.shape}, and the nodes make {shape}. {remedy}")
    for x in axes:
        steps = np.diff(x.ravel())
        monotone = (steps > 0).all() or (steps < 0).all()
        if x.ndim != 1 or len(x) < 2 or not np.isfinite(x).all() or not monotone:
            raise InputError(
                "Give each axis's nodes as two or more finite numbers in order, each once."
            )
    if isinstance(table, np.ndarray) and len(bad := np.argwhere(~np.isfinite(table))):
        raise InputError(
            f"values is NaN or infinite at {len(bad)} nodes, first at index {bad[0].tolist()}. "
            "Fill them in; for a free energy, with a value some way above the highest barrier."
        )


def _fitted(
    axes: Sequence[np.ndarray], periods: Sequence[float | None], table: Numbers, *, second: bool
) -> _Interpolant:
    """The axes, and the Taylor terms at the nodes."""
    xp, values, nodes = namespace(table), table.reshape(len(table), -1), list(axes)
    for axis, period in enumerate(periods if second else ()):
        nodes[axis], rows = _midpoints(axes[axis], period, xp.moveaxis(values, axis, 0))
        values = xp.moveaxis(rows, 0, axis)
    terms, line, windows = _along(axes[0], nodes[0], periods[0], values, values)
    if len(axes) == 1:
        return (line,), terms[:, 0]
    terms = terms.T.reshape(values.shape[1], -1, _MATCHED)
    terms, other, _ = _along(axes[1], nodes[1], periods[1], values[windows].T, terms)
    return (line, other), terms.reshape(len(terms), -1).T


def _along(
    given: np.ndarray, x: np.ndarray, period: float | None, values: Numbers, fields: Numbers
) -> tuple[Numbers, _Line, np.ndarray]:
    """The fields' terms along one axis, node by node; that axis; and the row behind each node."""
    xp, terms, rows = namespace(values), taylor(x, period, values, fields), np.arange(len(x))
    if period is None:
        # Each end gains half of a `given` step, whose polynomial serves for another half.
        margins = np.array([given[0] - given[1], given[-1] - given[-2]]) / 2
        low, high = (xp.tensordot(_moved(d), terms[-k], 1)[None] for k, d in enumerate(margins))
        terms, rows = xp.concatenate([low, terms[:, :_MATCHED], high]), np.pad(rows, 1, "edge")
        x = np.concatenate([x[:1] + margins[0], x, x[-1:] + margins[1]])
    else:
        x, rows = np.append(x, x[0] + period), np.append(rows, 0)
        terms = terms[rows, :_MATCHED]
    return terms.reshape(-1, *terms.shape[2:]), _line(x, period), rows


def _midpoints(x: np.ndarray, period: float | None, rows: Numbers) -> tuple[np.ndarray, Numbers]:
    """The table half a step along, with each value continued from the lower of its two nodes.

    So the edge of a high plateau moves half a step, and a lone filled bin vanishes.
    """
    xp, terms = namespace(rows), taylor(x, period, rows, rows)
    half = np.diff(x if period is None else np.append(x, x[0] + period)) / 2
    before, after = np.arange(len(half)), np.arange(1, len(half) + 1) % len(x)
    forwards, backwards = (
        xp.einsum("nt,ntm->nm", step[:, None] ** np.arange(TERMS), terms[node])
        for step, node in ((half, before), (-half, after))
    )
    middles, found = x[before] + half, xp.where(rows[before] <= rows[after], forwards, backwards)
    if period is not None:
        return middles, found
    return np.concatenate([x[:1], middles, x[-1:]]), xp.concatenate([rows[:1], found, rows[-1:]])


def _moved(step: float, terms: int = TERMS) -> np.ndarray:
    """The map from a polynomial's coefficients to its first Taylor terms a step away."""
    ways = np.array([[math.comb(k, j) for k in range(terms)] for j in range(_MATCHED)])
    return ways * step ** (np.arange(terms) - np.arange(_MATCHED)[:, None]).clip(0)


def _line(x: np.ndarray, period: float | None) -> _Line:
    """Hermite's polynomials, about the middle of each interval and with the highest power first."""
    hermite = np.linalg.inv(np.vstack([_moved(end, 2 * _MATCHED) for end in (-0.5, 0.5)]))[::-1]
    scales = np.diff(x)[:, None, None] ** np.tile(np.arange(_MATCHED), 2)
    first = _MATCHED * np.arange(len(x) - 1)
    return _Line(x, first, hermite * scales, None if period is None else np.array(period))


@jax.jit
def _evaluate(lines: tuple[_Line, ...], coefficients: Numbers, x: ArrayLike) -> Array:
    """The value at a point, or at each point of an array whose last dimension is the axis."""
    points = jnp.asarray(x, dtype=float)
    if points.shape[-1:] != (len(lines),):
        if len(lines) > 1:
            raise InputError(
                f"The table has two axes, and x has shape {points.shape}. Give x both."
            )
        points = points[..., None]

    def at(point: Array) -> Array:
        starts, weights = zip(*map(_weights, lines, point), strict=True)
        near = jax.lax.dynamic_slice(jnp.asarray(coefficients), starts, [len(w) for w in weights])
        for own in weights:
            near = (jnp.expand_dims(own, range(1, near.ndim)) * near).sum(0)
        return near

    return jnp.vectorize(at, signature="(d)->()")(points)


def _weights(line: _Line, x: Array) -> tuple[Array, Array]:
    """The first of the coefficients that reach a coordinate, and their weights there."""
    nodes = jnp.asarray(line.nodes)
    if line.period is not None:
        x = nodes[0] + (x - nodes[0]) % line.period
    above = jnp.searchsorted(nodes, x, side="right", method="scan_unrolled")
    k = (above - 1).clip(0, len(nodes) - 2)
    share, values = (x - nodes[k]) / (nodes[k + 1] - nodes[k]) - 0.5, jnp.zeros(())
    for row in jnp.asarray(line.polynomials)[k]:
        values = values * share + row
    # A factor, unlike a selection, makes the derivative NaN too.
    return jnp.asarray(line.first)[k], values * jnp.where(jnp.abs(share) <= 1.5, 1, np.nan)


def _period_of(x: np.ndarray, table: Numbers, *, checked_later: bool) -> float:
    """The period of a table with increasing nodes, where they and its values leave no doubt.

    A closed table ends with its first row a period later, and an open one stops a step short.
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


def _distinct_nodes(x: np.ndarray, rows: Numbers, period: float) -> int:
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
