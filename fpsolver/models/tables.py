"""Smooth functions from tables. SciPy fits the spline, and JAX evaluates it."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from fpsolver.errors import InputError
from fpsolver.runtime.tracing import Numbers, is_traced

# Degree 5 leaves a drift that is the table's derivative smooth enough for cells that ignore the
# nodes. Each degree is used from so many nodes on.
_DEGREES = (5, 8), (3, 4), (1, 2)
_MOST_TRACED = 3000  # Values that are parameters go through a dense matrix, here of 72 MB.
_ROUNDED = 1e-4  # Nodes and values from a text file may be off by this share.
_TURNS = 2 * math.pi, 360.0


class _Line(NamedTuple):
    """One axis: its nodes, and per interval the first B-spline and the polynomials of all."""

    nodes: np.ndarray
    first: np.ndarray
    polynomials: np.ndarray
    period: np.ndarray | None


def tabulated(
    nodes: Sequence[ArrayLike] | ArrayLike,
    values: ArrayLike,
    periodic: Sequence[bool | float] | bool | float = False,
) -> Callable[[ArrayLike], Array]:
    """A smooth function U(x) through a table in one or two dimensions, for drifts and noises.

    It is differentiable in x and in `values`, which may be parameters. More than one step beyond
    the ends of a table that is not periodic, it is NaN.

    Args:
        nodes: Per axis, its coordinates in order, evenly spaced or not.
        values: The table, with one dimension per axis.
        periodic: Per axis, False, True or the period. With True, the table may repeat its first
            row at the end or not.

    Returns:
        The function of a point, which gives one number. `jax.grad` of it gives a force.

    Examples:
        >>> angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
        >>> U = fp.tabulated([angles], np.cos(angles), periodic=[True])
        >>> print(f"{U(7.0):.5f} {jax.grad(U)(7.0):.5f}")
        0.75390 -0.65699
    """
    try:
        table = values if is_traced(values) else np.asarray(values, dtype=float)
        given = list(nodes)  # type: ignore[arg-type]
        axes = [np.asarray(x, dtype=float) for x in (given if np.ndim(given[0]) else [given])]
    except (TypeError, ValueError, IndexError):
        raise InputError(
            "nodes and values must be arrays of numbers, and only values may be parameters."
        ) from None
    coefficients: Numbers = (
        jnp.asarray(table, dtype=float) if is_traced(table) else np.asarray(table)
    )
    flags = periodic.tolist() if isinstance(periodic, np.ndarray | np.generic) else periodic
    periods = list(flags) if isinstance(flags, Sequence) else [flags] * len(axes)
    _check(axes, coefficients, len(periods))
    lines = []
    for axis, (x, period) in enumerate(zip(axes, periods, strict=True)):
        order = slice(None, None, 1 if x[0] < x[-1] else -1)
        xp = jnp if is_traced(coefficients) else np
        line, fitted = _fitted(x[order], xp.moveaxis(coefficients, axis, 0)[order], period)
        lines.append(line)
        coefficients = xp.moveaxis(fitted, 0, axis)
    return jax.tree_util.Partial(_evaluate, tuple(lines), coefficients)


def _check(axes: Sequence[np.ndarray], table: Numbers, periods: int) -> None:
    shape = tuple(x.size for x in axes)
    if not 1 <= len(axes) <= 2 or periods != len(axes):
        raise InputError("Give one or two arrays of nodes, and as many entries in periodic.")
    if table.shape != shape:
        remedy = "Transpose it." if table.shape == shape[::-1] else "Give one value per node."
        raise InputError(f"values has shape {table.shape}, and the nodes make {shape}. {remedy}")
    for x in axes:
        steps = np.diff(x.ravel())
        if (
            x.ndim != 1
            or len(x) < 2
            or not np.isfinite(x).all()
            or not ((steps > 0).all() or (steps < 0).all())
        ):
            raise InputError(
                "Give each axis's nodes as two or more finite numbers in order, each once."
            )
    if isinstance(table, np.ndarray) and len(bad := np.argwhere(~np.isfinite(table))):
        raise InputError(
            f"values is NaN or infinite at {len(bad)} nodes, first at index {bad[0].tolist()}. "
            "Fill them in; for a free energy, with a value some way above the highest barrier."
        )
    if is_traced(table) and max(shape) > _MOST_TRACED:
        raise InputError(
            f"A table of parameters may have {_MOST_TRACED} nodes per axis. Use fewer, or fix it."
        )


def _period(x: np.ndarray, rows: Numbers) -> float:
    """The period of a table that may or may not end with its first row."""
    closed, open_ = x[-1] - x[0], x[-1] - x[0] + (x[1] - x[0] + x[-1] - x[-2]) / 2
    for period in (closed, open_):
        for turn in _TURNS:
            if abs(period / turn - 1) < _ROUNDED:
                return turn
    if isinstance(rows, np.ndarray) and not _repeats(rows):
        return open_

    def digits(period: float) -> int:
        rounded = (
            n
            for n in range(9)
            for y in (period, period / math.pi)
            if math.isclose(float(f"{y:.{n}e}"), y)
        )
        return next(rounded, 9)

    if digits(closed) == digits(open_) and is_traced(rows):
        raise InputError(
            f"The period could be {closed:g} or {open_:g}. Give it in periodic, in place of True."
        )
    return closed if digits(closed) <= digits(open_) else open_


def _repeats(rows: np.ndarray) -> bool:
    return bool(np.abs(rows[0] - rows[-1]).max() <= _ROUNDED * np.ptp(rows))


def _fitted(x: np.ndarray, rows: Numbers, periodic: bool | float) -> tuple[_Line, Numbers]:
    """One axis, and the B-spline coefficients along it."""
    from scipy.interpolate import BSpline, make_interp_spline

    period, taken = None, np.arange(len(x))
    if periodic:
        period = _period(x, rows) if isinstance(periodic, bool | np.bool_) else float(periodic)
        if (spare := 1 - (x[-1] - x[0]) / period) < -_ROUNDED or period < 0:
            raise InputError(
                f"The nodes span {x[-1] - x[0]:g}, beyond the period {period:g}. Give one period."
            )
        closed = spare < min(_ROUNDED, np.diff(x).min() / period / 2)
        if closed and isinstance(rows, np.ndarray) and not _repeats(rows):
            raise InputError(
                "The first and last nodes are a period apart, but their values differ. Drop one."
            )
        taken = np.append(taken[: len(x) - closed], 0)
        x = np.append(x[taken[:-1]], x[0] + period)
    degree = next(degree for degree, fewest in _DEGREES if len(x) >= fewest)
    # The fit is linear, so traced values go through the fit of each unit vector.
    known = np.eye(len(rows)) if is_traced(rows) else np.asarray(rows)
    spline = make_interp_spline(x, known[taken], degree, bc_type="periodic" if periodic else None)
    shares = (np.arange(degree + 1) + 0.5) / (degree + 1)
    basis = BSpline.design_matrix(
        (x[:-1, None] + np.diff(x)[:, None] * shares).ravel(), spline.t, degree
    )
    shape = len(x) - 1, degree + 1, degree + 1
    polynomials = np.linalg.inv(np.vander(shares - 0.5)) @ basis.data.reshape(shape)
    line = _Line(
        x,
        basis.indices.reshape(shape)[:, 0, 0],
        polynomials,
        None if period is None else np.array(period),
    )
    return line, jnp.tensordot(spline.c, rows, 1) if is_traced(rows) else spline.c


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
    """The first of the B-splines that reach a coordinate, and their values there."""
    nodes = jnp.asarray(line.nodes)
    if line.period is not None:
        x = nodes[0] + (x - nodes[0]) % line.period
    k = (jnp.searchsorted(nodes, x, side="right", method="scan_unrolled") - 1).clip(
        0, len(nodes) - 2
    )
    share, values = (x - nodes[k]) / (nodes[k + 1] - nodes[k]) - 0.5, jnp.zeros(())
    for row in jnp.asarray(line.polynomials)[k]:
        values = values * share + row
    # A factor, unlike a selection, makes the derivative NaN too.
    return jnp.asarray(line.first)[k], values * jnp.where(jnp.abs(share) <= 1.5, 1, np.nan)
