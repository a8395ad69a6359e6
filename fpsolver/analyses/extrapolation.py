"""The limit of a ladder of grids, with an error that does not take the h² law on trust."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fpsolver.richardson import weights

FEWEST = 4
MOST = 5


class Limit(NamedTuple):
    value: Any
    error: Any
    order: Any  # observed on the three finest grids


def extrapolate(
    values: Any, sizes: Sequence[int], measure: Any = None, *, rough: bool = False
) -> Limit:
    """Extrapolate along the first axis of a NumPy or JAX array, from grids of `sizes` cells.

    Each entry gets its own error. Given a `measure`, there is one error instead: the sum of the
    absolute errors times that measure. `rough` values have errors that jump about from grid to
    grid, as those of cut cells do, so that chance agreement is likelier.
    """
    xp = values.__array_namespace__()
    count = len(sizes)

    def norm(x: Any) -> Any:
        return xp.abs(x) if measure is None else (xp.abs(x) * measure).sum()

    def limit(start: int, stop: int) -> Any:
        # Relative to the finest value, so that large weights do not amplify rounding.
        terms = zip(weights(sizes[start:stop]), values[start:stop], strict=True)
        return sum(weight * (value - values[-1]) for weight, value in terms)

    if count < FEWEST:
        unknown = xp.full_like(norm(values[-1]), np.inf)
        return Limit(values[-1], unknown, unknown * np.nan)
    best = limit(0, count)
    # Dropping the finest grid shows the error of a worse estimate. With the factor, that covers
    # even a first-order term hidden under the others. The difference can vanish by chance, so a
    # share of the one from fewer grids stands beside it.
    change = norm(best - limit(0, count - 1))
    fewer = norm(limit(1, count) - limit(1, count - 1))
    error = xp.maximum(2.5 * change, (4 if rough else 0.1) * fewer)
    if rough:
        # An unresolved layer along a cut edge makes the coefficient of h² drift, in a way that the
        # high-order limits can all mistake alike. The limit from two grids shows that drift.
        error = error + 2 * norm(limit(count - 2, count) - limit(count - 3, count - 1))

    coarse, fine = values[-2] - values[-3], values[-1] - values[-2]
    if measure is not None:
        coarse, fine = norm(coarse), norm(fine)
    ratio = xp.where(fine == 0, np.inf, coarse / xp.where(fine == 0, 1, fine))
    orders = np.linspace(0.05, 8, 160)
    a, b, c = (float(n) ** -orders for n in sizes[-3:])
    order = xp.interp(ratio, (a - b) / (b - c), orders, left=0.0)
    # Away from the h² law, only the values themselves are evidence, at first order at best.
    unexplained = norm(best) + 3 * xp.maximum(xp.abs(fine), 0.1 * xp.abs(coarse))
    error = xp.where(xp.abs(order - 2) < 0.4, error, xp.maximum(error, unexplained))
    return Limit(values[-1] + best, error, order)
